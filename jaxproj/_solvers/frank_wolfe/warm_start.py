"""What one Frank-Wolfe solve leaves for the next, and how much of it still holds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._functions.base import SetFunction
from ..._xla.control import when
from ..._xla.indexing import greatest_by, iota, least_by, mean_by, size_by, take, unsort
from ..._xla.runs import changes, first_positions, scan_runs
from ..._xla.sorting import argsort
from ..reduction.face_problem import Problem, opens
from ..reduction.polytope_size import Survey, survey
from .fingerprint import fingerprint
from .guessed_faces import Start
from .hulls import Hulls
from .inference import infer_from_previous
from .past_answers import History
from .regrouping import rearranged


class Memory(NamedTuple):
    """The end of a solve."""

    active: Any  # `Hulls` or `Mixture`.
    order: Array
    vertex: Array  # On the active set's face.
    theta: Array
    tier: Array
    levels: Array  # θ − x. The default loop keeps its heading here instead.
    error: Array  # A bound on the error of each level. It is infinite for a heading.
    fingerprint: Array  # Of the function that all this is true of.
    survey: Survey
    history: History

    @staticmethod
    def blank(active: Any, history: History) -> "Memory":
        """The memory of no solve, around an empty active set."""
        zeros, zero = active.point, active.point[0]
        return Memory(
            active,
            order=np.arange(len(zeros), dtype=np.int32),  # pyright: ignore[reportArgumentType]
            vertex=zeros,
            theta=zeros,
            tier=active.head,
            levels=zeros,
            error=zero + jnp.inf,
            fingerprint=jnp.zeros(2, jnp.uint32),
            survey=Survey(zero, zero, jnp.array(False)),
            history=history,
        )

    @property
    def is_blank(self) -> bool:
        """Whether it comes straight from `blank`, so that no warm start need be compiled.

        Any other has been through a loop or a `jit`, and holds no NumPy array.
        """
        return isinstance(self.order, np.ndarray)

    def meet(self, f: SetFunction, dtype: np.dtype) -> "Memory":
        """Keeps what is true of f. Only a new function costs greedy calls."""
        identity = fingerprint(f)
        new = (identity != self.fingerprint).any()
        found = when(new, lambda _, e: survey(f, dtype, e), self.survey, iota(f.n))
        return self._replace(
            active=self.active.forget(new),
            error=jnp.where(new, jnp.inf, self.error),
            fingerprint=identity,
            survey=found,
            history=self.history.forget(new),
        )

    def order_for(self, problem: Problem) -> Array:
        """The last order, as far as the problem's tiers permit."""
        return take(self.order, argsort(take(problem.tier, self.order)))

    def still_tight(self, problem: Problem) -> Array:
        """T1: the chain of `order_for` that the move of θ cannot have loosened."""
        levels, change = take(self.levels, self.order), problem.theta - self.theta
        inferred = infer_from_previous(levels, change, self.error)
        return opens(problem.tier) | inferred & (problem.tier == self.tier).all()

    def intact(self, order: Array) -> Array:
        """The positions before which `order` has the same set as the last order."""
        position = iota(len(order))
        earlier = take(unsort(position, self.order), order)
        furthest = scan_runs(jnp.maximum, earlier, position == 0)
        return jnp.roll(furthest == position, 1)

    def on_guessed_face(self, problem: Problem, width: int) -> Start:
        """T3 for the default loop: the last blocks, in the order of their new levels."""
        # Only a point of the whole polytope can be carried to another chain.
        stored = self.active.forget(~self.active.feasible.all())
        level = mean_by(problem.theta - stored.point, stored.head)
        restart = self._is_outdated(problem, stored, level)
        recall = restart & (self.history.merit > 0)
        guess = jnp.where(recall, self.history.nearest(problem.theta), 0)

        # Left in place, blocks whose levels have crossed would merge with all between.
        scores = jnp.where(restart, problem.theta - guess, level)
        source = argsort(take(problem.tier, self.order), take(scores, self.order))
        order, position = take(self.order, source), iota(len(source))
        starts = changes(take(problem.tier, order))
        starts |= changes(take(stored.head, order)) & ~restart
        hulls = rearranged(stored.without_atoms(restart), source, order, starts, width)
        hulls = hulls._replace(
            point=jnp.where(restart, guess, hulls.point),
            feasible=jnp.where(restart, recall, hulls.feasible),
        )

        tight = starts & self.intact(order) & (stored.corrals.owner == position)
        trusted = first_positions(tight & ~restart | (position == 0))
        # What is constant on a block, as levels are, is no heading.
        heading = jnp.where(restart, 0, self.levels - mean_by(self.levels, stored.head))
        known = (source == position).all() & stored.feasible.all()
        return Start(hulls, order, trusted, heading, self.vertex, known)

    def _is_outdated(self, problem: Problem, hulls: Hulls, level: Array) -> Array:
        """Whether θ has moved so far that a cold start is the faster."""
        move = problem.theta - self.theta
        within = greatest_by(move, hulls.head) - least_by(move, hulls.head)
        # A block that keeps its place feels only the move among its own elements.
        level, first = take(level, self.order), iota(len(level)) == 0
        passed = level < scan_runs(jnp.maximum, level[::-1], first)[::-1]
        passed |= level > scan_runs(jnp.minimum, level, first)
        felt = jnp.where(unsort(passed, self.order), jnp.ptp(move), within)
        far = felt > jnp.maximum(jnp.ptp(hulls.point) / 2, problem.scale / 8)
        # If that part needs more vertices than any other block, no hull saves a step.
        kept = jnp.where(hulls.feasible & ~far, size_by(hulls.head, jnp.int32), 0)
        return (far.sum() >= kept.max(initial=1)) | ~self.vertex.any()
