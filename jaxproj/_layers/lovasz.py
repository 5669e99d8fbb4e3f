"""The Lovász extension and its proximal operator."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import Values, as_floats, working_dtype
from .._functions.base import SetFunction
from .._projection.door import check_elements, project
from .._solvers.base import Solver
from .._xla.batching import over_batch


def lovasz_extension(w: Values, f: SetFunction, *, axis: int = -1) -> Array:
    """The convex extension of f to real vectors: the maximum of ⟨w, x⟩ over B(f).

    For a cut it is the total variation of `w`.

    Args:
        w: (..., n) real numbers.
        f: A submodular function.
        axis: The axis of the elements.

    Examples:
        >>> print(jp.lovasz_extension([0.0, 3.0, 1.0], jp.Cut(3, [(0, 1), (1, 2)])))
        5.0
    """
    w, axis = check_elements("w", w, f, axis)
    return _lovasz_extension(w, f, axis)


@functools.partial(jax.jit, static_argnums=2)
def _lovasz_extension(w: Array, f: SetFunction, axis: int) -> Array:
    rows = jnp.moveaxis(w, axis, -1).astype(working_dtype(w.dtype))
    vertices = over_batch(lambda row, f: f.greedy(row), w.ndim - 1, f)(rows)
    value = (rows * vertices.astype(rows.dtype)).sum(axis=-1)
    return jnp.where(f._is_valid(), value, jnp.nan).astype(w.dtype)


def prox_lovasz(
    y: Values, f: SetFunction, *, solver: Solver | None = None, axis: int = -1
) -> Array:
    """The w that minimises ½‖w − y‖² + `lovasz_extension(w, f)`.

    For a cut this is total-variation denoising, and `c * f` sets its strength.

    Args:
        y: (..., n) real numbers.
        f: A submodular function.
        solver: As for `project`.
        axis: The axis of the elements.

    Examples:
        >>> print(jp.prox_lovasz([0.0, 3.0], jp.Cut(2, [(0, 1)])))
        [1. 2.]
    """
    y = as_floats("y", y)
    return y - project(y, f, solver=solver, axis=axis)
