"""The loops behind `minimize`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ._functions.base import SetFunction
from ._mirror_step import mirror_step
from ._mirrors import Mirror
from ._pytree import Pytree
from ._solution import Solution, Status
from ._solvers import tools
from ._solvers.base import default_tolerance, first_fault
from ._solvers.general import State
from ._solvers.problem import Problem, opens
from ._solvers.survey import survey
from ._xla.control import where_tree, while_loop
from ._xla.indexing import take, unsort
from ._xla.runs import first_positions

# Greedy calls that A²FW makes before its model of the objective is renewed.
_STEPS_PER_MODEL = 16
# Small steps in a row before we believe them. The step size adapts in between.
_CALM_STEPS = 3


@dataclasses.dataclass(frozen=True, eq=False)
class Task(Pytree):
    """The checked arguments of `minimize`."""

    fn: Callable[[Array], Any]
    f: SetFunction
    method: str
    mirror: Mirror
    solver: Any
    tol: float
    max_steps: int
    smoothness: Any
    strong_convexity: Any

    def gradient(self, x: Array) -> Array:
        """Less its mean, which B(f) cannot see and which would cost precision."""
        gradient = jax.grad(self.fn)(x)
        return gradient - gradient.mean()

    def gap(self, x: Array, gradient: Array) -> Array:
        return (gradient * (x - self.f.greedy(-gradient).astype(x.dtype))).sum()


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
    calm: Array


def descend(task: Task, start: Solution) -> Solution:
    """First-order methods. A trip tries one step, and keeps it if the model held."""
    scale, eps = survey(task.f, start.x.dtype).scale, jnp.finfo(start.x.dtype).eps
    gradient = task.gradient(start.x)
    # The gradient's size alone would shrink to nothing at an interior optimum.
    far = task.gradient((start.x + task.f.greedy(-gradient).astype(start.x.dtype)) / 2)
    force = jnp.fmax(abs(gradient).max(), jnp.nan_to_num(abs(far).max(), posinf=0))
    first_guess = (
        force * task.mirror.sensitivity(start.x).max() / jnp.where(scale > 0, scale, 1)
    )
    first_guess = jnp.where(first_guess > 0, first_guess, 1)

    def step(it: _Iterate) -> _Iterate:
        theta = it.dual - it.gradient / it.curvature
        if task.method == "afw":
            trial, dual, tier = _frank_wolfe_steps(task, it, theta, scale)
        else:
            trial, dual = mirror_step(
                theta, task.f, task.mirror, task.solver, it.last.state
            )
            tier = it.tier
        move, gradient = trial.x - it.base, task.gradient(trial.x)
        rate = jnp.maximum(
            task.mirror.sensitivity(it.base), task.mirror.sensitivity(trial.x)
        )
        length = jnp.where(rate > 0, move * move / rate, 0).sum()
        bend = ((gradient - it.gradient) * move).sum()

        solved = trial.status == int(Status.OK)
        small = (
            abs(move).max()
            <= task.tol * scale + 4 * eps * abs(it.gradient).max() / it.curvature
        )
        holds = (bend <= it.curvature * length) | (small & jnp.isfinite(bend))
        descends = (it.gradient * move).sum() + it.curvature * length / 2 < 0
        keep = holds & (solved | (descends & (task.method == "afw")))
        optimal = task.gap(trial.x, gradient) <= task.tol**0.5 * force * scale
        calm = jnp.where(keep & solved & small & optimal, it.calm + 1, 0)

        seen = jnp.where(length > 0, bend / length, it.curvature)
        relaxed = jnp.clip(
            1.5 * seen,
            it.curvature * (0.9 if task.method == "fista" else 0.5),
            it.curvature,
        )
        curvature = jnp.where(
            holds, jnp.where(keep, relaxed, it.curvature), 2 * it.curvature
        )
        if task.method == "afw" and task.smoothness is not None:
            curvature = task.smoothness
        moved = it._replace(x=trial.x, base=trial.x, dual=dual, gradient=gradient)
        if task.method == "fista":
            moved = _with_momentum(task, it, moved)
        return where_tree(keep, moved, it)._replace(
            curvature=jnp.maximum(curvature, eps * first_guess),
            tier=tier,
            last=trial,
            steps=it.steps + trial.steps,
            trips=it.trips + 1,
            calm=calm,
        )

    def broken(it: _Iterate) -> Array:
        return ~jnp.isfinite(it.gradient.sum() + it.curvature) | (
            it.last.status > int(Status.MAX_STEPS)
        )

    zero = jnp.int32(0)
    curvature = first_guess if task.smoothness is None else task.smoothness
    dual, tier = task.mirror._lift(start.x), jnp.zeros(task.f.n, jnp.int32)
    begin = _Iterate(
        start.x,
        start.x,
        dual,
        gradient,
        curvature,
        0 * scale,
        tier,
        start,
        start.steps,
        zero,
        zero,
    )
    end = while_loop(
        lambda it: (it.calm < _CALM_STEPS) & (it.trips < task.max_steps) & ~broken(it),
        step,
        begin,
    )
    status = first_fault(
        (broken(end), Status.INVALID_INPUT), (end.calm < _CALM_STEPS, Status.MAX_STEPS)
    )
    gap = task.gap(end.x, task.gradient(end.x))
    return dataclasses.replace(
        end.last, x=end.x, gap=gap, steps=end.steps, status=status
    )


def _with_momentum(task: Task, old: _Iterate, new: _Iterate) -> _Iterate:
    """Looks ahead, unless the last look pointed uphill or this one leaves fn's domain."""
    age = jnp.where(((old.base - new.x) * (new.x - old.x)).sum() > 0, 0, old.age + 1)
    base = new.x + age / (age + 3) * (new.x - old.x)
    ahead = new._replace(base=base, dual=base, gradient=task.gradient(base), age=age)
    return where_tree(
        jnp.isfinite(ahead.gradient).all(), ahead, new._replace(age=0 * age)
    )


def _frank_wolfe_steps(
    task: Task, it: _Iterate, theta: Array, scale: Array
) -> tuple[Solution, Array, Array]:
    """A few steps of A²FW towards `theta`, then T2 for the objective itself."""
    tolerance = default_tolerance(theta.dtype) * scale
    problem = Problem(
        theta, task.f, it.tier, scale, tolerance, jnp.int32(_STEPS_PER_MODEL)
    )
    found = task.solver._project(problem, it.last.state.inner)
    order, tier = found.face.order, it.tier
    if task.smoothness is not None and task.strong_convexity is not None:
        # A projected gradient step of length s starts within 2 s L / μ of the optimum.
        length = jnp.linalg.norm(found.x - it.base) + tolerance * len(theta) ** 0.5
        distance = (1 + 2 * task.smoothness / task.strong_convexity) * length
        inferred = tools.infer_from_iterate(
            take(theta - found.x, order), distance**2 / 2
        )
        tier = unsort(
            first_positions(opens(tier) | (inferred & found.converged)), order
        )
    status = first_fault((~found.converged, Status.MAX_STEPS))
    state = State(order, found.state)
    return (
        Solution(found.x, found.face, found.gap, found.steps, status, state),
        found.x,
        tier,
    )


def newton(task: Task, start: Solution) -> Solution:
    """Projects in the Hessian's metric, by minimising the second-order model."""
    scale = survey(task.f, start.x.dtype).scale

    def step(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        at, trips = carry
        gradient, hessian_times = jax.linearize(task.gradient, at.x)

        def model(x: Array) -> Array:
            return ((gradient + hessian_times(x - at.x) / 2) * (x - at.x)).sum()

        inner = dataclasses.replace(task, fn=model, method="fista", smoothness=None)
        goal = descend(inner, dataclasses.replace(at, status=jnp.int32(Status.OK)))
        move = goal.x - at.x
        promised, value = (gradient * move).sum(), task.fn(at.x)

        def overshoots(t: Array) -> Array:
            # Slopes still tell when values have stopped telling.
            falls = (task.gradient(at.x + t * move) * move).sum() <= abs(promised) / 4
            enough = task.fn(at.x + t * move) <= value + t * promised / 4
            return ~(falls | enough) & (t > 1e-6)

        near = abs(move).max() <= task.tol**0.75 * scale
        t = while_loop(
            lambda t: overshoots(t) & ~near, lambda t: t / 2, jnp.ones_like(scale)
        )
        going = (goal.status == int(Status.OK)) & ~near
        status = jnp.where(going, int(Status.MAX_STEPS), goal.status)
        return dataclasses.replace(goal, x=at.x + t * move, status=status), jnp.where(
            going, trips + 1, task.max_steps
        )

    end = while_loop(
        lambda carry: carry[1] < task.max_steps, step, (start, jnp.int32(0))
    )[0]
    return dataclasses.replace(end, gap=task.gap(end.x, task.gradient(end.x)))
