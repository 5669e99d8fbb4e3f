"""The regions below a base polytope, whose projections follow from the one onto it.

Onto the polyhedron, the projection is the lesser of y and that onto B(f). The polymatroid
takes that of max(y, 0), and the symmetric polyhedron that of |y|, with the signs of y.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import check_choice
from .._core.mirrors import Euclidean, Mirror
from .._core.verdict import default_tolerance
from .._functions.base import SetFunction
from .._xla.indexing import iota


def check_region(region: Any, mirror: Mirror) -> None:
    """Refuses a `region` that is unknown, or not for this map."""
    check_choice("region", region, ("base", "polyhedron", "polymatroid", "symmetric"))
    if region == "symmetric" and type(mirror) is not Euclidean:
        raise ValueError(
            f'`region="symmetric"` needs the Euclidean map, got {type(mirror).__name__}. '
            'For x ≥ 0 under another map, use `region="polymatroid"`.'
        )


def into_orthant(
    y: Array, mirror: Mirror, region: str, dual: bool
) -> tuple[Array, Any]:
    """The point whose projection onto the polyhedron is wanted, and the signs to restore."""
    if region == "symmetric":
        signs = jnp.where(y < 0, -1, jnp.ones_like(y))
        return signs * y, signs
    if region == "polymatroid" and mirror.domain[0] < 0:
        least = mirror._lift(jnp.zeros_like(y)) if dual else 0
        return jnp.where(y >= least, y, least), 1
    return y, 1


def from_base(base: Array, y: Array, mirror: Mirror, dual: bool) -> Array:
    """The projection onto the polyhedron, from the one onto its base."""
    if not dual:
        return jnp.where(y <= base, y, base)
    prepared, origin = mirror._prepared()
    below = prepared._lower(lax.stop_gradient(y) - origin) <= base
    # Beyond a pole, or past an overflow, the branch that is not taken would give NaN.
    safe = prepared._lift(prepared._interior(lax.stop_gradient(base))[1])
    return jnp.where(below, prepared._lower(jnp.where(below, y - origin, safe)), base)


def is_not_monotone(f: SetFunction, base: Array, mask: Array | None) -> Array:
    """Whether a point of B(f) is seen to have a negative entry.

    Two vertices are tried, and the projection. If that has none, the result is right.
    """
    orders = jnp.stack([iota(f.n), iota(f.n)[::-1]])
    vertices = lax.map(lambda order: f.marginals(order).astype(base.dtype), orders)
    base = base if mask is None else jnp.where(mask, base, 0)
    points = jnp.concatenate([vertices, base[None]])
    rounding = default_tolerance(base.dtype) * abs(points).max(axis=1, keepdims=True)
    return ~((points >= -rounding) & (points > -jnp.inf)).all()
