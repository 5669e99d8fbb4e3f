"""From a Euclidean solver to every mirror map, mask and scale of y."""

import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.checks import as_size
from ..._core.face import Blocks, Face
from ..._core.mirrors import Euclidean, Mirror
from ..._functions.base import SetFunction
from ..._pooling import fit_chain
from ..._xla.control import while_loop
from ..._xla.indexing import iota, mean_by, take, unsort
from ..._xla.sorting import argsort
from ..base import (
    Fault,
    Outcome,
    Row,
    Solver,
    default_tolerance,
    first_fault,
    misses_domain,
)
from .components import split_by_greedy
from .face_problem import Found, Problem, centred, opens
from .polytope_size import Survey, survey


class State(NamedTuple):
    """A warm start."""

    order: Array  # The last face's order, or −1s before the first solve.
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

    def _meet(self, f: SetFunction, dtype: np.dtype, state: Any) -> tuple[Survey, Any]:
        """The survey of f, and `state` without what holds only of another function."""
        return survey(f, dtype), state

    def _components(self, problem: Problem, face: Face) -> Face:
        """`face`, with each block split into its connected components."""
        return split_by_greedy(problem.vertex, face, problem.scale)

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> State:
        return State(jnp.full(f.n, -1, jnp.int32), self._cold_start(f, dtype))

    def _solve(self, row: Row, state: State) -> Outcome:
        dtype, euclidean = row.theta.dtype, type(row.mirror) is Euclidean
        (scale, reach, sound), inner = self._meet(row.f, dtype, state.inner)
        eps = float(jnp.finfo(dtype).eps)
        tolerance = max(self.tol or default_tolerance(dtype), 8 * eps)
        budget = min(self.max_steps or self._default_max_steps(row.f.n), 2**30)
        problem = Problem(
            row.theta,
            row.f,
            tier=_masked_last(row.mask, row.f.n),
            scale=scale,
            tolerance=tolerance * scale,
            budget=jnp.where(row.skip | ~sound, 0, jnp.int32(budget)),
            pivot=row.theta if row.signs_only else None,
        )
        if euclidean:
            found = self._project(centred(problem, reach), inner)
        else:
            found = self._project_in_rounds(problem, row, State(state.order, inner))
        connected = euclidean and self._blocks_are_connected
        face = found.face if connected else self._components(problem, found.face)
        fault = first_fault(
            (~sound | ~jnp.isfinite(found.x).all(), Fault.BAD_FUNCTION),
            (_infeasible(row, found, scale), Fault.INFEASIBLE),
            (~found.converged, Fault.MAX_STEPS),
        )
        blocks, state = Blocks(face.head), State(found.face.order, found.state)
        return Outcome(found.x, face, blocks, found.gap, found.steps, fault, state)

    def _project_in_rounds(self, problem: Problem, row: Row, state: State) -> Found:
        """Alternates between the best point for an order, and a better order.

        The point is the answer if it is feasible. If not, its Euclidean projection onto
        its face sorts the most violated sets first. So the solver never meets the
        domain's boundary, where the other mirror maps are not smooth.
        """
        forced = opens(problem.tier)

        def unfinished(last: Found) -> Array:
            hopeless = misses_domain(row, last.x, problem.scale) | jnp.isnan(last.gap)
            spent = last.steps >= problem.budget
            return ~last.converged & ~spent & ((last.steps == 0) | ~hopeless)

        def step(last: Found) -> Found:
            order = last.face.order
            vertex = take(problem.vertex(order), order)
            x, head, _ = fit_chain(row.theta, vertex, order, forced, row.mirror)
            budget = problem.budget - last.steps
            on_face = problem._replace(theta=x, tier=head, budget=budget)
            test = self._project(on_face, last.state)
            gap = abs(test.x - x).max()
            # An inexact solver may never close the gap, but then x stands still.
            still = (last.steps > 0) & (x == last.x).all()
            proved = test.converged & ((gap <= problem.tolerance) | still)
            face = Face(test.face.order, head)
            steps = last.steps + jnp.maximum(test.steps, 1)
            return Found(x, face, gap + test.gap, steps, proved, test.state)

        position = unsort(iota(row.f.n), jnp.maximum(state.order, 0))
        scores = jnp.where(
            state.order[0] < 0, row.theta, -position.astype(row.theta.dtype)
        )
        start = Found(
            jnp.zeros_like(row.theta),
            Face(argsort(problem.tier, scores), problem.tier),
            gap=jnp.zeros_like(problem.scale),
            steps=jnp.int32(0),
            converged=jnp.array(False),
            state=state.inner,
        )
        return while_loop(unfinished, step, start)


def _infeasible(row: Row, found: Found, scale: Array) -> Array:
    missed = misses_domain(row, found.x, scale)
    if row.mirror.closed:
        return missed
    # A block whose mass is only rounding lies on the boundary, which is left out.
    mean = mean_by(found.x, found.face.head)
    rounding = 4 * jnp.finfo(scale.dtype).eps * scale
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


def _masked_last(mask: Array | None, n: int) -> Array:
    """Restricting f to a set is making that set tight. The rest then need no work."""
    if mask is None:
        return jnp.zeros(n, jnp.int32)
    return jnp.where(mask, 0, n - jnp.cumsum(~mask, dtype=jnp.int32))
