"""For integral f and y the projection is a vector of small fractions: the paper's T6."""

import jax.numpy as jnp
from jax import Array

from ..._xla.control import while_loop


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
