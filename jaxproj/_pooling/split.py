"""Isotonic fits by splitting: pool each run, cut it at its most violated prefix.

A round is a few scans, each of logarithmic depth, and works on all runs at once.
"""

import jax.numpy as jnp
from jax import Array

from .._core.mirrors import Euclidean, Mirror
from .._xla.control import while_loop
from .._xla.indexing import iota, take
from .._xla.runs import Runs, Wide, add_wide, scan_runs
from .pooling import pool


def split_runs(
    theta: Array,
    vertex: Array,
    forced: Array,
    mirror: Mirror,
    weights: Array | None = None,
    symmetric: bool = False,
) -> tuple[Array, Array]:
    """`fit_chain` with everything by position. Returns x and the runs' starts."""
    if symmetric and type(mirror) is Euclidean:
        # No run spans a wider gap, and beside one the cuts would drown in rounding.
        forced |= jnp.roll(theta, 1) - theta > vertex.max() - vertex.min()

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        runs = Runs.of(carry[1])
        x = pool(theta, vertex, runs, mirror, weights)
        starts = runs.starts | _most_violated(x, vertex, runs, weights)
        if symmetric:  # Equal weights pin every element, tied or not.
            starts |= take(vertex, runs.first) == take(vertex, runs.last)
        return x, starts, (starts != runs.starts).any()

    return while_loop(lambda c: c[2], step, (theta, forced, jnp.array(True)))[:2]


def _most_violated(x: Array, vertex: Array, runs: Runs, weights: Array | None) -> Array:
    """Flags, in each run, the position after the prefix that most exceeds its bound."""
    position = iota(len(x))
    share = jnp.ones_like(x) if weights is None else weights
    drift, magnitude, shares = runs.sums(x - vertex, abs(x) + abs(vertex), share)
    # A prefix must beat the rounding of the elements on its shorter side.
    noise = jnp.finfo(x.dtype).eps * magnitude / runs.size.astype(x.dtype)
    side = jnp.sign(2 * position - runs.first - runs.last).astype(x.dtype)
    terms = Wide(x - vertex, side * noise - drift * share / shares)
    excess = scan_runs(add_wide, add_wide(terms, Wide(0 * x, 0 * x)), runs.starts)
    value = jnp.where(position < runs.last, excess.value, 0)
    best = runs.argmax(Wide(value, excess.error))
    return (position == best + 1) & (take(value, best) > 0)
