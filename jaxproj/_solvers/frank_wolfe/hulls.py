"""An active set for each block, with corrective steps.

On a chain, B(f) is a product of one polytope for each block. So each block has its own
atoms and weights, and one greedy call serves them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._xla.control import while_loop
from ..._xla.indexing import any_by, iota, take, unsort
from ..._xla.runs import first_positions
from ..reduction.face_problem import Problem
from .wolfe import PATIENCE, Corrals


class _Insertion(NamedTuple):
    corrals: Corrals
    seeded: Array  # The blocks that are still to take their point.
    offered: Array  # Those that are still to take the vertex.
    filled: Array  # The slots to which the vertex went.


class Hulls(NamedTuple):
    """A point of each block's polytope, and the atoms of which it is a mixture."""

    point: Array  # (n,)
    feasible: Array  # (n,) false in blocks that have no point yet.
    head: Array  # (n,) each element's block.
    members: Array  # (n,) the element at each position, for as long as its block lasts.
    refusals: Array  # (n,) by position: the vertices in a row that were not kept.
    corrals: Corrals

    @staticmethod
    def empty(n: int, width: int, dtype: np.dtype) -> "Hulls":
        """One block with no point, and room for `width` atoms."""
        zeros, corrals = jnp.zeros(n, jnp.int32), Corrals.empty(n, width, dtype)
        point, feasible = jnp.zeros(n, dtype), jnp.zeros(n, bool)
        return Hulls(point, feasible, zeros, iota(n), zeros, corrals)

    def forget(self, stale: Array) -> "Hulls":
        """Empties every block if `stale`. The point stays, as a guess."""
        corrals = self.corrals._replace(used=self.corrals.used & ~stale)
        return self._replace(feasible=self.feasible & ~stale, corrals=corrals)

    def clear(self, elements: Array) -> "Hulls":
        """Takes the point from these elements' blocks, which `regroup` then empties."""
        point = jnp.where(elements, 0, self.point)
        return self._replace(point=point, feasible=self.feasible & ~elements)

    def fill(self, point: Array, wanted: Array | bool = True) -> "Hulls":
        """If `wanted`, gives `point`, which is on the face, to blocks that have none."""
        point = jnp.where(wanted & ~self.feasible, point, self.point)
        return self._replace(point=point, feasible=self.feasible | wanted)

    def regroup(
        self,
        order: Array,
        starts: Array,
        intact: Array | bool = True,
        tight: Array | bool = False,
    ) -> "Hulls":
        """Moves to a new chain. Unchanged blocks stay, and unions keep their point.

        Args:
            order: (n,) the elements, block by block.
            starts: (n,) the positions at which the blocks begin.
            intact: The positions before which `order` has the same set as before.
            tight: Those at which a block may be cut and keep its point.
        """
        old = self.corrals.owner == iota(len(starts))
        owner = first_positions(starts)
        cut = starts & ~(old & intact)
        torn = cut & ~jnp.asarray(tight)
        lost = any_by(torn | jnp.roll(torn, -1) | ~take(self.feasible, order), owner)
        changed = lost | any_by(cut | jnp.roll(cut, -1) | old & ~starts, owner)
        head = unsort(owner, order)
        return Hulls(
            self.point,
            feasible=~take(lost, head),
            head=head,
            members=jnp.where(changed, order, self.members),
            refusals=jnp.where(changed, 0, self.refusals),
            corrals=self.corrals._replace(
                owner=owner, used=self.corrals.used & ~changed
            ),
        )

    def on_face(self, vertex: Array, tolerance: Array) -> Array:
        """Where the point is in its block's polytope."""
        return self.feasible

    def improve(
        self, problem: Problem, theta: Array, vertex: Array, offered: Array, width: int
    ) -> "Hulls":
        """Adds `vertex` to the blocks in `offered`, and moves to the hulls' best point.

        With nothing offered, every block corrects its weights for a new `theta`.
        """
        theta, vertex, offered, point, feasible = (
            take(by_element, self.members)
            for by_element in (theta, vertex, offered, self.point, self.feasible)
        )
        # A block that is full, or whose factors have drifted, restarts from its point.
        stuck = self.refusals >= PATIENCE
        corrals = self.corrals._replace(used=self.corrals.used & ~stuck)
        point = jnp.where(offered & ~feasible, vertex, point)

        def insert(at: _Insertion) -> _Insertion:
            atom, wanted = jnp.where(at.seeded, point, vertex), at.seeded | at.offered
            corrals, slot = at.corrals.insert(atom, wanted, problem.scale, width)
            filled = at.filled | slot & ~at.seeded
            return _Insertion(corrals, nowhere, at.offered & at.seeded, filled)

        nowhere = jnp.zeros_like(offered)
        start = _Insertion(corrals, feasible & ~corrals.occupied(), offered, nowhere)
        end = while_loop(lambda at: (at.seeded | at.offered).any(), insert, start)

        live = jnp.where(offered.any(), offered, feasible)
        corrals, mixture = end.corrals.correct(theta - point, live)
        refused = offered & ~any_by(end.filled & corrals.used, corrals.owner)
        return self._replace(
            point=unsort(jnp.where(live, mixture, point), self.members),
            feasible=unsort(feasible | offered, self.members),
            refusals=jnp.where(refused, self.refusals % PATIENCE + 1, 0),
            corrals=corrals,
        )
