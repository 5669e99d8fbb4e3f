"""The direction in which to ask greedy for a vertex.

To prove a point feasible, Wolfe's method must surround it with vertices, and it asks for
them along the residual. That crawls if the point is near the polytope's boundary, as it is
in most wide blocks. An element that is close to its least value must come last in nearly
every order, but its residual is small, and sorts it into the middle. So a heading is added
to the residual, and learns where each element belongs for the vertices to fall around the
point. Any vertex will do as an atom, so the heading changes only the number of steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .wolfe import totals_by

# How far a stalled step turns the heading against the vertex's excess, and along the
# residual, both of length 1. Halving or doubling either changes little.
_AGAINST_EXCESS, _ALONG_RESIDUAL = 0.07, 0.05
# The share of `spread` that one step hands to the next.
_KEPT = 0.98


class Steering(NamedTuple):
    """What the vertices so far have shown, by element."""

    heading: Array
    spread: Array  # The running mean of the squared distance from target to vertex.

    def turn(
        self, head: Array, excess: Array, before: Array, residual: Array, learns: Array
    ) -> tuple["Steering", Array]:
        """Takes in a step, and gives the residual on the scale of the heading.

        Args:
            head: (n,) the blocks.
            excess: (n,) the step's vertex, less the target.
            before: (n,) the target less the point, before the step.
            residual: (n,) the same, after it.
            learns: (n,) the blocks that were offered the vertex.
        """
        spread = _KEPT * self.spread + (1 - _KEPT) * excess**2
        excess *= _inverse_root(spread)
        terms = (excess**2, before**2, residual**2, jnp.sqrt(abs(residual)))
        excesses, was, now, roots, size = totals_by(head, *terms, jnp.ones_like(excess))
        # Where the residual alone makes headway, a heading would only blunt it.
        stalled = jnp.where(now < was, now / jnp.where(now < was, was, 1), 1) ** 8
        turn = _ALONG_RESIDUAL * residual * _inverse_root(now)
        turn -= _AGAINST_EXCESS * excess * _inverse_root(excesses)
        heading = self.heading + jnp.where(learns, stalled * turn, 0)
        # Often one element holds most of the residual's length. Scaled by that, the
        # others would be drowned by the heading, so the scale is a typical entry's.
        typical = (roots / size) ** 2
        return Steering(heading, spread), residual * _inverse_root(
            4 * size * typical**2
        )


def _inverse_root(squares: Array) -> Array:
    return lax.rsqrt(jnp.where(squares > 0, squares, 1))
