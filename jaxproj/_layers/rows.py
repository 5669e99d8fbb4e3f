"""What the operators share: checks, the strength, and mapping over rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import (
    Values,
    as_axis,
    as_floats,
    as_mask,
    broadcast,
    check_choice,
    check_positive,
    working_dtype,
)
from .._core.mirrors import KL, Euclidean, Logistic
from .._xla.batching import over_batch

MIRRORS = {"l2": Euclidean(), "kl": KL(), "logistic": Logistic()}


class Rows(NamedTuple):
    """An operator's checked array arguments."""

    values: Array
    strength: Array
    mask: Array | None

    @property
    def present(self) -> Array:
        everywhere = jnp.ones_like(self.values, bool)  # It has the values' sharding.
        return everywhere if self.mask is None else everywhere & self.mask

    def scaled(self, values: Array) -> Array:
        """`values / strength`. A strength that is not positive gives NaN."""
        # Dividing the others would put NaN in the strength's gradient.
        finite = jnp.isfinite(values)
        scaled = jnp.where(finite, jnp.where(finite, values, 0) / self.strength, values)
        return jnp.where(self.strength > 0, scaled, jnp.nan)

    def map(self, fn: Callable[..., Array], axis: int, *shared: Any) -> Array:
        """`fn(row, *shared)` for each row, in the working dtype. Its axis comes last."""
        dtype, shape = working_dtype(self.values.dtype), self.values.shape
        values = self.values.astype(dtype)
        if not shape[axis]:
            return jnp.moveaxis(self.values, axis, -1)
        column = jnp.zeros_like(lax.slice_in_dim(values, 0, 1, axis=axis))
        rows = Rows(values, self.strength.astype(dtype) + column, self.mask)
        rows = jax.tree.map(lambda a: jnp.moveaxis(a, axis, -1), rows)
        return over_batch(fn, len(shape) - 1, *shared)(rows).astype(self.values.dtype)


def check_rows(
    values: Values,
    axis: int,
    where: Values | None,
    strength: Any = 1.0,
    name: str = "values",
) -> tuple[Rows, int]:
    """The arguments that all operators have, and the non-negative axis."""
    values = as_floats(name, values)
    axis = as_axis(axis, name, values.shape)
    why = " It divides the scores: for hard results, pass `straight_through=True`."
    check_positive("regularization_strength", strength, why)
    strength = as_floats("regularization_strength", strength)
    if strength.ndim:
        shape = (*values.shape[:axis], 1, *values.shape[axis + 1 :])
        strength = broadcast("regularization_strength", strength, shape)
    mask = None if where is None else as_mask(where, values.shape)
    return Rows(values, strength, mask), axis


def check_flags(**flags: Any) -> None:
    """Refuses an option that is not a boolean known at trace time."""
    for name, value in flags.items():
        check_choice(name, value, (False, True))


def with_gradient_of(soft: Array, hard: Array) -> Array:
    """The value of `hard` with the derivatives of `soft`. NaN in `soft` shows."""
    soft = jnp.where(jnp.isinf(soft), 0, soft)
    return lax.stop_gradient(hard) + (soft - lax.stop_gradient(soft))
