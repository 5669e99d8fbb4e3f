"""The simplex needs no sort: one threshold decides it."""

import jax.numpy as jnp
from jax import Array

from .._face import Face
from .._mirrors import Euclidean
from .._xla.control import while_loop
from .._xla.indexing import iota, unsort
from .._xla.sorting import argsort
from .base import Row


def project_on_simplex(row: Row, mass: Array) -> tuple[Array, Face, Array]:
    """Sparsemax or softmax, scaled to `mass`, with the face and labels for its blocks."""
    theta, n = row.theta, len(row.theta)
    present = jnp.ones(n, bool) if row.mask is None else row.mask
    scores = jnp.where(present, theta, -jnp.inf)
    below_top = jnp.where(present, theta - scores.max(), -jnp.inf)
    if type(row.mirror) is Euclidean:
        level = threshold(below_top, mass, -mass)
        x = jnp.maximum(below_top - level, 0)
        support = x > 0
    else:
        share = jnp.exp(below_top)
        x, support = mass * share / jnp.maximum(share.sum(), 1), present
    # The sort is compiled away unless the face is used.
    order = argsort(scores)
    face = Face(order, jnp.where(support, 0, unsort(iota(n), order)))
    leader = jnp.where(support, iota(n), 0).max()
    return x, face, jnp.where(support, leader, iota(n))


def threshold(values: Array, mass: Array, lower_bound: Array) -> Array:
    """The τ with Σ max(values − τ, 0) = mass along the first axis.

    Newton's method from below (Michelot's) is exact after a few passes.
    """

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level = carry[0]
        raised = jnp.maximum(level, level_on(values > level[None], values, mass))
        return raised, (raised > level).any()

    return while_loop(lambda c: c[1], step, (lower_bound, jnp.array(True)))[0]


def level_on(support: Array, values: Array, mass: Array) -> Array:
    """The τ that would be right if `support` were. It is never too high."""
    count = jnp.where(support, jnp.ones_like(values), 0).sum(axis=0)
    total = jnp.where(support, values, 0).sum(axis=0)
    return jnp.where(count > 0, (total - mass) / count, -jnp.inf)
