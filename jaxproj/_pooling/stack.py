"""Pool-adjacent-violators in linear time, as a scalar loop for CPUs.

Pools are held in float64, which costs a scalar loop nothing and keeps long runs exact.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._xla.batching import is_more_than, over_rows
from .._xla.control import where_tree, while_loop
from .._xla.indexing import iota, peek, poke, take

# Two independent streams in one loop hide each other's latency. Older compilers are
# slower with two, and a batch of few elements does not repay compiling the second.
_INTERLEAVE = jax.__version_info__ >= (0, 11)
_WORTH_COMPILING = 4096
# Two steps of this grid decay by nearly all that float64 can hold.
_GRID = 256


class MeanPool(NamedTuple):
    """A Euclidean run. Sums are taken from `anchor`, so large θ cannot cancel."""

    anchor: Array
    excess: Array  # Σ weight (θ − anchor) − w
    weight: Array

    @staticmethod
    def of(theta: Array, w: Array, weight: Array) -> "MeanPool":
        return MeanPool(theta, -w, weight)

    def merge(self, later: "MeanPool") -> tuple[Array, "MeanPool"]:
        """Whether the two runs are out of order, and their union."""
        moved = later.excess + (later.anchor - self.anchor) * later.weight
        union = MeanPool(self.anchor, self.excess + moved, self.weight + later.weight)
        return moved * self.weight > self.excess * later.weight, union

    def point(self, theta: Array) -> Array:
        return (theta - self.anchor) - self.excess / self.weight


class WeightedPool(MeanPool):
    """A `MeanPool` that is anchored where the weight is greatest, or else it cancels."""

    @staticmethod
    def of(theta: Array, w: Array, weight: Array) -> "WeightedPool":
        return WeightedPool(theta, -w, weight)

    def merge(self, later: MeanPool) -> tuple[Array, "WeightedPool"]:
        anchor = jnp.where(later.weight > self.weight, later.anchor, self.anchor)
        a, b = (p.excess + (p.anchor - anchor) * p.weight for p in (self, later))
        union = WeightedPool(anchor, a + b, self.weight + later.weight)
        return b * self.weight > a * later.weight, union


class SoftmaxPool(NamedTuple):
    """A run under KL. Anchors lie on a coarse grid, so that a merge needs no `exp`."""

    anchor: Array  # The multiple of `_GRID` that is nearest to max θ.
    total: Array  # Σ exp(θ − anchor)
    mass: Array  # Σ w

    @staticmethod
    def of(theta: Array, w: Array, weight: Array) -> "SoftmaxPool":
        return SoftmaxPool(theta, weight, w)

    @staticmethod
    def on_grid(theta: Array) -> tuple[Array, Array]:
        """The `theta` and the `weight` that `of` takes."""
        anchor = jnp.round(theta / _GRID) * _GRID
        return anchor, jnp.exp((theta - anchor).astype(jnp.float64))

    def merge(self, later: "SoftmaxPool") -> tuple[Array, "SoftmaxPool"]:
        """Whether the two runs are out of order, and their union."""
        rises = later.anchor > self.anchor
        apart, decay = abs(later.anchor - self.anchor), 0.0
        for distance in (2 * _GRID, _GRID, 0):
            decay = jnp.where(apart <= distance, math.exp(-distance), decay)
        a = jnp.where(rises, self.total * decay, self.total)
        b = jnp.where(rises, later.total, later.total * decay)
        # A run with no mass has an infinite level, even where `decay` underflows.
        starved = (later.mass < 0) | ((later.mass == 0) & (self.mass > 0))
        anchor = jnp.maximum(self.anchor, later.anchor)
        union = SoftmaxPool(anchor, a + b, self.mass + later.mass)
        return starved | (b * self.mass > a * later.mass), union

    def point(self, theta: Array) -> Array:
        return jnp.exp(theta - self.anchor) / self.total * self.mass


class LogPool(NamedTuple):
    """A run under KL, with w and x given as logarithms."""

    total: Array  # log Σ exp θ
    mass: Array  # log Σ exp w

    @staticmethod
    def of(theta: Array, w: Array, weight: Array) -> "LogPool":
        return LogPool(theta, w)

    def merge(self, later: "LogPool") -> tuple[Array, "LogPool"]:
        """Whether the two runs are out of order, and their union."""
        union = LogPool(*map(jnp.logaddexp, self, later))
        return later.total - self.total > later.mass - self.mass, union

    def point(self, theta: Array) -> Array:
        return theta - self.total + self.mass


class _Stream(NamedTuple):
    first: Array  # The open run spans the positions first..last.
    last: Array
    pool: Any
    done: Array


class _Stack(NamedTuple):
    """Each run is stored at its last position."""

    firsts: Array
    pools: Any


class _Source(NamedTuple):
    """All rows, sorted and laid end to end."""

    kind: Any
    theta: Array
    vertex: Array
    weights: Array | None
    free: Array  # Where a run need not open. It has one more entry, False.

    def single(self, i: Array) -> Any:
        weight = jnp.ones(()) if self.weights is None else peek(self.weights, i)
        parts = (peek(self.theta, i), peek(self.vertex, i), weight)
        return self.kind.of(*(part.astype(jnp.float64) for part in parts))


@functools.cache
def merge_runs(kind: Any) -> Callable[..., tuple[Array, Array, Array]]:
    """`fit_chain` for the mirror map whose runs are pools of this kind."""
    return over_rows(functools.partial(_merge_rows, kind))


def _merge_rows(
    kind: Any,
    theta: Array,
    vertex: Array,
    order: Array | None,
    forced: Array,
    weights: Array | None,
) -> tuple[Array, Array, Array]:
    rows, n = theta.shape
    offset = iota(rows)[:, None] * n
    element = None if order is None else (order + offset).ravel()

    def in_order(values: Array) -> Array:
        return values.ravel() if element is None else take(values.ravel(), element)

    large = is_more_than(rows, 1) and is_more_than(rows * n, _WORTH_COMPILING)
    halves = large and kind in (MeanPool, SoftmaxPool) and _INTERLEAVE
    bounds = [0, rows // 2 * n, rows * n] if halves else [0, rows * n]
    with jax.enable_x64(True):
        anchors = in_order(theta)
        shares = None if weights is None else in_order(weights)
        if kind is SoftmaxPool:
            anchors, shares = kind.on_grid(anchors)
        free = jnp.append(~forced.ravel(), False)
        source = _Source(kind, anchors, vertex.ravel(), shares, free)
        stack = _sweep(source, bounds)
        last = _last_by_element(stack.firsts, element).reshape(theta.shape)
        first, pool = take(stack, last)
        x = pool.point(theta.astype(jnp.float64)).astype(theta.dtype)
    if weights is not None:  # A run of one holds its share exactly.
        alone = take(vertex.ravel(), last)
        x = jnp.where(first == last, alone, x * weights)
    return x, first - offset, last + 1 - first


def _sweep(source: _Source, bounds: list[int]) -> _Stack:
    """Runs PAV from each bound to the next, all in one loop."""

    def advance(at: _Stream, end: int, stack: _Stack) -> _Stream:
        earlier, before = peek(stack, at.first - 1)
        after = source.single(at.last + 1)
        # Growing both ways in one trip takes about n trips, not 2n.
        back, with_before = before.merge(at.pool)
        back &= peek(source.free, at.first)
        forth = at.pool.merge(after)[0] & peek(source.free, at.last + 1)
        pool = where_tree(back, with_before, at.pool)
        pool = where_tree(forth, pool.merge(after)[1], pool)

        grew, more = back | forth, at.last + 1 < end
        opens = ~grew & more
        first = jnp.where(back, earlier, jnp.where(opens, at.last + 1, at.first))
        last = jnp.where(forth | opens, at.last + 1, at.last)
        return _Stream(first, last, where_tree(opens, after, pool), ~grew & ~more)

    def step(carry: tuple[list[_Stream], _Stack]) -> tuple[list[_Stream], _Stack]:
        streams, stack = carry
        # Write first, then read: the other way round, XLA copies the stack each trip.
        for at in streams:
            stack = poke(stack, at.last, _Stack(at.first, at.pool))
        ends = zip(streams, bounds[1:], strict=True)
        return [advance(at, end, stack) for at, end in ends], stack

    def unfinished(carry: tuple[list[_Stream], _Stack]) -> Array:
        return ~functools.reduce(jnp.logical_and, [at.done for at in carry[0]])

    starts = [jnp.asarray(bound, jnp.int32) for bound in bounds[:-1]]
    streams = [_Stream(i, i, source.single(i), jnp.array(False)) for i in starts]
    top = _Stack(streams[0].first, streams[0].pool)
    stack = jax.tree.map(lambda a: jnp.zeros(bounds[-1], a.dtype), top)
    return while_loop(unfinished, step, (streams, stack))[1]


def _last_by_element(firsts: Array, element: Array | None) -> Array:
    """Walks the stack from its top, undoing the sort on the way."""

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, last, result = carry
        last = jnp.where(i < peek(firsts, last), i, last)
        place = i if element is None else peek(element, i)
        return i - 1, last, poke(result, place, last)

    top = jnp.asarray(firsts.shape[0] - 1, jnp.int32)
    return while_loop(lambda c: c[0] >= 0, step, (top, top, jnp.zeros_like(firsts)))[2]
