"""The best point for every chain that follows a given order.

Given θ and a vertex w, both by position, find x that minimises Σ φ(x) − θ·x while no
prefix of x sums to more than that of w, with equality wherever `forced` opens a run.
The answer is a division into runs, each pooled.
"""

import functools

import jax.numpy as jnp
from jax import Array

from .._core.mirrors import KL, Euclidean, Mirror
from .._xla.batching import by_platform
from .._xla.indexing import iota, take, unsort
from .._xla.runs import Runs
from .split import split_runs
from .stack import MeanPool, SoftmaxPool, merge_runs


def fit_chain(
    theta: Array,
    vertex: Array,
    order: Array,
    forced: Array,
    mirror: Mirror,
    *,
    weights: Array | None = None,
    symmetric: bool = False,
) -> tuple[Array, Array, Array]:
    """Solves the problem above.

    Args:
        theta: (n,) dual point, by element.
        vertex: (n,) marginals along `order`, by position.
        order: (n,) the element at each position.
        forced: (n,) the positions that must open a run. The first is one.
        mirror: The potential φ.
        weights: (n,) by position, Euclidean only: φ is x² / (2 weight).
        symmetric: Whether θ and the vertex both descend between forced positions.

    Returns:
        By element: x, and the first position and the size of the element's run.
    """
    parallel = functools.partial(_by_splitting, mirror, symmetric)
    arguments = (theta, vertex, order, forced, weights)
    pool = {Euclidean: MeanPool, KL: SoftmaxPool}.get(type(mirror))
    if pool is None:  # Without a closed form, merging one by one is quadratic.
        return parallel(*arguments)
    return by_platform(*arguments, serial=merge_runs(pool), parallel=parallel)


def _by_splitting(
    mirror: Mirror,
    symmetric: bool,
    theta: Array,
    vertex: Array,
    order: Array,
    forced: Array,
    weights: Array | None,
) -> tuple[Array, Array, Array]:
    theta = take(theta, order)
    x, starts = split_runs(theta, vertex, forced, mirror, weights, symmetric)
    runs = Runs.of(starts)
    return unsort(x, order), unsort(runs.first, order), unsort(runs.size, order)


def whole(n: int) -> Array:
    """The `forced` of a single run."""
    return jnp.equal(iota(n), 0)
