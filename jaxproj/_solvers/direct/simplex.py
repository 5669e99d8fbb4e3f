"""A simplex with no cap on any element, under the two maps that need no bracket."""

import jax.numpy as jnp
from jax import Array

from ..._core.mirrors import Euclidean, Mirror
from ..._pooling.search import Level
from ..._xla.batching import any_row, by_platform, over_rows
from ..._xla.control import while_loop

# Rows this short do not fill a CPU's vectors, so a batch is reduced across them.
_SHORT_ROW = 32


def share_out(scores: Array, mass: Array, mirror: Mirror) -> tuple[Array, Level]:
    """Sparsemax or softmax, scaled to `mass`, and its level. Scores of −inf get nothing."""
    top = scores.max(initial=jnp.finfo(scores.dtype).min / 2)
    if type(mirror) is Euclidean:
        level = _level(scores - top, mass)
        return jnp.maximum((scores - top) - level, 0), Level.of(top, level)
    share = jnp.exp(scores - top)
    total = jnp.maximum(share.sum(), 1)
    level = jnp.log(total) - jnp.log(jnp.where(mass > 0, mass, 1))
    return mass * share / total, Level.of(top, level)


def _level(values: Array, mass: Array) -> Array:
    def plain(values: Array, mass: Array) -> Array:
        return threshold(values, mass, -mass)

    if len(values) > _SHORT_ROW:
        return plain(values, mass)
    in_lanes = over_rows(lambda values, mass: plain(values.T, mass))
    return by_platform(values, mass, serial=in_lanes, parallel=plain)


def threshold(
    values: Array, mass: Array, lower_bound: Array, weights: Array | float = 1.0
) -> Array:
    """The τ with Σ weights · max(values − τ, 0) = mass along the first axis.

    The sum is convex, so Newton's method from below (Michelot's) is exact after a few
    passes.
    """

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level = carry[0]
        raised = jnp.maximum(
            level, level_on(values > level[None], values, mass, weights)
        )
        return raised, any_row(raised > level)

    return while_loop(lambda c: c[1], step, (lower_bound, jnp.array(True)))[0]


def level_on(
    support: Array, values: Array, mass: Array, weights: Array | float
) -> Array:
    """The τ that would be right if `support` were. It is never too high."""
    weight = jnp.where(support, weights, jnp.zeros_like(values)).sum(axis=0)
    total = jnp.where(support, weights * values, 0).sum(axis=0)
    return jnp.where(
        weight > 0, (total - mass) / jnp.where(weight > 0, weight, 1), -jnp.inf
    )
