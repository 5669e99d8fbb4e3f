"""An active set for each block, with Wolfe's corrective steps.

On a chain, B(f) is a product of one polytope for each block. So each block has its own
atoms and weights, and one greedy call serves them all. A block's atoms live in its own
positions of the chain, called slots.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla import blocks
from .._xla.control import while_loop
from .._xla.indexing import any_by, iota, least_by, sum_by, take, total_by, unsort
from .._xla.runs import first_positions

# Vertices that a block may refuse in a row before its factors are made anew.
_PATIENCE = 3


class Hulls(NamedTuple):
    """A point of each block's polytope, as a mixture of affinely independent atoms."""

    point: Array  # (n,)
    feasible: Array  # (n,) false in blocks that have no point yet.
    head: Array  # (n,) each element's block.
    owner: Array  # (n,) each slot's block.
    weights: Array  # (n,) by slot.
    used: Array  # (n,) by slot.
    atoms: Array
    # The transposed pseudo-inverse of (atoms − origin), kept by rank-one updates. The
    # origin is off the block's hyperplane, which makes affine independence linear.
    inverse: Array
    origin: Array  # (n,)
    refusals: Array  # (n,)

    @staticmethod
    def empty(n: int, width: int, dtype: np.dtype) -> "Hulls":
        real, flag, count = (jnp.zeros(n, kind) for kind in (dtype, bool, jnp.int32))
        matrix = blocks.zeros(n, width, dtype)
        return Hulls(real, flag, count, count, real, flag, matrix, matrix, real, count)

    def forget(self, stale: Array) -> "Hulls":
        """Empties every block if `stale`. The point stays, as a guess."""
        return self._replace(feasible=self.feasible & ~stale, used=self.used & ~stale)

    def regroup(
        self, order: Array, starts: Array, intact: Array | bool = True
    ) -> "Hulls":
        """Moves to a new chain. Unchanged blocks stay, and unions keep their point.

        `intact` flags the positions before which `order` has the same set as before.
        """
        old = self.owner == iota(len(starts))
        owner = first_positions(starts)
        cut = starts & ~(old & intact)
        lost = any_by(cut | jnp.roll(cut, -1) | ~take(self.feasible, order), owner)
        changed = lost | any_by(old & ~starts, owner)
        head = unsort(owner, order)
        return self._replace(
            feasible=~take(lost, head),
            head=head,
            owner=owner,
            used=self.used & ~changed,
        )

    def on_face(self, vertex: Array, tolerance: Array) -> Array:
        """Where the point is in its block's polytope."""
        return self.feasible

    def improve(
        self,
        theta: Array,
        vertex: Array,
        offered: Array,
        scale: Array,
        tolerance: Array,
        width: int,
    ) -> "Hulls":
        """Adds `vertex` to the blocks in `offered`, and moves to the hulls' best point.

        With nothing offered, every block corrects its weights for a new `theta`.
        """
        # A block that is full, or whose factors have drifted, restarts from its point.
        stuck = self.refusals >= _PATIENCE
        used = self.used & ~self._to_slots(stuck)
        hulls = self._replace(used=used, refusals=jnp.where(stuck, 0, self.refusals))
        seeds = self.feasible & ~hulls._occupied()

        def insert(
            carry: tuple[Hulls, Array, Array, Array],
        ) -> tuple[Hulls, Array, Array, Array]:
            hulls, seeds, offered, _ = carry
            atom = jnp.where(seeds, hulls.point, vertex)
            hulls, slot = hulls.insert(atom, seeds | offered, scale, width)
            return (
                hulls,
                jnp.zeros_like(seeds),
                offered & seeds,
                carry[3] | slot & ~self._to_slots(seeds),
            )

        start = (hulls, seeds, offered, jnp.zeros_like(seeds))
        hulls, _, _, added = while_loop(lambda c: (c[1] | c[2]).any(), insert, start)
        hulls = hulls.correct(
            theta, jnp.where(offered.any(), offered, hulls._occupied())
        )
        taken = hulls._to_elements((added & hulls.used).astype(jnp.int32)) > 0
        return hulls._replace(
            refusals=jnp.where(offered & ~taken, hulls.refusals + 1, 0)
        )

    def insert(
        self, atom: Array, wanted: Array, scale: Array, width: int
    ) -> tuple["Hulls", Array]:
        """Adds an atom to the wanted blocks that it enlarges. Also flags its slots."""
        n, first = len(atom), wanted & ~self._occupied()
        vacant = ~self.used & (iota(n) - self.owner < width)
        slot = iota(n) == least_by(jnp.where(vacant, iota(n), n), self.owner)
        slot &= self._to_slots(wanted)
        size = total_by(jnp.ones_like(atom), self.head)
        lift = jnp.where(scale > 0, scale, 1) / jnp.sqrt(size)
        origin = jnp.where(first, atom - lift, self.origin)
        matrices = self._layout(self.used | slot, wanted)

        def orthogonalise(rest: Array) -> tuple[Array, Array]:
            part = jnp.where(self.used, matrices.transpose_times(self.inverse, rest), 0)
            spanned = matrices.times(self.atoms, part) - origin * self._to_elements(
                part
            )
            return part, rest - spanned

        column = jnp.where(wanted, atom - origin, 0)
        part, rest = orthogonalise(column)
        more, rest = orthogonalise(rest)
        square = total_by(rest * rest, self.head)
        noise = jnp.finfo(atom.dtype).eps ** 1.5 * total_by(column * column, self.head)
        added = (square > noise) & (self._to_elements(slot.astype(jnp.int32)) > 0)
        slot &= self._to_slots(added)

        unit, clear = slot.astype(atom.dtype), ~self.used
        dual = jnp.where(added, rest / jnp.where(added, square, 1), 0)
        weights = jnp.where(clear, 0, self.weights)
        hulls = self._replace(
            point=jnp.where(first, atom, self.point),
            feasible=self.feasible | first,
            weights=jnp.where(slot & self._to_slots(first), 1, weights),
            used=self.used | slot,
            atoms=matrices.update(self.atoms, clear, jnp.where(added, atom, 0), unit),
            inverse=matrices.update(self.inverse, clear, dual, unit - part - more),
            origin=origin,
        )
        return hulls, slot

    def correct(self, theta: Array, live: Array) -> "Hulls":
        """Wolfe's minor cycles: head for the affine optimum, dropping atoms on the way."""
        matrices, ones = self._layout(self.used, live), jnp.ones_like(theta)
        residual = theta - self.point
        residual -= total_by(residual, self.head) / total_by(ones, self.head)
        moving = self.used & self._to_slots(live)

        def solve(by_element: Array) -> Array:
            return jnp.where(
                moving, matrices.transpose_times(self.inverse, by_element), 0
            )

        def drop(cycle: _Cycle) -> _Cycle:
            weights, goal = cycle.weights, cycle.goal(self.owner)
            blocked = cycle.moving & (goal <= 0)
            room = jnp.where(
                blocked, weights / jnp.where(weights > goal, weights - goal, 1), 2
            )
            step = least_by(room, self.owner)
            first = least_by(
                jnp.where(room == step, iota(len(goal)), len(goal)), self.owner
            )
            leaving = blocked & (iota(len(goal)) == first)
            stays = cycle.moving & ~leaving
            weights = jnp.maximum(
                weights + jnp.where(step < 2, step, 0) * (goal - weights), 0
            )

            dual = matrices.times(cycle.inverse, leaving.astype(goal.dtype))
            overlap = jnp.where(
                cycle.moving, matrices.transpose_times(cycle.inverse, dual), 0
            )
            square = total_by(jnp.where(leaving, overlap, 0), self.owner)
            overlap /= jnp.where(square > 0, square, 1)

            def without(v: Array) -> Array:
                gone = total_by(jnp.where(leaving, v, 0), self.owner)
                return jnp.where(stays, v - overlap * gone, 0)

            inverse = matrices.update(
                cycle.inverse, leaving, dual, -jnp.where(stays, overlap, 0)
            )
            return _Cycle(
                jnp.where(stays, weights, 0),
                stays,
                without(cycle.fit),
                without(cycle.pull),
                inverse,
            )

        weights = jnp.where(moving, self.weights, 0)
        start = _Cycle(
            weights, moving, weights + solve(residual), solve(ones), self.inverse
        )
        end = while_loop(
            lambda c: (c.moving & (c.goal(self.owner) <= 0)).any(), drop, start
        )
        weights = end.goal(self.owner)
        return self._replace(
            point=jnp.where(live, matrices.times(self.atoms, weights), self.point),
            weights=jnp.where(moving, weights, self.weights),
            used=jnp.where(moving, end.moving, self.used),
            inverse=end.inverse,
        )

    def clearance(self) -> Array:
        """By slot: the distance from the point to the hull's facet without that atom.

        It is 0 in blocks whose hull does not have full dimension.
        """
        ones = jnp.ones_like(self.point)
        matrices, size = self._layout(self.used, ones > 0), total_by(ones, self.owner)
        along = matrices.transpose_times(self.inverse, ones)
        square = matrices.transpose_times(self.inverse**2, ones) - along**2 / size
        distance = jnp.where(self.used, self.weights / jnp.sqrt(square), 0)
        return jnp.where(size == 1, jnp.inf, distance)

    def _layout(self, used: Array, live: Array) -> blocks.Dense | blocks.Strips:
        depth = jnp.where(used, iota(len(used)) - self.owner + 1, 0)
        span = take(-least_by(-depth, self.owner), self.head)
        return blocks.layout(
            self.atoms, self.head, self.owner, jnp.where(live, span, 0)
        )

    def _occupied(self) -> Array:
        return self._to_elements(self.used.astype(jnp.int32)) > 0

    def _to_elements(self, by_slot: Array) -> Array:
        """For each element, the sum over its block's slots."""
        return take(sum_by(by_slot, self.owner, len(by_slot)), self.head)

    def _to_slots(self, flags: Array) -> Array:
        """For each slot, whether its block's elements are flagged."""
        return (
            take(sum_by(flags.astype(jnp.int32), self.head, len(flags)), self.owner) > 0
        )


class _Cycle(NamedTuple):
    weights: Array
    moving: Array
    fit: Array  # The least-squares weights, whatever their sum.
    pull: Array  # The cheapest direction in which to change that sum.
    inverse: Array

    def goal(self, owner: Array) -> Array:
        """The weights of the affine hull's best point."""
        pull = total_by(self.pull, owner)
        goal = self.fit + self.pull * (1 - total_by(self.fit, owner)) / jnp.where(
            pull != 0, pull, 1
        )
        return jnp.where(self.moving, goal / total_by(goal, owner), 0)
