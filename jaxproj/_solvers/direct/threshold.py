"""A slice of a box needs no sort: one threshold decides it, under any mirror map."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.face import Blocks, Face
from ..._core.mirrors import KL, Euclidean, Mirror
from ..._core.verdict import Fault, first_fault
from ..._functions.base import SetFunction
from ..._functions.structures import Box, Boxed, parts, shifts
from ..._pooling.blocks import Pool, is_constant, within_domain
from ..._xla.control import vary
from ..._xla.indexing import iota, take, unsort
from ..._xla.sorting import argsort
from ..base import Outcome, Row
from .simplex import share_out


def solve_box(row: Row, state: Any) -> Outcome:
    """Projects onto one `Boxed` function, which may be scaled and shifted."""
    box = _restricted(row.f, row)
    inside = _within_domain(box, row.mirror, row.theta)
    theta, inverse_weights = row.levels()
    scores = theta if row.mask is None else jnp.where(row.mask, theta, -jnp.inf)
    pool = Pool(scores, inverse_weights, row.mirror, row.mask, *inside)
    x = _point(pool)
    full, empty = pool.pinned(x)
    free = ~full & ~empty if row.mask is None else ~full & ~empty & row.mask

    def masses(f: SetFunction) -> Array:
        lower, upper, total = _within_domain(_restricted(f, row), row.mirror, x)
        held = pool.only_present(jnp.where(free, 0, jnp.where(full, upper, lower)))
        # At a vertex, a change of the total falls on the last element that is full.
        last = jnp.argmin(jnp.where(full, pool.level_of(x), jnp.inf)[::-1])
        takers = jnp.where(free.any(), free, full & (iota(len(x))[::-1] == last))
        count = jnp.maximum(takers.sum(dtype=x.dtype), 1)
        return held + jnp.where(takers, (total - held.sum()) / count, 0)

    def face() -> Face:
        return _face(pool, x, full, free)

    fault = first_fault(*_faults(row, pool), (jnp.isnan(x[0]), Fault.IMPRECISE))
    zero = jnp.zeros((), x.dtype)
    return Outcome(x, face, Blocks(free), masses, zero, jnp.int32(1), fault, state)


def _restricted(f: SetFunction, row: Row) -> Box:
    """The box of f, with the total that the unmasked elements can hold."""
    ((factor, g),) = parts(f, Boxed)
    box, n, dtype = g._box(), f.n, row.theta.dtype
    if not isinstance(factor, float):
        # An infinite bound stays so, and must not reach the factor's gradient.
        box = Box(*(_scaled(jnp.asarray(a, dtype), factor) for a in box))
    if shifts(f):
        shift = sum(shifts(f))
        box = Box(box.lower + shift, box.upper + shift, box.total + jnp.sum(shift))
    total = jnp.asarray(box.total, dtype)
    if row.mask is not None:
        lower, upper = (jnp.broadcast_to(jnp.asarray(b, dtype), n) for b in box[:2])
        left = total - jnp.where(row.mask, 0, lower).sum()
        most = jnp.where(row.mask, upper, 0).sum()
        total = jnp.where(left <= most, left, most)
    return box._replace(total=total)


def _scaled(bound: Array, factor: Array | float) -> Array:
    endless = jnp.isinf(bound)
    return jnp.where(
        endless & (factor > 0), bound, factor * jnp.where(endless, 0, bound)
    )


def _within_domain(box: Box, mirror: Mirror, like: Array) -> Box:
    return Box(*within_domain(box.lower, box.upper, mirror, like), box.total)


def _faults(row: Row, pool: Pool) -> list[tuple[Array, Fault]]:
    faults = []
    if row.mask is not None:
        faults.append((jnp.isinf(pool.total), Fault.UNBOUNDED))
    for sign, bound, end in zip((1, -1), pool[4:6], row.mirror.domain, strict=True):
        if math.isfinite(end) and (sign > 0 or not row.open_above):
            least = pool.sum(bound)
            slack = 16 * jnp.finfo(least.dtype).eps * pool.sum(abs(bound))
            short = sign * (pool.total - least)
            missed = (short < -slack) | (pool.sum(pool.lower > pool.upper) > 0)
            if not row.mirror.closed:
                stuck = (bound == end) & ((short <= 0) | (pool.lower == pool.upper))
                missed |= pool.sum(stuck) > 0
            faults.append((missed, Fault.INFEASIBLE))
    return faults


def _point(pool: Pool) -> Array:
    """The projection. A simplex whose caps cannot bind may have a shorter way."""
    plain = type(pool.mirror) in (Euclidean, KL) and pool.inverse_weights is None
    if not (plain and is_constant(pool.lower, 0) and isinstance(pool.upper, float)):
        return pool.solve()[0]

    def uncapped() -> Array:
        return vary(
            share_out(pool.scores, pool.total, pool.mirror), like=lambda: pool[:-1]
        )

    if is_constant(pool.upper, math.inf):
        return uncapped()
    return lax.cond(
        pool.total <= pool.upper,
        uncapped,
        lambda: vary(pool.solve()[0], like=lambda: pool[:-1]),
    )


def _face(pool: Pool, x: Array, full: Array, free: Array) -> Face:
    """The full elements, then the free ones as one block, and then the empty ones."""
    uniform = not any(map(jnp.ndim, jax.tree.leaves(pool[1:3] + pool[4:6])))
    if uniform:
        order = argsort(pool.scores)
    else:
        tier = pool.only_present(jnp.where(full, 0, jnp.where(free, 1, 2)), 3)
        order = argsort(tier.astype(jnp.int32), pool.only_present(pool.level_of(x)))
    position = unsort(iota(len(x)), order)
    first = jnp.argmax(take(free, order)).astype(jnp.int32)
    return Face(order, jnp.where(free, first, position))
