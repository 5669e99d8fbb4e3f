"""Wolfe's nearest point in a hull of atoms, for all the blocks of a chain at once.

Everything here is by position in the chain. A block's positions are both the
coordinates of its atoms and the slots in which it keeps them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._xla import blocks
from ..._xla.control import while_loop
from ..._xla.indexing import (
    any_by,
    first_by,
    iota,
    least_by,
    mean_by,
    size_by,
    total_by,
)

# Vertices that a block may refuse in a row before we conclude that it is stuck.
PATIENCE = 3


class Corrals(NamedTuple):
    """For each block, affinely independent atoms and the weights of a mixture."""

    owner: Array  # (n,) the first position of each position's block.
    used: Array  # (n,) by slot.
    weights: Array  # (n,) by slot.
    # Off the block's hyperplane, which makes affine independence linear.
    origin: Array
    atoms: Array  # Less the origin, one to a slot.
    inverse: Array  # Their transposed pseudo-inverse, kept by rank-one updates.

    @staticmethod
    def empty(n: int, width: int, dtype: np.dtype) -> "Corrals":
        """One block with no atoms, and room for `width`."""
        zeros, matrix = jnp.zeros(n, dtype), blocks.zeros(n, width, dtype)
        owner, used = jnp.zeros(n, jnp.int32), jnp.zeros(n, bool)
        return Corrals(owner, used, zeros, zeros, matrix, matrix)

    def occupied(self) -> Array:
        """The blocks that have an atom."""
        return any_by(self.used, self.owner)

    def insert(
        self, atom: Array, wanted: Array, scale: Array, width: int
    ) -> tuple["Corrals", Array]:
        """Adds `atom` to the wanted blocks whose hull it enlarges.

        A block's first atom gets weight 1, and later ones 0.

        Returns:
            The new corrals, and the slots that were filled.
        """
        n, owner, first = len(atom), self.owner, wanted & ~self.occupied()
        vacant = ~self.used & (iota(n) - owner < width)
        home = first_by(vacant, owner)
        lift = jnp.where(scale > 0, scale, 1) / jnp.sqrt(size_by(owner, atom.dtype))
        origin = jnp.where(first, atom - lift, self.origin)

        column = jnp.where(wanted, atom - origin, 0)
        shares, rest = self._orthogonalise(column, wanted)
        square = total_by(rest * rest, owner)
        noise = jnp.finfo(atom.dtype).eps ** 1.5 * total_by(column * column, owner)
        added = (square > noise) & (home < n)
        slot = added & (iota(n) == home)

        unit = slot.astype(atom.dtype)
        dual = jnp.where(added, rest / jnp.where(added, square, 1), 0)
        changing = blocks.layout(owner, added & self.used | slot)
        grown = Corrals(
            owner,
            used=self.used | slot,
            weights=jnp.where(slot, first.astype(atom.dtype), self.weights),
            origin=origin,
            atoms=blocks.layout(owner, slot).update(self.atoms, slot, column, unit),
            inverse=changing.update(self.inverse, slot, dual, unit - shares),
        )
        return grown, slot

    def _orthogonalise(self, column: Array, live: Array) -> tuple[Array, Array]:
        """`column` as a combination of the atoms, and the part that they do not span."""
        matrices = blocks.layout(self.owner, self.used & live)

        def sweep(_: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
            shares, rest = parts
            more = matrices.transpose_times(self.inverse, rest)
            return shares + more, rest - matrices.times(self.atoms, more)

        # Twice is enough for Gram-Schmidt.
        return lax.fori_loop(0, 2, sweep, (jnp.zeros_like(column), column))

    def correct(self, residual: Array, live: Array) -> tuple["Corrals", Array]:
        """Wolfe's minor cycles: head for the affine optimum, dropping atoms on the way.

        Args:
            residual: (n,) the point to project, less the present mixture.
            live: (n,) the blocks to work on.

        Returns:
            The new corrals, and the new mixture of the live blocks.
        """
        owner, used = self.owner, self.used & live
        matrices = blocks.layout(owner, used)
        weights = jnp.where(used, self.weights, 0)
        residual -= mean_by(residual, owner)
        fit = weights + matrices.transpose_times(self.inverse, residual)
        pull = matrices.transpose_times(self.inverse, jnp.ones_like(residual))
        goal = _affine_optimum(fit, pull, used, owner)
        end = while_loop(
            lambda cycle: cycle.blocked().any(),
            lambda cycle: _drop_an_atom(cycle, owner),
            _Cycle(used, weights, goal, fit, pull, self.inverse),
        )
        corrected = self._replace(
            used=jnp.where(live, end.used, self.used),
            weights=jnp.where(live, end.goal, self.weights),
            inverse=end.inverse,
        )
        return corrected, self.origin + matrices.times(self.atoms, end.goal)

    def clearance(self) -> Array:
        """By slot: the distance from the mixture to the hull's facet without that atom.

        It is 0 in blocks whose hull does not have full dimension.
        """
        matrices = blocks.layout(self.owner, self.used)
        ones = jnp.ones_like(self.origin)
        size = size_by(self.owner, ones.dtype)
        along = matrices.transpose_times(self.inverse, ones)
        square = matrices.transpose_times(self.inverse**2, ones) - along**2 / size
        distance = jnp.where(self.used, self.weights / jnp.sqrt(square), 0)
        return jnp.where(size == 1, jnp.inf, distance)


class _Cycle(NamedTuple):
    used: Array
    weights: Array
    goal: Array  # The weights of the affine hull's best point.
    fit: Array  # The least-squares weights, whatever their sum.
    pull: Array  # The cheapest direction in which to change that sum.
    inverse: Array

    def blocked(self) -> Array:
        """The atoms whose weights would reach 0 on the way to the goal."""
        return self.used & (self.goal <= 0)


def _affine_optimum(fit: Array, pull: Array, used: Array, owner: Array) -> Array:
    strength = total_by(pull, owner)
    lack = 1 - total_by(fit, owner)
    goal = fit + pull * lack / jnp.where(strength != 0, strength, 1)
    return jnp.where(used, goal / total_by(goal, owner), 0)


def _drop_an_atom(cycle: _Cycle, owner: Array) -> _Cycle:
    """Each block moves towards its goal until a weight reaches 0, and drops that atom."""
    n, weights, blocked = len(owner), cycle.weights, cycle.blocked()
    fall = weights - cycle.goal
    room = jnp.where(blocked, weights / jnp.where(fall > 0, fall, 1), jnp.inf)
    step = least_by(room, owner)
    dropping = step < jnp.inf
    leaving = blocked & (iota(n) == first_by(room == step, owner))
    used = cycle.used & ~leaving
    weights = jnp.maximum(weights - jnp.where(dropping, step, 0) * fall, 0)

    # The other rows of the pseudo-inverse lose their part along the leaving one.
    matrices = blocks.layout(owner, cycle.used & dropping)
    dual = blocks.layout(owner, leaving).times(cycle.inverse, jnp.ones_like(weights))
    overlap = matrices.transpose_times(cycle.inverse, dual)
    square = total_by(jnp.where(leaving, overlap, 0), owner)
    overlap /= jnp.where(square > 0, square, 1)
    inverse = matrices.update(
        cycle.inverse, leaving, dual, -jnp.where(used, overlap, 0)
    )

    def without(by_slot: Array) -> Array:
        gone = total_by(jnp.where(leaving, by_slot, 0), owner)
        return jnp.where(used, by_slot - overlap * gone, 0)

    fit, pull = without(cycle.fit), without(cycle.pull)
    goal = _affine_optimum(fit, pull, used, owner)
    return _Cycle(used, jnp.where(used, weights, 0), goal, fit, pull, inverse)
