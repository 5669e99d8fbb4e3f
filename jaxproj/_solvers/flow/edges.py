"""The edges of a cut, as terms."""

import jax.numpy as jnp
from jax import Array

from ..._functions.structures import EdgeSum
from ..._xla.indexing import IN_BOUNDS, iota, sum_by, take
from .terms import Descent, Terms


class Edges(Terms):
    """The edges of a cut. The flow leaves each edge's tail and enters its head."""

    def __init__(self, cut: EdgeSum, factor: Array | float) -> None:
        self.n, (self.tails, self.heads) = cut.n, cut.edges.T
        self.high = jnp.where(self.tails == self.heads, 0, factor * cut.capacities)
        self.low = jnp.zeros_like(self.high) if cut.directed else -self.high
        self.shape = self.high.shape

    def ends(self, values: Array) -> tuple[Array, Array]:
        """For each edge, the values of its tail and its head."""
        return take(values, self.tails), take(values, self.heads)

    def spread(self, at_tails: Array, at_heads: Array) -> Array:
        """For each node, the sum of its edges' values at that end."""
        from_tails = sum_by(at_tails, self.tails, self.n)
        return from_tails.at[self.heads].add(at_heads, **IN_BOUNDS)

    def point(self, flow: Array) -> Array:
        return self.spread(flow, -flow)

    def degree(self) -> Array:
        open_ = (self.low < self.high).astype(self.low.dtype)
        return self.spread(open_, open_)

    def load(self, flow: Array) -> Array:
        return self.spread(abs(flow), abs(flow))

    def extent(self) -> Array:
        return self.load(jnp.maximum(self.high, -self.low))

    def descent(self, theta: Array, chain: Array, degree: Array) -> Descent:
        tail, head = self.ends(chain)
        # Between the chain's blocks, an infinite pull saturates the edge.
        pull = jnp.where(tail < head, jnp.inf, jnp.subtract(*self.ends(theta)))
        pull = jnp.where(tail > head, -jnp.inf, pull)
        load = jnp.add(*self.ends(degree))
        step = 1 / jnp.where(load > 0, load, 1)

        def descend(flow: Array, x: Array) -> Array:
            moved = flow + step * (pull - jnp.subtract(*self.ends(x)))
            return jnp.clip(moved, self.low, self.high)

        return descend

    def links(self, head: Array) -> tuple[Array, Array]:
        return self._inside(head, self.low < self.high)

    def slack_links(
        self, flow: Array, head: Array, needed: Array
    ) -> tuple[Array, Array]:
        slack = jnp.minimum(self.high - flow, flow - self.low)
        return self._inside(head, slack > self.ends(needed)[0])

    def _inside(self, head: Array, usable: Array) -> tuple[Array, Array]:
        tails, heads = self.ends(iota(self.n))
        return tails, jnp.where(usable & jnp.equal(*self.ends(head)), heads, tails)


class GridEdges(Edges):
    """The edges that join some i to i + stride. Slices then replace gathers.

    Entry k of the flow runs from k − stride to k. Entries that overhang the nodes
    carry nothing: they spare the inner loop a test of its index, which doubles its time.
    """

    def __init__(self, cut: EdgeSum, factor: Array | float, stride: int) -> None:
        super().__init__(cut, factor)
        self.stride, self.margin = stride, max(cut.strides, default=stride)
        self.shape = (cut.n + stride,)
        gap, upper_end = self.heads - self.tails, jnp.maximum(self.tails, self.heads)

        def gather(along: Array, against: Array) -> Array:
            backward = jnp.where(gap == -stride, -against, 0)
            bound = jnp.where(gap == stride, along, backward)
            return sum_by(bound, upper_end, *self.shape)

        self.low, self.high = gather(self.low, self.high), gather(self.high, self.low)

    def ends(self, values: Array) -> tuple[Array, Array]:
        # With one margin for all strides, XLA pads once.
        padded, start = jnp.pad(values, self.margin), self.margin
        tails = padded[start - self.stride : start + self.n]
        return tails, padded[start : start + self.n + self.stride]

    def spread(self, at_tails: Array, at_heads: Array) -> Array:
        return at_tails[self.stride :] + at_heads[: self.n]


def edge_terms(cut: EdgeSum, factor: Array | float) -> list[Terms]:
    """The edges of each stride, and then those that have none."""
    first = len(cut.edges) - cut.strays if cut.strides else 0
    rest = cut._with(edges=cut.edges[first:], capacities=cut.capacities[first:])
    return [*(GridEdges(cut, factor, s) for s in cut.strides), Edges(rest, factor)]
