"""Greedy on a face, and the best point for an order: the paper's T4 and T5.

A chain is given by `starts`: the positions in an order at which its blocks begin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.mirrors import Euclidean
from ..._pooling import fit_chain
from ..._xla.indexing import mean_by, size_by, take
from ..._xla.sorting import argsort


def restricted_order(head: Array, c: Array) -> Array:
    """T4: the order whose vertex maximises ⟨c, x⟩ on the face labelled by `head`."""
    return argsort(head, c)


class Relaxed(NamedTuple):
    """A point that obeys the constraints of one order, and perhaps no others."""

    x: Array
    head: Array


def relax(
    theta: Array, vertex: Array, order: Array, forced: Array, slack: Array | float = 0.0
) -> Relaxed:
    """T5: the nearest point to θ for the best chain that follows `order`.

    It is the projection as soon as it is feasible, which a nearby iterate proves.

    Args:
        theta: (n,) the point to project.
        vertex: (n,) the vertex of `order`, by element.
        order: (n,) the order.
        forced: (n,) a chain that is known to be tight.
        slack: By how much the set before each position may be violated and still not
            join the chain. It stops rounding from opening and closing blocks.
    """
    before = jnp.where(forced, jnp.zeros_like(theta), slack)
    loosened = take(vertex, order) + (jnp.roll(before, -1) - before)
    return Relaxed(*fit_chain(theta, loosened, order, forced, Euclidean())[:2])


def tighten(relaxed: Relaxed, vertex: Array) -> Array:
    """The relaxed point without its slack: each block gets its exact mass."""
    lack = mean_by(vertex - relaxed.x, relaxed.head)
    return jnp.where(size_by(relaxed.head, jnp.int32) == 1, vertex, relaxed.x + lack)


def relax_on_chain(
    theta: Array, vertex: Array, order: Array, head: Array, forced: Array
) -> tuple[Relaxed, Array]:
    """T5 for a given chain: the nearest point to θ on the face that `vertex` is on.

    Returns:
        The point, and whether its levels θ − x descend, except at `forced` positions.
        If so it is the projection as soon as it is feasible.
    """
    # Measured from an element of its block, θ keeps the digits that x needs.
    anchor = take(theta, take(order, head))
    level = mean_by(theta - anchor - vertex, head)
    relaxed = Relaxed(theta - anchor - level, head)
    anchor, level = take(anchor, order), take(level, order)
    fall = (jnp.roll(anchor, 1) - anchor) + (jnp.roll(level, 1) - level)
    return relaxed, (forced | (fall >= 0)).all()
