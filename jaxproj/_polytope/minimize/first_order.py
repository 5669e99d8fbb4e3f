"""The first-order methods of `minimize`: one loop, with a step size that adapts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.mirrors import Mirror
from ..._core.solution import Solution, Status
from ..._core.verdict import first_fault, promised_accuracy
from ..._projection.mirror_step import mirror_step
from ..._xla.control import where_tree, while_loop
from ..._xla.indexing import size_by
from .frank_wolfe import approach
from .task import Task, size_of

# Small steps in a row before we believe them. The step size adapts in between.
_CALM_STEPS = 3


class _Iterate(NamedTuple):
    x: Array
    base: Array  # The point that the next step leaves from: x, plus any momentum.
    dual: Array  # ∇φ(base)
    gradient: Array  # At `base`.
    curvature: Array  # The inverse of the step size.
    age: Array  # Steps since the momentum was dropped.
    reach: Array  # The largest |x| so far.
    tier: Array  # The chain that is proved tight at the optimum.
    last: Solution
    steps: Array
    trips: Array
    calm: Array  # Small steps in a row.


def descend(task: Task, start: Solution) -> tuple[Solution, Array]:
    """Minimises from a projection, and also gives the last step size.

    A trip tries one step. The `gap` is still that of the last projection.
    """
    gradient, zero = task.gradient(start.x), jnp.int32(0)
    force, curvature = _first_look(task, start.x, gradient)
    begin = _Iterate(
        x=start.x,
        base=start.x,
        dual=task.mirror._lift(start.x),
        gradient=gradient,
        curvature=curvature if task.smoothness is None else task.smoothness,
        age=jnp.zeros_like(force),
        reach=abs(start.x).max(),
        tier=jnp.zeros(task.f.n, jnp.int32),
        last=start,
        steps=start.steps,
        trips=zero,
        calm=zero,
    )

    def unfinished(it: _Iterate) -> Array:
        return (it.calm < _CALM_STEPS) & (it.trips < task.max_steps) & ~_broken(it)

    end = while_loop(unfinished, lambda it: _step(task, force, it), begin)
    last, allowed = (
        end.last,
        max(promised_accuracy(start.x.dtype), task.tol) * end.reach,
    )
    status = first_fault(
        (_broken(end), Status.INVALID_INPUT),
        (
            (last.status == int(Status.IMPRECISE)) & ~(last.gap <= allowed),
            Status.IMPRECISE,
        ),
        (end.calm < _CALM_STEPS, Status.MAX_STEPS),
    )
    solution = Solution(end.x, last.face, last.gap, end.steps, status, last.state)
    return solution, task.mirror.sensitivity(end.x).max() / end.curvature


def _first_look(task: Task, x: Array, gradient: Array) -> tuple[Array, Array]:
    """The size of gradients near x, and a guess of the curvature."""
    way = (task.vertex(gradient) - x) / 2
    distance, size = abs(way).max(), abs(x).max()
    way = jnp.where(distance < jnp.inf, way, -gradient)
    # No further than x is large, because the polytope may be of any size.
    distance = jnp.fmin(distance, jnp.where(size > 0, size, 1))
    # The gradient's size alone would shrink to nothing at an interior optimum.
    far = task.gradient(x + distance * (way / _or_one(abs(way).max())))
    force = jnp.fmax(abs(gradient).max(), jnp.nan_to_num(abs(far).max(), posinf=0))
    length = _or_one(jnp.maximum(distance, size))
    return force, _or_one(force * task.mirror.sensitivity(x).max() / length)


def _or_one(value: Array) -> Array:
    return jnp.where(value > 0, value, 1)


def _broken(it: _Iterate) -> Array:
    finite = jnp.isfinite(it.gradient.sum() + it.curvature)
    status = it.last.status
    return (
        ~finite
        | (status == int(Status.INVALID_INPUT))
        | (status == int(Status.INFEASIBLE))
    )


def _step(task: Task, force: Array, it: _Iterate) -> _Iterate:
    """Steps by a quadratic model, and keeps the step if that model held."""
    theta = it.dual - it.gradient / it.curvature
    if task.method == "afw":
        trial, tier = approach(task, theta, it.base, it.tier, it.last.state)
        dual = trial.x
    else:
        trial, dual = mirror_step(
            theta, task.f, task.mirror, task.solver, it.last.state
        )
        tier = it.tier
    move, gradient = trial.x - it.base, task.gradient(trial.x)
    length = _squared_length(task.mirror, it.base, trial.x)
    bend = ((gradient - it.gradient) * move).sum()

    size = size_of(trial.x, it.reach)
    solved = (trial.status == int(Status.OK)) | (trial.status == int(Status.IMPRECISE))
    noise = _noise(task, it, trial)
    small = abs(move).max() <= task.tol * size + noise
    holds = (bend <= it.curvature * length) | (small & jnp.isfinite(bend))
    descends = (it.gradient * move).sum() + it.curvature * length / 2 < 0
    keep = holds & (solved | (descends & (task.method == "afw")))
    lost = (trial.status == int(Status.IMPRECISE)) & (noise > task.tol * size)
    settled = (
        keep & solved & small & (lost | ~_is_steep(task, trial.x, gradient, force))
    )

    seen = jnp.where(length > 0, bend / length, it.curvature)
    curvature = _next_curvature(task, it.curvature, seen, holds, keep)
    # Along a linear fn the step size would grow until the point were lost in its rounding.
    least = jnp.finfo(size.dtype).eps * force * task.mirror.sensitivity(it.x).max()
    reach = jnp.maximum(it.reach, size)
    moved = it._replace(
        x=trial.x, base=trial.x, dual=dual, gradient=gradient, reach=reach
    )
    if task.method == "fista":
        moved = _with_momentum(task, it, moved)
    return where_tree(keep, moved, it)._replace(
        curvature=jnp.maximum(curvature, jnp.fmin(least / reach, it.curvature)),
        tier=tier,
        last=trial,
        steps=it.steps + trial.steps,
        trips=it.trips + 1,
        calm=jnp.where(settled, it.calm + 1, 0),
    )


def _noise(task: Task, it: _Iterate, trial: Solution) -> Array:
    """How far rounding alone moves the point. An element alone in its block is exact."""
    shared = size_by(trial.face.head, jnp.int32) > 1
    pull = abs(it.gradient) * task.mirror.sensitivity(trial.x) / it.curvature
    rounding = 4 * jnp.finfo(pull.dtype).eps * pull.max(where=shared, initial=0)
    return rounding + jnp.where(trial.status == int(Status.IMPRECISE), trial.gap, 0)


def _is_steep(task: Task, x: Array, gradient: Array, force: Array) -> Array:
    """Whether the way to the best vertex still falls, so that small steps prove nothing."""
    way = task.vertex(gradient) - x
    length = jnp.maximum(abs(way), abs(x)).max()
    return -(gradient * way).sum() > task.tol**0.5 * force * length


def _squared_length(mirror: Mirror, a: Array, b: Array) -> Array:
    """Of the move from a to b, in the mirror's metric at its gentler end."""
    rate = jnp.maximum(mirror.sensitivity(a), mirror.sensitivity(b))
    return jnp.where(rate > 0, (b - a) ** 2 / rate, 0).sum()


def _next_curvature(
    task: Task, curvature: Array, seen: Array, holds: Array, kept: Array
) -> Array:
    """Doubles where the model failed, and sinks towards what a kept step has seen."""
    if task.method == "afw" and task.smoothness is not None:
        return task.smoothness
    floor = curvature * (0.9 if task.method == "fista" else 0.5)
    lowered = jnp.where(kept, jnp.clip(1.5 * seen, floor, curvature), curvature)
    return jnp.where(holds, lowered, 2 * curvature)


def _with_momentum(task: Task, old: _Iterate, new: _Iterate) -> _Iterate:
    """Looks ahead, unless the last look pointed uphill or this one leaves fn's domain."""
    age = jnp.where(((old.base - new.x) * (new.x - old.x)).sum() > 0, 0, old.age + 1)
    base = new.x + age / (age + 3) * (new.x - old.x)
    ahead = new._replace(base=base, dual=base, gradient=task.gradient(base), age=age)
    defined = jnp.isfinite(ahead.gradient).all()
    return where_tree(defined, ahead, new._replace(age=0 * age))
