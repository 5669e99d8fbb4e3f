"""A point of B(f) as a mixture of vertices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import Values, as_constants, cast_floats, is_concrete
from .._core.verdict import default_tolerance, promised_accuracy
from .._functions.base import SetFunction
from .._projection.api import check_elements
from .._solvers.frank_wolfe.wolfe import PATIENCE, Corrals
from .._xla.batching import over_batch, row_by_row
from .._xla.control import while_loop
from .._xla.indexing import peek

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
        ValueError: If a point is not in B(f), or is so small beside the vertices that
            their rounding would spoil it. Under `jit` its weights are NaN instead.

    Examples:
        >>> vertices, weights = jp.decompose([0.75, 0.25], jp.Simplex(2))
        >>> print(jnp.allclose(weights @ vertices, jnp.array([0.75, 0.25])))
        True
    """
    x, _ = check_elements("x", x, f, -1)
    result = decompose_rows(x, f)
    raise_if_outside(x, result.weights)
    return result


def raise_if_outside(x: Array, result: Array) -> None:
    """Outside a trace, raises for a row whose result is NaN though it had none."""
    if is_concrete((x, result)):
        failed, had_nan = (np.isnan(np.asarray(a)).any(axis=-1) for a in (result, x))
        outside = failed & ~had_nan
        if outside.any():
            row = np.argwhere(outside)[0].tolist() or [0]
            raise ValueError(
                f"`x` must be in the base polytope of f, and row {row} is not. "
                "Project it first. If it is a projection, the vertices are too large "
                f"beside it to be mixed in {x.dtype}: use float64, or lower the largest "
                "parameters of f."
            )


@jax.jit
def decompose_rows(x: Array, f: SetFunction) -> Decomposition:
    """`decompose` for checked arguments. It never raises for a point outside."""
    if f.n > _LARGEST_DECOMPOSITION:
        raise ValueError(
            f"A decomposition holds n × n numbers, and its limit is n = "
            f"{_LARGEST_DECOMPOSITION}; got n = {f.n}. `sample` on a cardinality-based "
            "function has no limit."
        )
    rows, f = as_constants(x, f)
    result = over_batch(lambda row, f: _wolfe(row, f, x.dtype), x.ndim - 1, f)(rows)
    return cast_floats(result, x.dtype)


def size_of(x: Array, vertex: Array) -> Array:
    """What the errors of a mixture for x are measured against.

    It is never the polytope, which one large parameter makes as large as it likes. An x
    near 0 has no size, and is held to the small entries of a vertex: their lowest tenth.
    """
    entries, zeros = jnp.sort(abs(vertex)), (vertex == 0).sum(dtype=jnp.int32)
    return jnp.maximum(abs(x).max(), peek(entries, zeros + (len(x) - zeros) // 10))


def allowance(given: np.dtype, size: Array) -> Array:
    """How far outside the polytope a point of this size and the given dtype may be."""
    rounding = 4 * float(jnp.finfo(given).eps)
    return max(_LENIENCE * default_tolerance(size.dtype), rounding) * size


class _Search(NamedTuple):
    corrals: Corrals
    vertices: Array  # (n, n) the atoms, exactly as greedy gave them.
    point: Array
    refusals: Array
    steps: Array


def _wolfe(x: Array, f: SetFunction, given: np.dtype) -> Decomposition:
    """Projects x with one active set, whose atoms then are the mixture."""
    n, everywhere, eps = f.n, jnp.ones(f.n, bool), jnp.finfo(x.dtype).eps
    first = f.greedy(x).astype(x.dtype)
    size = size_of(x, first)
    # Every vertex has the same sum, so no mixture can match x off that plane.
    target = x - (x - first).mean()
    enough = jnp.minimum(4 * eps * abs(first).max(), default_tolerance(x.dtype) * size)

    def unfinished(at: _Search) -> Array:
        far = abs(target - at.point).max() > enough
        return far & (at.refusals < PATIENCE) & (at.steps < 1000 + 50 * n)

    def step(at: _Search) -> _Search:
        residual = target - at.point
        vertex = f.greedy(residual).astype(x.dtype)
        corrals, point, slots = at.corrals.advance(
            vertex, everywhere, residual, everywhere, n
        )
        vertices = at.vertices.at[slots[0]].set(vertex, mode="drop")
        refusals = jnp.where(slots[0] < n, 0, at.refusals + 1)
        return _Search(corrals, vertices, point, refusals, at.steps + 1)

    # Spare rows are vertices too.
    spare, zero = jnp.tile(first, (n, 1)), jnp.int32(0)
    start = _Search(Corrals.around(first, target, n), spare, first, zero, zero)
    end = row_by_row(lambda: while_loop(unfinished, step, start), n)
    weights = jnp.where(end.corrals.used, end.corrals.weights, 0)
    rounding = eps * (weights[:, None] * abs(end.vertices)).sum(axis=0)
    inside = f._is_valid() & (abs(x - end.point).max() <= allowance(given, size))
    inside &= rounding.max() <= promised_accuracy(x.dtype) * size
    return Decomposition(end.vertices, jnp.where(inside, weights, jnp.nan))
