"""The derivative of a minimiser, by the implicit function theorem on its face.

Near the optimum, x solves a smooth system: the gradient is constant on each block, and
each block has the mass that f gives it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr

from ..._core.face import Face
from ..._xla.control import nan_where, vary, while_loop
from ..._xla.indexing import mean_by, size_by
from .task import Task

T = TypeVar("T")
Linear = Callable[[Array], Array]


def without_derivative(compute: Callable[[], T]) -> T:
    """`compute()`, with all that it closes over held fixed."""
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = eval_jaxpr(program.jaxpr, lax.stop_gradient(list(program.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_derivative(task: Task, x: Array, face: Face, failed: Array) -> Array:
    """`x`, as a function of f and of the arrays that `task.fn` closes over.

    If the search `failed`, x is no minimiser, and its derivative is NaN.
    """
    masses = task.f._masses(face).astype(x.dtype)
    alone = size_by(face.head, jnp.int32) == 1

    def across(v: Array) -> Array:
        return mean_by(v, face.head)

    def along(v: Array) -> Array:
        v = jnp.where(alone, 0, v)  # On the boundary, fn may have an infinite slope.
        return v - across(v)

    def conditions(x: Array) -> Array:
        # The two parts are orthogonal, but kept apart so that neither rounds the other.
        return jnp.stack([along(jax.grad(task.fn)(x[0] + x[1])), across(x[1] - masses)])

    def solve(linear: Linear, change: Array) -> Array:
        zeros, shift = jnp.zeros_like(change[0]), across(change[1])

        def hessian(v: Array) -> Array:
            return linear(jnp.stack([along(v), zeros]))[0]

        def invert(hessian: Linear, force: Array) -> Array:
            return _conjugate_gradients(hessian, along, force)

        force = along(change[0]) - linear(jnp.stack([zeros, shift]))[0]
        slide = lax.custom_linear_solve(hessian, force, invert, symmetric=True)
        return jnp.stack([along(slide), shift]) * nan_where(failed, jnp.ones_like(x[0]))

    parts = vary(jnp.stack([jnp.zeros_like(x), x]), like=lambda: (x, masses))
    return lax.custom_root(conditions, parts, lambda _, parts: parts, solve).sum(axis=0)


class _Search(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    trips: Array


def _conjugate_gradients(matrix: Linear, along: Linear, target: Array) -> Array:
    """Solves `matrix(x) = target` in the range of `along`. NaN if there is no solution."""
    eps, size = float(jnp.finfo(target.dtype).eps), abs(target).max()
    unit = along(target / jnp.where(size > 0, size, 1))

    def unfinished(it: _Search) -> Array:
        return (abs(it.residual).max() > 4 * eps) & (it.trips < 100 + 20 * len(target))

    def step(it: _Search) -> _Search:
        image, squares = matrix(it.direction), (it.residual**2).sum()
        length = squares / (it.direction * image).sum()
        residual = along(it.residual - length * image)
        direction = residual + (residual**2).sum() / squares * it.direction
        return _Search(it.x + length * it.direction, residual, direction, it.trips + 1)

    x = while_loop(
        unfinished, step, _Search(jnp.zeros_like(unit), unit, unit, jnp.int32(0))
    ).x
    # If fn is flat along the face, the minimiser is not unique and has no derivative.
    solved = abs(matrix(x) - unit).max() <= eps**0.25
    return nan_where(~solved, size * x)
