"""Losses built on projections."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import Values, as_floats, broadcast, working_dtype
from .._core.mirrors import Euclidean, Mirror
from .._functions.base import SetFunction
from .._projection.door import project
from .._solvers.base import Solver
from .._xla.batching import over_batch
from .ranking import soft_rank
from .rows import check_rows


def fenchel_young_loss(
    scores: Values,
    target: Values,
    f: SetFunction,
    *,
    mirror: Mirror = Euclidean(),
    solver: Solver | None = None,
    axis: int = -1,
    where: Values | None = None,
) -> Array:
    """The convex loss whose gradient in `scores` is their projection less `target`.

    On the simplex it is cross-entropy under KL, and the sparsemax loss otherwise.

    Args:
        scores: (..., n) real scores, as for `project(..., dual=True)`.
        target: (..., n) a point of B(f), often a vertex.
        f: A submodular function.
        mirror: The mirror map. It must define `potential`.
        solver: As for `project`.
        axis: The axis of the elements.
        where: A boolean mask of the elements that take part.

    Returns:
        (...) the loss of each row. It is 0 exactly where the projection is `target`.

    Examples:
        >>> print(jp.fenchel_young_loss([0.0, 0.0], [1, 0], jp.Simplex(2)))
        0.25
    """
    rows, axis = check_rows(scores, axis, where, name="scores")
    target = broadcast("target", as_floats("target", target), rows.values.shape)
    theta = rows.values.astype(working_dtype(rows.values.dtype))
    x = project(
        theta, f, mirror=mirror, dual=True, solver=solver, axis=axis, where=rows.mask
    )
    loss = _fenchel_young(theta, x, target, rows.present, mirror, axis)
    return loss.astype(rows.values.dtype)


@functools.partial(jax.jit, static_argnums=5)
def _fenchel_young(
    theta: Array, x: Array, target: Array, present: Array, mirror: Mirror, axis: int
) -> Array:
    def potential(point: Array) -> Array:
        # At the boundary the slope may be infinite, but the point cannot move.
        inside, safe = mirror._interior(point)
        edge = mirror.potential(lax.stop_gradient(jnp.where(present, point, safe)))
        return jnp.where(inside, mirror.potential(safe), edge)

    target = jnp.where(present, target.astype(x.dtype), 0)
    theta = jnp.where(present & ~(jnp.isinf(theta) & (x == target)), theta, 0)
    terms = theta * (x - target) + potential(target) - potential(x)
    return jnp.where(present, terms, 0).sum(axis)


def spearman_loss(
    scores: Values,
    target: Values,
    *,
    regularization: str = "l2",
    regularization_strength: Values = 1.0,
    axis: int = -1,
    where: Values | None = None,
) -> Array:
    """One less the correlation of the soft ranks of `scores` with the ranks of `target`.

    As the strength falls this tends to 1 − Spearman's ρ. Tied targets share their mean
    rank. A constant row has correlation 0.

    Args:
        scores: (..., n) predictions.
        target: (..., n) values whose order is the right one.
        regularization: "l2" or "kl".
        regularization_strength: As for `soft_rank`.
        axis: The axis to rank along.
        where: A boolean mask of the elements that take part.

    Returns:
        (...) the loss of each row, in [0, 2].

    Examples:
        >>> print(jp.spearman_loss([0.0, 10.0, 20.0], [3, 2, 1]).round(3))
        2.0
    """
    rows, axis = check_rows(scores, axis, where, name="scores")
    target = broadcast("target", as_floats("target", target), rows.values.shape)
    ranks = soft_rank(
        rows.values.astype(working_dtype(rows.values.dtype)),
        regularization=regularization,
        regularization_strength=regularization_strength,
        axis=axis,
        where=rows.mask,
    )
    arrays = (jnp.moveaxis(a, axis, -1) for a in (ranks, target, rows.present))
    correlation = over_batch(_correlation, ranks.ndim - 1)(*arrays)
    return (1 - correlation).astype(rows.values.dtype)


@jax.jit
def _correlation(ranks: Array, target: Array, present: Array) -> Array:
    target = lax.stop_gradient(target)
    ordered = jnp.sort(jnp.where(present, target, jnp.nan))
    below = jnp.searchsorted(ordered, target, "left")
    up_to = jnp.searchsorted(ordered, target, "right")
    mean_rank = (below + up_to + 1).astype(ranks.dtype) / 2
    truth = jnp.where(jnp.isnan(target), jnp.nan, mean_rank)
    middle = (present.sum().astype(ranks.dtype) + 1) / 2
    a, b = (jnp.where(present, r - middle, 0) for r in (ranks, truth))
    # For constant scores, the stand-in length keeps a gradient that points to the truth.
    lengths = [jnp.sqrt(jnp.where((r == 0).all(), 1, (r * r).sum())) for r in (a, b)]
    return (a * b).sum() / lengths[0] / lengths[1]
