"""A point of B(f) as a mixture of vertices, and a random vertex from that mixture."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._checks import Values, cast_floats, is_concrete, working_dtype
from ._functions.base import SetFunction
from ._functions.cardinality import is_cardinality_based
from ._project import check_elements
from ._solvers.base import default_tolerance
from ._solvers.survey import survey
from ._solvers.wolfe import PATIENCE, Corrals
from ._xla.control import over_batch, row_by_row, vary, where_tree, while_loop
from ._xla.indexing import take, unsort
from ._xla.sorting import argsort

_LARGEST_DECOMPOSITION = 8192
# A point may be this many solver tolerances outside the polytope.
_LENIENCE = 100


class Decomposition(NamedTuple):
    """A point as `weights @ vertices`.

    Attributes:
        vertices: (..., n, n) a vertex of B(f) in each row.
        weights: (..., n) non-negative and summing to 1. Spare rows have weight 0.
    """

    vertices: Array
    weights: Array


def decompose(x: Values, f: SetFunction) -> Decomposition:
    """Writes a point of B(f) as a mixture of at most n vertices. Not differentiable.

    Args:
        x: (..., n) points of the polytope, such as projections.
        f: A submodular function.

    Raises:
        ValueError: If a point is not in B(f). Under `jit` its weights are NaN instead.

    Examples:
        >>> vertices, weights = jp.decompose([0.75, 0.25], jp.Simplex(2))
        >>> print(jnp.allclose(weights @ vertices, jnp.array([0.75, 0.25])))
        True
    """
    x, _ = check_elements("x", x, f, -1)
    result = _decompose(x, f)
    _raise_if_outside(x, result.weights)
    return result


def sample(key: Array, x: Values, f: SetFunction) -> Array:
    """A random vertex of B(f) whose expectation is `x`: a real ranking, subset or tree.

    Cardinality-based functions take one sort and O(n) memory. Others use `decompose`;
    `vmap` over keys to draw many samples from one decomposition.

    Args:
        key: A `jax.random` key. The rows of a batch are drawn independently.
        x: (..., n) points of the polytope.
        f: A submodular function.

    Raises:
        ValueError: If a point is not in B(f). Under `jit` its sample is NaN instead.

    Examples:
        >>> ranking = jp.sample(jax.random.key(0), [2, 2, 2], jp.Permutahedron(3))
        >>> print(ranking.sort())
        [1. 2. 3.]
    """
    x, _ = check_elements("x", x, f, -1)
    result = _sample(key, x, f)
    _raise_if_outside(x, result)
    return result


def _raise_if_outside(x: Array, result: Array) -> None:
    if is_concrete((x, result)):
        outside = np.isnan(np.asarray(result)).any(-1) & ~np.isnan(np.asarray(x)).any(
            -1
        )
        if outside.any():
            row = np.argwhere(outside)[0].tolist() or [0]
            raise ValueError(
                f"`x` must be in the base polytope of f, and row {row} is not. "
                "Project it first."
            )


def _prepare(x: Array, f: SetFunction) -> tuple[Array, SetFunction]:
    dtype = working_dtype(x.dtype)
    return lax.stop_gradient((x.astype(dtype), cast_floats(f, dtype)))


@jax.jit
def _decompose(x: Array, f: SetFunction) -> Decomposition:
    if f.n > _LARGEST_DECOMPOSITION:
        raise ValueError(
            f"A decomposition holds n × n numbers, and its limit is n = "
            f"{_LARGEST_DECOMPOSITION}; got n = {f.n}. `sample` on a cardinality-based "
            "function has no limit."
        )
    rows, f = _prepare(x, f)
    result = over_batch(lambda row, f: _wolfe(row, f, x.dtype), x.ndim - 1, f)(rows)
    return cast_floats(result, x.dtype)


def _allowance(dtype: Any, scale: Array) -> Array:
    return (
        max(_LENIENCE * default_tolerance(scale.dtype), 4 * float(jnp.finfo(dtype).eps))
        * scale
    )


class _Search(NamedTuple):
    corrals: Corrals
    vertices: Array  # (n, n) the atoms, exactly as greedy gave them.
    point: Array
    refusals: Array
    steps: Array


def _wolfe(x: Array, f: SetFunction, given: np.dtype) -> Decomposition:
    """Projects x with one active set, whose atoms then are the mixture."""
    n, scale, everywhere = f.n, survey(f, x.dtype).scale, jnp.ones(f.n, bool)

    def unfinished(at: _Search) -> Array:
        far = abs(x - at.point).max() > 4 * jnp.finfo(x.dtype).eps * scale
        hopeful = (at.refusals < PATIENCE) & (at.steps < 1000 + 50 * n)
        return (at.steps == 0) | far & hopeful

    def step(at: _Search) -> _Search:
        vertex, first = f.greedy(x - at.point).astype(x.dtype), at.steps == 0
        corrals, slot = at.corrals.insert(vertex, everywhere, scale, n)
        residual = x - jnp.where(first, vertex, at.point)
        corrals, point = corrals.correct(residual, everywhere)
        home = jnp.where(slot.any(), jnp.argmax(slot), n)
        vertices = at.vertices.at[home].set(vertex, mode="drop")
        refusals = jnp.where((slot & corrals.used).any(), 0, at.refusals + 1)
        return _Search(corrals, vertices, point, refusals, at.steps + 1)

    # Spare rows are vertices too.
    spare, zero = jnp.tile(f.greedy(x).astype(x.dtype), (n, 1)), jnp.int32(0)
    start = _Search(Corrals.empty(n, n, x.dtype), spare, jnp.zeros_like(x), zero, zero)
    end = row_by_row(lambda: while_loop(unfinished, step, start), n)
    inside = f._is_valid() & (abs(x - end.point).max() <= _allowance(given, scale))
    return Decomposition(end.vertices, jnp.where(inside, end.corrals.weights, jnp.nan))


@jax.jit
def _sample(key: Array, x: Array, f: SetFunction) -> Array:
    if is_cardinality_based(f):
        rows, f = _prepare(x, f)
        coins = jax.random.uniform(key, x.shape, rows.dtype)
        draw = over_batch(
            lambda row, coin, f: _swap_at_random(row, coin, f, x.dtype), x.ndim - 1, f
        )
        return draw(rows, coins).astype(x.dtype)
    vertices, weights = _decompose(x, f)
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
    excess, scale = jnp.cumsum(target - vertex), abs(vertex).max()
    allowance = (
        _allowance(given, scale)
        + 4 * jnp.finfo(given).eps.astype(x.dtype) * abs(vertex).sum()
    )
    inside = f._is_valid() & (jnp.maximum(excess.max(), -excess[-1]) <= allowance)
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
        values = (
            jnp.where(swap, taker.value, giver.value),
            jnp.where(swap, giver.value, taker.value),
        )
        giver = _Holder(giver.turn, giver.mean - amount, values[0])
        taker = _Holder(taker.turn, taker.mean + amount, values[1])
        spent = jnp.where(both, surplus <= need, giver.turn < givers)
        following = where_tree(
            spent, (holder(giver.turn + 1), taker), (giver, holder(taker.turn + 1))
        )
        return following, where_tree(spent, giver, taker)

    start = vary((holder(jnp.int32(0)), holder(givers)), like=lambda: (x, coins))
    settled = lax.scan(step, start, coins)[1]
    drawn = unsort(settled.value, take(order, take(queue, settled.turn)))
    return jnp.where(inside, drawn, jnp.nan)
