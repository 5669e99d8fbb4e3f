"""From a Euclidean solver to every mirror map, mask and scale of y."""

import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import as_size
from .._face import Blocks, Face
from .._functions.base import SetFunction
from .._isotonic import fit_chain
from .._mirrors import Euclidean, Mirror
from .._xla.control import when, while_loop
from .._xla.indexing import iota, least_by, take, total_by, unsort
from .._xla.runs import changes, first_positions
from .._xla.sorting import argsort
from .base import (
    Fault,
    Outcome,
    Row,
    Solver,
    default_tolerance,
    first_fault,
    misses_domain,
)
from .components import split_by_greedy


class Problem(NamedTuple):
    """The Euclidean projection of `theta` onto the face given by `tier`."""

    theta: Array
    f: SetFunction
    tier: Array  # (n,) a chain known in advance, labelled like `Face.head`.
    scale: Array  # The polytope's size.
    tolerance: Array  # Absolute.
    budget: Array  # The steps allowed.
    pivot: Array | None = None  # If given, only the signs of x − pivot matter.

    def vertex(self, order: Array) -> Array:
        # f may close over arrays that are being differentiated.
        return lax.stop_gradient(self.f.marginals(order)).astype(self.theta.dtype)

    def unsettled(self, feasible: Array, relaxed: Array, slack: Any = 0) -> Array:
        """Where a feasible point is still too far from the relaxed one to prove it."""
        difference, tolerance = feasible - relaxed, self.tolerance + slack
        far = abs(difference) > tolerance
        if self.pivot is None:
            return far
        # The signs are proved once they agree and the negative set is tight.
        level = relaxed - self.pivot
        side = jnp.where(abs(level) > tolerance, jnp.sign(level), 0)
        leak = jnp.where(side < 0, difference, 0).sum()
        rounding = jnp.finfo(leak.dtype).eps * abs(feasible).sum()
        agree = (feasible - self.pivot) * side > tolerance
        return far & ~(agree & (abs(leak) <= self.tolerance + rounding))

    def answer(self, feasible: Array, pooled: Array, proved: Array) -> Array:
        """The point to return: the exact one if it is proved, else a feasible one."""
        if self.pivot is not None:
            level = abs(pooled - self.pivot) <= self.tolerance
            pooled = jnp.where(level, self.pivot, feasible)
        return jnp.where(proved, pooled, feasible)


class Found(NamedTuple):
    """A Euclidean solver's answer. The face's blocks need not be connected."""

    x: Array
    face: Face
    gap: Array
    steps: Array
    converged: Array
    state: Any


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

    def _components(self, problem: Problem, face: Face) -> Face:
        """`face`, with each block split into its connected components."""
        return split_by_greedy(problem.vertex, face, problem.scale)

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> State:
        return State(jnp.full(f.n, -1, jnp.int32), self._cold_start(f, dtype))

    def _solve(self, row: Row, state: State) -> Outcome:
        dtype, euclidean = row.theta.dtype, type(row.mirror) is Euclidean
        scale, reach, sound = survey(row.f, dtype)
        tolerance = max(
            self.tol or default_tolerance(dtype), 8 * float(jnp.finfo(dtype).eps)
        )
        budget = min(self.max_steps or self._default_max_steps(row.f.n), 2**30)
        problem = Problem(
            row.theta,
            row.f,
            _masked_last(row.mask, row.f.n),
            scale,
            tolerance * scale,
            jnp.where(row.skip | ~sound, 0, jnp.int32(budget)),
            row.theta if row.signs_only else None,
        )
        if euclidean:
            found = self._project(centred(problem, reach), state.inner)
        else:
            found = self._project_in_rounds(problem, row, state)
        connected = euclidean and self._blocks_are_connected
        face = found.face if connected else self._components(problem, found.face)
        fault = first_fault(
            (~sound | ~jnp.isfinite(found.x).all(), Fault.BAD_FUNCTION),
            (_infeasible(row, found, scale), Fault.INFEASIBLE),
            (~found.converged, Fault.MAX_STEPS),
        )
        state = State(found.face.order, found.state)
        return Outcome(
            found.x, face, Blocks(face.head), found.gap, found.steps, fault, state
        )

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
            test = self._project(
                problem._replace(theta=x, tier=head, budget=budget), last.state
            )
            gap = abs(test.x - x).max()
            # An inexact solver may never close the gap, but then x stands still.
            still = (last.steps > 0) & (x == last.x).all()
            proved = test.converged & ((gap <= problem.tolerance) | still)
            face = Face(test.face.order, head)
            return Found(
                x, face, gap + test.gap, last.steps + test.steps, proved, test.state
            )

        warm = -unsort(iota(row.f.n), jnp.maximum(state.order, 0)).astype(
            row.theta.dtype
        )
        order = argsort(problem.tier, jnp.where(state.order[0] < 0, row.theta, warm))
        zero, no = jnp.zeros_like(problem.scale), jnp.array(False)
        x, face = jnp.zeros_like(row.theta), Face(order, problem.tier)
        return while_loop(
            unfinished, step, Found(x, face, zero, jnp.int32(0), no, state.inner)
        )


def _infeasible(row: Row, found: Found, scale: Array) -> Array:
    missed = misses_domain(row, found.x, scale)
    if row.mirror.closed:
        return missed
    # A block whose mass is only rounding lies on the boundary, which is left out.
    head, rounding = found.face.head, 4 * jnp.finfo(scale.dtype).eps * scale
    mean = total_by(found.x, head) / total_by(jnp.ones_like(found.x), head)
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


def opens(head: Array) -> Array:
    """The positions at which the blocks labelled by `head` begin."""
    return jnp.zeros(len(head), bool).at[head].set(True)


def survey(f: SetFunction, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """What two opposite vertices tell of B(f).

    Returns:
        Its size; a bound on x[a] − x[b] over all of it; and whether the two vertices
        are finite and obey each other's constraints, as they do if f is submodular.
    """
    orders = jnp.stack([iota(f.n), iota(f.n)[::-1]])
    first, second = lax.map(lambda order: f.marginals(order).astype(dtype), orders)
    first, second = lax.stop_gradient((first, second))
    scale = jnp.maximum(abs(first), abs(second)).max()
    slack = 1e-3 * (abs(first) + abs(second)).sum()
    sound = jnp.isfinite(scale) & (jnp.cumsum(first - second).min() >= -slack)
    return scale, 2 * scale + abs(first - second).sum(), sound


def _masked_last(mask: Array | None, n: int) -> Array:
    """Restricting f to a set is making that set tight. The rest then need no work."""
    if mask is None:
        return jnp.zeros(n, jnp.int32)
    return jnp.where(mask, 0, n - jnp.cumsum(~mask, dtype=jnp.int32))


def centred(problem: Problem, reach: Array) -> Problem:
    """Cuts θ at gaps that no block can span, and moves each tier to 0.

    Otherwise x would be lost in the rounding of θ − x when θ is large.
    """
    theta, tier = problem.theta, problem.tier

    def cut() -> Array:
        order = argsort(tier, theta)
        ordered = take(theta, order)
        starts = changes(take(tier, order)) | (jnp.roll(ordered, 1) - ordered > reach)
        return unsort(first_positions(starts), order)

    tier = when(theta.max() - theta.min() > 4 * reach, cut, tier)
    # Taking off the element nearest to 0 is exact where it matters: far from 0.
    low, high = least_by(theta, tier), -least_by(-theta, tier)
    return problem._replace(theta=theta - jnp.clip(0, low, high), tier=tier)
