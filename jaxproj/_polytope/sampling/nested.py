"""A random vertex within nested limits, by pipage rounding (Ageev and Sviridenko).

Two elements of a group trade mass, in a random direction and with no change in expectation,
until one of them meets a limit and drops out. The last one left stands for its group, with
no more room than the group has. All groups of a layer play their rounds at once.

Only the side and the time at which each element drops out are kept. They give an order,
whose vertex is the sample. So it meets the limits exactly, whatever the trades rounded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.verdict import noise
from ..._functions.base import SetFunction
from ..._functions.structures import limits_of
from ..._xla.control import nan_where, where_tree, while_loop
from ..._xla.indexing import iota, take
from ..._xla.runs import changes, places_in_runs
from ..._xla.sorting import argsort
from ..decompose import size_of


class _Players(NamedTuple):
    elements: Array
    up: Array  # How far each may rise.
    down: Array


def by_pipage(x: Array, coins: Array, f: SetFunction) -> tuple[Array, ...]:
    """A meeting uses the coin of its second position, which then takes no further part."""
    limits, held, size = limits_of(f), x, abs(x)
    order, turns = argsort(limits.layers[0].labels), jnp.zeros_like(x)
    players = take(_Players(iota(f.n), limits.upper - x, x - limits.lower), order)
    outside = -jnp.minimum(players.up, players.down).min()
    for depth, layer in enumerate(limits.layers):
        groups = layer.parents if depth else take(layer.labels, order)
        players = _Players(players.elements, *(jnp.maximum(a, 0) for a in players[1:]))
        # A layer has at most 32 rounds, and those who drop out sooner stand further out.
        players, turns = _play(
            players, groups, coins, turns, 32 * (len(limits.layers) - depth)
        )
        first = jnp.flatnonzero(changes(groups), size=len(layer.caps))
        elements, up, down = take(players, first)
        coins = take(coins, first)
        held, size = layer.of_children(held), layer.of_children(size)
        above, below = layer.caps - held, held - layer.floors
        outside = jnp.maximum(
            outside, (-jnp.minimum(above, below) - 8 * noise(size)).max()
        )
        players = _Players(elements, jnp.minimum(up, above), jnp.minimum(down, below))
    vertex = f.greedy(turns).astype(x.dtype)
    return vertex, outside, size_of(x, vertex)


def _play(
    players: _Players, groups: Array, coins: Array, turns: Array, standing: int
) -> tuple[_Players, Array]:
    """A knockout in each run of `groups`, whose winner ends at the run's first position.

    An element that drops out has its entry of `turns` set: positive if it is at a cap.
    """
    position, place = iota(len(groups)), places_in_runs(groups)

    def one_round(
        carry: tuple[Array, _Players, Array],
    ) -> tuple[Array, _Players, Array]:
        count, a, turns = carry
        other = jnp.minimum(position + (1 << count), len(groups) - 1)
        meets = (place % (2 << count) == 0) & (
            take(place, other) == place + (1 << count)
        )
        b = take(a, other)
        rise, fall = jnp.minimum(a.up, b.down), jnp.minimum(a.down, b.up)
        rises = take(coins, other) * (rise + fall) < fall
        taker, giver = where_tree(rises, (a, b), (b, a))
        amount, is_full = jnp.where(rises, rise, fall), taker.up <= giver.down
        loser, winner = where_tree(is_full, (taker, giver), (giver, taker))
        move = jnp.where(meets, jnp.where(is_full, -amount, amount), 0)
        winner = _Players(winner.elements, winner.up - move, winner.down + move)
        turn = jnp.where(is_full, standing - count, count - standing).astype(
            turns.dtype
        )
        # No vertex ends an endless edge.
        turn = nan_where(jnp.isinf(rise + fall), turn)
        turns = turns.at[jnp.where(meets, loser.elements, len(turns))].set(
            turn, mode="drop"
        )
        return count + 1, where_tree(meets, winner, a), turns

    start = (jnp.int32(0), players, turns)
    return while_loop(lambda carry: 1 << carry[0] <= place.max(), one_round, start)[1:]
