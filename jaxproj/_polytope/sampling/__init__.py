"""A random vertex of B(f) with a given expectation.

Each method takes one point, uniform numbers in [0, 1) and f. It returns a vertex, how far
the point is from the polytope, and the size against which that is to be judged.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.checks import Values, as_constants
from ..._functions.base import SetFunction, in_built_in_terms
from ..._functions.structures import Laminar, is_one
from ..._projection.api import project, with_hints
from ..._projection.arguments import check_elements
from ..._xla.batching import over_batch
from ..._xla.control import nan_where
from ..decompose import decompose_rows, is_mixed, raise_if_refused
from .nested import by_pipage
from .swaps import by_swaps, can_swap
from .trees import by_weights, coins_for_tree


def sample(key: Array, x: Values, f: SetFunction) -> Array:
    """A random vertex of B(f) whose expectation is `x`: a real ranking, subset or tree.

    Cardinality-based functions, a `PartitionMatroid` and `NestedLimits` take a few sorts and
    O(n) memory. Large `Forests` with no `k` take O(nodes²), if `jit` closes over f or the
    graph is complete. Others use `decompose`. `vmap` over keys to draw many samples.

    Args:
        key: A `jax.random` key. The rows of a batch are drawn independently.
        x: (..., n) points of the polytope.
        f: A submodular function.

    Raises:
        ValueError: As for `decompose`. Under `jit` the row's sample is NaN instead.

    Examples:
        >>> ranking = jp.sample(jax.random.key(0), [2, 2, 2], jp.Permutahedron(3))
        >>> print(ranking.sort())
        [1. 2. 3.]
    """
    x, _ = check_elements("x", x, f, -1)
    result = _sample(key, x, with_hints(f))
    raise_if_refused(x, f, result)
    return result


@jax.jit
def _sample(key: Array, x: Array, f: SetFunction) -> Array:
    if not f.n:
        return jnp.zeros_like(x)
    rows, f = as_constants(x, in_built_in_terms(f))
    if can_swap(f):
        draw, count = by_swaps, f.n
    elif is_one(f, Laminar):
        draw, count = by_pipage, f.n
    elif count := coins_for_tree(f):
        draw = by_weights
    else:
        vertices, weights = decompose_rows(rows, f, x.dtype)
        choice = jax.random.categorical(key, jnp.log(weights))[..., None, None]
        vertex = jnp.take_along_axis(vertices, choice, axis=-2)[..., 0, :]
        return nan_where(jnp.isnan(weights), vertex).astype(x.dtype)

    def of_row(row: Array, coins: Array, f: SetFunction) -> Array:
        # The rounding of half precision would add up, and fall on the last element.
        target = row if row.dtype == x.dtype else project(row, f)
        vertex, outside, size = draw(target, coins, f)
        outside = jnp.maximum(outside, abs(row - target).max())
        inside = is_mixed(outside, abs(vertex).max(), size, x.dtype)
        return nan_where(~(inside & f._is_valid()), vertex).astype(x.dtype)

    # These are the numbers of `random.uniform` with all their bits. It keeps 23 in
    # float32, and a million swaps would add up that error in their probabilities.
    bits, shape = 8 * rows.dtype.itemsize, (*rows.shape[:-1], count)
    coins = jax.random.bits(key, shape, f"uint{bits}").astype(rows.dtype) / 2.0**bits
    coins = jnp.minimum(coins, 1 - jnp.finfo(rows.dtype).epsneg)
    return over_batch(of_row, rows.ndim - 1, f)(rows, coins)
