"""Modular functions, and concave functions of them."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import Values, as_floats
from .._xla.indexing import take, unsort
from .base import SetFunction, all_integers
from .structures import Additive


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Modular(Additive):
    """f(S) is the sum of the weights in S. Adding it shifts a polytope.

    Args:
        weights: (n,) any real numbers.
    """

    weights: Array
    array_domains = {"weights": "real"}

    def __init__(self, weights: Values) -> None:
        weights = as_floats("weights", weights, ("n",))
        self._set(n=len(weights), weights=weights)
        self._validate()

    def marginals(self, order: Values) -> Array:
        self._as_order(order)
        return jnp.asarray(self.weights)

    def is_integral(self) -> Array:
        return all_integers(self.weights)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class ConcaveOverModular(SetFunction):
    """f(S) = Σ over columns j of fn(Σ over S of weights[e, j]), less f(∅).

    Args:
        weights: (n, m) non-negative, or (n,) for one column.
        fn: A concave function that acts elementwise, such as `jnp.sqrt`.
    """

    weights: Array
    fn: Callable[[Array], Array]
    array_domains = {"weights": "non-negative"}

    def __init__(self, weights: Values, fn: Callable[[Array], Array]) -> None:
        weights = as_floats("weights", weights)
        if weights.ndim != 1:
            weights = as_floats("weights", weights, ("n", "m"))
        if not callable(fn):
            raise TypeError(f"`fn` must be a function, got {type(fn).__name__}.")
        self._set(n=len(weights), weights=weights, fn=fn)
        self._validate()

    def marginals(self, order: Values) -> Array:
        order = self._as_order(order)
        loads = jnp.cumsum(take(self.weights.reshape(self.n, -1), order), axis=0)
        loads = jnp.pad(loads, ((1, 0), (0, 0)))
        # A concave function may be infinitely steep at 0, as the square root is.
        empty = self.fn(jnp.zeros_like(loads[0]))[None]
        steep = ~jnp.isfinite(_slope_at_zero(self.fn, loads[0]))[None] & (loads == 0)
        values = jnp.where(steep, empty, self.fn(jnp.where(steep, 1, loads)))
        return unsort(jnp.diff(values, axis=0).sum(axis=1), order)


def _slope_at_zero(fn: Callable[[Array], Array], like: Array) -> Array:
    return jax.jvp(fn, (jnp.zeros_like(like),), (jnp.ones_like(like),))[1]
