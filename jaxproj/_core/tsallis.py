"""The Tsallis mirror maps, which lead from KL to the Euclidean map."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import Values, as_floats, is_concrete
from .mirrors import KL, Mirror

# From this α − 1, x^(α − 1) is held as it is. Below, it is held as its distance from 1.
_FAR = 0.25


@dataclasses.dataclass(frozen=True, init=False)
class Tsallis(Mirror):
    """φ'(x) = (x^(α − 1) − 1) / (α − 1) on x ≥ 0. On the simplex it gives α-entmax.

    α = 1 is `KL`, and α = 2 is the Euclidean map on x ≥ 0. Above 1, results have exact
    zeros, and more of them as α grows.

    Args:
        alpha: At least 1. An array broadcasts to `y`, may be traced, and gets gradients.

    Examples:
        >>> x = jp.project([1, 1, -5], jp.Simplex(3), mirror=jp.Tsallis(1.5), dual=True)
        >>> print(x.round(2))
        [0.5 0.5 0. ]
    """

    alpha: Any
    domain = (0.0, math.inf)

    def __init__(self, alpha: Values) -> None:
        array = as_floats("alpha", alpha)
        if is_concrete(array):
            host = np.asarray(array, np.float64)
            if not np.all((host >= 1) & np.isfinite(host)):
                raise ValueError(f"`alpha` must be finite and at least 1, got {alpha}.")
        self._set(alpha=float(alpha) if isinstance(alpha, numbers.Real) else array)

    def to_dual(self, x: Array) -> Array:
        return _deformed_log(x, self.alpha - 1)

    def to_primal(self, theta: Array) -> Array:
        return _deformed_exp(theta, self.alpha - 1)

    def potential(self, x: Array) -> Array:
        return x * (self._slope(x) - 1) / self.alpha

    def sensitivity(self, x: Array) -> Array:
        return _Centred(self.alpha - 1).sensitivity(x)

    def _is_valid(self) -> Array:
        return jnp.all((self.alpha >= 1) & (self.alpha < math.inf))

    def _prepared(self) -> tuple[Mirror, Array | float]:
        order = self.alpha - 1
        if isinstance(order, float):
            if order == 0:
                return KL(), 0.0
            return _Centred(order), -1 / order if order >= _FAR else 0.0
        order = jnp.where((order >= 0) & (order < math.inf), order, 1)
        return _Centred(order), jnp.where(order >= _FAR, -1 / _if_far(order), 0)


@dataclasses.dataclass(frozen=True)
class _Centred(Mirror):
    """`Tsallis`, with the origin of the dual where small x keeps its digits."""

    order: Any  # α − 1
    domain = (0.0, math.inf)

    def to_dual(self, x: Array) -> Array:
        return self._either(_deformed_log, lambda x, q: _power(x, q) / q, x)

    def to_primal(self, theta: Array) -> Array:
        return self._either(_deformed_exp, lambda t, q: _power(q * t, 1 / q), theta)

    def sensitivity(self, x: Array) -> Array:
        if self._is_steep():  # A negative power of a small x must not overflow.
            steepness = jnp.maximum(jax.lax.stop_gradient(self.order) - 1, 1e-3)
            least = jnp.finfo(x.dtype).tiny ** jnp.asarray(0.45 / steepness, x.dtype)
            x = jnp.where((x > 0) & (x < least), least, x)
        return _power(x, 1 - self.order)

    def _is_steep(self) -> bool:
        return not isinstance(self.order, float) or self.order > 1

    def _leaps(self) -> Array:
        return jnp.any(self.order > 1)

    def _lower(self, theta: Array) -> Array:
        return self.to_primal(theta)

    def _either(
        self, near: Callable[..., Array], far: Callable[..., Array], values: Array
    ) -> Array:
        order = self.order
        if isinstance(order, float):
            return (far if order >= _FAR else near)(values, order)
        is_far, values = jnp.broadcast_arrays(order >= _FAR, values)
        from_near = near(jnp.where(is_far, 1, values), order)
        return jnp.where(is_far, far(values, _if_far(order)), from_near)


def _if_far(order: Array) -> Array:
    return jnp.where(order >= _FAR, order, 1)


def _power(base: Array, exponent: Any) -> Array:
    """`base ** exponent` where `base` is positive, and else 0."""
    if isinstance(exponent, float) and exponent in (1, 2):
        return jnp.maximum(base, 0) ** int(exponent)
    safe = jnp.where(base > 0, base, 1)
    if isinstance(exponent, float) and exponent in (0, 0.5):
        return jnp.where(base > 0, jnp.sqrt(safe) if exponent else 1, 0 * safe)
    # XLA vectorises these two on a CPU, and not `pow`.
    return jnp.where(base > 0, jnp.exp(_like(exponent, safe) * jnp.log(safe)), 0)


def _like(order: Any, values: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(order, values.dtype), values.shape)


def _deformed_log(x: Array, order: Any) -> Array:
    """(x^order − 1) / order, with an accurate slope in `order` down to 0."""
    x = as_floats("x", x)
    order, inside = _like(order, x), (x > 0) & (x < math.inf)
    log = jnp.log(jnp.where(inside, x, 1))
    series = [1 / math.factorial(k + 1) for k in range(_terms(x))]
    value = log * _over_argument(jnp.expm1, series, order * log)
    least = jnp.where(order > 0, -1 / jnp.where(order > 0, order, 1), -jnp.inf)
    return jnp.where(inside, value, jnp.where(x == 0, least, x))


def _deformed_exp(theta: Array, order: Any) -> Array:
    """The inverse of `_deformed_log`, and 0 below its range."""
    theta = as_floats("theta", theta)
    order, finite = _like(order, theta), jnp.isfinite(theta)
    scaled = order * jnp.where(finite, theta, 0)
    inside = finite & (scaled > -1)
    series = [(-1) ** k / (k + 1) for k in range(_terms(theta))]
    ratio = _over_argument(jnp.log1p, series, jnp.where(inside, scaled, 0))
    value = jnp.exp(jnp.where(inside, theta, 0) * ratio)
    return jnp.where(inside, value, jnp.maximum(theta, 0))


def _terms(values: Array) -> int:
    return 14 if values.dtype == np.float64 else 7


def _over_argument(
    fn: Callable[[Array], Array], series: list[float], z: Array
) -> Array:
    """fn(z) / z. Near 0 the quotient's derivative cancels, and its series' does not."""
    small = abs(z) < 1 / 16
    near, far, value = jnp.where(small, z, 0), jnp.where(small, 1, z), series[-1]
    for coefficient in series[-2::-1]:
        value = coefficient + near * value
    return jnp.where(small, value, fn(far) / far)
