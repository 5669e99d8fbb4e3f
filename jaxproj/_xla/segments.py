"""Reductions over the segments of a row, or over all of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .batching import by_platform
from .indexing import IN_BOUNDS, sum_by, take


class Segments(NamedTuple):
    """Results have one entry for each label, or are scalars if there are no labels."""

    labels: Array | None = None  # (n,) in `range(count)`.
    count: int = 1

    def sum(self, values: Array) -> Array:
        """A sum that keeps its digits however long the segment. It has no derivative."""
        if self.labels is None:
            return values.sum()
        if values.dtype != jnp.float32:
            return sum_by(values, self.labels, self.count)
        return _long_sum(values, self.labels, self.count)

    def max(self, values: Array, initial: float | Array) -> Array:
        if self.labels is None:
            return jnp.maximum(values.max(), initial)
        start = jnp.full(self.count, initial, values.dtype)
        return start.at[self.labels].max(values, **IN_BOUNDS)

    def spread(self, values: Array) -> Array:
        """For each element, the entry of its segment."""
        return values if self.labels is None else take(values, self.labels)


@jax.jit(static_argnums=2)
def _long_sum(values: Array, labels: Array, count: int) -> Array:
    """A scatter adds one by one, which in float32 loses a percent over a million."""

    def in_float64(values: Array, labels: Array) -> Array:
        with jax.enable_x64(True):
            return sum_by(values.astype(jnp.float64), labels, count).astype(jnp.float32)

    def about_the_mean(values: Array, labels: Array) -> Array:
        size = jnp.maximum(sum_by(jnp.ones_like(values), labels, count), 1)
        rough = sum_by(values, labels, count)
        mean = jnp.where(jnp.isfinite(rough), rough / size, 0)
        return mean * size + sum_by(values - take(mean, labels), labels, count)

    return by_platform(values, labels, serial=in_float64, parallel=about_the_mean)
