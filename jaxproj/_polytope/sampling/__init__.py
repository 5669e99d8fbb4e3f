"""A random vertex of B(f) with a given expectation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.checks import Values, as_constants
from ..._functions.base import SetFunction, in_built_in_terms
from ..._functions.structures import Laminar, is_one
from ..._projection.api import with_hints
from ..._projection.arguments import check_elements
from ..._xla.control import nan_where
from ..decompose import decompose_rows, raise_if_refused
from .nested import sample_nested
from .swaps import can_swap, sample_by_swaps
from .trees import can_fit_trees, sample_trees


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
    """Picks a method. Each takes all rows in the working dtype, and gives NaN to refuse."""
    if not f.n:
        return jnp.zeros_like(x)
    rows, f = as_constants(x, in_built_in_terms(f))
    method = _sample_from_decomposition
    if can_swap(f):
        method = sample_by_swaps
    if is_one(f, Laminar):
        method = sample_nested
    if can_fit_trees(f):
        method = sample_trees
    return method(key, rows, f, x.dtype).astype(x.dtype)


def _sample_from_decomposition(
    key: Array, rows: Array, f: SetFunction, given: np.dtype
) -> Array:
    vertices, weights = decompose_rows(rows, f, given)
    choice = jax.random.categorical(key, jnp.log(weights))
    vertex = jnp.take_along_axis(vertices, choice[..., None, None], axis=-2)[..., 0, :]
    return nan_where(jnp.isnan(weights), vertex)
