"""Limits on nested groups need no sort: two thresholds for each group, and one for the total.

From the innermost groups outward, pool each group to its floor and to its cap. Those two
points are the new bounds of its elements. On the way back, a group takes the level of its
parent, clipped to the levels of those two points.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.face import Blocks, Face, face_from_labels
from ..._core.verdict import Fault, first_fault, noise
from ..._functions.base import SetFunction
from ..._functions.laminar import Layer, Limits
from ..._functions.structures import limits_of
from ..._pooling.blocks import Pool, within_domain
from ..._pooling.search import Level, furthest
from ..._xla.control import where_tree
from ..._xla.indexing import any_by, first_by, iota, take
from ..._xla.segments import Lines, Segments
from ..._xla.sorting import argsort
from ..base import Outcome, Row, misses_domain


class _Side(NamedTuple):
    """For each group of a layer, or for each element: how its limits hold it."""

    level: Level
    sign: Array  # 1 at its cap, −1 at its floor, and 0 between them.
    # The sum of the signs from the root down. It orders the blocks whose levels tie.
    height: Array


def solve_nested(row: Row, state: Any) -> Outcome:
    """Projects onto one `Laminar` function, which may be scaled and shifted."""
    limits = _limits(row.f, row)
    bounds, levels = [(limits.lower, limits.upper)], []
    for layer in limits.layers[:-1]:
        pool = functools.partial(_pool, row, layer, *bounds[-1])
        (low, high), level = jax.vmap(pool)(jnp.stack([layer.floors, layer.caps]))
        bounds.append((low, jnp.maximum(low, high)))
        levels.append(level)
    x, level = _pool(row, limits.layers[-1], *bounds[-1], limits.total[None])

    sides = [_Side(level, jnp.ones(1, jnp.int32), jnp.zeros(1, jnp.int32))]
    for depth in reversed(range(len(levels))):
        outer = take(sides[0], limits.layers[depth + 1].parents)
        sides.insert(0, _side_of_groups(limits.layers[depth], x, outer, levels[depth]))
    own = _side_of_elements(row, limits, x, take(sides[0], limits.layers[0].labels))

    # An element between its bounds is in the block of the innermost group at a limit.
    blocks, unclaimed, members = iota(len(x)), own.sign == 0, []
    for layer, side in zip(limits.layers, sides, strict=True):
        members.append(unclaimed & layer.spread(side.sign != 0))
        blocks = jnp.where(members[-1], first_by(members[-1], layer.labels), blocks)
        unclaimed &= ~members[-1]

    def masses(f: SetFunction) -> Array:
        lower, upper, layers = _limits(f, row)
        held = jnp.where(own.sign == 0, 0, jnp.where(own.sign > 0, upper, lower))
        for depth, (layer, side) in enumerate(zip(layers, sides, strict=True)):
            outer = None
            if depth < len(levels):
                outer = take(sides[depth + 1], layers[depth + 1].labels).level
            takers = _takers(row, layer, x, bounds[depth], members[depth], side, outer)
            limit = jnp.where(side.sign > 0, layer.caps, layer.floors)
            lack = jnp.where(side.sign == 0, 0, limit) - layer.of_elements(held)
            held += jnp.where(takers, layer.spread(lack), 0)
        return held

    def face() -> Face:
        masked = () if row.mask is None else (~row.mask,)
        return face_from_labels(
            argsort(*masked, *own.level, -own.height, blocks), blocks
        )

    limited = row.mirror.domain != (-math.inf, math.inf)
    fault = first_fault(
        (limits_of(row.f).is_empty(), Fault.INFEASIBLE),
        (jnp.isinf(limits.total), Fault.UNBOUNDED),
        (limited & limits.is_empty() | misses_domain(row, x, blocks), Fault.INFEASIBLE),
        (jnp.isnan((abs(x) + sum(map(abs, bounds[-1]))).sum()), Fault.IMPRECISE),
    )
    solved = (jnp.zeros((), x.dtype), jnp.int32(1), fault, state)
    return Outcome(x, face, Blocks(blocks), masses, *solved, own.level)


def _limits(f: SetFunction, row: Row) -> Limits:
    """The limits on the elements that are present, within the map's domain."""
    limits, (low, high) = limits_of(f), row.mirror.domain
    if row.mask is not None or (row.open_above and high < math.inf):
        limits = limits.restricted(row.present, high if row.open_above else math.inf)
    bounds = within_domain(limits.lower, limits.upper, row.mirror, row.theta)
    lower, upper = (jnp.where(row.present, bound, 0) for bound in bounds)
    if low == -math.inf:
        return Limits(lower, upper, limits.layers)
    # A cap that the total implies would seem to bind when all other elements are tiny,
    # and would cut those off from the level that they share with the group.
    layers, spare = [], limits.total - lower.sum()
    for layer in limits.layers[:-1]:
        implied = layer.caps >= spare + layer.of_elements(lower)
        layers.append(layer._replace(caps=jnp.where(implied, jnp.inf, layer.caps)))
    return Limits(lower, upper, (*layers, limits.layers[-1]))


def _pool(
    row: Row, layer: Layer, lower: Array, upper: Array, totals: Array
) -> tuple[Array, Level]:
    """The point with these sums, or with the nearest that the bounds allow, and its levels."""
    empty, full = totals <= layer.of_elements(lower), totals >= layer.of_elements(upper)
    mask = layer.spread(~empty & ~full) & row.present
    (scores, inverse_weights), total = row.scores(), jnp.where(empty | full, 0, totals)
    problem = (jnp.where(mask, scores, -jnp.inf), inverse_weights, row.mirror, mask)
    if layer.table is not None:
        x, level = _in_table(Pool(*problem, lower, upper, total), layer.table)
    elif len(totals) == 1:
        x, level = Pool(*problem, lower, upper, total[0]).solve()
    else:
        groups = Segments(layer.labels, len(total))
        x, level = Pool(*problem, lower, upper, total, groups).solve()
    far = jnp.where(empty, furthest(total), -furthest(total))
    x = jnp.where(mask, x, jnp.where(layer.spread(empty), lower, upper))
    return x, where_tree(empty | full, Level(far, jnp.zeros_like(far)), level)


def _in_table(pool: Pool, table: Array) -> tuple[Array, Level]:
    """`pool.solve()` for the rows of `table`. Plain sums are quicker than those by label."""
    n, axis = len(pool.scores), int(table.shape[1] > table.shape[0])
    table = table if axis else table.T  # The longer axis is the one that is vectorised.
    members = table.ravel()
    arrays = pool._replace(total=None, blocks=None)
    arrays = jax.tree.map(lambda a: take(a, members % n) if jnp.ndim(a) else a, arrays)
    mask = arrays.mask & (members < n)
    x, level = arrays._replace(
        scores=jnp.where(mask, arrays.scores, -jnp.inf),
        mask=mask,
        total=pool.total,
        blocks=Lines(table.shape, axis),
    ).solve()
    return jnp.zeros_like(x, shape=n).at[members].set(x, mode="drop"), level


def _sign(at_cap: Array, at_floor: Array) -> Array:
    return jnp.where(at_cap, 1, -at_floor.astype(jnp.int32))


def _side_of_groups(layer: Layer, x: Array, outer: _Side, levels: Level) -> _Side:
    floor, cap = (Level(*pair) for pair in zip(*levels, strict=True))
    raised, lowered = cap.above(outer.level) > 0, floor.above(outer.level) < 0
    # A limit that is only just met counts too. Where caps add up to the total, no level
    # shows it, and yet no mass can pass between the groups. The margin is the search's.
    held, margin = layer.of_elements(x), 8 * noise(layer.of_elements(abs(x)))
    at_cap = raised | ~lowered & (held >= layer.caps - margin)
    sign = _sign(at_cap, lowered | (held <= layer.floors + margin))
    sign = jnp.where(jnp.isinf(jnp.where(sign > 0, layer.caps, layer.floors)), 0, sign)
    level = where_tree(raised, cap, where_tree(lowered, floor, outer.level))
    return _Side(level, sign, outer.height + sign)


def _side_of_elements(row: Row, limits: Limits, x: Array, outer: _Side) -> _Side:
    own, fixed = row.level_at(x), limits.lower == limits.upper
    # A map such as KL reaches the ends of its domain only by rounding, unless it is forced.
    forced = abs(outer.level.coarse) >= furthest(x)
    can_stop = jnp.isfinite(row.mirror._lift(x)) | forced
    wants_more = own.above(outer.level) > 0
    full = jnp.where(fixed, wants_more, can_stop & (x >= limits.upper))
    sign = _sign(full, fixed | can_stop & (x <= limits.lower))
    level = where_tree((sign != 0) & (full == wants_more), own, outer.level)
    return _Side(level, sign, outer.height + sign)


def _takers(
    row: Row,
    layer: Layer,
    x: Array,
    bounds: tuple[Array, Array],
    members: Array,
    side: _Side,
    outer: Level | None,
) -> Array:
    """In each group at a limit, the one element on which a change of that limit falls.

    Any of the `members` of the group's block will do. If it has none, x is at a kink, and
    the element is the one that would move first if the limit were tightened. If none can,
    the limit is loosened instead, and an element moves only if the `outer` level draws it.
    """
    level, sign, margin = row.level_at(x), layer.spread(side.sign), 8 * noise(x)
    can_fall, can_rise = x - margin > bounds[0], x + margin < bounds[1]
    tightens = any_by(jnp.where(sign > 0, can_fall, can_rise), layer.labels)
    falls = tightens == (sign > 0)
    able = jnp.where(falls, can_fall, can_rise) & (sign != 0)
    if outer is not None:
        able &= tightens | (falls == (level.above(outer) < 0))
    urge = jnp.where(able, jnp.where(falls, -level.coarse, level.coarse), -jnp.inf)
    best = Blocks(layer.labels).best(jnp.where(members, jnp.inf, urge))
    return (best == iota(len(x))) & (members | able)
