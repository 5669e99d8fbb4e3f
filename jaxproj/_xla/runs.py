"""Scans over runs: stretches of an array, each opened by a flag in `starts`."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .batching import by_platform, over_rows
from .control import repeat_unrolled, where_tree, while_loop
from .indexing import iota, peek, poke, take

T = TypeVar("T")


@functools.partial(jax.jit, static_argnums=0, static_argnames="unrolled")
def scan_runs(
    combine: Callable[[T, T], T], values: T, starts: Array, unrolled: bool = False
) -> T:
    """An inclusive scan that begins anew in each run. `starts[0]` must be true.

    If it is `unrolled`, an accelerator takes no loop trips, but compiles for longer.
    """
    return by_platform(
        values,
        starts,
        serial=over_rows(functools.partial(_scan_serially, combine)),
        parallel=functools.partial(_scan_by_doubling, combine, unrolled),
    )


def _scan_serially(combine: Callable[[T, T], T], values: T, starts: Array) -> T:
    # XLA compiles a scalar loop whole: it is five times as fast as `lax.cumsum`.
    flat, flags = jax.tree.map(jnp.ravel, (values, starts))

    def step(carry: tuple[Array, T, T]) -> tuple[Array, T, T]:
        i, running, result = carry
        value = peek(flat, i)
        running = where_tree(peek(flags, i), value, combine(running, value))
        return i + 1, running, poke(result, i, running)

    empty = jax.tree.map(jnp.zeros_like, flat)
    start = (jnp.int32(0), jax.tree.map(lambda a: a[0], empty), empty)
    result = while_loop(lambda carry: carry[0] < flags.size, step, start)[2]
    return jax.tree.map(lambda a: a.reshape(starts.shape), result)


def _scan_by_doubling(
    combine: Callable[[T, T], T], unrolled: bool, values: T, starts: Array
) -> T:
    # A loop, because `lax.associative_scan` unrolls and takes seconds to compile.
    position = iota(len(starts))

    def step(carry: tuple[Array, T, Array]) -> tuple[Array, T, Array]:
        reach, values, complete = carry
        back = jnp.maximum(position - reach, 0)
        values = where_tree(complete, values, combine(take(values, back), values))
        return 2 * reach, values, complete | take(complete, back)

    start = (jnp.int32(1), values, starts)
    if unrolled:
        return repeat_unrolled(len(starts).bit_length(), step, start)[1]
    return while_loop(lambda carry: ~carry[2].all(), step, start)[1]


def changes(*labels: Array) -> Array:
    """The `starts` of the runs on which all these labels stay the same."""
    differences = (a != jnp.roll(a, 1) for a in labels)
    return functools.reduce(jnp.logical_or, differences, iota(len(labels[0])) == 0)


def _earlier(a: T, b: T) -> T:
    return a


def first_positions(starts: Array, unrolled: bool = False) -> Array:
    """For each position, the first position of its run."""
    return scan_runs(_earlier, iota(len(starts)), starts, unrolled=unrolled)


def last_positions(starts: Array) -> Array:
    """For each position, the last position of its run."""
    return len(starts) - 1 - first_positions(jnp.roll(starts, -1)[::-1])[::-1]


def places_in_runs(labels: Array) -> Array:
    """For each position, how many before it are in its run of equal labels."""
    return iota(len(labels)) - first_positions(changes(labels))


def from_next(values: Array, ends: Array) -> Array:
    """For each position, the value at the next flagged one. The last must be flagged."""
    return scan_runs(_earlier, values[::-1], ends[::-1], unrolled=True)[::-1]
