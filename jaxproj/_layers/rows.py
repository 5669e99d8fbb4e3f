"""What the operators share: checks, the strength, and mapping over rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import (
    Values,
    along_axis,
    as_axis,
    as_floats,
    as_indices,
    cast_floats,
    check_choice,
    check_positive,
    one_a_row,
    renumbered,
    with_mask,
    working_dtype,
)
from .._core.mirrors import KL, Euclidean, Logistic, Mirror
from .._core.offsets import nearest_to_zero
from .._projection.point import Point
from .._xla.batching import over_batch
from .._xla.control import nan_where

MIRRORS = {"l2": Euclidean(), "kl": KL(), "logistic": Logistic()}


class Rows(NamedTuple):
    """An operator's checked array arguments."""

    values: Array
    strength: Array | None  # One, one for each row, or None for 1.
    mask: Array | None
    segments: Array | None = None
    parameter: Array | None = None  # The operator's own, one for each row.

    @property
    def present(self) -> Array:
        everywhere = jnp.ones_like(self.values, bool)  # It has the values' sharding.
        return everywhere if self.mask is None else everywhere & self.mask

    def scaled(self, values: Array) -> Array:
        """`values / strength`. A strength that is not positive gives NaN."""
        if self.strength is None:
            return values
        usable = (self.strength > 0) & (self.strength < jnp.inf)
        return nan_where(~usable, values / jnp.where(usable, self.strength, 1))

    def as_scores(self, mirror: Mirror) -> Point:
        """One row, as the dual point `values / strength`."""
        if self.strength is None:
            return Point(self.values, mirror, self.mask)
        # Dividing would round away what a common offset leaves of the digits.
        centred = self.values - nearest_to_zero(self.values, self.mask)
        fixed = lax.stop_gradient(self.strength)
        theta = self._replace(strength=fixed).scaled(centred)
        return Point(
            theta, mirror, self.mask, temperature=1 + (self.strength - fixed) / fixed
        )

    def map(self, fn: Callable[..., Array], axis: int, *shared: Any) -> Array:
        """`fn(row, *shared)` for each row, in the working dtype. Its axis comes last."""
        if not self.values.shape[axis]:
            return jnp.moveaxis(self.values, axis, -1)
        rows = cast_floats(self, working_dtype(self.values.dtype))
        # A number that all rows share stays one, so that a branch on it skips work.
        common = {
            name: value
            for name, value in rows._asdict().items()
            if value is not None and not value.ndim
        }
        rows = rows._replace(**dict.fromkeys(common))
        rows = jax.tree.map(lambda a: jnp.moveaxis(a, axis, -1), rows)
        strength, parameter = jax.tree.map(
            lambda a: a[..., 0], (rows.strength, rows.parameter)
        )
        rows = rows._replace(strength=strength, parameter=parameter)

        def of_row(row: Rows, common: dict[str, Array], *shared: Any) -> Array:
            return fn(row._replace(**common), *shared)

        mapped = over_batch(of_row, self.values.ndim - 1, common, *shared)
        return mapped(rows).astype(self.values.dtype)


def for_each_row(name: str, array: Array, shape: tuple[int, ...], axis: int) -> Array:
    """As `one_a_row`, but one number is left as it is."""
    return one_a_row(name, array, shape, axis) if array.ndim else array


def check_rows(
    values: Values,
    axis: int,
    where: Values | None,
    strength: Any = 1.0,
    name: str = "values",
    segments: Values | None = None,
) -> tuple[Rows, int]:
    """The arguments that all operators have, and the non-negative axis."""
    values = as_floats(name, values)
    axis = as_axis(axis, name, values.shape)
    if isinstance(strength, int | float) and strength == 1:
        strength = None
    else:
        option = "regularization_strength"
        why = " It divides the scores: for hard results, pass `straight_through=True`."
        check_positive(option, strength, why)
        strength = for_each_row(option, as_floats(option, strength), values.shape, axis)
    labels = None
    if segments is not None:
        labels = as_indices("segments", renumbered(segments), None)
        labels = along_axis("segments", labels, values.shape, axis)
    values, mask = with_mask(values, where)
    return Rows(values, strength, mask, labels), axis


def check_flags(**flags: Any) -> None:
    """Refuses an option that is not a boolean known at trace time."""
    for name, value in flags.items():
        check_choice(name, value, (False, True))
