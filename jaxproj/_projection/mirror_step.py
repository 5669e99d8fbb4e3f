"""One step of mirror descent, with the point remembered in the dual."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.mirrors import Euclidean, Mirror
from .._core.solution import Solution
from .._functions.base import SetFunction
from .._solvers.base import Solver
from .._xla.batching import over_batch
from .._xla.indexing import first_by, greatest_by, take
from .door import solve


def mirror_step(
    theta: Array, f: SetFunction, mirror: Mirror, solver: Solver | None, state: Any
) -> tuple[Solution, Array]:
    """Projects the dual point `theta`, of shape (..., n).

    Returns:
        The solution, and ∇φ at its point. That is finite even where the point has
        underflowed to the boundary, so later steps can bring it back.
    """
    solution = solve(theta, f, mirror=mirror, dual=True, solver=solver, state=state)
    if type(mirror) is Euclidean:
        return solution, solution.x
    lift = over_batch(lambda *row: _lift(mirror, *row), theta.ndim - 1)
    return solution, lift(theta, solution.x, solution.face.head)


def _lift(mirror: Mirror, theta: Array, x: Array, head: Array) -> Array:
    # ∇φ(x) − θ is constant on a block. Read it off the element that x fixes best.
    direct = mirror._lift(x)
    usable = jnp.isfinite(direct) & jnp.isfinite(theta) & mirror._interior(x)[0]
    rate = jax.lax.stop_gradient(jnp.where(usable, mirror.sensitivity(x), -1))
    best = first_by(rate == greatest_by(rate, head), head)
    known = take(usable, best)
    anchor, level = (jnp.where(known, take(a, best), 0) for a in (theta, direct))
    as_it_is = jnp.isfinite(direct) & ~(usable & known)
    return jnp.where(as_it_is, direct, (theta - anchor) + level)
