"""Reading an optimiser's preconditioner: by how much it scales each element's gradient.

The state does not tell, because ε, the decay rates and whatever else is in a chain live
in closures. So the optimiser is asked. With its momentum emptied and its second moments
held as they are, its answer to a gradient is that gradient, preconditioned.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.checks import working_dtype
from .._projection.state import Path, by_name
from ._projector import Step
from ._trees import replaced

Update = Callable[[Any, Any, Any], tuple[Any, Any]]

# Second moments that no gradient can change. Their square roots fit float32 with room.
_SATURATED = 2.0**80
# The most terms that momentum is taken to hold, beside a gradient that has all but gone.
_MOST_TERMS = 1e4
# The most by which weights may differ within a row.
_WIDEST_RATIO = 1e12


class _Roles(NamedTuple):
    """The fields of one of optax's states that hold an entry for each element."""

    momentum: tuple[str, ...] = ()  # They add to the step.
    moments: tuple[str, ...] = ()  # They scale it, and this gradient changes them.
    centres: tuple[str, ...] = ()  # Likewise, but they are subtracted from a moment.
    history: tuple[str, ...] = ()  # They scale it as they were before this gradient.
    sums: tuple[str, ...] = ()  # Momentum that a clip may follow.
    phase: tuple[str, ...] = ()  # They count the terms of a sum that is then emptied.


_KNOWN = {
    "ApplyEvery": _Roles(sums=("grad_acc",)),
    "EmaState": _Roles(sums=("ema",)),
    "InjectStatefulHyperparamsState": _Roles(history=("hyperparams",)),
    "MultiStepsState": _Roles(sums=("acc_grads",), phase=("mini_step",)),
    "ScaleByAdaDeltaState": _Roles((), ("e_g",), history=("e_x",)),
    "ScaleByAdamState": _Roles(("mu",), ("nu",)),
    "ScaleByAmsgradState": _Roles(("mu",), ("nu", "nu_max")),
    "ScaleByBeliefState": _Roles(("mu",), ("nu",)),
    "ScaleByRStdDevState": _Roles((), ("nu",), ("mu",)),
    "ScaleByRStdDevWithCountState": _Roles((), ("nu",), ("mu",)),
    "ScaleByRmsState": _Roles((), ("nu",)),
    "ScaleByRmsWithCountState": _Roles((), ("nu",)),
    "ScaleByRssState": _Roles((), ("sum_of_squares",)),
    "ScheduleFreeState": _Roles(("z",)),
    "TraceState": _Roles(sums=("trace",)),
}


def is_state(node: Any) -> bool:
    """Whether `node` is a named tuple, as optax's states are."""
    return isinstance(node, tuple) and hasattr(node, "_fields")


def states(tree: Any, prefix: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Each named state inside an optimiser's state, with its path."""
    for path, node in by_name(tree, is_state).items():
        if is_state(node):
            yield prefix + path, node
            for name, field in unread_fields(node).items():
                yield from states(field, (*prefix, *path, name))


def unread_fields(state: Any) -> dict[str, Any]:
    """The fields of a named state that play no known role."""
    known = sum(_KNOWN.get(type(state).__name__, ()), ())
    return {name: getattr(state, name) for name in state._fields if name not in known}


def read_steps(
    update: Update, gradients: Any, old: Any, params: Any, paths: Collection[Path]
) -> tuple[dict[Path, Step], Any, Any]:
    """The steps at those `paths` that have one, and all that `update` returns."""
    free, new = update(gradients, old, params)
    starts, moves = by_name(params) | averaged_points(old), moves_of(free, old, new)
    paths = [path for path in paths if path in by_name(free)]
    weights = _read_metric(update, gradients, old, new, params, paths)
    return {k: Step(starts[k], moves[k], weights[k]) for k in paths}, free, new


def moves_of(updates: Any, old: Any, new: Any) -> dict[Path, Array]:
    """The `updates`, but for a schedule-free optimiser the moves of its points z."""
    ends = averaged_points(new)
    return by_name(updates) | {k: ends[k] - z for k, z in averaged_points(old).items()}


def at_rest(state: Any) -> dict[Path, Array]:
    """Momentum that adds nothing to the step."""
    leaves = by_name(state)
    paths = leaves_in(state, "momentum") + leaves_in(state, "sums")
    return {k: jnp.zeros_like(leaves[k]) for k in paths}


def saturated(state: Any) -> dict[Path, Array]:
    """Second moments that scale all elements alike, whatever the gradient."""
    leaves, held = by_name(state), {}
    for k in leaves_in(state, "moments"):
        most = min(_SATURATED, float(jnp.finfo(leaves[k].dtype).max) / 4)
        held[k] = jnp.full_like(leaves[k], most)
    return held | {k: jnp.zeros_like(leaves[k]) for k in leaves_in(state, "centres")}


def _read_metric(
    update: Update, gradients: Any, old: Any, new: Any, params: Any, paths: list[Path]
) -> dict[Path, Array]:
    """The weights, at each of `paths`, of the update that took state `old` to `new`."""
    origin = jax.tree.map(_zeros_like, params)  # Weight decay is no part of the metric.
    before, after = by_name(old), by_name(new)
    moments, centres = leaves_in(new, "moments"), leaves_in(new, "centres")
    sums, phase = leaves_in(new, "sums"), leaves_in(new, "phase")

    def ask(gradient: Any, held: dict[Path, Array]) -> tuple[Any, Any]:
        return update(gradient, replaced(old, at_rest(old) | held), origin)

    def rates(gradient: Any, held: dict[Path, Array]) -> dict[Path, Array]:
        moves, state = ask(gradient, held)
        asked, answer = by_name(gradient), by_name(moves) | averaged_points(state)
        return {k: abs(_wide(answer[k]) / _wide(asked[k])) for k in paths}

    # A faint gradient leaves the moments alone, but for their decay. That is undone.
    whisper = jax.tree.map(lambda g: jnp.full_like(g, faint(g)), gradients)
    target = {k: after[k] for k in moments + centres}
    decayed = by_name(ask(whisper, target)[1]) if target else {}
    scaling = rates(whisper, {k: _undecayed(a, decayed[k]) for k, a in target.items()})

    # Clipping each element scales it too. Saturated moments leave only that to be seen.
    gradients, held = jax.tree.map(_nonzero, gradients), saturated(new)
    unclipped = rates(whisper, held)
    if sums:
        # A clip after a sum sees all its terms. They are taken to be like this gradient.
        opening = {k: jnp.zeros_like(before[k]) for k in phase}
        real, term = (by_name(ask(gradients, h | opening)[1]) for h in ({}, held))
        held |= {k: _as_many(term[k], before[k], real[k]) for k in sums}
    clipping = rates(gradients, held)
    return {k: _weights(scaling[k], clipping[k], unclipped[k]) for k in paths}


def schedule_free_states(state: Any) -> Iterator[tuple[Path, Any]]:
    """Each `ScheduleFreeState` in `state`, with its path."""
    return ((k, s) for k, s in states(state) if type(s).__name__ == "ScheduleFreeState")


def averaged_points(state: Any) -> dict[Path, Array]:
    """The points z that schedule-free optimisers step, by their parameter's path."""
    found = [by_name(node.z) for _, node in schedule_free_states(state)]
    return {path: z for points in found for path, z in points.items()}


def _weights(scaling: Array, clipping: Array, unclipped: Array) -> Array:
    """The inverse of the rates, relative to the row's greatest weight."""
    if not scaling.size:
        return scaling
    # A step that answers real gradients and not faint ones has no metric to read.
    audible = (clipping > jnp.finfo(clipping.dtype).tiny ** 0.5).any(-1, keepdims=True)
    clipping /= jnp.where(unclipped > 0, unclipped, jnp.inf)
    seen = (clipping > 0) & (clipping < jnp.inf)
    most = jnp.where(seen, clipping, 0).max(axis=-1, keepdims=True)
    rate = scaling * jnp.where(seen, clipping / jnp.where(most > 0, most, 1), 1)
    moving = rate != 0  # True of a NaN, which makes the row fail.
    least = jnp.where(moving, rate, jnp.inf).min(axis=-1, keepdims=True)
    weights = jnp.where(moving, least, 1) / jnp.where(moving, rate, 1)
    # An element that the optimiser holds still, beside others that move, stays still.
    weights = jnp.where(moving | (least == jnp.inf), weights, _WIDEST_RATIO**0.5)
    weights = jnp.maximum(weights, weights.max(axis=-1, keepdims=True) / _WIDEST_RATIO)
    return jnp.where((least == jnp.inf) & audible, jnp.nan, weights)


def _as_many(term: Array, total: Array, unit: Array) -> Array:
    """`term`, as many times as `total` holds `unit`."""
    whole, one = (
        abs(_wide(a)).sum(axis=a.shape and -1, keepdims=True) for a in (total, unit)
    )
    count = jnp.minimum(whole / jnp.where(one > 0, one, jnp.inf), _MOST_TERMS)
    return (count * _wide(term)).astype(total.dtype)


def _undecayed(moment: Array, decayed: Array) -> Array:
    """The moment that decays to `moment`, given that `moment` decays to `decayed`."""
    known = decayed != 0
    return moment * jnp.where(known, moment / jnp.where(known, decayed, 1), 1)


def faint(like: Array) -> float:
    """A power of two far below any ε, whose square and steps do not underflow."""
    return 2.0 ** (int(jnp.finfo(like.dtype).minexp) * 2 // 5)


def _nonzero(gradient: Array) -> Array:
    return jnp.where(abs(gradient) >= faint(gradient), gradient, faint(gradient))


def _wide(array: Array) -> Array:
    return array.astype(working_dtype(array.dtype))


def _zeros_like(leaf: Any) -> Any:
    return jnp.zeros_like(leaf) if hasattr(leaf, "dtype") else leaf


def leaves_in(state: Any, role: str) -> list[Path]:
    """The paths of the arrays that play one of the `_Roles`."""
    return [
        (*path, name, *inner)
        for path, node in states(state)
        for name in getattr(_KNOWN.get(type(node).__name__, _Roles()), role)
        for inner in by_name(getattr(node, name))
    ]
