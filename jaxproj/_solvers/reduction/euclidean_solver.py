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
from ..._core.verdict import Fault, default_tolerance, first_fault, promised_accuracy
from ..._functions.base import SetFunction, summands
from ..._functions.structures import EdgeSum, has_structure, parts
from ..._pooling.search import Level
from ..._xla.control import when, while_loop
from ..._xla.indexing import iota, mean_by, take
from ..base import Outcome, Row, Solver, misses_domain
from ..splitting.by_projection import Projector, project_by_splitting
from .capacities import capped, narrowest, widest_cut
from .components import split_by_greedy
from .face_problem import Found, Problem, centred
from .polytope_size import Survey, survey

# Capacities are first lowered to this multiple of the problem's size, and raised by it.
_HEADROOM = 8


class State(NamedTuple):
    """A warm start."""

    # Checkpoints fix this name. It holds the last `Face.head`, or −1s before the first
    # solve. It is only a guess, so the order that older versions stored does no harm.
    order: Array
    inner: Any


class Attempt(NamedTuple):
    """An answer, with what is needed to judge it."""

    found: Found
    size: Survey
    limit: Array  # On the capacities that it was found for.


class EuclideanSolver(Solver):
    """A solver that itself does only Euclidean projections onto faces."""

    tol: float | None = None
    max_steps: int | None = None
    _blocks_are_connected = False
    _takes_any_capacity = False
    # Whether its feasible points are sums of vertices, and have their rounding.
    _mixes_vertices = True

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

    def _meet(self, f: SetFunction, dtype: np.dtype, state: Any) -> tuple[Survey, Any]:
        """The survey of f, and `state` without what holds only of another function."""
        return survey(f, dtype), state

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
        projector = Projector(
            lambda problem, state: self._project(problem, state).completed(problem),
            lambda face: self._pieces(problem, face),
            problem,
            self._bounds(problem, size),
        )
        return project_by_splitting(row, projector, guess, start)

    def _span(self, dtype: np.dtype) -> float:
        """By what factor θ may exceed the polytope before its rounding shows in x."""
        return 256 if dtype == np.float64 else 4

    def _on_faces(self, f: SetFunction) -> Solver:
        return self

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> State:
        return State(jnp.full(f.n, -1, jnp.int32), self._cold_start(f, dtype))

    def _solve(self, row: Row, state: State) -> Outcome:
        found, size, limit = self._find(row, state)
        problem, split = self._problem(row, limit, size.scale), found
        own = jnp.full_like(found.x, jax.lax.stop_gradient(row.f._rounding(found.face)))
        found = found._replace(rounding=found.rounding + problem.largest(own))
        if not (self._blocks_are_connected and row.is_euclidean):
            split = self._with_components(problem, found)
        fault = first_fault(
            *self._faults_of_function(row, found, size),
            (_infeasible(row, found), Fault.INFEASIBLE),
            (self._is_imprecise(row, problem, found), Fault.IMPRECISE),
            (~found.converged, Fault.MAX_STEPS),
        )
        # At y = 0, as networks start, a point that is only rounding is 0.
        nothing = (row.size == 0) & (problem.largest(abs(found.x)) <= found.rounding)
        found = found._replace(x=jnp.where(nothing, 0, found.x))
        face, labels = split.face, split.labels
        labels = take(face.order, face.head) if labels is None else labels
        blocks, anchor = Blocks(labels), labels
        if row.weights is not None:  # The lightest element fixes the level best.
            anchor = blocks.best(-row.weights)
        level = jax.tree.map(lambda part: take(part, anchor), found.level)
        gap, state = found.gap + found.rounding, State(found.face.head, found.state)
        solved = (gap, found.steps, fault, state, level)
        return Outcome(found.x, lambda: face, blocks, None, *solved)

    def _faults_of_function(
        self, row: Row, found: Found, size: Survey
    ) -> list[tuple[Array, Fault]]:
        broken = ~jnp.isfinite(found.x)
        broken = broken if row.mask is None else broken & row.mask
        return [
            (_is_unbounded(row), Fault.UNBOUNDED),
            (~size.sound | broken.any(), Fault.BAD_FUNCTION),
        ]

    def _is_imprecise(self, row: Row, problem: Problem, found: Found) -> Array:
        """Whether rounding, and not the tolerance that was asked for, spoils the answer."""
        error = jnp.where(found.converged, jnp.minimum(found.gap, found.tolerance), 0)
        # At y = 0, an x of 0 has no size. It is held to the finest detail of f instead.
        least = jnp.finfo(found.x.dtype).tiny ** 0.4
        size = jnp.where(row.size > 0, row.size, jnp.maximum(found.grain, least))
        size = jnp.maximum(size, problem.largest(abs(found.x)))
        allowed = max(promised_accuracy(found.x.dtype), 2 * (self.tol or 0))
        return error + found.rounding > allowed * size

    def _problem(self, row: Row, limit: Array, scale: Array) -> Problem:
        dtype, tier, f = row.theta.dtype, row.tiers(), row.f
        if parts(f, EdgeSum) and (self._lowers_capacities(row) or row.mask is not None):
            f = capped(f, limit, tier, row.mask)
        budget = min(self.max_steps or self._default_max_steps(f.n), 2**30)
        eps = float(jnp.finfo(dtype).eps)
        return Problem(
            row.theta,
            f,
            tier,
            scale=scale,
            tolerance=scale,
            budget=jnp.where(row.skip | _is_unbounded(row), 0, jnp.int32(budget)),
            pivot=row.theta if row.signs_only else None,
            active=row.mask,
            precision=max(self.tol or default_tolerance(dtype), 8 * eps),
            accuracy=max(self.tol or 0, promised_accuracy(dtype) / 8),
        )

    def _lowers_capacities(self, row: Row) -> bool:
        return bool(parts(row.f, EdgeSum)) and not self._takes_any_capacity

    def _find(self, row: Row, state: State) -> Attempt:
        """The answer, by way of ever higher limits on the capacities if they need one."""
        zero = jnp.zeros((), row.theta.dtype)
        if not self._lowers_capacities(row):
            return self._attempt(row, zero + jnp.inf, state, jnp.int32(0))

        def binds(last: Attempt) -> Array:
            return (
                widest_cut(row.f, last.found.face.head, row.tiers(), row.mask)
                > last.limit
            )

        def step(carry: tuple[Attempt, Array]) -> tuple[Attempt, Array]:
            last = carry[0].found
            warm = State(last.face.head, last.state)
            new = self._attempt(row, _HEADROOM * carry[0].limit, warm, last.steps)
            found = new.found._replace(
                converged=new.found.converged & ~binds(new), labels=None
            )
            budget = self._problem(row, zero, zero).budget
            again = binds(new) & (found.steps < budget) & new.size.sound
            return new._replace(found=found), again

        blank, no = (
            Found.blank(self._problem(row, zero, zero), state.inner),
            jnp.array(False),
        )
        blank = blank._replace(face=Face(state.order, state.order))
        start = Attempt(blank, Survey(zero, zero, no), _natural_size(row))
        return while_loop(lambda carry: carry[1], step, (start, ~no))[0]

    def _attempt(self, row: Row, limit: Array, state: State, spent: Array) -> Attempt:
        problem = self._problem(row, limit, limit)
        size, inner = self._meet(problem.f, row.theta.dtype, state.inner)
        budget = jnp.where(size.sound, problem.budget - spent, 0)
        problem = problem._replace(scale=size.scale, budget=budget)

        def with_level(found: Found) -> Found:
            weights = 1 if row.weights is None else row.weights
            return found._replace(
                level=Level.of(weights * row.theta, -weights * found.x)
            )

        def split(start: Found, tier: Array = problem.tier) -> Found:
            return self._split(
                row, problem._replace(tier=tier), size, state.order, start
            )

        if row.is_euclidean:
            span = self._span(row.theta.dtype)
            shifted = centred(problem.with_tolerance(), size.reach, span)
            found = with_level(self._project(shifted, inner).completed(shifted))
        elif type(row.mirror) is Euclidean:
            weighted = problem.with_tolerance()._replace(weights=row.weights)
            found = with_level(self._project_with_weights(weighted, inner))
            found = when(~found.converged, split, found, problem.tier)
        else:
            found = split(Found.blank(problem, inner))
        return Attempt(found._replace(steps=spent + found.steps), size, limit)


def _is_unbounded(row: Row) -> Array:
    """Whether a mask cuts an infinite capacity, which gives the rest infinite mass."""
    if row.mask is None or not parts(row.f, EdgeSum):
        return jnp.array(False)
    return jnp.isinf(widest_cut(row.f, row.tiers(), None, row.mask))


def _natural_size(row: Row) -> Array:
    """A power of two near the size that x has unless a capacity is larger and binds."""
    theta, order = row.theta, iota(row.f.n)
    sizes = [
        abs(factor * g.marginals(order).astype(theta.dtype))
        for factor, g in summands(row.f)
        if not has_structure(g, EdgeSum)
    ]
    if type(row.mirror) is Euclidean:
        shift = jnp.clip(0, theta.min(), theta.max()) if row.weights is None else 0
        # The stand-ins for infinite scores say nothing of x.
        huge = abs(theta) > jnp.finfo(theta.dtype).max ** 0.45
        sizes.append(jnp.where(huge, 0, abs(theta - shift)))
    size = sum(sizes, jnp.zeros_like(theta))
    size = (size if row.mask is None else jnp.where(row.mask, size, 0)).max()
    fallback = jnp.minimum(narrowest(row.f), jnp.where(row.size > 0, row.size, jnp.inf))
    size = jnp.where(size > 0, size, jnp.where(jnp.isfinite(fallback), fallback, 1))
    return jnp.exp2(jnp.ceil(jnp.log2(size)))


def _infeasible(row: Row, found: Found) -> Array:
    scale = found.rounding / jnp.finfo(found.x.dtype).eps
    missed = misses_domain(row, found.x, scale)
    if row.mirror.closed:
        return missed
    # A block whose mass is only rounding lies on the boundary, which is left out.
    mean = mean_by(found.x, found.face.head)
    rounding = 4 * found.rounding
    return (
        missed
        | misses_domain(row, mean - rounding, scale)
        | misses_domain(row, mean + rounding, scale)
    )


def check_tolerance(name: str, value: Any) -> None:
    """Refuses a tolerance that is neither None nor a positive number."""
    if value is not None and not (
        isinstance(value, numbers.Real) and 0 < float(value) < math.inf
    ):
        raise ValueError(f"`{name}` must be None or a positive number, got {value!r}.")
