"""Pool-adjacent-violators in linear time, as a scalar loop for CPUs.

Pools are held in float64, which costs a scalar loop nothing and keeps long runs exact.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._xla.control import over_rows, where_tree, while_loop
from .._xla.indexing import iota, peek, poke, take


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


class SoftmaxPool(NamedTuple):
    """A run under KL."""

    anchor: Array  # max θ
    total: Array  # Σ exp(θ − anchor)
    mass: Array  # Σ w

    @staticmethod
    def of(theta: Array, w: Array, weight: Array) -> "SoftmaxPool":
        return SoftmaxPool(theta, weight, w)

    def merge(self, later: "SoftmaxPool") -> tuple[Array, "SoftmaxPool"]:
        """Whether the two runs are out of order, and their union."""
        rises = later.anchor > self.anchor
        decay = jnp.exp(-jnp.abs(later.anchor - self.anchor))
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


class _Sweep(NamedTuple):
    first: Array  # The open run spans the positions first..last.
    last: Array
    pool: Any
    # The stack. Each closed run is stored at its last position.
    firsts: Array
    pools: Any


@functools.cache
def merge_runs(kind: Any) -> Callable[..., tuple[Array, Array]]:
    """`fit_chain` for the mirror map whose runs are pools of this kind."""
    return over_rows(functools.partial(_merge_rows, kind))


def _merge_rows(
    kind: Any,
    theta: Array,
    vertex: Array,
    order: Array,
    forced: Array,
    weights: Array | None,
) -> tuple[Array, Array]:
    offset = iota(len(theta))[:, None] * theta.shape[1]
    element = (order + offset).ravel()
    ordered, vertex = take(theta.ravel(), element), vertex.ravel()
    flat_weights = None if weights is None else weights.ravel()

    def single(i: Array) -> Any:
        weight = jnp.ones(()) if flat_weights is None else peek(flat_weights, i)
        parts = (peek(ordered, i), peek(vertex, i), weight)
        return kind.of(*(part.astype(jnp.float64) for part in parts))

    with jax.enable_x64(True):
        sweep = _sweep(single, ~forced.ravel())
        last = _last_by_element(sweep.firsts, element).reshape(theta.shape)
        pool = jax.tree.map(lambda a: take(a, last), sweep.pools)
        x = pool.point(theta.astype(jnp.float64)).astype(theta.dtype)
    return x if weights is None else x * weights, take(sweep.firsts, last) - offset


def _sweep(single: Callable[[Array], Any], free: Array) -> _Sweep:
    def step(at: _Sweep) -> _Sweep:
        # Write first, then read: the other way round, XLA copies the stack each trip.
        firsts = poke(at.firsts, at.last, at.first)
        pools = jax.tree.map(lambda a, v: poke(a, at.last, v), at.pools, at.pool)
        before = jax.tree.map(lambda a: peek(a, at.first - 1), pools)
        after = single(at.last + 1)

        # Growing both ways in one trip takes about n trips, not 2n.
        back, with_before = before.merge(at.pool)
        back &= peek(free, at.first)
        forth = at.pool.merge(after)[0] & peek(free, at.last + 1)
        pool = where_tree(back, with_before, at.pool)
        pool = where_tree(forth, pool.merge(after)[1], pool)

        first = jnp.where(forth, at.first, at.last + 1)
        first = jnp.where(back, peek(firsts, at.first - 1), first)
        last = jnp.where(back & ~forth, at.last, at.last + 1)
        return _Sweep(first, last, where_tree(back | forth, pool, after), firsts, pools)

    n, zero = len(free), jnp.int32(0)
    free = jnp.append(free, False)
    pools = jax.tree.map(lambda a: jnp.zeros(n, a.dtype), single(zero))
    start = _Sweep(zero, zero, single(zero), jnp.zeros(n, jnp.int32), pools)
    return while_loop(lambda at: at.last < n, step, start)


def _last_by_element(firsts: Array, element: Array) -> Array:
    """Walks the stack from its top, undoing the sort on the way."""

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, last, result = carry
        last = jnp.where(i < peek(firsts, last), i, last)
        return i - 1, last, poke(result, peek(element, i), last)

    top = jnp.int32(len(firsts) - 1)
    return while_loop(lambda c: c[0] >= 0, step, (top, top, jnp.zeros_like(firsts)))[2]
