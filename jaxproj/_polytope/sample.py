"""A random vertex of B(f) with a given expectation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import Values, as_constants
from .._core.verdict import promised_accuracy
from .._functions.base import SetFunction
from .._functions.cardinality import is_cardinality_based
from .._projection.api import check_elements
from .._xla.batching import over_batch
from .._xla.control import vary, where_tree
from .._xla.indexing import take, unsort
from .._xla.sorting import argsort
from .decompose import allowance, decompose_rows, raise_if_outside, size_of


def sample(key: Array, x: Values, f: SetFunction) -> Array:
    """A random vertex of B(f) whose expectation is `x`: a real ranking, subset or tree.

    Cardinality-based functions take one sort and O(n) memory. Others use `decompose`;
    `vmap` over keys to draw many samples from one decomposition.

    Args:
        key: A `jax.random` key. The rows of a batch are drawn independently.
        x: (..., n) points of the polytope.
        f: A submodular function.

    Raises:
        ValueError: If a point is not in B(f), or is so small beside the vertices that
            their rounding would spoil it. Under `jit` its sample is NaN instead.

    Examples:
        >>> ranking = jp.sample(jax.random.key(0), [2, 2, 2], jp.Permutahedron(3))
        >>> print(ranking.sort())
        [1. 2. 3.]
    """
    x, _ = check_elements("x", x, f, -1)
    result = _sample(key, x, f)
    raise_if_outside(x, result)
    return result


@jax.jit
def _sample(key: Array, x: Array, f: SetFunction) -> Array:
    if is_cardinality_based(f):
        rows, f = as_constants(x, f)
        coins = jax.random.uniform(key, x.shape, rows.dtype)
        draw = functools.partial(_swap_at_random, given=x.dtype)
        return over_batch(draw, x.ndim - 1, f)(rows, coins).astype(x.dtype)
    vertices, weights = decompose_rows(x, f)
    choice = jax.random.categorical(key, jnp.log(weights))
    vertex = jnp.take_along_axis(vertices, choice[..., None, None], axis=-2)[..., 0, :]
    return jnp.where(jnp.isnan(weights), jnp.nan, vertex)


class _Holder(NamedTuple):
    turn: Array  # Its place in the queue.
    mean: Array  # The expectation of `value`, on its way to x.
    value: Array


def _swap_at_random(x: Array, coins: Array, f: SetFunction, given: np.dtype) -> Array:
    """From the vertex that is sorted like x, moves expectation by random swaps.

    Elements that hold too much queue up to give to those that hold too little. Each
    swap's probability settles one of the pair, so n swaps settle all.
    """
    n, order = f.n, argsort(x)
    target, vertex = take(x, order), take(f.marginals(order), order).astype(x.dtype)
    excess, size = jnp.cumsum(target - vertex), size_of(x, vertex)
    rounding = 4 * float(jnp.finfo(given).eps) * abs(vertex).sum()
    violation = jnp.maximum(excess.max(), -excess[-1])
    inside = f._is_valid() & (violation <= allowance(given, size) + rounding)
    inside &= (
        jnp.finfo(x.dtype).eps * abs(vertex).max() <= promised_accuracy(x.dtype) * size
    )
    queue, givers = argsort(vertex <= target), (vertex > target).sum(dtype=jnp.int32)
    target, vertex = take(target, queue), take(vertex, queue)

    def holder(turn: Array) -> _Holder:
        return _Holder(turn, vertex[turn], vertex[turn])

    def step(pair: tuple[_Holder, _Holder], coin: Array) -> tuple[Any, _Holder]:
        giver, taker = pair
        surplus, need = giver.mean - target[giver.turn], target[taker.turn] - taker.mean
        both = (giver.turn < givers) & (taker.turn < n)
        amount = jnp.where(both, jnp.minimum(surplus, need), 0)
        swap = (amount > 0) & (coin * (giver.mean - taker.mean) < amount)
        values = where_tree(
            swap, (taker.value, giver.value), (giver.value, taker.value)
        )
        giver = _Holder(giver.turn, giver.mean - amount, values[0])
        taker = _Holder(taker.turn, taker.mean + amount, values[1])
        spent = jnp.where(both, surplus <= need, giver.turn < givers)
        next_giver = where_tree(spent, holder(giver.turn + 1), giver)
        next_taker = where_tree(spent, taker, holder(taker.turn + 1))
        return (next_giver, next_taker), where_tree(spent, giver, taker)

    start = vary((holder(jnp.int32(0)), holder(givers)), like=lambda: (x, coins))
    settled = lax.scan(step, start, coins)[1]
    drawn = unsort(settled.value, take(order, take(queue, settled.turn)))
    return jnp.where(inside, drawn, jnp.nan)
