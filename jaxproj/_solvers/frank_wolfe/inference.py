"""Sets that are proved tight by a wide gap between levels: the paper's T1 and T2.

A chain is given by `starts`: the positions in an order at which its blocks begin.
"""

import jax.numpy as jnp
from jax import Array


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
