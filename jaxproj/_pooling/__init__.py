"""The best point for every chain that follows a given order.

Given θ and a vertex w, find x that minimises Σ φ(x) − θ·x while no prefix of x sums to
more than that of w, with equality wherever `forced` opens a run. The answer is a
division into runs, each pooled: x = to_primal(θ − γ), with one level γ for the run.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.mirrors import KL, Euclidean, Mirror
from .._xla.batching import by_platform
from .._xla.indexing import iota, take, unsort
from .halves import Masses, fit_by_halves
from .pairs import fit_by_pairs
from .stack import MeanPool, SoftmaxPool, WeightedPool, merge_runs

# Each size of chunk is a loop to trace and compile. A CPU gains by a third one, as its
# searches cost time in proportion to their number.
FEW_CHUNKS, MANY_CHUNKS = (2, 64), (2, 8, 32)


@functools.partial(jax.jit, static_argnames="by_pairs")
def fit_chain(
    theta: Array,
    vertex: Array,
    order: Array | None,
    forced: Array,
    mirror: Mirror,
    *,
    inverse_weights: Array | None = None,
    by_pairs: bool = False,
) -> tuple[Array, Array, Array]:
    """Solves the problem above.

    Args:
        theta: (n,) dual point, by element.
        vertex: (n,) marginals along `order`, by position.
        order: (n,) the element at each position, or None if they are in order.
        forced: (n,) the positions that must open a run. The first is one.
        mirror: The potential φ. Its arrays are by element.
        inverse_weights: (n,) by element. It makes x = to_primal(inverse_weights · (θ − γ)).
        by_pairs: Whether an accelerator is to use `fit_by_pairs`.

    Returns:
        By element: x, and the first position and the size of the element's run.
    """
    arguments = (theta, vertex, order, forced, inverse_weights)
    pools: dict[type[Mirror], Any] = {Euclidean: MeanPool, KL: SoftmaxPool}
    if inverse_weights is not None:
        pools = {Euclidean: WeightedPool}
    pool = pools.get(type(mirror))
    if pool is None:  # Without a closed form, merging one by one is quadratic.
        return _by_halves(MANY_CHUNKS, mirror, *arguments)
    halves = functools.partial(_by_halves, FEW_CHUNKS, mirror)
    parallel: Any = fit_by_pairs if by_pairs else halves
    return by_platform(*arguments, serial=merge_runs(pool), parallel=parallel)


def _by_halves(
    chunks: tuple[int, ...],
    mirror: Mirror,
    theta: Array,
    vertex: Array,
    order: Array | None,
    forced: Array,
    inverse_weights: Array | None,
) -> tuple[Array, Array, Array]:
    if order is not None:
        theta, inverse_weights = take((theta, inverse_weights), order)
        mirror = jax.tree.map(lambda a: take(a, order) if jnp.ndim(a) else a, mirror)
    fit = fit_by_halves(Masses(theta, vertex, inverse_weights, mirror), forced, chunks)
    return fit if order is None else unsort(fit, order)


def whole(n: int) -> Array:
    """The `forced` of a single run."""
    return jnp.equal(iota(n), 0)
