"""The solver for sums of simple terms: move their flows until these prove a face."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.face import Face
from ..._functions.base import SetFunction
from ..._xla.batching import row_by_row
from ..._xla.control import while_loop
from ..._xla.graphs import spanning_forest
from ..._xla.indexing import iota, total_by
from ..reduction import relaxation as tools
from ..reduction.components import split_by_links
from ..reduction.euclidean_solver import EuclideanSolver
from ..reduction.face_problem import Found, Problem, opens
from .descent import Flows, Motion, Mover
from .splitting import is_sum_of_terms, split_into_terms
from .terms import Terms

# The first proof is tried when the last step's length, times √n, is this share of the
# polytope's size, and each further one when the steps have shrunk by the factor.
_FIRST_TRIGGER = 0.01
_TRIGGER_FACTOR = 8


class _Attempt(NamedTuple):
    motion: Motion
    trigger: Array  # The speed at which the next proof is worth trying.
    point: Array
    order: Array
    vertex: Array
    relaxed: tools.Relaxed
    done: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flow(EuclideanSolver):
    """FISTA on each edge's and column's own flow, finished exactly on the face.

    It takes `Cut`, `Coverage`, `FacilityLocation` and `Modular`, with their sums and
    multiples. A step costs time and memory in proportion to the nonzeros. On a CPU,
    from jax 0.12.1, coverage starts with sweeps that solve one column at a time.

    Args:
        tol: Stop when the flows add up to this near the relaxed point in every element,
            relative to the polytope's size. The default follows the dtype.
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
                "`solver=Flow()` needs a sum of Cut, Coverage, FacilityLocation and "
                f"Modular, got {type(f).__name__}. Leave `solver` as None."
            )
        return tuple(jnp.zeros(terms.shape, dtype) for terms in split_into_terms(f)[0])

    def _components(self, problem: Problem, face: Face) -> Face:
        links = [terms.links(face.head) for terms in split_into_terms(problem.f)[0]]
        return split_by_links(face, *_joined(links))

    def _project(self, problem: Problem, state: Flows) -> Found:
        return row_by_row(lambda: _iterate(problem, state), problem.f.n)


@jax.jit
def _iterate(problem: Problem, state: Flows) -> Found:
    terms, shift = split_into_terms(problem.f)
    theta, zeros = problem.theta, jnp.zeros_like(problem.theta)
    mover = Mover(problem, terms, theta - shift)
    forced, eps = opens(problem.tier), jnp.finfo(theta.dtype).eps

    def attempt(last: _Attempt) -> _Attempt:
        motion = mover.advance(last.motion, last.trigger)
        point = mover.add_up(motion.flows) + shift
        order = tools.restricted_order(problem.tier, theta - point)
        vertex = problem.vertex(order)
        relaxed = tools.relax(theta, vertex, order, forced, problem.tolerance / 4)
        point = _routed(problem, terms, motion.flows, point, relaxed)
        # The order is no finer than the rounding of θ − x.
        done = ~problem.unsettled(point, relaxed.x, 2 * eps * abs(theta)).any()
        trigger = motion.speed / _TRIGGER_FACTOR
        return _Attempt(motion, trigger, point, order, vertex, relaxed, done)

    flows = jax.tree.map(lambda flow: jnp.where(jnp.isfinite(flow), flow, 0), state)
    start = _Attempt(
        Motion.start(flows, zeros[0]),
        trigger=_FIRST_TRIGGER * problem.scale / len(theta) ** 0.5,
        point=zeros,
        order=iota(len(theta)),
        vertex=zeros,
        relaxed=tools.Relaxed(zeros, problem.tier),
        done=jnp.array(False),
    )
    end = while_loop(
        lambda last: ~last.done & (last.motion.steps < problem.budget), attempt, start
    )

    pooled = tools.tighten(end.relaxed, end.vertex)
    x = problem.answer(end.point, pooled, end.done)
    face, gap = Face(end.order, end.relaxed.head), abs(pooled - end.point).max()
    return Found(x, face, gap, end.motion.steps, end.done, end.motion.flows)


def _routed(
    problem: Problem,
    terms: list[Terms],
    flows: Flows,
    point: Array,
    relaxed: tools.Relaxed,
) -> Array:
    """The relaxed point if the flows have room to reach it, and otherwise `point`.

    This proves the answer long before the flows have converged to it. To route what
    they lack along a tree, no link need carry more than half of its block's total.
    """
    lack = relaxed.x - point
    needed = total_by(abs(lack), relaxed.head) / 2
    links = [
        t.slack_links(flow, relaxed.head, needed)
        for t, flow in zip(terms, flows, strict=True)
    ]
    root = spanning_forest(*_joined(links), len(lack))[1]
    rounding = jnp.finfo(lack.dtype).eps * total_by(abs(point), root)
    reaches = (abs(total_by(lack, root)) <= problem.tolerance + rounding).all()
    return jnp.where(reaches, relaxed.x, point)


def _joined(links: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    tails, heads = zip((iota(0), iota(0)), *links, strict=True)
    return jnp.concatenate(tails), jnp.concatenate(heads)
