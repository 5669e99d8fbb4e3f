"""Functions that are sums of simple terms, each with a polytope that is easy to hit.

A point of B(f) is then a sum of one point from each term, called its flow.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._functions.base import SetFunction, summands
from .._functions.coverage import Coverage, FacilityLocation, records
from .._functions.cut import Cut
from .._functions.modular import Modular
from .._isotonic.split import split_runs
from .._mirrors import Euclidean
from .._xla.indexing import iota, sum_by, take
from .simplex import level_on, threshold

# Maps a flow, and the point that all flows add up to, to a better feasible flow.
Descent = Callable[[Array, Array], Array]


class Terms:
    """Many terms of one kind, held in arrays."""

    shape: tuple[int, ...]  # Of the flow.

    def point(self, flow: Array) -> Array:
        """(n,) what the flow adds to x."""
        raise NotImplementedError

    def degree(self) -> Array:
        """(n,) how many of the terms touch each element."""
        raise NotImplementedError

    def descent(self, theta: Array, tier: Array, degree: Array) -> Descent:
        """A projected gradient step on ½‖x − θ‖², within the face given by `tier`.

        Steps are scaled by the total `degree`, so that all terms may move at once.
        """
        raise NotImplementedError

    def links(self, head: Array) -> tuple[Array, Array]:
        """Pairs of elements between which a term can move mass, on the face `head`."""
        raise NotImplementedError

    def slack_links(
        self, flow: Array, head: Array, needed: Array
    ) -> tuple[Array, Array]:
        """Pairs in one block between which `flow` can move the `needed` mass each way."""
        return iota(0), iota(0)


class Edges(Terms):
    """The edges of a cut. The flow leaves each edge's tail and enters its head."""

    def __init__(self, cut: Cut, factor: Array | float) -> None:
        self.n, (self.tails, self.heads) = cut.n, cut.edges.T
        self.high = jnp.where(self.tails == self.heads, 0, factor * cut.capacities)
        self.low = jnp.zeros_like(self.high) if cut.directed else -self.high
        self.shape = self.high.shape

    def ends(self, values: Array) -> tuple[Array, Array]:
        return take(values, self.tails), take(values, self.heads)

    def spread(self, at_tails: Array, at_heads: Array) -> Array:
        return sum_by(at_tails, self.tails, self.n) + sum_by(
            at_heads, self.heads, self.n
        )

    def point(self, flow: Array) -> Array:
        return self.spread(flow, -flow)

    def degree(self) -> Array:
        open_ = (self.low < self.high).astype(self.low.dtype)
        return self.spread(open_, open_)

    def descent(self, theta: Array, tier: Array, degree: Array) -> Descent:
        tail, head = self.ends(tier)
        # Between tiers, an infinite pull saturates the edge.
        pull = jnp.where(tail < head, jnp.inf, jnp.subtract(*self.ends(theta)))
        pull = jnp.where(tail > head, -jnp.inf, pull)
        step = 1 / jnp.maximum(jnp.add(*self.ends(degree)), 1)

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

    def __init__(self, cut: Cut, factor: Array | float, stride: int) -> None:
        super().__init__(cut, factor)
        self.stride, self.margin, self.shape = (
            stride,
            max(cut.strides),
            (cut.n + stride,),
        )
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


class _Columns(Terms):
    """Terms that each share some mass among the members of a column of a table."""

    def __init__(self, n: int, members: Array, worth: Array) -> None:
        self.n, self.shape = n, members.shape
        self.worth = jnp.where(members < n, worth, 0)  # Of the column to each member.
        # Padding carries no flow. Spread out, it does not queue up on one address.
        anywhere = lax.broadcasted_iota(jnp.int32, members.shape, 1) % n
        self.members = jnp.where(members < n, members, anywhere)

    def point(self, flow: Array) -> Array:
        return sum_by(flow, self.members, self.n)

    def degree(self) -> Array:
        return self.point((self.worth > 0).astype(self.worth.dtype))

    def _blocks(self, head: Array) -> Array:
        """Each member's block, and n for padding."""
        return jnp.where(self.worth > 0, take(head, self.members), self.n)


class Simplices(_Columns):
    """The columns of a coverage function: each weight goes to any of its members."""

    def _claimants(self, head: Array) -> Array:
        block = self._blocks(head)
        return (block == block.min(axis=0, keepdims=True)) & (self.worth > 0)

    def descent(self, theta: Array, tier: Array, degree: Array) -> Descent:
        allowed, mass = self._claimants(tier), self.worth.max(0)
        # Each member has its own step, so one of high degree slows no other.
        load = jnp.maximum(take(degree, self.members), 1)
        step = 1 / load
        pull = jnp.where(allowed, take(theta, self.members), -jnp.inf)
        pull = jnp.where(allowed, pull - pull.max(axis=0, keepdims=True), -jnp.inf)

        def descend(flow: Array, x: Array) -> Array:
            claim = flow * load + (pull - take(x, self.members))
            # The last support is usually the next one too.
            guess = level_on(allowed & (flow > 0), claim, mass, step)
            level = threshold(claim, mass, guess, step)
            return jnp.where(allowed, step * jnp.maximum(claim - level[None], 0), 0)

        return descend

    def links(self, head: Array) -> tuple[Array, Array]:
        return self._stars(self._claimants(head))

    def slack_links(
        self, flow: Array, head: Array, needed: Array
    ) -> tuple[Array, Array]:
        return self._stars(self._claimants(head) & (flow > take(needed, self.members)))

    def _stars(self, linked: Array) -> tuple[Array, Array]:
        centre = jnp.where(linked, self.members, 0).max(axis=0, keepdims=True)
        return self.members.ravel(), jnp.where(linked, centre, self.members).ravel()


class _NonNegative(Euclidean):
    domain = (0.0, math.inf)

    def sensitivity(self, x: Array) -> Array:
        return (x > 0).astype(x.dtype)


class Ladders(_Columns):
    """The columns of a facility location function.

    A column's flow is non-negative, and its members up to any worth hold at most that
    worth. Those constraints form a chain, so projecting is an isotonic fit.
    """

    def descent(self, theta: Array, tier: Array, degree: Array) -> Descent:
        block = self._blocks(tier)
        rung = lax.broadcasted_iota(jnp.int32, self.shape, 0)
        block, worth, rung = lax.sort((block, self.worth, rung), 0, num_keys=2)
        opens = (block != jnp.roll(block, 1, 0)) | (block == self.n)
        forced, vertex = opens.at[0].set(True).T.ravel(), records(worth).T.ravel()
        place = (rung * self.shape[1] + iota(self.shape[1])[None]).T.ravel()
        pull, load = take(theta, self.members), take(degree, self.members)
        step = 1 / jnp.where(self.worth > 0, load, 1).max(axis=0, keepdims=True)

        def descend(flow: Array, x: Array) -> Array:
            moved = (flow + step * (pull - take(x, self.members))).ravel()
            fitted = split_runs(take(moved, place), vertex, forced, _NonNegative())[0]
            return moved.at[place].set(fitted).reshape(self.shape)

        return descend

    def links(self, head: Array) -> tuple[Array, Array]:
        block = self._blocks(head)
        block, worth, members = lax.sort(
            (block, self.worth, self.members), 0, num_keys=2
        )
        # A member matters if it beats all earlier blocks, and then so does the next.
        matters = lax.cummax(jnp.where(records(worth) > 0, block, -1), axis=0) == block
        linked = matters[:-1] & (block[:-1] == block[1:])
        return members[:-1].ravel(), jnp.where(
            linked, members[1:], members[:-1]
        ).ravel()


def is_sum_of_terms(f: SetFunction) -> bool:
    """Whether `split_into_terms` applies."""
    kinds = (Cut, Coverage, FacilityLocation, Modular)
    return all(type(g) in kinds for _, g in summands(f))


def split_into_terms(f: SetFunction) -> tuple[list[Terms], Any]:
    """The terms of f, and the sum of its modular parts."""
    terms: list[Terms] = []
    shift = 0.0
    for factor, g in summands(f):
        if isinstance(g, Modular):
            shift = shift + factor * g.weights
        elif isinstance(g, Cut):
            terms += [GridEdges(g, factor, s) for s in g.strides] or [Edges(g, factor)]
        elif isinstance(g, Coverage):
            for members, source in g.tables:
                terms.append(
                    Simplices(g.n, members, factor * take(g.weights, source)[None])
                )
        elif isinstance(g, FacilityLocation):
            terms += [Ladders(g.n, members, factor * s) for members, s in g._columns()]
    return [t for t in terms if math.prod(t.shape)], shift
