"""The step of the "afw" method: a few greedy calls towards a projection."""

import jax.numpy as jnp
from jax import Array

from ..._core.solution import Solution, Status
from ..._core.verdict import default_tolerance, first_fault, promised_accuracy
from ..._solvers.frank_wolfe.paper.tools import infer_from_iterate
from ..._solvers.reduction.euclidean_solver import State
from ..._solvers.reduction.face_problem import Problem, opens
from ..._xla.indexing import take, unsort
from ..._xla.runs import first_positions
from .task import Task

# Greedy calls that A²FW makes before its model of the objective is renewed.
_STEPS_PER_MODEL = 16


def approach(
    task: Task, theta: Array, base: Array, tier: Array, state: State
) -> tuple[Solution, Array]:
    """Steps towards `theta` on the face `tier`, and the chain that is then proved."""
    size, inner = task.solver._meet(task.f, theta.dtype, state.inner)
    problem = _problem(task, theta, tier, size.scale)
    problem = problem._replace(budget=jnp.where(size.sound, problem.budget, 0))
    found = task.solver._project(problem, inner).completed(problem)
    order, error = found.face.order, found.tolerance + found.rounding
    if task.smoothness is not None and task.strong_convexity is not None:
        # A projected gradient step of length s starts within 2 s L / μ of the optimum.
        length = jnp.linalg.norm(found.x - base) + error * len(theta) ** 0.5
        distance = (1 + 2 * task.smoothness / task.strong_convexity) * length
        levels = take(theta - found.x, order)
        inferred = infer_from_iterate(levels, distance**2 / 2) & found.converged
        tier = unsort(first_positions(opens(tier) | inferred), order)

    seen = jnp.maximum(abs(theta), abs(found.x)).max()
    allowed = promised_accuracy(theta.dtype) * jnp.where(seen > 0, seen, found.grain)
    status = first_fault(
        (~size.sound, Status.IMPRECISE),  # An infinite capacity.
        (~found.converged, Status.MAX_STEPS),
        (error > allowed, Status.IMPRECISE),
    )
    x, error = (
        jnp.where(size.sound, found.x, base),
        jnp.where(size.sound, error, jnp.inf),
    )
    state = State(order, found.state)
    return Solution(x, found.face, error, found.steps, status, state), tier


def _problem(task: Task, theta: Array, tier: Array, scale: Array) -> Problem:
    return Problem(
        theta,
        task.f,
        tier,
        scale=scale,
        tolerance=scale,
        budget=jnp.int32(_STEPS_PER_MODEL),
        precision=default_tolerance(theta.dtype),
        accuracy=promised_accuracy(theta.dtype) / 8,
    ).with_tolerance()
