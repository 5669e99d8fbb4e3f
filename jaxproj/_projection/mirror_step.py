"""One step of mirror descent, with the point remembered in the dual."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.face import Blocks
from .._core.mirrors import Euclidean, Mirror
from .._core.solution import Solution
from .._functions.base import SetFunction
from .._solvers.base import Solver
from .._xla.indexing import take
from .api import solve
from .arguments import check_point, map_rows
from .row import Point


def mirror_step(
    theta: Array,
    f: SetFunction,
    mirror: Mirror,
    solver: Solver | None,
    state: Any,
    *,
    weights: Array | None = None,
) -> tuple[Solution, Array]:
    """Projects the dual point `theta`, of shape (..., n).

    Returns:
        The solution, and ∇φ at its point. That is finite even where the point has
        underflowed to the boundary, so later steps can bring it back.
    """
    options: Any = {"mirror": mirror, "solver": solver, "weights": weights}
    solution = solve(theta, f, dual=True, state=state, **options)
    if type(mirror) is Euclidean or not f.n:
        return solution, solution.x
    point = check_point(theta, theta.ndim - 1, mirror, None, weights)
    return solution, map_rows(_lift, point, f, -1, solution.x, solution.face.head)


def _lift(row: Point, f: SetFunction, x: Array, head: Array) -> Array:
    # w (∇φ(x) − θ) is constant on a block. Read it off the element that x fixes best.
    theta, mirror = row.y, row.mirror
    direct = mirror._lift(x)
    usable = jnp.isfinite(direct) & jnp.isfinite(theta) & mirror._interior(x)[0]
    best = Blocks(head).best(
        jax.lax.stop_gradient(jnp.where(usable, mirror.sensitivity(x), -1))
    )
    known = take(usable, best)
    anchor, level = (jnp.where(known, take(a, best), 0) for a in (theta, direct))
    ratio = 1 if row.weights is None else take(row.weights, best) / row.weights
    as_it_is = jnp.isfinite(direct) & ~(usable & known)
    return jnp.where(as_it_is, direct, (theta - ratio * anchor) + ratio * level)
