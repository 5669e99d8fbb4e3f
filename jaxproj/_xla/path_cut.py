"""A minimum cut on a path, by two scans."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .indexing import iota
from .runs import scan_runs


class _Clip(NamedTuple):
    """The map t ↦ clip(t + shift, low, high). Such maps are closed under composition."""

    shift: Array
    low: Array
    high: Array

    def then(self, other: "_Clip") -> "_Clip":
        ends = (jnp.clip(end + other.shift, other.low, other.high) for end in self[1:])
        return _Clip(self.shift + other.shift, *ends)


def cheapest_set(costs: Array, leaving: Array, entering: Array) -> Array:
    """The least set S that minimises the costs of its nodes and of the edges that it cuts.

    Args:
        costs: (n,) of having each node in S.
        leaving: (n,) of having a node in S and the next outside. The last is 0.
        entering: (n,) of having a node outside and the next in S. The last is 0.
    """
    # How much more the best choice up to each node costs if that node is in S.
    low, high = costs - jnp.roll(leaving, 1), costs + jnp.roll(entering, 1)
    extra = scan_runs(
        _Clip.then, _Clip(costs, low, high), low == high, unrolled=True
    ).low
    # Where that does not outweigh the next edge, a node follows the next.
    inside, outside = extra < -leaving, extra >= entering
    return from_next(inside, inside | outside | (iota(len(costs)) == len(costs) - 1))


def from_next(values: Array, ends: Array) -> Array:
    """For each position, the value at the next flagged one. The last must be flagged."""
    return scan_runs(_keep, values[::-1], ends[::-1], unrolled=True)[::-1]


def _keep(kept: Array, other: Array) -> Array:
    return kept
