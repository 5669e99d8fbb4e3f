"""The first-order methods of `minimize`: one loop, with a step size that adapts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.mirrors import Mirror
from ..._core.solution import Solution, Status
from ..._projection.mirror_step import mirror_step
from ..._solvers.base import default_tolerance, first_fault
from ..._solvers.frank_wolfe.inference import infer_from_iterate
from ..._solvers.reduction.euclidean_solver import State
from ..._solvers.reduction.face_problem import Problem, opens
from ..._solvers.reduction.polytope_size import survey
from ..._xla.control import where_tree, while_loop
from ..._xla.indexing import take, unsort
from ..._xla.runs import first_positions
from .task import Task

# Greedy calls that A²FW makes before its model of the objective is renewed.
_STEPS_PER_MODEL = 16
# Small steps in a row before we believe them. The step size adapts in between.
_CALM_STEPS = 3


class _Iterate(NamedTuple):
    x: Array
    base: Array  # The point that the next step leaves from: x, plus any momentum.
    dual: Array  # ∇φ(base)
    gradient: Array  # At `base`.
    curvature: Array  # The inverse of the step size.
    age: Array  # Steps since the momentum was dropped.
    tier: Array  # The chain that is proved tight at the optimum.
    last: Solution
    steps: Array
    trips: Array
    calm: Array  # Small steps in a row.


class _Sizes(NamedTuple):
    """What the tolerances are relative to."""

    polytope: Array
    gradient: Array
    curvature: Array  # A first guess.


def descend(task: Task, start: Solution) -> Solution:
    """Minimises from a solved projection. A trip tries one step."""
    gradient, zero = task.gradient(start.x), jnp.int32(0)
    sizes = _measure(task, start.x, gradient)
    begin = _Iterate(
        x=start.x,
        base=start.x,
        dual=task.mirror._lift(start.x),
        gradient=gradient,
        curvature=sizes.curvature if task.smoothness is None else task.smoothness,
        age=jnp.zeros_like(sizes.polytope),
        tier=jnp.zeros(task.f.n, jnp.int32),
        last=start,
        steps=start.steps,
        trips=zero,
        calm=zero,
    )

    def unfinished(it: _Iterate) -> Array:
        return (it.calm < _CALM_STEPS) & (it.trips < task.max_steps) & ~_broken(it)

    end = while_loop(unfinished, lambda it: _step(task, sizes, it), begin)
    status = first_fault(
        (_broken(end), Status.INVALID_INPUT), (end.calm < _CALM_STEPS, Status.MAX_STEPS)
    )
    gap = task.gap(end.x, task.gradient(end.x))
    return Solution(end.x, end.last.face, gap, end.steps, status, end.last.state)


def _measure(task: Task, x: Array, gradient: Array) -> _Sizes:
    scale = survey(task.f, x.dtype).scale
    # The gradient's size alone would shrink to nothing at an interior optimum.
    far = task.gradient((x + task.vertex(gradient)) / 2)
    force = jnp.fmax(abs(gradient).max(), jnp.nan_to_num(abs(far).max(), posinf=0))
    guess = force * task.mirror.sensitivity(x).max() / jnp.where(scale > 0, scale, 1)
    return _Sizes(scale, force, jnp.where(guess > 0, guess, 1))


def _broken(it: _Iterate) -> Array:
    finite = jnp.isfinite(it.gradient.sum() + it.curvature)
    return ~finite | (it.last.status > int(Status.MAX_STEPS))


def _step(task: Task, sizes: _Sizes, it: _Iterate) -> _Iterate:
    """Steps by a quadratic model, and keeps the step if that model held."""
    theta, eps = it.dual - it.gradient / it.curvature, jnp.finfo(it.x.dtype).eps
    if task.method == "afw":
        trial, tier = _frank_wolfe_steps(task, it, theta, sizes.polytope)
        dual = trial.x
    else:
        trial, dual = mirror_step(
            theta, task.f, task.mirror, task.solver, it.last.state
        )
        tier = it.tier
    move, gradient = trial.x - it.base, task.gradient(trial.x)
    length = _squared_length(task.mirror, it.base, trial.x)
    bend = ((gradient - it.gradient) * move).sum()

    solved = trial.status == int(Status.OK)
    rounding = 4 * eps * abs(it.gradient).max() / it.curvature
    small = abs(move).max() <= task.tol * sizes.polytope + rounding
    holds = (bend <= it.curvature * length) | (small & jnp.isfinite(bend))
    descends = (it.gradient * move).sum() + it.curvature * length / 2 < 0
    keep = holds & (solved | (descends & (task.method == "afw")))
    gap_limit = task.tol**0.5 * sizes.gradient * sizes.polytope
    settled = keep & solved & small & (task.gap(trial.x, gradient) <= gap_limit)

    seen = jnp.where(length > 0, bend / length, it.curvature)
    curvature = _next_curvature(task, it.curvature, seen, holds, keep)
    moved = it._replace(x=trial.x, base=trial.x, dual=dual, gradient=gradient)
    if task.method == "fista":
        moved = _with_momentum(task, it, moved)
    return where_tree(keep, moved, it)._replace(
        curvature=jnp.maximum(curvature, eps * sizes.curvature),
        tier=tier,
        last=trial,
        steps=it.steps + trial.steps,
        trips=it.trips + 1,
        calm=jnp.where(settled, it.calm + 1, 0),
    )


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


def _frank_wolfe_steps(
    task: Task, it: _Iterate, theta: Array, scale: Array
) -> tuple[Solution, Array]:
    """A few steps of A²FW towards `theta`, and the chain that T2 proves for `fn`."""
    tolerance = default_tolerance(theta.dtype) * scale
    budget = jnp.int32(_STEPS_PER_MODEL)
    problem = Problem(theta, task.f, it.tier, scale, tolerance, budget)
    found = task.solver._project(problem, it.last.state.inner)
    order, tier = found.face.order, it.tier
    if task.smoothness is not None and task.strong_convexity is not None:
        # A projected gradient step of length s starts within 2 s L / μ of the optimum.
        length = jnp.linalg.norm(found.x - it.base) + tolerance * len(theta) ** 0.5
        distance = (1 + 2 * task.smoothness / task.strong_convexity) * length
        levels = take(theta - found.x, order)
        inferred = infer_from_iterate(levels, distance**2 / 2) & found.converged
        tier = unsort(first_positions(opens(tier) | inferred), order)
    status = first_fault((~found.converged, Status.MAX_STEPS))
    state = State(order, found.state)
    return Solution(found.x, found.face, found.gap, found.steps, status, state), tier
