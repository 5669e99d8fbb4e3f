"""The simplex needs no sort: one threshold decides it."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ..._core.face import Blocks, Face
from ..._core.mirrors import Euclidean
from ..._functions.cardinality import Simplex
from ..._xla.batching import by_platform, over_rows
from ..._xla.control import while_loop
from ..._xla.indexing import iota, unsort
from ..._xla.sorting import argsort
from ..base import Row

# Rows this short do not fill a CPU's vectors, so a batch is reduced across them.
_SHORT_ROW = 32


def project_on_simplex(row: Row) -> tuple[Array, Face, Blocks]:
    """Sparsemax or softmax, scaled to k, with the face and labels for its blocks."""
    theta, n, mass = row.theta, len(row.theta), cast(Simplex, row.f).k
    present = jnp.ones(n, bool) if row.mask is None else row.mask
    scores = jnp.where(present, theta, -jnp.inf)
    below_top = jnp.where(present, theta - scores.max(), -jnp.inf)
    if type(row.mirror) is Euclidean:
        level = _level(below_top, mass)
        x = jnp.maximum(below_top - level, 0)
        support = x > 0
    else:
        share = jnp.exp(below_top)
        x, support = mass * share / jnp.maximum(share.sum(), 1), present
    # The sort is compiled away unless the face is used.
    order = argsort(scores)
    face = Face(order, jnp.where(support, 0, unsort(iota(n), order)))
    leader = jnp.where(support, iota(n), 0).max()
    size = jnp.where(support, support.sum(dtype=jnp.int32), 1)
    return x, face, Blocks(jnp.where(support, leader, iota(n)), size)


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

    Newton's method from below (Michelot's) is exact after a few passes.
    """

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level = carry[0]
        raised = jnp.maximum(
            level, level_on(values > level[None], values, mass, weights)
        )
        return raised, (raised > level).any()

    return while_loop(lambda c: c[1], step, (lower_bound, jnp.array(True)))[0]


def level_on(
    support: Array, values: Array, mass: Array, weights: Array | float
) -> Array:
    """The τ that would be right if `support` were. It is never too high."""
    weight = jnp.where(support, weights, jnp.zeros_like(values)).sum(axis=0)
    total = jnp.where(support, weights * values, 0).sum(axis=0)
    return jnp.where(weight > 0, (total - mass) / weight, -jnp.inf)
