"""A Euclidean isotonic fit with no loop, from the mean of every stretch of a short row.

It takes n² memory. That suits a caller which holds as much already, and fits in every
step of its own loop, where an accelerator would wait for the host on each inner trip.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._xla.indexing import iota, mean_by, size_by, take, unsort


def fit_by_pairs(
    theta: Array, vertex: Array, order: Array, forced: Array, _: None
) -> tuple[Array, ...]:
    """`fit_chain` for the Euclidean map without weights."""
    theta, position = take(theta, order), iota(len(order))
    part = lax.cummax(jnp.where(forced, position, 0))
    # Row i holds the levels of the stretches that begin at i, measured from θ there.
    count = (position[None] - position[:, None] + 1).astype(theta.dtype)
    inside = (count > 0) & (part[None] == part[:, None])
    rise = theta[None] - theta[:, None]
    levels = jnp.where(inside, rise - vertex[None], 0).cumsum(1) / jnp.maximum(count, 1)
    # A run begins where no stretch that ends before it is below one that begins there.
    before = jnp.where(
        inside & (count > 1), jnp.roll(levels, 1, axis=1) - rise, jnp.inf
    )
    starts = before.min(axis=0) >= jnp.where(inside, levels, -jnp.inf).max(axis=1)
    first = lax.cummax(jnp.where(starts, position, 0))
    x = theta - take(theta, first)
    for _pass in range(2):  # The second takes out what a long sum has rounded.
        x += mean_by(vertex - x, first)
    return unsort((x, first, size_by(first, jnp.int32)), order)
