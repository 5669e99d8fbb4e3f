"""A point of B(f) as a mixture of vertices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import Values, as_constants, cast_floats, is_concrete
from .._functions.base import SetFunction
from .._projection.door import check_elements
from .._solvers.base import default_tolerance
from .._solvers.frank_wolfe.wolfe import PATIENCE, Corrals
from .._solvers.reduction.polytope_size import survey
from .._xla.batching import over_batch, row_by_row
from .._xla.control import while_loop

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
                "Project it first."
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


def allowance(given: np.dtype, scale: Array) -> Array:
    """How far outside a polytope of this size a point of the given dtype may be."""
    rounding = 4 * float(jnp.finfo(given).eps)
    return max(_LENIENCE * default_tolerance(scale.dtype), rounding) * scale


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
    inside = f._is_valid() & (abs(x - end.point).max() <= allowance(given, scale))
    return Decomposition(end.vertices, jnp.where(inside, end.corrals.weights, jnp.nan))
