"""A minimum cut on a path, by two scans."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .control import where_tree
from .runs import Wide, add_wide, scan_runs


class _Clip(NamedTuple):
    """The map t ↦ clip(t + shift, low, high). Such maps are closed under composition.

    Its numbers grow as large as the capacities, and must keep the digits of one cost.
    """

    shift: Wide
    low: Wide
    high: Wide

    def then(self, other: "_Clip") -> "_Clip":
        def apply(t: Wide) -> Wide:
            t = add_wide(t, other.shift)
            t = where_tree(t.above(other.high) > 0, other.high, t)
            return where_tree(t.above(other.low) < 0, other.low, t)

        return _Clip(
            add_wide(self.shift, other.shift), apply(self.low), apply(self.high)
        )


def cheapest_set(costs: Wide, leaving: Array, entering: Array) -> Array:
    """The least set S that minimises the costs of its nodes and of the edges that it cuts.

    Args:
        costs: (n,) of having each node in S.
        leaving: (n,) of having a node in S and the next outside. The last is 0.
        entering: (n,) of having a node outside and the next in S. The last is 0.
    """
    ends, most = leaving + entering == 0, jnp.finfo(leaving.dtype).max / 8
    low, high = (Wide.of(bound.clip(-most, most)) for bound in (-leaving, entering))
    before = jax.tree.map(lambda a: jnp.roll(a, 1), (low, high))
    maps = _Clip(costs, *(add_wide(costs, bound) for bound in before))
    # How much more the best choice up to each node costs if that node is in S.
    extra = scan_runs(_Clip.then, maps, jnp.roll(ends, 1), unrolled=True).low
    # Where that does not outweigh the next edge, a node follows the next.
    inside = extra.above(low) < 0
    return from_next(inside, inside | (extra.above(high) >= 0) | ends)


def from_next(values: Array, ends: Array) -> Array:
    """For each position, the value at the next flagged one. The last must be flagged."""
    return scan_runs(_keep, values[::-1], ends[::-1], unrolled=True)[::-1]


def _keep(kept: Array, other: Array) -> Array:
    return kept
