"""Numbers held to twice the precision, as the sum of two floats."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


class Wide(NamedTuple):
    """A rounded value, and what the rounding left out."""

    coarse: Array
    fine: Array

    @staticmethod
    def of(a: Array, b: Array | None = None) -> "Wide":
        """a, or a + b without rounding (Knuth's two-sum)."""
        if b is None:
            return Wide(a, jnp.zeros_like(a))
        total = a + b
        from_b = total - a
        return Wide(total, (a - (total - from_b)) + (b - from_b))

    def plus(self, other: "Wide") -> "Wide":
        """The sum. A plain float32 one loses the end of a long run."""
        total, error = Wide.of(self.coarse, other.coarse)
        error += self.fine + other.fine
        coarse = total + error
        return Wide(coarse, error - (coarse - total))

    def raised(self, move: Array) -> "Wide":
        """The sum with a float, which keeps that float's own digits."""
        return Wide.of(self.coarse, self.fine + move)

    def above(self, other: "Wide") -> Array:
        """self − other, as one float."""
        return (self.coarse - other.coarse) + (self.fine - other.fine)

    def below(self, value: Array) -> Array:
        """value − self, as one float."""
        return (value - self.coarse) - self.fine


def add_each(a: T, b: T) -> T:
    """The sums of two pytrees of floats and `Wide` numbers."""

    def add(a: Any, b: Any) -> Any:
        return a.plus(b) if isinstance(a, Wide) else a + b

    return jax.tree.map(add, a, b, is_leaf=lambda node: isinstance(node, Wide))
