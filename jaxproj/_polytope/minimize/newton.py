"""Projected Newton."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.solution import Solution, Status
from ..._xla.control import while_loop
from .first_order import descend
from .task import Task, size_of

_SHORTEST_STEP = 1e-6


class _Iterate(NamedTuple):
    at: Solution
    reach: Array  # The largest |x| so far.
    trips: Array


def newton(task: Task, start: Solution) -> Solution:
    """Projects in the Hessian's metric, by minimising the second-order model."""

    def step(it: _Iterate) -> _Iterate:
        at = it.at
        gradient, hessian_times = jax.linearize(task.gradient, at.x)

        def model(x: Array) -> Array:
            return ((gradient + hessian_times(x - at.x) / 2) * (x - at.x)).sum()

        inner = dataclasses.replace(task, fn=model, method="fista", smoothness=None)
        goal, _ = descend(inner, at)
        move, size = goal.x - at.x, size_of(goal.x, it.reach)
        near = abs(move).max() <= task.tol**0.75 * size
        share = _backtrack(task, at.x, gradient, move, near)
        going = (goal.status == int(Status.OK)) & ~near
        status = jnp.where(going, int(Status.MAX_STEPS), goal.status)
        moved = dataclasses.replace(goal, x=at.x + share * move, status=status)
        reach = jnp.maximum(it.reach, abs(moved.x).max())
        return _Iterate(moved, reach, jnp.where(going, it.trips + 1, task.max_steps))

    begin = _Iterate(start, abs(start.x).max(), jnp.int32(0))
    return while_loop(lambda it: it.trips < task.max_steps, step, begin).at


def _backtrack(
    task: Task, x: Array, gradient: Array, move: Array, near: Array
) -> Array:
    """The share of `move`, a power of a half, that keeps enough of its promise.

    A move that is `near` to nothing is taken whole.
    """
    promised, value = (gradient * move).sum(), task.fn(x)

    def overshoots(share: Array) -> Array:
        trial = x + share * move
        # Slopes still tell when values have stopped telling.
        falls = (task.gradient(trial) * move).sum() <= abs(promised) / 4
        enough = task.fn(trial) <= value + share * promised / 4
        return ~(near | falls | enough) & (share > _SHORTEST_STEP)

    return while_loop(overshoots, lambda share: share / 2, jnp.ones_like(promised))
