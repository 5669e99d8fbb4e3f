"""The problem that each method of `minimize` is given."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.face import Face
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
        """Less any common offset, which B(f) cannot see and which would cost precision."""
        gradient = jax.grad(self.fn)(x)
        return gradient - _offset(gradient)

    def gap(self, x: Array, face: Face) -> Array:
        """The Frank-Wolfe gap and its rounding, which bound the excess of `fn` at x."""
        whole = jax.grad(self.fn)(x)
        gradient = whole - _offset(whole)
        furthest = self.f._extension(-gradient)
        terms = (
            abs(whole) * (abs(x) + abs(self.f._masses(face)).astype(x.dtype))
        ).sum()
        rounding = 4 * jnp.finfo(x.dtype).eps * (terms + abs(furthest))
        gap = jnp.maximum((gradient * x).sum() + furthest, 0) + rounding
        return jnp.where(jnp.isnan(gap), jnp.inf, gap)

    def vertex(self, gradient: Array) -> Array:
        """The vertex that lies furthest downhill. It may be infinite."""
        return self.f.greedy(-gradient).astype(gradient.dtype)


def size_of(x: Array, reach: Array) -> Array:
    """What tolerances are relative to: x, unless it has shrunk from `reach` to rounding."""
    return jnp.maximum(abs(x).max(), jnp.finfo(x.dtype).eps * reach)


def _offset(gradient: Array) -> Array:
    return jnp.clip(0, gradient.min(), gradient.max())
