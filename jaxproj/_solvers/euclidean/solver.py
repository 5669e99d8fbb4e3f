"""From a Euclidean solver to every mirror map, weight, mask and scale."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.checks import as_size
from ..._core.face import Blocks, Face
from ..._core.mirrors import Euclidean, Mirror
from ..._core.verdict import (
    Fault,
    default_tolerance,
    finest_tolerance,
    first_fault,
    judge,
    negligible,
    promised_accuracy,
    rounding,
)
from ..._functions.base import SetFunction
from ..._functions.structures import EdgeSum, parts
from ..._xla.control import when
from ..._xla.indexing import take
from ..base import Outcome, Row, Solver, misses_domain
from ..splitting.by_projection import project_by_splitting
from .capacities import capped, widest_cut
from .components import split_by_greedy
from .problem import Found, Problem, centred
from .size import Survey, measure


class State(NamedTuple):
    """A warm start."""

    # Checkpoints fix this name. It holds the last `Face.head`, or −1s before the first
    # solve. It is only a guess, so the order that older versions stored does no harm.
    order: Array
    inner: Any


class EuclideanSolver(Solver):
    """A solver that itself does only Euclidean projections onto faces."""

    tol: float | None = None
    max_steps: int | None = None
    _blocks_are_connected = False

    def __post_init__(self) -> None:
        for name in ("tol", "gap_tol"):
            value = getattr(self, name, None)
            check_tolerance(name, value)
            if value is not None:  # A NumPy scalar would be a leaf, and get traced.
                self._set(**{name: float(value)})
        if self.max_steps is not None:
            self._set(max_steps=as_size("max_steps", self.max_steps, 1))

    def _cold_start(self, f: SetFunction, dtype: np.dtype) -> Any:
        raise NotImplementedError

    def _default_max_steps(self, n: int) -> int:
        raise NotImplementedError

    def _project(self, problem: Problem, state: Any) -> Found:
        raise NotImplementedError

    def _measure(
        self, f: SetFunction, dtype: np.dtype, state: Any
    ) -> tuple[Survey, Any]:
        """The size of B(f), and `state` without what holds only of another function."""
        return measure(f, dtype), state

    def _with_components(self, problem: Problem, found: Found) -> Found:
        """`found`, with each block split into its connected components."""
        face = split_by_greedy(problem.vertex, found.face, problem.scale)
        return found._replace(face=face, labels=None)

    def _pieces(self, problem: Problem, face: Face) -> Face:
        """`face`, with its blocks split into independent pieces if that is quick."""
        return face

    def _bounds(self, problem: Problem, size: Survey) -> tuple[Any, Any]:
        """Bounds on x, which no point of the polytope comes near."""
        most = jnp.full_like(problem.theta, size.scale + size.reach)
        return -most, most

    def _project_with_weights(self, problem: Problem, state: Any) -> Found:
        """A direct attempt under weights. If it does not converge, splitting goes on."""
        return Found.blank(problem, state)

    def _split(
        self, row: Row, problem: Problem, size: Survey, guess: Array, start: Found
    ) -> Found:
        """The projection under any map and weights."""
        bounds = self._bounds(problem, size)
        return project_by_splitting(self, row, problem, bounds, guess, start)

    def _span(self, dtype: np.dtype) -> float:
        """By what factor θ may exceed the polytope before its rounding shows in x."""
        return 256 if dtype == np.float64 else 4

    def _on_faces(self, f: SetFunction) -> Solver:
        return self

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> State:
        return State(jnp.full(f.n, -1, jnp.int32), self._cold_start(f, dtype))

    def _solve(self, row: Row, state: State) -> Outcome:
        found, size, problem = self._find(row, self._problem(row), state)
        own = jnp.full_like(found.x, jax.lax.stop_gradient(row.f._rounding(found.face)))
        found = split = found._replace(rounding=found.rounding + problem.largest(own))
        if not (self._blocks_are_connected and row.is_euclidean):
            split = self._with_components(problem, found)
        fault = first_fault(
            (_is_unbounded(row), Fault.UNBOUNDED),
            (
                ~size.sound | ~jnp.isfinite(found.x).all(where=row.mask),
                Fault.BAD_FUNCTION,
            ),
            (_infeasible(row, found), Fault.INFEASIBLE),
            (True, self._verdict(row, problem, found)),
        )
        # At y = 0, as networks start, a point that is only rounding is 0.
        nothing = (row.size == 0) & (problem.largest(abs(found.x)) <= found.rounding)
        found = found._replace(x=jnp.where(nothing, 0, found.x))
        face, labels = split.face, split.labels
        labels = take(face.order, face.head) if labels is None else labels
        blocks, anchor = Blocks(labels), labels
        if row.weights is not None:  # The lightest element fixes the level best.
            anchor = blocks.best(-row.weights)
        level = take(found.level, anchor)
        gap, state = found.gap + found.rounding, State(found.face.head, found.state)
        solved = (gap, found.steps, fault, state, level)
        return Outcome(
            found.x, lambda: face, blocks, lambda f: f._masses(face), *solved
        )

    def _signs(self, row: Row) -> tuple[Found, Array]:
        """A feasible x at which x − θ has the projection's signs, and whether f is sound."""
        cold = self._initial_state(row.f, row.mirror, row.theta.dtype)
        found, size, _ = self._find(
            row, self._problem(row)._replace(pivot=row.theta), cold
        )
        error = found.rounding + self._mixing_error(size)
        return found._replace(rounding=error), size.sound

    def _mixing_error(self, size: Survey) -> Array | float:
        """What rounding adds to a feasible point that has not been pooled."""
        return 0.0

    def _verdict(self, row: Row, problem: Problem, found: Found) -> Array:
        # At y = 0, an x of 0 has no size. It is held to the finest detail of f instead.
        least = jnp.maximum(found.finest, negligible(found.x.dtype))
        size = jnp.where(row.size > 0, row.size, least)
        size = jnp.maximum(size, problem.largest(abs(found.x)))
        error = jnp.minimum(found.gap, found.tolerance)
        return judge(error, found.rounding, size, found.converged, self.tol)

    def _problem(self, row: Row) -> Problem:
        """The settings for `row`. Its scale and its tolerance are not yet known."""
        dtype, chain, f = row.theta.dtype, row.chain(), row.f
        unknown = jnp.full((), jnp.inf, dtype)
        if parts(f, EdgeSum) and row.mask is not None:
            f = capped(f, unknown, chain, row.mask)
        budget = min(self.max_steps or self._default_max_steps(f.n), 2**30)
        return Problem(
            row.theta,
            f,
            chain,
            scale=unknown,
            tolerance=unknown,
            budget=jnp.where(row.skip | _is_unbounded(row), 0, jnp.int32(budget)),
            active=row.mask,
            precision=max(
                self.tol or default_tolerance(dtype), finest_tolerance(dtype)
            ),
            accuracy=max(self.tol or 0, promised_accuracy(dtype) / 8),
        )

    def _find(
        self, row: Row, problem: Problem, state: State
    ) -> tuple[Found, Survey, Problem]:
        """The answer, the polytope's size, and the problem as it was solved."""
        size, inner = self._measure(problem.f, row.theta.dtype, state.inner)
        budget = jnp.where(size.sound, problem.budget, 0)
        problem = problem._replace(scale=size.scale, budget=budget)

        def with_level(found: Found) -> Found:
            return found._replace(level=row.level_at(found.x))

        def split(start: Found, chain: Array = problem.chain) -> Found:
            return self._split(
                row, problem._replace(chain=chain), size, state.order, start
            )

        if row.is_euclidean:
            span = self._span(row.theta.dtype)
            shifted = centred(problem.with_tolerance(), size.reach, span)
            found = with_level(self._project(shifted, inner))
        elif type(row.mirror) is Euclidean:
            weighted = problem.with_tolerance()._replace(weights=row.weights)
            found = with_level(self._project_with_weights(weighted, inner))
            found = when(~found.converged, split, found, problem.chain)
        else:
            found = split(Found.blank(problem, inner))
        return found, size, problem


def _is_unbounded(row: Row) -> Array:
    """Whether a mask cuts an infinite capacity, which gives the rest infinite mass."""
    if row.mask is None or not parts(row.f, EdgeSum):
        return jnp.array(False)
    return jnp.isinf(widest_cut(row.f, row.chain(), None, row.mask))


def _infeasible(row: Row, found: Found) -> Array:
    scale = found.rounding / rounding(jnp.ones_like(found.rounding))
    return misses_domain(row, found.x, found.face.head, scale, 4 * found.rounding)


def check_tolerance(name: str, value: Any) -> None:
    """Refuses a tolerance that is neither None nor a positive number."""
    if value is not None and not (
        isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    ):
        raise ValueError(f"`{name}` must be None or a positive number, got {value!r}.")
