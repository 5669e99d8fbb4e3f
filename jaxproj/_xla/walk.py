"""Numbering the nodes of disjoint paths along them."""

import jax.numpy as jnp
from jax import Array

from .batching import by_platform, over_rows
from .control import repeat_unrolled, while_loop
from .indexing import IN_BOUNDS, iota, peek, poke, sum_by, take


def number_along_paths(tails: Array, heads: Array, n: int) -> Array:
    """(n,) each node's place when the paths are laid end to end. −1 on a cycle."""
    nodes = jnp.concatenate([tails, heads])
    others, loops = jnp.concatenate([heads, tails]), jnp.tile(tails == heads, 2)
    least = (
        jnp.full(n, n, jnp.int32)
        .at[nodes]
        .min(jnp.where(loops, n, others), **IN_BOUNDS)
    )
    most = (
        jnp.full(n, -1, jnp.int32)
        .at[nodes]
        .max(jnp.where(loops, -1, others), **IN_BOUNDS)
    )
    # With −1 for a neighbour that is missing, their sum less one gives the other.
    neighbours = (jnp.where(least < most, least, -1), most)
    return by_platform(*neighbours, serial=_walk, parallel=_jump)


def _jump(first: Array, second: Array) -> Array:
    """By pointer jumping. Step 2u + i leaves the node u for its neighbour i."""
    n, step = len(first), iota(2 * len(first))
    target = jnp.stack([first, second], axis=1).ravel()
    onward = 2 * target + (take(first, target.clip(0)) == step // 2).astype(jnp.int32)

    def double(jumps: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, length = jumps
        return take(reached, reached), length + take(length, reached)

    start = (jnp.where(target < 0, step, onward), (target >= 0).astype(jnp.int32))
    reached, length = repeat_unrolled(n.bit_length(), double, start)
    # A path is laid out from its lesser end.
    ends, length = reached.reshape(n, 2) // 2, length.reshape(n, 2)
    origin, depth = ends.min(axis=1), jnp.where(ends[:, 0] < ends[:, 1], *length.T)
    sizes = sum_by(jnp.ones_like(origin), origin, n)
    place = take(sizes.cumsum(dtype=jnp.int32) - sizes, origin) + depth
    return jnp.where(take(target, reached[::2]) < 0, place, -1)


@over_rows
def _walk(first: Array, second: Array) -> Array:
    shape, size = first.shape, first.size
    offset = iota(shape[0])[:, None] * shape[1]
    is_end = (first < 0).ravel()
    both = sum(jnp.where(a < 0, -1, a + offset) for a in (first, second))
    both = jnp.ravel(both)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        scan, previous, node, count, places = carry
        walking = node >= 0
        # The last entry takes the writes of the trips that look for a path's end.
        places = poke(places, jnp.where(walking, node, size), count)
        begins = peek(is_end, scan) & (peek(places, scan) < 0)
        following = jnp.where(
            walking, peek(both, node) - previous, jnp.where(begins, scan, -1)
        )
        scan = jnp.where(walking, scan, scan + 1)
        return scan, node, following, count + walking.astype(jnp.int32), places

    zero, nobody = jnp.int32(0), jnp.int32(-1)
    start = (zero, nobody, nobody, zero, jnp.full(size + 1, -1, jnp.int32))

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return ((carry[0] < size) | (carry[2] >= 0)) & (carry[3] < size)

    places = while_loop(unfinished, step, start)[4][:size].reshape(shape)
    return jnp.where(places < 0, -1, places - offset)
