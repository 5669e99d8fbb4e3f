"""Accelerated projected gradient on the flows of a sum of simple terms."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._face import Face
from .._functions.base import SetFunction
from .._xla.batching import row_by_row
from .._xla.control import while_loop
from .._xla.graphs import spanning_forest
from .._xla.indexing import iota, total_by
from . import tools
from .components import split_by_links
from .general import EuclideanSolver
from .problem import Found, Problem, opens
from .terms import is_sum_of_terms, split_into_terms
from .terms.base import Terms

Flows = tuple[Array, ...]

# The fewest steps between two looks at the momentum, which cost as much as a step.
_BURST = 8
# The first proof is tried when the last step's length, times √n, is this share of the
# polytope's size, and each further one when the steps have shrunk by the factor.
_FIRST_TRIGGER = 0.01
_TRIGGER_FACTOR = 8


class _Motion(NamedTuple):
    flows: Flows
    previous: Flows
    age: Array  # Steps since the momentum was last dropped.
    steps: Array
    speed: Array  # The length of the last step.


class _Attempt(NamedTuple):
    motion: _Motion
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
    multiples. A step costs time and memory in proportion to the nonzeros.

    Args:
        tol: Stop when the flows add up to this near the relaxed point in every element,
            relative to the polytope's size. The default follows the dtype.
        max_steps: The most gradient steps, rounded up to even. The default grows with n.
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
    degree = sum((t.degree() for t in terms), zeros)
    descents = [t.descent(theta - shift, problem.tier, degree) for t in terms]
    forced, eps = opens(problem.tier), jnp.finfo(theta.dtype).eps

    def add_up(flows: Flows) -> Array:
        return sum((t.point(flow) for t, flow in zip(terms, flows, strict=True)), zeros)

    def descend(flows: Flows) -> Flows:
        x = add_up(flows)
        return tuple(step(flow, x) for step, flow in zip(descents, flows, strict=True))

    def attempt(last: _Attempt) -> _Attempt:
        motion = _advance(problem, descend, last.motion, last.trigger)
        point = add_up(motion.flows) + shift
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
        _Motion(flows, flows, age=zeros[0], steps=jnp.int32(0), speed=zeros[0]),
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


def _advance(
    problem: Problem, descend: Callable[[Flows], Flows], motion: _Motion, trigger: Array
) -> _Motion:
    """Runs FISTA until a proof, which costs a sort, is worth trying.

    That is when the flows have slowed enough for one to succeed, or when it is cheap
    beside the steps taken. Signs alone are proved while the flows are still fast.
    """
    begun = motion.steps
    patience = 512 + begun if problem.pivot is None else 32 + begun // 2
    deadline = jnp.minimum(problem.budget, begun + patience)

    def too_early(m: _Motion) -> Array:
        return (m.steps < deadline) & ((m.speed > trigger) | (m.steps == begun))

    return while_loop(too_early, lambda m: _burst(descend, m, problem.budget), motion)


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


def _burst(
    descend: Callable[[Flows], Flows], motion: _Motion, budget: Array
) -> _Motion:
    """A few FISTA steps. Drops the momentum if it has begun to point uphill."""

    def two_steps(carry: tuple[_Motion, Flows]) -> tuple[_Motion, Flows]:
        m, guess = carry
        for _ in range(2):  # After one alone, XLA would copy the flows to swap them.
            guess = _ahead(m)
            m = _Motion(descend(guess), m.flows, m.age + 1, m.steps + 1, m.speed)
        return m, guess

    length = _BURST + motion.age.astype(jnp.int32) // _BURST
    stop = jnp.minimum(motion.steps + length, budget)
    start = (motion, motion.flows)
    m, guess = while_loop(lambda carry: carry[0].steps < stop, two_steps, start)
    uphill = square = jnp.zeros_like(m.speed)
    for ahead, flow, previous in zip(guess, m.flows, m.previous, strict=True):
        uphill += ((ahead - flow) * (flow - previous)).sum()
        square += ((flow - previous) ** 2).sum()
    return m._replace(age=jnp.where(uphill > 0, 0, m.age), speed=jnp.sqrt(square))


def _ahead(motion: _Motion) -> Flows:
    momentum = motion.age / (motion.age + 3)
    pairs = zip(motion.flows, motion.previous, strict=True)
    return tuple(flow + momentum * (flow - previous) for flow, previous in pairs)
