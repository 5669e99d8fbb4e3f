"""The Euclidean projection onto a face, as the iterative solvers take and answer it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.face import Face
from ..._functions.base import SetFunction
from ..._xla.control import when
from ..._xla.indexing import greatest_by, least_by, take, unsort
from ..._xla.runs import changes, first_positions
from ..._xla.sorting import argsort


class Problem(NamedTuple):
    """The Euclidean projection of `theta` onto the face given by `tier`."""

    theta: Array
    f: SetFunction
    tier: Array  # (n,) a chain known in advance, labelled like `Face.head`.
    scale: Array  # The polytope's size.
    tolerance: Array  # Absolute.
    budget: Array  # The steps allowed.
    pivot: Array | None = None  # If given, only the signs of x − pivot matter.

    def vertex(self, order: Array) -> Array:
        # f may close over arrays that are being differentiated.
        return lax.stop_gradient(self.f.marginals(order)).astype(self.theta.dtype)

    def unsettled(self, feasible: Array, relaxed: Array, slack: Any = 0) -> Array:
        """Where a feasible point is still too far from the relaxed one to prove it."""
        difference, tolerance = feasible - relaxed, self.tolerance + slack
        far = abs(difference) > tolerance
        if self.pivot is None:
            return far
        # The signs are proved once they agree and the negative set is tight.
        level = relaxed - self.pivot
        side = jnp.where(abs(level) > tolerance, jnp.sign(level), 0)
        leak = jnp.where(side < 0, difference, 0).sum()
        rounding = jnp.finfo(leak.dtype).eps * abs(feasible).sum()
        agree = (feasible - self.pivot) * side > tolerance
        return far & ~(agree & (abs(leak) <= self.tolerance + rounding))

    def answer(self, feasible: Array, pooled: Array, proved: Array) -> Array:
        """The point to return: the exact one if it is proved, else a feasible one."""
        if self.pivot is not None:
            level = abs(pooled - self.pivot) <= self.tolerance
            pooled = jnp.where(level, self.pivot, feasible)
        return jnp.where(proved, pooled, feasible)


class Found(NamedTuple):
    """A Euclidean solver's answer. The face's blocks need not be connected."""

    x: Array
    face: Face
    gap: Array
    steps: Array
    converged: Array
    state: Any


def opens(head: Array) -> Array:
    """The positions at which the blocks labelled by `head` begin."""
    return jnp.zeros(len(head), bool).at[head].set(True)


def centred(problem: Problem, reach: Array) -> Problem:
    """Cuts θ at gaps that no block can span, and moves each tier to 0.

    Otherwise x would be lost in the rounding of θ − x when θ is large.
    """
    theta, tier = problem.theta, problem.tier

    def cut(tier: Array, theta: Array) -> Array:
        order = argsort(tier, theta)
        ordered = take(theta, order)
        starts = changes(take(tier, order)) | (jnp.roll(ordered, 1) - ordered > reach)
        return unsort(first_positions(starts), order)

    tier = when(theta.max() - theta.min() > 4 * reach, cut, tier, theta)
    # Taking off the element nearest to 0 is exact where it matters: far from 0.
    low, high = least_by(theta, tier), greatest_by(theta, tier)
    return problem._replace(theta=theta - jnp.clip(0, low, high), tier=tier)
