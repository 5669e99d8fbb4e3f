"""Schedule-free optimisers step a point z, and the parameters are an average of its past.

Projecting the parameters would leave z outside, and with it the point that is evaluated.
So z is what is projected, and averages of it stay in the polytope by themselves.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._projection.state import Path, by_name
from ._metric import schedule_free_states
from ._trees import replaced, subtree


def average_again(
    moves: dict[Path, Array], old: Any, new: Any, params: Any
) -> tuple[dict[Path, Array], Any]:
    """The updates and the optimiser's state, had each z made its move in `moves`."""
    updates, points, arrays = dict(moves), {}, by_name(params)
    for place, after in schedule_free_states(new):
        before = subtree(old, place)
        total = jnp.where(after.weight_sum > 0, after.weight_sum, 1)
        newest = (after.weight_sum - before.weight_sum) / total
        for path, z in by_name(before.z).items():
            if path in moves:
                y, moved = arrays[path], z + moves[path]
                points[(*place, "z", *path)] = moved
                updates[path] = _update(y, z, moved, after.b1, newest)
    return updates, replaced(new, points)


def _update(y: Array, *others: Array) -> Array:
    """The change in y = b1 x + (1 − b1) z, where x takes the share `newest` of z."""
    z, moved, b1, newest = (a.astype(y.dtype) for a in others)
    share = 1 - b1
    return newest * (moved - y) + (1 - newest) * share * (moved - z)
