"""The regions below a base polytope, whose projections follow from the one onto it.

Onto the polyhedron, a block whose level is positive stays as it is on B(f), and any other
block returns to y. The polymatroid raises the result to 0 where y is negative. The
symmetric polyhedron takes the result for |y|, with the signs of y.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import check_choice
from .._core.mirrors import Euclidean, Mirror
from .._core.verdict import default_tolerance, noise
from .._functions.base import SetFunction
from .._xla.control import with_gradient_of
from .._xla.indexing import iota
from .point import Point


def check_region(region: Any, mirror: Mirror) -> None:
    """Refuses a `region` that is unknown, or not for this map."""
    check_choice("region", region, ("base", "polyhedron", "polymatroid", "symmetric"))
    if region == "symmetric" and type(mirror) is not Euclidean:
        raise ValueError(
            f'`region="symmetric"` needs the Euclidean map, got {type(mirror).__name__}. '
            'For x ≥ 0 under another map, use `region="polymatroid"`.'
        )


def signs_of(y: Array) -> Array:
    """±1, and 1 at 0."""
    return jnp.where(y < 0, -1, jnp.ones_like(y))


def is_tight(level: Array, size: Array, mask: Array | None) -> Array:
    """Whether each block's constraint binds, if its level is the rounding of this `size`.

    A level that is 0 but for rounding counts as binding, so an element to which the tight
    sets leave no room is held at 0. One threshold serves the row, or else a block could
    bind while one before it does not, which is neither side of the kink.
    """
    slack = 4 * noise(size)
    return level >= -jnp.where(abs(level) <= slack, slack, 0).max(where=mask, initial=0)


def from_base(base: Array, level: Array, y: Array | None, dual: Point) -> Array:
    """The projection onto the polyhedron, from the one onto its base and its levels.

    `y` is the primal point, or None if only θ is known.
    """
    x, (theta, mirror, mask, weights, _) = lax.stop_gradient((base, dual))
    size = abs(x)
    # Here a relative error in x moves ∇φ by about this.
    if type(mirror) is not Euclidean:
        size /= jnp.maximum(mirror.sensitivity(x), jnp.where(size > 0, size, 1))
    tight = is_tight(level, size if weights is None else weights * size, mask)
    if y is not None:
        return with_gradient_of(jnp.where(tight, base, y), jnp.minimum(y, x))
    # At an end of the domain or past a pole, the derivative of ∇φ's inverse may be NaN.
    y, safe = mirror._lower(theta), mirror._lift(mirror._interior(x * 0)[1])
    moves = ~tight & mirror._interior(y)[0]
    free = dual.mirror._lower(jnp.where(moves, dual.y, safe))
    return with_gradient_of(
        jnp.where(moves, free, jnp.where(tight, base, 0)), jnp.minimum(y, x)
    )


def is_not_monotone(
    f: SetFunction, base: Array, size: Array, mask: Array | None
) -> Array:
    """Whether a point of B(f) is seen to have a negative entry.

    Two vertices are tried, and the projection `base` of a y of this `size`. If that has
    none, the result is right.
    """
    orders = jnp.stack([iota(f.n), iota(f.n)[::-1]])
    vertices = lax.map(lambda order: f.marginals(order).astype(base.dtype), orders)
    base = base if mask is None else jnp.where(mask, base, 0)
    points = jnp.concatenate([vertices, base[None] + noise(size)])
    rounding = default_tolerance(base.dtype) * abs(points).max(axis=1, keepdims=True)
    return ~((points >= -rounding) & (points > -jnp.inf)).all()
