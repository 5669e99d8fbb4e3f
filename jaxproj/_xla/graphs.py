"""Spanning forests and connected components of a graph given as an edge list."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .batching import by_platform, over_rows
from .control import while_loop
from .indexing import iota, peek, poke, take


@functools.partial(jax.jit, static_argnums=2)
def spanning_forest(tails: Array, heads: Array, nodes: int) -> tuple[Array, Array]:
    """Takes the edges in order, and keeps those that close no cycle.

    Returns:
        Which edges are kept, and for each node one node of its component.
    """
    if not len(tails):
        return jnp.zeros(0, bool), iota(nodes)
    kept, parent = by_platform(
        tails, heads, iota(nodes), serial=_union_find, parallel=_boruvka
    )
    return kept, _roots(parent)


def _roots(parent: Array) -> Array:
    return while_loop(lambda p: (take(p, p) != p).any(), lambda p: take(p, p), parent)


class _Climb(NamedTuple):
    edge: Array
    nodes: tuple[Array, Array]  # The edge's ends, as far as they have climbed.
    parents: tuple[Array, Array]
    parent: Array
    kept: Array


@over_rows
def _union_find(tails: Array, heads: Array, parent: Array) -> tuple[Array, Array]:
    """Rem's union-find, which needs one write a trip and so makes one flat loop."""
    offset = iota(parent.shape[0])[:, None] * parent.shape[1]
    ends = ((tails + offset).ravel(), (heads + offset).ravel())

    def read(edge: Array, a: Array, b: Array, parent: Array, kept: Array) -> _Climb:
        return _Climb(edge, (a, b), (peek(parent, a), peek(parent, b)), parent, kept)

    def step(at: _Climb) -> _Climb:
        swap = at.parents[0] < at.parents[1]
        node, other = jnp.where(swap, *at.nodes[::-1]), jnp.where(swap, *at.nodes)
        high, low = jnp.maximum(*at.parents), jnp.minimum(*at.parents)
        joins = (high != low) & (node == high)
        parent, kept = poke(at.parent, node, low), poke(at.kept, at.edge, joins)
        settled = joins | (high == low)
        a = jnp.where(settled, peek(ends[0], at.edge + 1), high)
        b = jnp.where(settled, peek(ends[1], at.edge + 1), other)
        return read(jnp.where(settled, at.edge + 1, at.edge), a, b, parent, kept)

    kept = jnp.zeros(tails.size, bool)
    start = read(jnp.int32(0), ends[0][0], ends[1][0], (parent + offset).ravel(), kept)
    end = while_loop(lambda at: at.edge < tails.size, step, start)
    return end.kept.reshape(tails.shape), end.parent.reshape(parent.shape) - offset


def _boruvka(tails: Array, heads: Array, root: Array) -> tuple[Array, Array]:
    """Each component takes its earliest outgoing edge: at most log n rounds."""
    m, node = len(tails), iota(len(root))

    def crossing(carry: tuple[Array, Array]) -> Array:
        return take(carry[1], tails) != take(carry[1], heads)

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, root = carry
        a, b = take(root, tails), take(root, heads)
        offer = jnp.where(a != b, iota(m), m)
        best = jnp.full_like(root, m).at[a].min(offer).at[b].min(offer)
        other_end = take(a + b, jnp.minimum(best, m - 1)) - node
        partner = jnp.where(best < m, other_end, node)
        mutual = take(partner, partner) == node
        parent = jnp.where(mutual, jnp.minimum(node, partner), partner)
        return kept.at[best].set(True, mode="drop"), take(_roots(parent), root)

    return while_loop(lambda c: crossing(c).any(), step, (jnp.zeros(m, bool), root))
