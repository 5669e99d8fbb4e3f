"""What every solver takes and gives."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.face import Blocks, Face
from .._core.mirrors import Mirror
from .._core.pytree import Pytree
from .._functions.base import SetFunction


class Fault(enum.IntEnum):
    """Why a row failed. It is finer than `Status`, for the sake of error messages."""

    NONE = 0
    MAX_STEPS = 1
    NAN = 2
    OUTSIDE_DOMAIN = 3
    BAD_FUNCTION = 4
    INFEASIBLE = 5


def first_fault(*cases: tuple[Any, Any]) -> Array:
    """The fault of the first (condition, fault) whose condition holds."""
    result = jnp.int32(Fault.NONE)
    for condition, fault in reversed(cases):
        result = jnp.where(condition, jnp.asarray(fault, jnp.int32), result)
    return result


class Row(NamedTuple):
    """One projection problem."""

    theta: Array  # (n,) finite.
    f: SetFunction
    mirror: Mirror
    mask: Array | None  # (n,) the elements that take part.
    skip: Array  # The answer will be thrown away, so do not iterate.
    signs_only: bool = False  # Any feasible x with the right signs of x − θ will do.


class Outcome(NamedTuple):
    """A solver's answer. `x` is arbitrary on masked elements."""

    x: Array
    face: Face
    blocks: Blocks
    gap: Array
    steps: Array
    fault: Array
    state: Any


class Solver(Pytree):
    """A method of finding the optimal face."""

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> Any:
        """The state of a cold start. Raises if this solver cannot take `f`."""
        raise NotImplementedError

    def _solve(self, row: Row, state: Any) -> Outcome:
        raise NotImplementedError


def default_tolerance(dtype: np.dtype) -> float:
    """The distance, relative to the polytope's size, at which two points have met.

    The answer is pooled on the face, so it is exact unless y is this close to a kink.
    In float32, iterates cannot be trusted to come closer than a few dozen roundings.
    """
    return 4e-9 if dtype == np.float64 else 40 * float(jnp.finfo(dtype).eps)


def misses_domain(row: Row, x: Array, scale: Array) -> Array:
    """Whether a pooled point shows that the polytope misses the mirror's domain."""
    outside = row.mirror._outside(x, default_tolerance(x.dtype) * scale)
    return (outside if row.mask is None else outside & row.mask).any()
