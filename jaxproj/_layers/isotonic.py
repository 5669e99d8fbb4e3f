"""Isotonic regression."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import Values, as_floats, broadcast, check_positive, working_dtype
from .._core.mirrors import Euclidean
from .._pooling import fit_chain, whole
from .._xla.batching import over_batch
from .._xla.indexing import iota, take, total_by
from .._xla.sorting import argsort
from .rows import check_flags, check_rows


def isotonic_regression(
    values: Values,
    *,
    weights: Values | None = None,
    increasing: bool = True,
    axis: int = -1,
    where: Values | None = None,
) -> Array:
    """The monotone sequence nearest to `values` in weighted least squares.

    It is differentiable in `values` and `weights`.

    Args:
        values: (..., n) the sequence.
        weights: Positive, of shape (n,) or one that broadcasts to `values`.
        increasing: The direction of the fit.
        axis: The axis of the sequence.
        where: A boolean mask. Masked entries are skipped, and give 0.

    Examples:
        >>> print(jp.isotonic_regression([1, 5, 3, 7]))
        [1. 4. 4. 7.]
    """
    check_flags(increasing=increasing)
    (values, _, mask), axis = check_rows(values, axis, where)
    weights = as_floats("weights", 1.0 if weights is None else weights)
    check_positive("weights", weights, " Use `where` to leave entries out.")
    if weights.ndim == 1:
        weights = weights.reshape(-1, *[1] * (values.ndim - 1 - axis))
    weights = broadcast("weights", weights, values.shape)
    return _isotonic(values, weights, mask, axis, increasing)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _isotonic(
    values: Array, weights: Array, mask: Array | None, axis: int, increasing: bool
) -> Array:
    if not values.size:
        return values
    dtype, sign = working_dtype(values.dtype), -1 if increasing else 1
    rows = (sign * values.astype(dtype), weights.astype(dtype), mask)
    rows = jax.tree.map(lambda a: jnp.moveaxis(a, axis, -1), rows)
    fit = sign * over_batch(_decreasing, values.ndim - 1)(*rows)
    return jnp.moveaxis(fit, -1, axis).astype(values.dtype)


def _decreasing(values: Array, weights: Array, mask: Array | None) -> Array:
    n = len(values)
    order, forced, present = iota(n), whole(n), jnp.ones(n, bool)
    if mask is not None:
        order, present = argsort(~mask), mask
        forced |= iota(n) >= mask.sum(dtype=jnp.int32)
    values, weights = jnp.where(present, values, 0), jnp.where(present, weights, 1)
    invalid = (jnp.isnan(values) | ~(weights > 0)).any()

    # The fit is what the projection onto the cone's polar leaves over.
    huge = jnp.finfo(values.dtype).max ** 0.75
    stand_in = jnp.nan_to_num(jnp.sign(values)) * huge
    theta = jnp.where(jnp.isfinite(values), values, stand_in)
    theta, fixed = lax.stop_gradient((theta, jnp.where(invalid, 1, weights)))
    zeros, in_order = jnp.zeros_like(theta), take(fixed, order)
    x, head, _ = fit_chain(theta, zeros, order, forced, Euclidean(), weights=in_order)

    # Averaging again, from that level, adds the derivatives and removes the rounding.
    level = take(theta - x / fixed, take(order, head))
    fit = level + total_by(weights * (values - level), head) / total_by(weights, head)
    return jnp.where(invalid, jnp.nan, jnp.where(present, fit, 0))
