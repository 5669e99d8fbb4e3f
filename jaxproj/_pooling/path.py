"""Flows along a path, by dynamic programming, as a scalar loop for CPUs.

Node i has a level v and sends out x = compliance · (θ − v). The flow to the next node is
the sum of x so far, and is at its bound wherever the level steps. As a function of the
last node's level, that flow is piecewise linear. Its knots are kept in a deque, and each
bound clips some off one end. This is Johnson's method for the fused lasso.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._xla.batching import over_rows
from .._xla.control import while_loop
from .._xla.indexing import iota, peek, poke


class _End(NamedTuple):
    """One end of the deque. Next to its knot, the flow is `height` − `slope` · v."""

    index: Array
    height: Array
    slope: Array


class _Pass(NamedTuple):
    node: Array
    left: _End
    right: _End
    places: Array  # Of the knots.
    bends: Array  # By how much the slope grows at each.
    floors: Array  # For each node, the levels between which it follows the next.
    ceilings: Array


@over_rows
def fit_path(
    theta: Array, low: Array, high: Array, compliance: Array | None
) -> tuple[Array, Array]:
    """x, and for each node the last of its plateau.

    Args:
        theta: (n,) the levels at which nothing flows.
        low: (n,) the least flow from each node to the next: finite, and at most 0.
        high: (n,) the greatest. Both are 0 for the last node.
        compliance: (n,) or None for ones.
    """
    arrays = jax.tree.map(jnp.ravel, (theta, low, high, compliance))
    with jax.enable_x64(True):
        forward = _forward(*arrays)
        x, last = _backward(forward.floors, forward.ceilings, *arrays)
    offset = iota(theta.shape[0])[:, None] * theta.shape[1]
    return x.reshape(theta.shape), last.reshape(theta.shape) - offset


def _read(values: Array | None, node: Array) -> Array:
    return jnp.float64(1) if values is None else peek(values, node).astype(jnp.float64)


def _forward(theta: Array, low: Array, high: Array, compliance: Array | None) -> _Pass:
    n = theta.shape[0]

    def step(at: _Pass) -> _Pass:
        node, left, right = at.node, at.left, at.right
        least, most = _read(low, node), _read(high, node)
        floor, ceiling = (
            (left.height - most) / left.slope,
            (right.height - least) / right.slope,
        )
        # Write first, then read: the other way round, XLA copies the arrays each trip.
        places = poke(poke(at.places, left.index - 1, floor), right.index + 1, ceiling)
        bends = poke(
            poke(at.bends, left.index - 1, left.slope), right.index + 1, -right.slope
        )
        floors, ceilings = (
            poke(at.floors, node, floor),
            poke(at.ceilings, node, ceiling),
        )

        first, last = peek(places, left.index), peek(places, right.index)
        pops_left = (left.index <= right.index) & (first < floor)
        inner = left.index + pops_left.astype(jnp.int32)
        pops_right = (inner <= right.index) & (last > ceiling)
        advances = ~pops_left & ~pops_right
        share, parted = _read(compliance, node + 1), least == most
        height = share * _read(theta, node + 1)

        def moved(
            end: _End, side: int, pops: Array, place: Array, bound: Array
        ) -> _End:
            bend = jnp.where(pops, side * peek(bends, end.index), 0)
            # Past an edge with no capacity, the deque starts empty again.
            pushed = jnp.where(parted, n + 1 + (side > 0), end.index - side)
            return _End(
                jnp.where(
                    advances, pushed, jnp.where(pops, end.index + side, end.index)
                ),
                jnp.where(advances, height + bound, end.height + bend * place),
                jnp.where(advances, share, end.slope + bend),
            )

        ends = (
            moved(left, 1, pops_left, first, most),
            moved(right, -1, pops_right, last, least),
        )
        return _Pass(
            node + advances.astype(jnp.int32), *ends, places, bends, floors, ceilings
        )

    zero, middle = jnp.int32(0), jnp.asarray(n + 1, jnp.int32)
    share = _read(compliance, zero)
    line = (share * _read(theta, zero), share)
    knots, bounds = jnp.zeros(2 * n + 4, jnp.float64), jnp.zeros(n, jnp.float64)
    start = _Pass(
        zero, _End(middle + 1, *line), _End(middle, *line), knots, knots, bounds, bounds
    )
    return while_loop(lambda at: at.node < n, step, start)


def _backward(
    floors: Array,
    ceilings: Array,
    theta: Array,
    low: Array,
    high: Array,
    compliance: Array | None,
) -> tuple[Array, Array]:
    eps = 4 * float(jnp.finfo(theta.dtype).eps)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        node, following, last, x, lasts = carry
        level = jnp.clip(following, peek(floors, node), peek(ceilings, node))
        fall = _read(theta, node) - level
        # A step that the dtype cannot hold is none: it could not be put in order.
        joined = abs(level - following) <= eps * abs(fall)
        last = jnp.where(joined & (peek(low, node) < peek(high, node)), last, node)
        value = (_read(compliance, node) * fall).astype(x.dtype)
        return node - 1, level, last, poke(x, node, value), poke(lasts, node, last)

    top = jnp.asarray(theta.shape[0] - 1, jnp.int32)
    start = (
        top,
        jnp.float64(0),
        top,
        jnp.zeros_like(theta),
        jnp.zeros_like(theta, jnp.int32),
    )
    return while_loop(lambda carry: carry[0] >= 0, step, start)[3:]
