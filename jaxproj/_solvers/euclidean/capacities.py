"""Capacities far above y and x, which would cancel in a vertex and leave only rounding.

Lowering a capacity shrinks the polytope. If the face of the answer then cuts no edge
that was lowered, it is the answer for the true capacities too.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._functions.base import SetFunction
from ..._functions.structures import EdgeSum, has_structure, parts
from ..._xla.indexing import take


def capped(
    f: SetFunction, limit: Any, chain: Array, active: Array | None
) -> SetFunction:
    """f with capacities of at most `limit` inside a block, and none that cannot matter."""

    def cap(factor: Any, g: Any) -> SetFunction:
        if not has_structure(g, EdgeSum):
            return g
        own = limit / jnp.where(factor > 0, factor, 1)
        between, inside = _crossing(g, chain, active), _crossing(g, chain, active, True)
        lowered = jnp.where(inside, jnp.minimum(g.capacities, own), 0)
        return g._with(capacities=jnp.where(between, g.capacities, lowered))

    return f._map_summands(cap)


def widest_cut(f: SetFunction, head: Array, chain: Array | None, active: Any) -> Array:
    """The greatest capacity that the face `head` fills, other than those that `chain` does."""
    widest = []
    for factor, g in parts(f, EdgeSum):
        filled = _crossing(g, head, active)
        if chain is not None:
            filled &= _crossing(g, chain, active, True)
        widest.append(factor * jnp.where(filled, g.capacities, 0).max(initial=0))
    return jnp.stack(widest).max()


def narrowest(f: SetFunction) -> Array:
    """The least capacity that is above 0, or infinity."""
    least = [
        jnp.where(c * g.capacities > 0, c * g.capacities, jnp.inf).min(initial=jnp.inf)
        for c, g in parts(f, EdgeSum)
    ]
    return jnp.stack(least).min()


def _crossing(
    g: EdgeSum, turn: Array, active: Array | None, inside: bool = False
) -> Array:
    """The edges with an active end that a chain fills, or those `inside` its blocks."""
    tails, heads = g.edges.T
    lead = take(turn, heads) - take(turn, tails)
    chosen = lead == 0 if inside else lead > 0 if g.directed else lead != 0
    return (
        chosen
        if active is None
        else chosen & (take(active, tails) | take(active, heads))
    )
