"""The paper's T1 and T2, which prove sets tight, and T6, which rounds to the answer.

A chain is given by `starts`: the positions in an order at which its blocks begin.
"""

import jax.numpy as jnp
from jax import Array

from ...._xla.control import while_loop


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
