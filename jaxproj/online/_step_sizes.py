"""The two quantities in mirror descent's regret bound, R / η + η Σ G² / 2."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.mirrors import KL, Euclidean, Mirror
from .._functions.base import SetFunction
from .._functions.structures import is_cardinality_based
from .._xla.indexing import iota


def bounding_box(f: SetFunction, like: Array) -> tuple[Array, Array]:
    """Each element's least and greatest value over B(f). It takes n greedy calls."""
    if is_cardinality_based(f):
        vertex = f.marginals(iota(f.n))
        return jnp.full_like(like, vertex.min()), jnp.full_like(like, vertex.max())

    def ends(e: Array) -> tuple[Array, Array]:
        vertex = f.marginals((iota(f.n) + e) % f.n).astype(like.dtype)
        return vertex[e - 1], vertex[e]

    last, first = lax.map(ends, iota(f.n))
    return jnp.roll(last, -1), first


def largest_divergence(
    f: SetFunction, mirror: Mirror, x: Array, box: tuple[Array, Array]
) -> Array:
    """R: a bound on D(v, x) over B(f). Below its chords, D is at most a linear function."""
    low, high = (jnp.clip(end, *mirror.domain) for end in box)

    def divergence(v: Array) -> Array:
        linear = jnp.where(v == x, 0, mirror._lift(x) * (v - x))
        return mirror.potential(v) - mirror.potential(x) - linear

    rise = divergence(high) - divergence(low)
    slope = jnp.where(high > low, rise / (high - low), 0)
    return (divergence(low) + slope * (f.greedy(slope).astype(x.dtype) - low)).sum()


def squared_size(
    gradient: Array, mirror: Mirror, x: Array, box: tuple[Array, Array]
) -> Array:
    """G²: a gradient's squared dual norm, less the constant that B(f) cannot see."""
    if type(mirror) is KL:
        return x.sum() * (jnp.ptp(gradient) / 2) ** 2
    squares = (gradient - gradient.mean()) ** 2
    if type(mirror) is Euclidean:
        return squares.sum()
    grid = jnp.clip(jnp.linspace(*box, 17), *mirror.domain)
    return (mirror.sensitivity(grid).max(axis=0) * squares).sum()
