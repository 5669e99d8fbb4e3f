"""The direction in which to ask greedy for a vertex.

To prove a point feasible, Wolfe's method must surround it with vertices, and it asks for
them along the residual. That crawls if the point is near the polytope's boundary, as it is
in most wide blocks. An element that is close to its least value must come last in nearly
every order, but its residual is small, and sorts it into the middle. So a bias is added
to the residual, and learns where each element belongs for the vertices to fall around the
point. Any vertex will do as an atom, so the bias changes only the number of steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .wolfe import totals_by

# How far a stalled step moves the bias against the vertex's excess, and along the
# residual, both of length 1. Halving or doubling either changes little.
_AGAINST_EXCESS, _ALONG_RESIDUAL = 0.07, 0.05
# The share of `variance` that one step hands to the next.
_DECAY = 0.98


class Steering(NamedTuple):
    """What the vertices so far have shown, by element."""

    bias: Array  # It is added to the residual.
    variance: Array  # The running mean of the squared distance from target to vertex.

    def update(
        self, head: Array, excess: Array, before: Array, residual: Array, learns: Array
    ) -> tuple["Steering", Array]:
        """Learns from a step, and also returns the residual on the scale of the bias.

        Args:
            head: (n,) the blocks.
            excess: (n,) the step's vertex, less the target.
            before: (n,) the target less the point, before the step.
            residual: (n,) the same, after it.
            learns: (n,) the blocks that were offered the vertex.
        """
        variance = _DECAY * self.variance + (1 - _DECAY) * excess**2
        excess *= _inverse_root(variance)
        terms = (excess**2, before**2, residual**2, jnp.sqrt(abs(residual)))
        excesses, was, now, roots, size = totals_by(head, *terms, jnp.ones_like(excess))
        # The bias changes only in blocks whose residual has hardly shrunk. The power makes
        # this factor near 1 there, and near 0 where the residual alone does well.
        stalled = jnp.where(now < was, now / jnp.where(now < was, was, 1), 1) ** 8
        change = _ALONG_RESIDUAL * residual * _inverse_root(now)
        change -= _AGAINST_EXCESS * excess * _inverse_root(excesses)
        bias = self.bias + jnp.where(learns, stalled * change, 0)
        # Often one element holds most of the residual's length. Scaled by that, the
        # others would be drowned by the bias, so the scale is a typical entry's.
        typical = (roots / size) ** 2
        return Steering(bias, variance), residual * _inverse_root(4 * size * typical**2)


def _inverse_root(squares: Array) -> Array:
    return lax.rsqrt(jnp.where(squares > 0, squares, 1))
