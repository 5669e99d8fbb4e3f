"""Derivatives at the edge of a parameter's range, from the side inside it.

At a capacity of 0 the polytope has collapsed, and its face no longer says which tied
elements would share a little more. So an array of f that is being differentiated is moved
off 0, by far less than any rounding, before the face is found.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.mirrors import KL, Logistic, Mirror
from .._core.verdict import rounding
from .._functions.base import Multiple, SetFunction, Sum
from .._functions.structures import Boxed, ColumnSum, Laminar

# Moves, as powers of the rounding of 1. The first is above the floors of the solvers'
# tolerances. The second is so much smaller that many floors still fit under one cap.
_USUAL, _OF_FLOORS = 1.9, 2.75


def inside_ranges(f: SetFunction, mirror: Mirror) -> SetFunction:
    """f, which differs only under differentiation in its own arrays."""
    if isinstance(f, Sum):
        left, right = (inside_ranges(g, mirror) for g in (f.left, f.right))
        return f._with(left=left, right=right)
    if isinstance(f, Multiple):
        factor = _off_zero(_USUAL, f.factor)
        return f._with(function=inside_ranges(f.function, mirror), factor=factor)
    kinds = {"capacity", "count"}
    # Other functions of non-negative arrays, such as a root, may be infinitely steep at 0.
    if isinstance(f, ColumnSum):
        kinds.add("non-negative")
    # These maps reach 0 only in the limit, so it is the edge of every limit's range too.
    if isinstance(f, Boxed | Laminar) and type(mirror) in (KL, Logistic):
        kinds.add("fixed")
    moved = {}
    for name, kind in f.array_domains.items():
        if kind in kinds:
            power = _OF_FLOORS if name in ("lower", "floors") else _USUAL
            move = functools.partial(_off_zero, power)
            moved[name] = jax.tree.map(move, getattr(f, name))
    return f._with(**moved) if moved else f


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _off_zero(power: float, array: Array) -> Array:
    return array


@_off_zero.defjvp
def _off_zero_jvp(power: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (array,) = primals
    step = rounding(jnp.ones((), array.dtype)) ** power
    return array + jnp.where(array == 0, step, jnp.zeros_like(array)), tangents[0]
