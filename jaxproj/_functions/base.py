"""The set function interface, with sums and multiples."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import (
    Values,
    as_array,
    as_floats,
    as_indices,
    is_concrete,
    working_dtype,
)
from .._core.pytree import Pytree
from .._xla.indexing import iota, take, unsort
from .._xla.sorting import argsort

# Each condition on a function's arrays, with the message for when it fails.
Requirements = Iterator[tuple[Any, str]]

# Sets evaluated at once when marginals come from n calls. It bounds the memory.
_SETS_AT_ONCE = 32


class SetFunction(Pytree):
    """A submodular function f on the subsets of {0, ..., n − 1}, with f(∅) = 0.

    A subclass sets `n` and defines `marginals`, `__call__` or both. Prefer
    `marginals`: solvers call only that, and its default makes n calls of f.
    Subclasses are pytrees: attributes that hold arrays are leaves, and all others
    are static.

    Attributes:
        n: The size of the ground set.
    """

    n: int

    # Makes `array * f` call `__rmul__`.
    __array_ufunc__ = None

    def __call__(self, mask: Values) -> Array:
        """f(S), for the set S given by a boolean mask of shape (n,)."""
        if type(self).marginals is SetFunction.marginals:
            raise NotImplementedError(
                f"{type(self).__name__} must define `marginals` or `__call__`."
            )
        inside = self._as_mask(mask)
        return jnp.where(inside, self.marginals(argsort(~inside)), 0).sum()

    def marginals(self, order: Values) -> Array:
        """The vertex of B(f) for an order, indexed by element.

        Args:
            order: (n,) a permutation; `order[0]` is added first.

        Returns:
            (n,) what each element adds to f when its turn comes.
        """
        position = self._positions(order)
        prefix_value = jax.checkpoint(lambda size: self(position < size))  # pyright: ignore[reportPrivateImportUsage]
        values = lax.map(prefix_value, iota(self.n + 1), batch_size=_SETS_AT_ONCE)
        return take(jnp.diff(as_floats("f(mask)", values, (self.n + 1,))), position)

    def greedy(self, c: Values) -> Array:
        """The vertex x of B(f) that maximises ⟨c, x⟩, for `c` of shape (n,)."""
        return self.marginals(argsort(as_floats("c", c, (self.n,))))

    def is_integral(self) -> Array | bool:
        """True only if every value of f is an integer, which permits exact rounding."""
        return False

    def __add__(self, other: "SetFunction") -> "SetFunction":
        return Sum(self, other) if isinstance(other, SetFunction) else NotImplemented

    def __radd__(self, other: Any) -> "SetFunction":
        # `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, factor: Values) -> "SetFunction":
        if not isinstance(factor, numbers.Real | Array | np.ndarray):
            return NotImplemented
        return Multiple(self, factor)

    __rmul__ = __mul__

    def _requirements(self) -> Requirements:
        """Checked by the constructor if concrete, and by every solve."""
        return iter(())

    def _dtype(self) -> np.dtype:
        """The dtype to compute in when no point is given."""
        vertex = jax.eval_shape(lambda: self.marginals(iota(self.n)) * 1.0)
        return working_dtype(vertex.dtype)

    def _is_valid(self) -> Array:
        """Whether the requirements hold, as a traced boolean."""
        requirements = lax.stop_gradient(self)._requirements()
        return jnp.array([True, *(jnp.all(holds) for holds, _ in requirements)]).all()

    def _validate(self) -> None:
        """Raises if the arrays are concrete and break a requirement."""
        if is_concrete(self):
            # On NumPy arrays the checks run at once, even inside a trace.
            for holds, message in jax.tree.map(np.asarray, self)._requirements():
                if not np.all(holds):
                    raise ValueError(f"{type(self).__name__}: {message}.")

    def _as_mask(self, mask: Values) -> Array:
        if as_array("mask", mask).ndim == 0:
            raise ValueError(
                f"`mask` must have shape ({self.n},), got a scalar. If optax took f for "
                'a schedule, give `inject_hyperparams` `static_args=("f",)`.'
            )
        return as_array("mask", mask, (self.n,)).astype(bool)

    def _as_order(self, order: Values) -> Array:
        indices = as_indices("order", order, (self.n,))
        if is_concrete(indices) and (np.sort(indices) != np.arange(self.n)).any():
            raise ValueError(
                f"`order` must be a permutation of range({self.n}), got {indices}."
            )
        return indices

    def _positions(self, order: Values) -> Array:
        """Each element's position in `order`."""
        return unsort(iota(self.n), self._as_order(order))


def finite(name: str, values: Array) -> tuple[Array, str]:
    return abs(values) < jnp.inf, f"`{name}` must be finite"


def non_negative(name: str, values: Array) -> tuple[Array, str]:
    holds = (values >= 0) & (values < jnp.inf)
    return holds, f"`{name}` must be finite and at least 0, or f is not submodular"


def at_most_n(k: Array, n: int) -> tuple[Array, str]:
    return (k >= 0) & (k <= n), f"`k` must be in [0, n = {n}]"


def all_integers(values: Array) -> Array:
    return (values == jnp.round(values)).all()


@dataclasses.dataclass(frozen=True, eq=False)
class Sum(SetFunction):
    """`left + right`."""

    left: SetFunction
    right: SetFunction

    def __post_init__(self) -> None:
        if self.left.n != self.right.n:
            raise ValueError(
                "`f + g` needs ground sets of one size, "
                f"got n = {self.left.n} and n = {self.right.n}."
            )
        self._set(n=self.left.n)

    def marginals(self, order: Values) -> Array:
        order = self._as_order(order)
        with jax.numpy_dtype_promotion("standard"):
            return self.left.marginals(order) + self.right.marginals(order)

    def is_integral(self) -> Array | bool:
        return self.left.is_integral() & self.right.is_integral()

    def _requirements(self) -> Requirements:
        yield from self.left._requirements()
        yield from self.right._requirements()


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Multiple(SetFunction):
    """`factor * function`."""

    function: SetFunction
    factor: Array

    def __init__(self, function: SetFunction, factor: Values) -> None:
        self._set(n=function.n, function=function, factor=as_floats("c", factor, ()))
        self._validate()

    def marginals(self, order: Values) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return self.factor * self.function.marginals(order)

    def is_integral(self) -> Array | bool:
        return all_integers(self.factor) & self.function.is_integral()

    def _requirements(self) -> Requirements:
        yield non_negative("c", self.factor)
        yield from self.function._requirements()


def summands(f: SetFunction) -> list[tuple[Array | float, SetFunction]]:
    """f as a list of (factor, function) in which no function is a sum or multiple."""
    if isinstance(f, Sum):
        return summands(f.left) + summands(f.right)
    if isinstance(f, Multiple):
        return [(f.factor * factor, g) for factor, g in summands(f.function)]
    return [(1.0, f)]
