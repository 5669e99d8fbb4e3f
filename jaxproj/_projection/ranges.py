"""Derivatives at the edge of a parameter's range, from the side inside it.

At a capacity of 0 the polytope has collapsed, and its face no longer says which tied
elements would share a little more. So an array of f that is being differentiated is moved
off 0, by far less than any rounding, before the face is found.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._functions.base import Multiple, SetFunction, Sum
from .._functions.structures import ColumnSum


def inside_ranges(f: SetFunction) -> SetFunction:
    """f, which differs only under differentiation in its own arrays."""
    if isinstance(f, Sum):
        return f._with(left=inside_ranges(f.left), right=inside_ranges(f.right))
    if isinstance(f, Multiple):
        return f._with(function=inside_ranges(f.function), factor=_off_zero(f.factor))
    # Other functions of non-negative arrays, such as a root, may be infinitely steep at 0.
    linear = ("non-negative",) if isinstance(f, ColumnSum) else ()
    names = [
        n
        for n, kind in f.array_domains.items()
        if kind in ("capacity", "count", *linear)
    ]
    return (
        f._with(**{n: jax.tree.map(_off_zero, getattr(f, n)) for n in names})
        if names
        else f
    )


@jax.custom_jvp
def _off_zero(array: Array) -> Array:
    return array


@_off_zero.defjvp
def _off_zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (array,) = primals
    # Its square is a normal number, and it is above the floors of the solvers' tolerances.
    step = float(jnp.finfo(array.dtype).tiny) ** 0.35
    return array + jnp.where(array == 0, step, jnp.zeros_like(array)), tangents[0]
