"""The solver for sums of simple terms: move their flows until these prove a face."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.face import Face
from ..._core.verdict import finest_tolerance, negligible, rounding
from ..._functions.base import SetFunction
from ..._xla.batching import row_by_row
from ..._xla.control import while_loop
from ..._xla.graphs import spanning_forest
from ..._xla.indexing import iota, sum_by, take
from ..euclidean import relaxation as tools
from ..euclidean.capacities import capped
from ..euclidean.components import split_by_links
from ..euclidean.problem import Found, Problem, block_starts
from ..euclidean.size import Survey
from ..euclidean.solver import EuclideanSolver
from .alternation import mover_for
from .descent import Flows, Motion
from .edges import Edges
from .summands import is_sum_of_terms, split_into_terms
from .terms import Terms

# The first proof is tried when the last step's length, times √n, is this share of the
# polytope's size, and each further one when the steps have shrunk by the factor.
_FIRST_TRIGGER = 0.01
_TRIGGER_FACTOR = 8
# Steps grow with the square root of the weights' range. Beyond this, splitting is quicker.
_WIDEST_WEIGHTS = 256


class _Attempt(NamedTuple):
    motion: Motion
    trigger: Array  # The speed at which the next proof is worth trying.
    point: Array
    order: Array
    relaxed: tools.Relaxed
    scale: Array  # Of the flows.
    tolerance: Array
    done: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(EuclideanSolver):
    """FISTA on each edge's and column's own flow, finished exactly on the face.

    It takes `Cut`, `Coverage`, `FacilityLocation`, `PartitionMatroid`, `Modular` and a
    sparse `ConcaveOverModular`, with their sums and multiples, and a cardinality-based
    summand too. A step costs time and memory in proportion to the nonzeros. On a CPU,
    from jax 0.12.1, coverage starts with sweeps that solve one column at a time.

    Args:
        tol: Stop when the flows add up to this near the relaxed point in every element,
            relative to the size of y and x. The default follows the dtype.
        max_steps: The most sweeps and gradient steps. The latter come in pairs, so there
            may be one more. The default grows with n.
    """

    tol: float | None = None
    max_steps: int | None = None

    def _default_max_steps(self, n: int) -> int:
        return 50_000 + 2000 * math.isqrt(n)

    def _cold_start(self, f: SetFunction, dtype: np.dtype) -> Flows:
        if not is_sum_of_terms(f):
            raise ValueError(
                "`solver=Flow()` needs a sum of Cut, Coverage, FacilityLocation, "
                "PartitionMatroid, Modular and sparse ConcaveOverModular, got "
                f"{type(f).__name__}. Leave `solver` as None."
            )
        return tuple(jnp.zeros(terms.shape, dtype) for terms in split_into_terms(f)[0])

    def _measure(
        self, f: SetFunction, dtype: np.dtype, state: Flows
    ) -> tuple[Survey, Flows]:
        terms, shift = split_into_terms(f)
        scale = sum(
            (t.extent() for t in terms), jnp.zeros(f.n, dtype) + abs(shift)
        ).max()
        return Survey(scale, 2 * scale, ~jnp.isnan(scale)), state

    def _with_components(self, problem: Problem, found: Found) -> Found:
        face, labels = _linked(problem.f, found.face)
        return found._replace(face=face, labels=labels)

    def _pieces(self, problem: Problem, face: Face) -> Face:
        return _linked(problem.f, face)[0]

    def _bounds(self, problem: Problem, size: Survey) -> tuple[Array, Array]:
        terms, shift = split_into_terms(problem.f)
        reach = 1.5 * sum((t.extent() for t in terms), jnp.zeros_like(problem.theta))
        # An element with next to no terms needs a margin too, or clipping would hide that
        # the pooled point has given it too much.
        reach += problem.largest(jnp.where(reach < jnp.inf, reach, 0) + abs(shift)) / 8
        return shift - reach, shift + reach

    def _project_with_weights(self, problem: Problem, state: Flows) -> Found:
        assert problem.weights is not None
        mild = problem.largest(1 / problem.weights) <= _WIDEST_WEIGHTS
        # Weights do not let θ be centred, and a huge one would drown x.
        mild &= problem.largest(abs(problem.theta)) <= 1e3 * problem.scale
        # Under weights, rounding can stall the flows.
        patience = jnp.minimum(problem.budget, 2048 + problem.budget // 32)
        return self._project(
            problem._replace(budget=jnp.where(mild, patience, 0)), state
        )

    def _project(self, problem: Problem, state: Flows) -> Found:
        return row_by_row(lambda: _iterate(problem, state), problem.f.n)


@jax.jit
def _iterate(problem: Problem, state: Flows) -> Found:
    terms, shift = split_into_terms(problem.f)
    theta, zeros = problem.theta, jnp.zeros_like(problem.theta)
    mover = mover_for(problem, terms, theta - shift)
    forced, dtype = block_starts(problem.chain), theta.dtype

    def attempt(last: _Attempt) -> _Attempt:
        motion = mover.advance(last.motion, last.trigger)
        point = mover.add_up(motion.flows) + shift
        loads = (t.load(flow) for t, flow in zip(terms, motion.flows, strict=True))
        # Tolerances follow the flows, which stay small however large the capacities are.
        load = problem.largest(sum(loads, zeros + abs(shift)))
        scale = jnp.where(load > 0, load, negligible(dtype))
        size = problem.largest(jnp.maximum(abs(theta), abs(point)))
        now = problem._replace(scale=scale).with_tolerance(
            size, 2 * finest_tolerance(dtype)
        )
        # An edge with this much room to spare is in no tight set, whatever its capacity.
        now = now._replace(f=capped(problem.f, 2 * scale, problem.chain, None))

        weights = 1 if problem.weights is None else problem.weights
        order = tools.restricted_order(problem.chain, weights * (theta - point))
        slack = now.tolerance / 4
        relaxed = tools.relax(
            theta, now.vertex(order), order, forced, slack, problem.weights
        )
        point = _routed(now, terms, motion.flows, point, relaxed)
        # The order is no finer than the rounding of θ − x.
        done = ~now.unsettled(point, relaxed.x, 2 * rounding(theta)).any()
        trigger = motion.speed / _TRIGGER_FACTOR
        return _Attempt(
            motion, trigger, point, order, relaxed, load, now.tolerance, done
        )

    start = _Attempt(
        Motion.start(_usable(state, terms, theta - shift), zeros[0]),
        trigger=_FIRST_TRIGGER * problem.scale / len(theta) ** 0.5,
        point=zeros,
        order=iota(len(theta)),
        relaxed=tools.Relaxed(zeros, problem.chain),
        scale=zeros[0],
        tolerance=zeros[0],
        done=jnp.array(False),
    )
    end = while_loop(
        lambda last: ~last.done & (last.motion.steps < problem.budget), attempt, start
    )

    face = Face(end.order, end.relaxed.head)
    # Until the face is proved, it may cut an edge that is infinite.
    masses = jnp.where(end.done, problem.masses(face), end.relaxed.x)
    pooled = tools.pool(theta, masses, face, problem.weights)
    x = problem.answer(end.point, pooled, end.done)
    apart = jnp.where(end.done, abs(pooled - end.point), 0)
    gap = jnp.where(end.done, problem.largest(apart), _distance_bound(problem, end))
    solved = (end.motion.steps, end.done, end.motion.flows)
    return Found(x, face, gap, *solved, rounding(end.scale), end.scale, end.tolerance)


def _usable(flows: Flows, terms: list[Terms], theta: Array) -> Flows:
    """Warm flows, without the circulations that a far larger θ may have left in them."""
    columns = [t.extent().sum() for t in terms if not isinstance(t, Edges)]
    most = abs(theta).sum() + sum(columns)
    return tuple(jnp.where(jnp.isfinite(a), jnp.clip(a, -most, most), 0) for a in flows)


def _distance_bound(problem: Problem, end: _Attempt) -> Array:
    """From the point to the answer, by the duality gap of its levels."""
    weights = jnp.ones_like(end.point) if problem.weights is None else problem.weights
    levels = weights * (problem.theta - end.point)
    terms = levels * (problem.vertex(end.order) - end.point)
    gap = jnp.nan_to_num(terms.sum(where=problem.active), nan=jnp.inf, posinf=jnp.inf)
    return jnp.sqrt(2 * jnp.maximum(gap, 0) / weights.min())


def _routed(
    problem: Problem,
    terms: list[Terms],
    flows: Flows,
    point: Array,
    relaxed: tools.Relaxed,
) -> Array:
    """As near to the relaxed point as the flows have room to come, or else `point`.

    This proves the answer long before the flows have converged to it. To route what
    they lack along a tree, no link need carry more than half of its block's total.
    """
    lack = relaxed.x - point
    lack = lack if problem.active is None else jnp.where(problem.active, lack, 0)
    # Plain sums will do, as their terms are small or only their size matters.
    needed = take(sum_by(abs(lack), relaxed.head, len(lack)), relaxed.head) / 2
    links = [
        t.slack_links(flow, relaxed.head, needed)
        for t, flow in zip(terms, flows, strict=True)
    ]
    root = spanning_forest(*_joined(links), len(lack))[1]
    columns = jnp.stack([lack, abs(point), jnp.ones_like(lack)], axis=1)
    leak, magnitude, size = take(sum_by(columns, root, len(lack)), root).T
    reaches = abs(leak) <= problem.tolerance + rounding(magnitude)
    return jnp.where(reaches, relaxed.x - leak / size, point)


def _linked(f: SetFunction, face: Face) -> tuple[Face, Array]:
    """The face split into the components of f's terms, and an element of each."""
    links = [t.links(face.head) for t in split_into_terms(f)[0]]
    return split_by_links(face, *_joined(links))


def _joined(links: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    tails, heads = zip((iota(0), iota(0)), *links, strict=True)
    return jnp.concatenate(tails), jnp.concatenate(heads)
