"""The fractional pebble game, which finds where a point overfills a graph's forests.

Each edge's amount is carried by its two ends, in shares, and a node can carry one unit.
The nodes join one at a time, and the newest, the root, may carry nothing. A node with too
much passes it along an edge of which it holds a share. If it can reach no node with room,
all that it can reach merges into the root. The merged parts U then maximise
Σ x(edges inside U) − |U| + 1, which is Cunningham's optimal attack problem.

Edge e has the arcs 2e and 2e + 1, and an arc belongs to the node that it leaves. Amounts
are integers, so no load is lost to rounding, and the order of a sum does not matter.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from ..._xla.batching import by_platform
from ..._xla.control import in_one_kernel, while_loop
from ..._xla.graphs import roots, twins
from ..._xla.indexing import (
    any_by,
    first_by,
    greatest_by,
    iota,
    least_by,
    peek,
    poke,
    sum_by,
    take,
    total_by,
)
from ..._xla.sorting import argsort

_NEVER = 2**31 - 1


def unit_of(dtype: np.dtype) -> tuple[int, Any]:
    """The integer that stands for 1 in a game on floats of this dtype, and its type.

    It is finer than their rounding, and the type holds 16 units.
    """
    return (2**56, jnp.int64) if dtype == np.float64 else (2**27, jnp.int32)


@jax.jit(static_argnums=3)
def overfull_parts(ends: Array, amounts: Array, pieces: Array, unit: int) -> Array:
    """For each arc, a node that names the part which its own node has merged into.

    Args:
        ends: (2n,) each arc's node, in range(2n).
        amounts: (n,) non-negative integers, of at most 4 units.
        pieces: (n,) labels in range(n). Edges of different pieces share no node.
        unit: What a node can carry, from `unit_of`.
    """
    # The busiest nodes join last, which leaves the others the most room. Ties are scattered,
    # since a grid that joined row by row would have all its room at one side.
    span = 1 << len(ends).bit_length()
    degree = _roughly(jnp.repeat(amounts, 2), ends) / float(unit)
    rank = (degree / (degree + 2) * (2**30 // span)).astype(jnp.int32)
    turn = rank * span + (ends * (int(0.618 * span) | 1)) % span
    serial = sequential_vmap(lambda *a: _by_paths(*a[:3], unit))
    return by_platform(
        ends,
        turn,
        amounts,
        pieces,
        serial=serial,
        parallel=lambda *a: _by_waves(*a, unit),
    )


def _roughly(amounts: Array, nodes: Array) -> Array:
    """For each arc, the sum at its node, as a float that cannot overflow."""
    return take(sum_by(amounts.astype(jnp.float32), nodes, len(nodes)), nodes)


class _Visit(NamedTuple):
    """An entry in the queue of a breadth-first search."""

    node: Array
    arc: Array  # By which the search came to it.
    source: Array  # The place in the queue from which it came.
    width: Array  # The least share on the way from the root.


class _Game(NamedTuple):
    """Each node lists the arcs of which it has held a share, so a merged one starts empty.

    The last entry of each array stands for no arc or node. It ends the lists, and takes
    the writes that are not wanted.
    """

    heads: Array  # By arc: the node that it leads to, or one that has merged with it.
    share: Array  # By arc.
    following: Array  # By arc: the next in its list.
    listed: Array  # By arc: the node whose list holds it.
    first: Array  # By node: the first arc in its list.
    room: Array  # By node.
    parent: Array  # By node: a union-find of the merged parts.
    seen: Array  # By node: the last search that reached it.
    queue: _Visit


@in_one_kernel
def _play(game: _Game, ends: Array, arcs: Array, count: Array) -> Array:
    """Empties the first `count` of the roots' arcs in turn, and returns the union-find.

    Each trip of these loops writes what the last one has read. The other way round, XLA
    copies the arrays.
    """

    def step(carry: tuple[Array, Array, _Game]) -> tuple[Array, Array, _Game]:
        added, search, game = carry
        arc = peek(arcs, added)
        game, last, room = _search(game, peek(ends, arc), arc, search)
        game = _merge(game, jnp.where(room > 0, 0, last))
        game = _augment(game, jnp.where(room > 0, last, 0), room)
        done = (room == 0) | (peek(game.share, arc) == 0)
        return added + done.astype(jnp.int32), search + 1, game

    zero = jnp.int32(0)
    return while_loop(lambda c: c[0] < count, step, (zero, zero, game))[2].parent


def _by_paths(ends: Array, turn: Array, amounts: Array, unit: int) -> Array:
    """Adds one edge at a time, along shortest augmenting paths: scalar loops for CPUs."""
    n, later = len(amounts), turn > twins(turn)
    arcs = 2 * iota(n) + later[1::2].astype(jnp.int32)
    arcs = take(arcs, argsort(jnp.where(amounts > 0, take(turn, arcs), _NEVER)))
    heads = jnp.append(twins(ends), jnp.int32(2 * n))
    share = jnp.pad(jnp.where(later, jnp.repeat(amounts, 2), 0), (0, 1))
    none, room = jnp.full_like(heads, 2 * n), jnp.full_like(share, unit)
    queue, seen = _Visit(none, none, none, room), jnp.full_like(heads, -1)
    game = _Game(heads, share, none, none, none, room, iota(2 * n + 1), seen, queue)
    return take(
        roots(_play(game, ends, arcs, (amounts > 0).sum(dtype=jnp.int32))), ends
    )


def _find(parent: Array, node: Array) -> tuple[Array, Array]:
    """The union-find with a shorter way from `node`, and the part that holds it."""

    def climb(at: tuple[Array, ...]) -> tuple[Array, ...]:
        parent, node, above = at
        parent = poke(parent, node, peek(parent, above))
        return parent, above, peek(parent, above)

    start = (parent, node, peek(parent, node))
    return while_loop(lambda at: at[1] != at[2], climb, start)[:2]


class _Scan(NamedTuple):
    game: _Game
    last: Array  # The place in the queue that `visit` keeps, if it is `new`.
    visit: _Visit
    new: Array
    room: Array  # At the visited node.


def _search(
    game: _Game, root: Array, arc: Array, search: Array
) -> tuple[_Game, Array, Array]:
    """Queues the nodes that the root's `arc` leads to, breadth first, until one has room.

    It returns the game, the last place in the queue, and the room there.
    """
    none, zero = len(game.share) - 1, jnp.int32(0)

    def enqueue(game: _Game, last: Array, visit: _Visit, new: Array) -> _Game:
        queue = jax.tree.map(lambda a, v: poke(a, last, v), game.queue, visit)
        seen = poke(game.seen, jnp.where(new, visit.node, none), search)
        return game._replace(queue=queue, seen=seen)

    def look(game: _Game, last: Array, arc: Array, source: Array) -> _Scan:
        parent, node = _find(game.parent, peek(game.heads, arc))
        game = game._replace(parent=parent, heads=poke(game.heads, arc, node))
        width = jnp.minimum(peek(game.queue.width, source), peek(game.share, arc))
        new = (source < last) & (width > 0) & (peek(game.seen, node) != search)
        room = jnp.where(new, peek(game.room, node), 0)
        return _Scan(game, last, _Visit(node, arc, source, width), new, room)

    def step(at: _Scan) -> _Scan:
        game = enqueue(*at[:4])

        def is_useless(arc: Array) -> Array:
            known = peek(game.seen, peek(game.heads, arc)) == search
            return (arc != none) & (known | (peek(game.share, arc) == 0))

        advance = functools.partial(peek, game.following)
        arc = while_loop(is_useless, advance, advance(at.visit.arc))
        source = at.visit.source + (arc == none).astype(jnp.int32)
        arc = jnp.where(
            arc == none, peek(game.first, peek(game.queue.node, source)), arc
        )
        return look(game, at.last + at.new.astype(jnp.int32), arc, source)

    visit = _Visit(root, arc, zero, peek(game.share, arc))
    start = look(enqueue(game, zero, visit, jnp.array(True)), zero + 1, arc, zero)
    end = while_loop(
        lambda at: (at.room == 0) & (at.visit.source < at.last), step, start
    )
    return enqueue(*end[:4]), end.last, end.room


def _merge(game: _Game, count: Array) -> _Game:
    """Merges the first `count` nodes of the queue into the first, which is the root."""

    def step(at: tuple[Array, Array]) -> tuple[Array, Array]:
        node = game.queue.node
        return at[0] + 1, poke(at[1], peek(node, at[0]), node[0])

    start = (jnp.int32(1), game.parent)
    return game._replace(parent=while_loop(lambda at: at[0] < count, step, start)[1])


def _augment(game: _Game, place: Array, room: Array) -> _Game:
    """Passes all that fits along the path from the root to this place in the queue."""
    queue, none = game.queue, len(game.share) - 1
    amount, node = jnp.minimum(peek(queue.width, place), room), peek(queue.node, place)
    game = game._replace(room=poke(game.room, node, peek(game.room, node) - amount))

    def look(game: _Game, place: Array) -> tuple[_Game, Array, Array, Array]:
        node, back = peek(queue.node, place), peek(queue.arc, place) ^ 1
        owner = jnp.where(peek(game.listed, back) == node, none, node)
        return game, place, owner, peek(game.first, owner)

    def step(
        at: tuple[_Game, Array, Array, Array],
    ) -> tuple[_Game, Array, Array, Array]:
        game, place, owner, head = at
        arc = peek(queue.arc, place)
        share = poke(game.share, arc, peek(game.share, arc) - amount)
        entry = jnp.where(owner == none, none, arc ^ 1)
        game = game._replace(
            share=poke(share, arc ^ 1, peek(share, arc ^ 1) + amount),
            following=poke(game.following, entry, head),
            listed=poke(game.listed, entry, owner),
            first=poke(game.first, owner, entry),
        )
        return look(game, peek(queue.source, place))

    return while_loop(lambda at: at[1] > 0, step, look(game, place))[0]


class _Wave(NamedTuple):
    """Every array is by arc."""

    now: Array  # The turn of the piece's root.
    part: Array
    share: Array
    height: Array  # At most the node's distance from room.


def _by_waves(
    ends: Array, turn: Array, amounts: Array, pieces: Array, unit: int
) -> Array:
    """Push-relabel on all arcs at once, with one root in each piece: for accelerators."""
    pieces, joins = jnp.repeat(pieces, 2), jnp.maximum(turn, twins(turn))
    joins = jnp.where(jnp.repeat(amounts, 2) > 0, joins, _NEVER)

    def total(values: Array, part: Array) -> tuple[Array, Array]:
        """By node: roughly, and exactly unless it is so large that it might overflow."""
        rough = _roughly(values, part)
        return rough, jnp.where(rough < 8.0 * unit, total_by(values, part), 8 * unit)

    def step(at: _Wave) -> _Wave:
        now, part, share, height = at
        held = jnp.where((joins <= now) & (part != twins(part)), share, 0)
        excess = total(held, part)[1] - unit
        root = any_by(turn == now, part)
        height = jnp.where(
            root, _NEVER, jnp.maximum(height, (excess >= 0).astype(jnp.int32))
        )

        # A node shares its excess out among its arcs downhill, and the widest rounds up.
        downhill = jnp.where(height > twins(height), held, 0)
        rough, outlet = total(downhill, part)
        ratio = (
            0.9999 * jnp.maximum(excess, 0).astype(rough.dtype) / jnp.maximum(rough, 1)
        )
        moved = (downhill.astype(rough.dtype) * jnp.minimum(ratio, 1)).astype(
            held.dtype
        )
        widest = first_by(downhill == greatest_by(downhill, part), part) == iota(
            len(part)
        )
        moved += jnp.where(widest, jnp.maximum(excess, 0) - total_by(moved, part), 0)
        rises = outlet <= excess
        moved = jnp.where(rises, downhill, jnp.minimum(moved, downhill))

        # If all the nodes of one height rise, none from there up can reach any room.
        gap = least_by(jnp.where(rises, height, _NEVER), pieces)
        stuck = (height >= gap) & (excess > jnp.where(height == gap, outlet, 0))
        merges = any_by(stuck, pieces) & ~any_by((height == gap) & ~rises, pieces)
        name = least_by(jnp.where(root, part, _NEVER), pieces)
        part = jnp.where(merges & (height >= gap), name, part)

        idle = ~any_by(excess > 0, pieces)
        now = jnp.where(
            idle, least_by(jnp.where(joins > now, joins, _NEVER), pieces), now
        )
        height = jnp.where(idle, 0, height + rises.astype(jnp.int32))
        return _Wave(now, part, share - moved + twins(moved), height)

    share = jnp.where(turn < twins(turn), jnp.repeat(amounts, 2), 0)
    start = _Wave(least_by(joins, pieces), ends, share, jnp.zeros_like(ends))
    return while_loop(lambda at: (at.now < _NEVER).any(), step, start).part
