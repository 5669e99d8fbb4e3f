"""Common offsets, which many operators cannot see and which would cost them digits."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .checks import on_host


def nearest_to_zero(values: Array, mask: Array | None = None) -> Array:
    """The finite entry of a row that is nearest to 0, as a constant, or else 0.

    Taking it off at most doubles any other entry, and is exact for those near it.
    """
    values = lax.stop_gradient(
        values if mask is None else jnp.where(mask, values, jnp.inf)
    )
    above = jnp.where(values >= 0, values, jnp.inf).min(initial=jnp.inf)
    below = jnp.where(values < 0, -values, jnp.inf).min(initial=jnp.inf)
    nearest = jnp.where(above <= below, above, -below)
    # Among entries this large, a difference could overflow.
    return jnp.where(abs(nearest) < jnp.finfo(values.dtype).max / 4, nearest, 0)


def without_offset(values: Any, axis: Any) -> Any:
    """Moves each row of integers towards 0, before a float's rounding can tie them.

    Anything else, and anything that a later check will refuse, is left as it is.
    """
    array = values if isinstance(values, Array) else on_host(values)
    if array is None or not array.size or array.dtype.kind not in "iu":
        return values
    if not isinstance(axis, int | np.integer) or not -array.ndim <= axis < array.ndim:
        return values
    low, high = (end(int(axis), keepdims=True) for end in (array.min, array.max))
    return array - low.clip(0) - high.clip(None, 0)
