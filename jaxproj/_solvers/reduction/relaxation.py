"""The paper's tools. T3, the reuse of an active set, is the solver's state itself.

A chain is given by `starts`: the positions in an order at which its blocks begin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.mirrors import Euclidean
from ..._pooling import fit_chain
from ..._xla.control import while_loop
from ..._xla.indexing import mean_by, size_by, take
from ..._xla.sorting import argsort


def infer_from_previous(levels: Array, change: Array, error: Array) -> Array:
    """T1: the chain sets of the last projection that must still be tight.

    Moving θ by `change` moves each level by between its minimum and its maximum.

    Args:
        levels: (n,) θ − x of the last projection, in descending order.
        change: (n,) the new θ less the old.
        error: A bound on the error of each of `levels`.
    """
    return _gaps(levels) > change.max() - change.min() + 2 * error


def infer_from_iterate(descent: Array, gap: Array, ratio: Array | float = 1.0) -> Array:
    """T2: the chain sets that an inexact iterate proves tight at the optimum.

    Args:
        descent: (n,) minus the gradient at the iterate, in descending order.
        gap: A bound on the iterate's excess in the objective.
        ratio: L² / μ for an L-smooth, μ-strongly convex objective.
    """
    return _gaps(descent) > 2 * jnp.sqrt(2 * ratio * gap)


def _gaps(levels: Array) -> Array:
    return (jnp.roll(levels, 1) - levels).at[0].set(jnp.inf)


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


def can_round(gap: Array, n: int) -> Array:
    """Whether an iterate with this gap is within 1 / (2n²) of the projection."""
    return jnp.sqrt(2 * gap) < 1 / (2 * n**2)


def round_to_fractions(x: Array, largest_denominator: Array | int) -> Array:
    """T6: the nearest fractions. For integral f and y, denominators are at most n."""

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, best = carry
        denominator = count.astype(x.dtype)
        candidate = jnp.round(x * denominator) / denominator
        return count + 1, jnp.where(abs(candidate - x) < abs(best - x), candidate, best)

    start = (jnp.int32(2), jnp.round(x))
    return while_loop(lambda carry: carry[0] <= largest_denominator, step, start)[1]
