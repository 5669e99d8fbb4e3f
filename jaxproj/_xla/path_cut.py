"""A minimum cut on a path, by two scans."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .batching import by_platform, over_rows
from .control import where_tree, while_loop
from .indexing import peek, poke
from .runs import from_next, scan_runs
from .wide import Wide


class _Clip(NamedTuple):
    """The map t ↦ clip(t + shift, low, high). Such maps are closed under composition.

    Its numbers grow as large as the capacities, and must keep the digits of one cost.
    """

    shift: Wide
    low: Wide
    high: Wide

    def then(self, other: "_Clip") -> "_Clip":
        def apply(t: Wide) -> Wide:
            t = t.plus(other.shift)
            t = where_tree(t.above(other.high) > 0, other.high, t)
            return where_tree(t.above(other.low) < 0, other.low, t)

        return _Clip(self.shift.plus(other.shift), apply(self.low), apply(self.high))


def cheapest_set(
    costs: Array, gains: Wide, leaving: Array, entering: Array, eager: Array
) -> Array:
    """A set S that minimises the costs of its nodes and of the edges that it cuts.

    Args:
        costs: (n,) of having each node in S.
        gains: (n,) likewise. They may be far smaller, and are not rounded against them.
        leaving: (n,) of having a node in S and the next outside. The last is 0.
        entering: (n,) of having a node outside and the next in S. The last is 0.
        eager: (n,) the nodes that join S at a tie. The others then stay outside.
    """
    arrays = (eager, costs, *gains, -leaving, entering)
    sides = by_platform(*arrays, serial=_serially, parallel=_by_composing)
    # Where neither side outweighs the next edge, a node follows the next.
    return from_next(sides < 0, (sides != 0) | (leaving + entering == 0))


def _side(eager: Array, over_least: Array, over_most: Array) -> Array:
    """−1 if the best choice up to a node has it in S whatever follows, and 1 if outside."""
    inside = (over_least < 0) | eager & (over_least == 0)
    outside = (over_most > 0) | ~eager & (over_most == 0)
    return outside.astype(jnp.int8) - inside.astype(jnp.int8)


@over_rows
def _serially(*arrays: Array) -> Array:
    eager, *numbers = map(jnp.ravel, arrays)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, extra, sides = carry
        cost, gain, rest, least, most = (
            a.astype(extra.dtype) for a in peek(numbers, i)
        )
        extra += cost - gain - rest
        side = _side(peek(eager, i), extra - least, extra - most)
        return i + 1, jnp.clip(extra, least, most), poke(sides, i, side)

    with jax.enable_x64(True):
        start = (jnp.int32(0), jnp.float64(0), jnp.zeros(eager.size, jnp.int8))
        sides = while_loop(lambda carry: carry[0] < eager.size, step, start)[2]
    return sides.reshape(arrays[0].shape)


def _by_composing(
    eager: Array, costs: Array, gains: Array, rest: Array, *bounds: Array
) -> Array:
    net = Wide.of(costs).plus(Wide(-gains, -rest))
    most = jnp.finfo(costs.dtype).max / 8
    low, high = (Wide.of(bound.clip(-most, most)) for bound in bounds)
    before = jax.tree.map(lambda a: jnp.roll(a, 1), (low, high))
    maps = _Clip(net, *(net.plus(bound) for bound in before))
    starts = before[0].coarse == before[1].coarse
    extra = scan_runs(_Clip.then, maps, starts, unrolled=True).low
    return _side(eager, extra.above(low), extra.above(high))
