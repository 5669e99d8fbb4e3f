"""Soft ranks, top-k masks and sparsemax: scores projected onto a fixed polytope."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from .._core.checks import Values, check_choice
from .._functions.base import SetFunction
from .._functions.cardinality import CardinalityBased, Simplex
from .._projection.door import project
from .._xla.sorting import argsort
from .rows import MIRRORS, Rows, check_flags, check_rows, with_gradient_of


def soft_rank(
    values: Values,
    *,
    regularization: str = "l2",
    regularization_strength: Values = 1.0,
    descending: bool = False,
    axis: int = -1,
    where: Values | None = None,
    straight_through: bool = False,
) -> Array:
    """Differentiable ranks: `values / strength` projected onto the permutahedron.

    Args:
        values: (..., n) scores.
        regularization: "l2" or "kl".
        regularization_strength: Positive, traceable, and one number or one a row.
            Under "l2", ranks are hard where neighbours differ by more than this.
        descending: Whether the largest value gets rank 1.
        axis: The axis to rank along.
        where: A boolean mask. The m unmasked values get ranks 1 to m, and others 0.
        straight_through: Return hard ranks, with the gradient of the soft ones.

    Examples:
        >>> print(jp.soft_rank([5, 1, 2], regularization_strength=2.0))
        [3.   1.25 1.75]
    """
    check_choice("regularization", regularization, ("l2", "kl"))
    check_flags(descending=descending, straight_through=straight_through)
    rows, axis = check_rows(values, axis, where, regularization_strength)
    return _soft_rank(rows, axis, regularization, descending, straight_through)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _soft_rank(rows: Rows, axis: int, kind: str, descending: bool, hard: bool) -> Array:
    def rank(row: Rows) -> Array:
        f = _Ranks(len(row.values), row.present.sum(dtype=jnp.int32))
        row = row._replace(values=-row.values) if descending else row
        return _project_scores(row, f, kind, hard)

    return jnp.moveaxis(rows.map(rank, axis), -1, axis)


@dataclasses.dataclass(frozen=True, eq=False)
class _Ranks(CardinalityBased):
    """Restricted to any `count` elements, this is their permutahedron."""

    n: int
    count: Array

    def _descending(self, dtype: DTypeLike) -> Array:
        return self.count.astype(dtype) - jnp.arange(self.n, dtype=dtype)


def soft_top_k_mask(
    values: Values,
    k: Values,
    *,
    regularization: str = "l2",
    regularization_strength: Values = 1.0,
    axis: int = -1,
    where: Values | None = None,
    straight_through: bool = False,
) -> Array:
    """A differentiable mask of the k largest values: in [0, 1], and summing to k.

    Args:
        values: (..., n) scores.
        k: A number in [0, n]. It may be fractional or traced.
        regularization: "l2" gives exact 0s and 1s, which have no gradient. "logistic"
            gives every entry a gradient. "kl" is a softmax capped at 1.
        regularization_strength: Positive, traceable, and one number or one a row.
        axis: The axis to select along.
        where: A boolean mask. If fewer than k values remain, all are selected.
        straight_through: Return the hard mask, with the gradient of the soft one.

    Examples:
        >>> print(jp.soft_top_k_mask([3.0, 1.0, 1.5, -1.0], 2))
        [1.   0.25 0.75 0.  ]
    """
    check_choice("regularization", regularization, tuple(MIRRORS))
    check_flags(straight_through=straight_through)
    rows, axis = check_rows(values, axis, where, regularization_strength)
    f = Simplex(rows.values.shape[axis], k)
    return _select(rows, f, axis, regularization, straight_through)


def sparsemax(values: Values, *, axis: int = -1, where: Values | None = None) -> Array:
    """The Euclidean projection onto the simplex: a softmax with exact zeros.

    Args:
        values: (..., n) scores.
        axis: The axis that sums to 1.
        where: A boolean mask. Masked entries give 0.

    Examples:
        >>> print(jp.sparsemax([0.25, 0.75, 1.25]))
        [0.   0.25 0.75]
    """
    rows, axis = check_rows(values, axis, where)
    return _sparsemax(rows.values, rows.mask, axis)


@functools.partial(jax.jit, static_argnums=2)
def _sparsemax(values: Array, mask: Array | None, axis: int) -> Array:
    n = values.shape[axis]
    return project(values, Simplex(n), axis=axis, where=mask) if n else values


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _select(rows: Rows, f: Simplex, axis: int, kind: str, hard: bool) -> Array:
    select = functools.partial(_project_scores, kind=kind, hard=hard)
    return jnp.moveaxis(rows.map(select, axis, f), -1, axis)


def _project_scores(row: Rows, f: SetFunction, kind: str, hard: bool) -> Array:
    theta = row.scaled(row.values)
    soft = project(theta, f, mirror=MIRRORS[kind], dual=True, where=row.mask)
    if not hard:
        return soft
    vertex = f.marginals(argsort(~row.present, row.values)).astype(soft.dtype)
    return with_gradient_of(soft, jnp.where(row.present, vertex, 0))
