"""A slice of a box needs no sort: one threshold decides it, under any mirror map.

With x = clip(to_primal(θ − γ / weights), lower, upper), the mass falls as γ rises.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.face import Blocks, Face
from ..._core.mirrors import KL, Euclidean, Mirror
from ..._core.verdict import Fault, first_fault
from ..._functions.base import SetFunction
from ..._functions.structures import Box, Boxed, parts, shifts
from ..._pooling.search import Level, Search, Trial, furthest, in_roundings, run_search
from ..._xla.control import nan_where, vary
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
    slab = _Slab(scores, inverse_weights, row.mirror, row.mask, *inside)
    x = _point(slab)
    full, empty = slab.pinned(x)
    free = ~full & ~empty if row.mask is None else ~full & ~empty & row.mask

    def masses(f: SetFunction) -> Array:
        lower, upper, total = _within_domain(_restricted(f, row), row.mirror, x)
        held = slab.only_present(jnp.where(free, 0, jnp.where(full, upper, lower)))
        # At a vertex, a change of the total falls on the last element that is full.
        last = jnp.argmin(jnp.where(full, slab.level_of(x), jnp.inf)[::-1])
        takers = jnp.where(free.any(), free, full & (iota(len(x))[::-1] == last))
        count = jnp.maximum(takers.sum(dtype=x.dtype), 1)
        return held + jnp.where(takers, (total - held.sum()) / count, 0)

    def face() -> Face:
        return _face(slab, x, full, free)

    fault = first_fault(*_faults(row, slab), (jnp.isnan(x[0]), Fault.IMPRECISE))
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
    def tighter(bound: Any, end: float, sign: int) -> Any:
        if isinstance(bound, float):
            return float(sign * max(sign * bound, sign * end))
        return jnp.where(sign * bound >= sign * end, bound, end).astype(like.dtype)

    low, high = mirror.domain
    return Box(tighter(box.lower, low, 1), tighter(box.upper, high, -1), box.total)


def _is(bound: Any, value: float) -> bool:
    return isinstance(bound, float) and bound == value


@jax.jit  # It is called often, and so is traced once.
def _lift(mirror: Mirror, x: Array) -> Array:
    return mirror._lift(x)


class _Slab(NamedTuple):
    """One row's problem. Masked elements have the score −inf."""

    scores: Array
    inverse_weights: Array | None
    mirror: Mirror
    mask: Array | None
    lower: Any
    upper: Any
    total: Array

    def only_present(self, values: Any, others: float = 0) -> Array:
        values = jnp.broadcast_to(
            jnp.asarray(values, self.total.dtype), self.scores.shape
        )
        return values if self.mask is None else jnp.where(self.mask, values, others)

    def sum(self, values: Any) -> Array:
        """Over the elements that are present."""
        if jnp.ndim(values) or self.mask is not None:
            return self.only_present(values).sum()
        return jnp.asarray(values * len(self.scores), self.total.dtype)

    def offset_of(self, x: Any) -> Array:
        """The score less the level, at which an element holds x."""
        dual = _lift(self.mirror, jnp.asarray(x, self.total.dtype))
        return dual if self.inverse_weights is None else dual / self.inverse_weights

    def level_of(self, x: Any) -> Array:
        far = furthest(self.total)
        return self.scores - jnp.clip(self.offset_of(x), -far, far)

    def at(self, level: Level, upper: Any) -> Array:
        dual = level.below(self.scores)
        dual = dual if self.inverse_weights is None else dual * self.inverse_weights
        x = jnp.clip(self.mirror._lower(dual), self.lower, upper)
        return x if _is(self.lower, 0) else self.only_present(x)

    def pinned(self, x: Array) -> tuple[Array, Array]:
        """Where x is held at each bound. A map such as KL reaches its ends only by rounding."""
        nowhere = jnp.zeros(x.shape, bool)

        def held(bound: Any, reached: Array, forced: Array) -> Array:
            if isinstance(bound, float) and math.isinf(bound):
                return nowhere
            return reached & (jnp.isfinite(self.offset_of(bound)) | forced)

        full = held(self.upper, x >= self.upper, self.total >= self.sum(self.upper))
        empty = held(self.lower, x <= self.lower, self.total <= self.sum(self.lower))
        return (full if self.mask is None else full & self.mask), empty


def _faults(row: Row, slab: _Slab) -> list[tuple[Array, Fault]]:
    faults = []
    if row.mask is not None:
        faults.append((jnp.isinf(slab.total), Fault.UNBOUNDED))
    for sign, bound, end in zip((1, -1), slab[4:6], row.mirror.domain, strict=True):
        if math.isfinite(end) and (sign > 0 or not row.open_above):
            least = slab.sum(bound)
            slack = 16 * jnp.finfo(least.dtype).eps * slab.sum(abs(bound))
            short = sign * (slab.total - least)
            missed = (short < -slack) | (slab.sum(slab.lower > slab.upper) > 0)
            if not row.mirror.closed:
                stuck = (bound == end) & ((short <= 0) | (slab.lower == slab.upper))
                missed |= slab.sum(stuck) > 0
            faults.append((missed, Fault.INFEASIBLE))
    return faults


def _point(slab: _Slab) -> Array:
    """The projection. A simplex whose caps cannot bind may have a shorter way."""
    plain = type(slab.mirror) in (Euclidean, KL) and slab.inverse_weights is None
    if not (plain and _is(slab.lower, 0) and isinstance(slab.upper, float)):
        return _search(slab)

    def uncapped() -> Array:
        return vary(share_out(slab.scores, slab.total, slab.mirror), like=lambda: slab)

    if _is(slab.upper, math.inf):
        return uncapped()
    return lax.cond(
        slab.total <= slab.upper,
        uncapped,
        lambda: vary(_search(slab), like=lambda: slab),
    )


def _search(slab: _Slab) -> Array:
    """The projection, or NaN if the search runs out of trips far from the total."""
    total, eps = slab.total, jnp.finfo(slab.total.dtype).eps
    needs, spares = total - slab.sum(slab.lower), slab.sum(slab.upper) - total
    typical = abs(total) / jnp.maximum(slab.sum(1.0), 1)
    # This cap never binds. It keeps trials finite, and away from a map's pole.
    upper = slab.upper
    if not _is(upper, 1) and type(slab.mirror) is not Euclidean:
        upper = jnp.minimum(upper, _finite_or(slab.lower + 4 * needs, jnp.inf))
    unit = 1.0 if slab.inverse_weights is None else 1 / slab.inverse_weights.max()

    def step(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        search, last, opposite = carry
        x = slab.at(search.next_level, upper)
        held, loose, size, slope = _sums(slab, x, upper)
        excess = (held - total) + loose
        surplus, slope = _straightened(excess, slope, needs, spares)
        trial = Trial(surplus, slope, in_roundings(excess, size + typical))
        # Between far-apart scores the mass is flat. The two ends then tell where to look.
        distance = jnp.minimum(abs(surplus), 4) + eps
        opposite = jnp.where(search.overshot(trial), last, opposite)
        share = jnp.clip(distance / (distance + opposite), 0.1, 0.9)
        return search.after(trial, unit, share), distance, opposite

    start = _first_search(slab, needs, spares)
    guess = jnp.full_like(total, 4)
    end, distance, _ = run_search(step, (start, guess, guess), lambda carry: carry[0])
    x = nan_where((end.move != 0) & (distance > 1e-4), slab.at(end.level, upper))
    if not _is(slab.upper, math.inf):
        # Newton's method stops at the edge of a flat stretch, give or take its rounding.
        full = slab.pinned(x + 8 * eps * abs(x))[0]
        near = 8 * eps * (abs(_finite_or(slab.lower, 0)) + typical)
        empty = slab.pinned(x - near)[1]
        x = jnp.where(full, slab.upper, jnp.where(empty, slab.lower, x))
    return jnp.where(needs <= 0, slab.lower, jnp.where(spares <= 0, slab.upper, x))


def _finite_or(value: Any, other: Any) -> Array:
    return jnp.where(jnp.isfinite(value), value, other)


def _sums(slab: _Slab, x: Array, upper: Any) -> tuple[Array, Array, Array, Array]:
    """The mass at the bounds, that between them and its size, and the mass's slope.

    Apart, the two masses keep the few free elements' digits when many are full.
    """
    free = (x > slab.lower) & (x < upper)
    from_zero, dtype = _is(slab.lower, 0), x.dtype
    free = free if slab.mask is None or from_zero else free & slab.mask
    rate = slab.mirror.sensitivity(x)
    rate = rate if slab.inverse_weights is None else rate * slab.inverse_weights
    slope = jnp.where(free, rate, 0).sum()
    if from_zero and _is(slab.upper, math.inf):
        mass = x.sum()
        return jnp.zeros((), dtype), mass, mass, slope
    held, loose = jnp.where(free, 0, x), jnp.where(free, x, 0)
    mass = loose.sum()
    return held.sum(), mass, mass if from_zero else abs(loose).sum(), slope


def _straightened(
    excess: Array, slope: Array, needs: Array, spares: Array
) -> tuple[Array, Array]:
    """The log-odds of the mass between its limits, which is nearer to linear, and its slope."""
    tiny = jnp.finfo(excess.dtype).tiny
    surplus, rate = jnp.zeros_like(excess), jnp.zeros_like(excess)
    for room, moved in ((needs, needs + excess), (spares, spares - excess)):
        room, moved = jnp.maximum(room, tiny), jnp.maximum(moved, 1e-6 * room + tiny)
        surplus += jnp.log1p(abs(excess) / jnp.minimum(room, moved))
        rate += 1 / moved
    limitless = jnp.isinf(needs) & jnp.isinf(spares)
    surplus = jnp.where(limitless, excess, jnp.sign(excess) * surplus)
    return surplus, jnp.where(limitless, 1, rate) * slope


def _first_search(slab: _Slab, needs: Array, spares: Array) -> Search:
    """From a level that is too high, to where the best element takes a good share.

    The levels at which each element holds its part of any feasible point are a bracket.
    """
    feasible, far = _feasible_point(slab), furthest(slab.total)
    movable = slab.only_present(slab.lower < slab.upper) > 0
    ample = feasible + jnp.minimum((slab.upper - feasible) / 2, _finite_or(needs, far))
    offsets = slab.offset_of(feasible)
    if offsets.ndim == 0:
        top, offsets = (
            jnp.maximum(slab.scores.max(), -far),
            jnp.clip(offsets, -far, far),
        )
        if _is(slab.upper, math.inf):  # The best element alone could hold it all.
            room = 2 * (slab.offset_of(feasible + needs) - offsets)
        else:
            room = jnp.maximum(top - slab.only_present(slab.scores, jnp.inf).min(), 0)
        high = Level.of(top, -offsets)
        first = jnp.minimum(slab.offset_of(ample) - offsets, 0.9 * room)
    else:
        top, aim = (
            jnp.where(movable, slab.level_of(x), -far).max() for x in (feasible, ample)
        )
        bottom = jnp.where(movable, slab.level_of(feasible), far).min()
        # These levels are rounded, so the bracket needs a margin.
        eps, most = jnp.finfo(top.dtype).eps, jnp.where(movable, abs(offsets), 0).max()
        above, below = (
            4 * eps * (abs(end) + jnp.minimum(most, far)) for end in (top, bottom)
        )
        high, room = Level.of(top, above), jnp.maximum(top - bottom, 0) + above + below
        first = jnp.clip(top - aim, 1e-3 * above, 0.9 * room) + above / 2
    settled = (needs <= 0) | (spares <= 0)
    return Search(high, jnp.where(settled, 0, -first), room)


def _feasible_point(slab: _Slab) -> Array:
    lower, upper, total = slab.lower, slab.upper, slab.total
    if not jnp.ndim(lower) and not jnp.ndim(upper):
        return total / jnp.maximum(slab.sum(1.0), 1)
    base = jnp.clip(jnp.zeros_like(slab.scores), lower, upper)
    lack = total - slab.sum(base)
    room = jnp.minimum(jnp.where(lack > 0, upper - base, base - lower), abs(lack))
    whole = slab.sum(room)
    return base + lack * (room / jnp.where(whole > 0, whole, 1))


def _face(slab: _Slab, x: Array, full: Array, free: Array) -> Face:
    """The full elements, then the free ones as one block, and then the empty ones."""
    uniform = not any(map(jnp.ndim, jax.tree.leaves(slab[1:3] + slab[4:6])))
    if uniform:
        order = argsort(slab.scores)
    else:
        tier = slab.only_present(jnp.where(full, 0, jnp.where(free, 1, 2)), 3)
        order = argsort(tier.astype(jnp.int32), slab.only_present(slab.level_of(x)))
    position = unsort(iota(len(x)), order)
    first = jnp.argmax(take(free, order)).astype(jnp.int32)
    return Face(order, jnp.where(free, first, position))
