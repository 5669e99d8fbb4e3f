"""Indexing without the bounds and sign checks, which double a tight loop's time.

`take`, `unsort`, `peek` and `poke` act on every array of a pytree.
"""

import functools
import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

T = TypeVar("T")

IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# A scatter adds its terms one by one. Over this many in float32, it may lose 8e-5 of a sum.
_MOST_TERMS = 8192


def iota(n: int) -> Array:
    """0, ..., n − 1 as int32, whether or not x64 is on."""
    return lax.iota(jnp.int32, n)


def take(values: T, indices: Array | tuple[Array, ...]) -> T:
    """`values[indices]`."""
    return jax.tree.map(lambda a: jnp.asarray(a).at[indices].get(**IN_BOUNDS), values)


def unsort(values: T, order: Array) -> T:
    """The array `a` with `a[order] == values`, for a permutation `order`."""
    options = {"unique_indices": True, **IN_BOUNDS}
    return jax.tree.map(lambda a: jnp.zeros_like(a).at[order].set(a, **options), values)


def sum_by(values: Array, labels: Array, size: int) -> Array:
    """The sum of `values` for each label in `range(size)`."""
    shape = (size, *values.shape[labels.ndim :])
    return jnp.zeros(shape, values.dtype).at[labels].add(values, **IN_BOUNDS)


def total_by(values: Array, labels: Array, sizes: Array | None = None) -> Array:
    """For each entry, the sum over the entries that share its label.

    It is linear, and keeps its digits however many they are: a label with more than √n
    entries is summed in √n lanes. If each label is the first position of its entries in
    some order, passing their number in `sizes` saves counting them.
    """
    n = len(labels)
    if values.dtype != jnp.float32 or n <= _MOST_TERMS:
        return take(sum_by(values, labels, n), labels)
    lanes = math.isqrt(n) + 1
    if sizes is None:
        is_long = sum_by(jnp.ones_like(labels), labels, n) > lanes
        line = take(
            jnp.where(is_long, jnp.cumsum(is_long, dtype=jnp.int32) - 1, -1), labels
        )
    else:
        line = jnp.where(sizes > lanes, lax.div(labels, jnp.int32(lanes)), -1)
    slot = jnp.where(
        line < 0, labels, n + line * lanes + lax.rem(iota(n), jnp.int32(lanes))
    )
    sums = sum_by(values, slot, n + lanes * lanes)
    lines = sums[n:].reshape(lanes, lanes, *values.shape[1:]).sum(axis=1)
    # Each entry reads its own lane, so that the transpose sums in lanes too.
    return take(jnp.concatenate([sums[:n], jnp.repeat(lines, lanes, axis=0)]), slot)


def size_by(labels: Array, dtype: DTypeLike) -> Array:
    """For each entry, how many share its label."""
    return total_by(jnp.ones(len(labels), jnp.int32), labels).astype(dtype)


def mean_by(values: Array, labels: Array) -> Array:
    """For each entry, the mean over the entries that share its label."""
    return total_by(values, labels) / size_by(labels, values.dtype)


def least_by(values: Array, labels: Array) -> Array:
    """For each entry, the minimum over the entries that share its label."""
    floating = jnp.issubdtype(values.dtype, jnp.floating)
    start = jnp.full_like(values, jnp.inf if floating else jnp.iinfo(values.dtype).max)
    return take(start.at[labels].min(values, **IN_BOUNDS), labels)


def greatest_by(values: Array, labels: Array) -> Array:
    """For each entry, the maximum over the entries that share its label."""
    return -least_by(-values, labels)


def first_by(flags: Array, labels: Array) -> Array:
    """For each entry, the first flagged index that shares its label, or else n."""
    return least_by(jnp.where(flags, iota(len(flags)), len(flags)), labels)


def any_by(flags: Array, labels: Array) -> Array:
    """For each entry, whether any entry that shares its label is flagged."""
    return total_by(flags.astype(jnp.int32), labels) > 0


def peek(values: T, index: Array) -> T:
    """`values[index]` for a scalar index, which is clamped into range."""
    read = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda a: read(a, index, keepdims=False), values)


def poke(values: T, index: Array, value: T) -> T:
    """`values` with one entry replaced, at a scalar index clamped into range."""
    put = functools.partial(
        lax.dynamic_update_index_in_dim, allow_negative_indices=False
    )
    return jax.tree.map(lambda a, v: put(a, v, index, 0), values, value)
