"""What two opposite vertices tell of a polytope."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._functions.base import SetFunction
from ..._xla.indexing import iota, take


class Survey(NamedTuple):
    """The size of a polytope, on which tolerances rest. Pickles fix this name."""

    scale: Array  # The polytope's size.
    reach: Array  # A bound on x[a] − x[b] over all of it.
    # Whether the vertices are finite and obey each other's constraints, as they do if
    # f is submodular.
    sound: Array


def measure(f: SetFunction, dtype: np.dtype, order: Array | None = None) -> Survey:
    """Sizes up B(f) with two greedy calls: for `order`, and for its reverse."""
    order = iota(f.n) if order is None else order
    orders = jnp.stack([order, order[::-1]])
    first, second = lax.map(lambda order: f.marginals(order).astype(dtype), orders)
    first, second = lax.stop_gradient((first, second))
    scale = jnp.maximum(abs(first), abs(second)).max()
    slack = 1e-3 * (abs(first) + abs(second)).sum()
    sound = jnp.isfinite(scale) & (
        jnp.cumsum(take(first - second, order)).min() >= -slack
    )
    return Survey(scale, 2 * scale + abs(first - second).sum(), sound)
