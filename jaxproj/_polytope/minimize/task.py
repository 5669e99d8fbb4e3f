"""The problem that each method of `minimize` is given."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ..._core.mirrors import Mirror
from ..._core.pytree import Pytree
from ..._functions.base import SetFunction


@dataclasses.dataclass(frozen=True, eq=False)
class Task(Pytree):
    """The checked arguments of `minimize`."""

    fn: Callable[[Array], Any]
    f: SetFunction
    method: str
    mirror: Mirror
    solver: Any
    tol: float
    max_steps: int
    smoothness: Any
    strong_convexity: Any

    def gradient(self, x: Array) -> Array:
        """Less its mean, which B(f) cannot see and which would cost precision."""
        gradient = jax.grad(self.fn)(x)
        return gradient - gradient.mean()

    def gap(self, x: Array, gradient: Array) -> Array:
        """The Frank-Wolfe gap, which bounds the excess of `fn` at x."""
        return (gradient * (x - self.vertex(gradient))).sum()

    def vertex(self, gradient: Array) -> Array:
        """The vertex that lies furthest downhill."""
        return self.f.greedy(-gradient).astype(gradient.dtype)
