"""The default loop: guess the face from an order, and prove its point feasible.

The best point for an order is the projection if it is feasible. Each step either finds a
set that it violates, which gives a better guess, or moves a feasible point nearer to it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._xla.control import when, while_loop
from ..._xla.indexing import any_by, iota, take, unsort
from ..._xla.sorting import argsort
from ..reduction.face_problem import Problem, opens
from ..reduction.relaxation import relax, restricted_order
from .ending import End, duality_gaps, usual_entry
from .hulls import Hulls
from .regrouping import follow
from .steering import Steering

# Without rounding, the residual on one face would shrink at least every other step. With
# it, the gain may not show until a hull is complete, so each live element adds two.
_IDLE_STEPS = 32


class Start(NamedTuple):
    """Where the loop begins."""

    hulls: Hulls
    order: Array  # Their blocks are runs of it.
    trusted: Array  # By position, the last border at which their point is surely tight.
    heading: Array
    vertex: Array
    known: Array  # Whether `vertex` is that of `order`.


def cold_start(problem: Problem, width: int) -> Start:
    """The order of θ, and no point."""
    theta, tier = problem.theta, problem.tier
    order, hulls = argsort(tier, theta), Hulls.empty(len(theta), width, theta.dtype)
    owner, zeros = take(tier, order), hulls.point
    corrals = hulls.corrals._replace(owner=owner)
    hulls = hulls._replace(head=tier, members=order, corrals=corrals)
    return Start(hulls, order, owner, zeros, zeros, jnp.array(False))


class _Iterate(NamedTuple):
    end: End
    order: Array  # The next one.
    starts: Array  # The guessed face's borders. There are none before the first step.
    trusted: Array
    steering: Steering
    record: Array  # The least squared residual on this face.
    idle: Array  # The steps since then.


def descend(
    problem: Problem, start: Start, width: int, gap_tol: float | None
) -> tuple[End, Array]:
    """Runs until the point is proved, the gap is `gap_tol` or the budget is spent.

    It also returns the heading, for the next solve.
    """
    theta, forced = problem.theta, opens(problem.tier)
    position, eps = iota(len(theta)), jnp.finfo(theta.dtype).eps

    def step(it: _Iterate) -> _Iterate:
        last, order, first = it.end, it.order, ~it.starts[0]
        asks = ~(first & start.known)
        vertex = when(asks, lambda _, order: problem.vertex(order), last.vertex, order)

        # Borders open only for a clear violation, or rounding would toggle them.
        slack = problem.refined(last.relaxed.x, vertex).tolerance / 4
        was_open = jnp.where(first, last.active.corrals.owner == position, it.starts)
        relaxed = relax(theta, vertex, order, forced, jnp.where(was_open, 0, slack))
        target, heads = relaxed.x, take(relaxed.head, order)
        starts, now = heads == position, problem.refined(target, vertex)

        new_face = (starts != it.starts).any()
        rounding = jnp.minimum(slack, 1024 * eps * problem.scale)
        face = (order, heads, vertex, it.trusted, rounding)
        hulls = when(
            new_face, functools.partial(follow, width=width), last.active, *face
        )

        before = target - hulls.point
        leaving = unsort(hulls.corrals.leaving(), hulls.members)
        live = any_by(now.unsettled(hulls.point, target) | leaving, hulls.head)
        hulls = hulls.improve(target, vertex, live, asks, width, centre=target)

        residual = jnp.where(live, target - hulls.point, 0)
        steering, direction = it.steering.turn(
            hulls.head, vertex - target, before, residual, live & asks
        )
        # The residual alone is sure to give a vertex that helps.
        refused = take(hulls.refusals, hulls.head) > 0
        direction += jnp.where(live & ~refused, steering.heading, 0)

        square = (residual**2).sum()
        gains = new_face | (square < it.record)
        idle = jnp.where(gains, 0, it.idle + 1)
        done = ~now.unsettled(hulls.point, target).any()
        done |= jnp.isnan(vertex + hulls.point).any()
        gap = last.gap
        if gap_tol is not None:
            gap = duality_gaps(
                problem, order, forced, vertex, hulls.point, target
            ).total
            done |= gap <= gap_tol
        stuck = ~done & (idle >= _IDLE_STEPS + 2 * live.sum(dtype=jnp.int32))
        steps = last.steps + asks.astype(jnp.int32)
        grain = jnp.minimum(last.grain, usual_entry(problem, vertex))
        return _Iterate(
            End(
                hulls,
                order,
                vertex,
                hulls.point,
                relaxed,
                gap,
                steps,
                done,
                stuck,
                grain,
            ),
            take(order, restricted_order(heads, take(direction, order))),
            starts,
            hulls.corrals.owner,
            steering,
            jnp.where(gains, square, it.record),
            idle,
        )

    last = while_loop(
        lambda it: it.end.goes_on(problem),
        step,
        _Iterate(
            End.before(start.hulls, start.order, start.vertex),
            start.order,
            starts=jnp.zeros_like(forced),
            trusted=start.trusted,
            steering=Steering(start.heading, jnp.zeros_like(theta)),
            record=jnp.zeros((), theta.dtype),
            idle=jnp.int32(0),
        ),
    )
    return last.end, last.steering.heading
