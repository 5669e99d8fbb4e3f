"""Stable sorts, by way of the one kind of sort that XLA does fast on a CPU."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .batching import by_platform, over_rows
from .indexing import iota, take


@jax.jit
def argsort(*keys: Array) -> Array:
    """The stable order by the first key, then the second, and so on.

    Integer keys are labels, and ascend. Floating keys are scores, and descend.
    """
    keys = lax.stop_gradient(keys)
    return by_platform(*keys, serial=_argsort_by_digits, parallel=_argsort)


def _argsort(*keys: Array) -> Array:
    signed = [-key if _is_score(key) else key for key in keys]
    return lax.sort((*signed, iota(len(keys[0]))), num_keys=len(keys))[-1]


def _is_score(key: Array) -> bool:
    return jnp.issubdtype(key.dtype, jnp.floating)


def _argsort_by_digits(*keys: Array) -> Array:
    *others, last = (digit for key in keys for digit in _digits(key))
    order = _argsort_packed(last)
    for digit in reversed(others):
        order = take(order, _argsort_packed(take(digit, order)))
    return order


def _digits(key: Array) -> list[Array]:
    """int32 digits, the most significant first, that ascend in the key's order."""
    if not _is_score(key):
        return [key.astype(jnp.int32)]
    key = jnp.where(key == 0, 0, key)  # −0.0 ties with 0.0.
    wide = key.dtype.itemsize == 8
    key = key if wide else key.astype(jnp.float32)
    bits = lax.bitcast_convert_type(key, jnp.int64 if wide else jnp.int32)
    bits = jnp.where(bits < 0, bits & jnp.iinfo(bits.dtype).max, ~bits)
    if not wide:
        return [bits]
    return [(bits >> 32).astype(jnp.int32), (bits ^ 2**31).astype(jnp.int32)]


@over_rows
def _argsort_packed(digits: Array) -> Array:
    # One integer operand sorts up to ten times as fast as a key with a payload.
    with jax.enable_x64(True):
        index = lax.broadcasted_iota(jnp.int64, digits.shape, 1)
        packed = (digits.astype(jnp.int64) << 32) | index
        return lax.sort(packed, is_stable=False).astype(jnp.int32)
