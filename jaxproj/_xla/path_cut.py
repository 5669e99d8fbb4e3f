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


def cheapest_set(costs: Array, gains: Wide, leaving: Array, entering: Array) -> Array:
    """The least set S that minimises the costs of its nodes and of the edges that it cuts.

    Args:
        costs: (n,) of having each node in S.
        gains: (n,) likewise. They may be far smaller, and are not rounded against them.
        leaving: (n,) of having a node in S and the next outside. The last is 0.
        entering: (n,) of having a node outside and the next in S. The last is 0.
    """
    inside, outside = by_platform(
        costs, *gains, -leaving, entering, serial=_serially, parallel=_by_composing
    )
    # Where neither side outweighs the next edge, a node follows the next.
    return from_next(inside, inside | outside | (leaving + entering == 0))


@over_rows
def _serially(*arrays: Array) -> tuple[Array, Array]:
    """Where the best choice up to a node has it in S whatever follows, and where outside."""
    costs, *others = map(jnp.ravel, arrays)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        i, extra, sides = carry
        cost, gain, rest, least, most = (
            peek(a, i).astype(extra.dtype) for a in (costs, *others)
        )
        extra += cost - gain - rest
        side = (extra >= most).astype(jnp.int8) - (extra < least).astype(jnp.int8)
        return i + 1, jnp.clip(extra, least, most), poke(sides, i, side)

    with jax.enable_x64(True):
        start = (jnp.int32(0), jnp.float64(0), jnp.zeros(costs.size, jnp.int8))
        sides = while_loop(lambda carry: carry[0] < costs.size, step, start)[2]
    return sides.reshape(arrays[0].shape) < 0, sides.reshape(arrays[0].shape) > 0


def _by_composing(
    costs: Array, gains: Array, rest: Array, *bounds: Array
) -> tuple[Array, Array]:
    net = Wide.of(costs).plus(Wide(-gains, -rest))
    most = jnp.finfo(costs.dtype).max / 8
    low, high = (Wide.of(bound.clip(-most, most)) for bound in bounds)
    before = jax.tree.map(lambda a: jnp.roll(a, 1), (low, high))
    maps = _Clip(net, *(net.plus(bound) for bound in before))
    starts = before[0].coarse == before[1].coarse
    extra = scan_runs(_Clip.then, maps, starts, unrolled=True).low
    return extra.above(low) < 0, extra.above(high) >= 0
