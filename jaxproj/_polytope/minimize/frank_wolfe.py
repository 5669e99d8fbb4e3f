"""The step of the "afw" method: a few greedy calls towards a projection."""

import jax.numpy as jnp
from jax import Array

from ..._core.solution import Solution, Status
from ..._core.verdict import default_tolerance, first_fault, promised_accuracy
from ..._solvers.euclidean.problem import Problem, block_starts
from ..._solvers.euclidean.solver import State
from ..._solvers.frank_wolfe.paper.tools import infer_from_iterate
from ..._xla.indexing import take, unsort
from ..._xla.runs import first_positions
from .task import Task

# Greedy calls that A²FW makes before its model of the objective is renewed.
_STEPS_PER_MODEL = 16


def approach(
    task: Task, theta: Array, base: Array, chain: Array, state: State
) -> tuple[Solution, Array]:
    """Steps towards `theta` on the face `chain`, and the chain that is then proved."""
    found, state, sound = task.solver._approach(_problem(task, theta, chain), state)
    order, error = found.face.order, found.tolerance + found.rounding
    if task.smoothness is not None and task.strong_convexity is not None:
        # A projected gradient step of length s starts within 2 s L / μ of the optimum.
        length = jnp.linalg.norm(found.x - base) + error * len(theta) ** 0.5
        distance = (1 + 2 * task.smoothness / task.strong_convexity) * length
        levels = take(theta - found.x, order)
        inferred = infer_from_iterate(levels, distance**2 / 2) & found.converged
        chain = unsort(first_positions(block_starts(chain) | inferred), order)

    seen = jnp.maximum(abs(theta), abs(found.x)).max()
    allowed = promised_accuracy(theta.dtype) * jnp.where(seen > 0, seen, found.finest)
    status = first_fault(
        (~sound, Status.IMPRECISE),  # An infinite capacity.
        (~found.converged, Status.MAX_STEPS),
        (error > allowed, Status.IMPRECISE),
    )
    x = jnp.where(sound, found.x, base)
    error = jnp.where(sound, error, jnp.inf)
    return Solution(x, found.face, error, found.steps, status, state), chain


def _problem(task: Task, theta: Array, chain: Array) -> Problem:
    unknown = jnp.full((), jnp.inf, theta.dtype)
    return Problem(
        theta,
        task.f,
        chain,
        scale=unknown,
        tolerance=unknown,
        budget=jnp.int32(_STEPS_PER_MODEL),
        precision=default_tolerance(theta.dtype),
        accuracy=promised_accuracy(theta.dtype) / 8,
    )
