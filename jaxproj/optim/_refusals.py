"""Optimisers whose step is not a gradient that is scaled element by element."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

from .._projection.state import Path, by_name
from ._metric import is_state, states, unread_fields

_REPLACE = (
    "Use sgd, adam, adamw, nadam, amsgrad, adabelief, rmsprop, adagrad or a "
    "schedule-free optimiser for the constrained parameters; `optax.multi_transform` "
    "can keep this one for the others"
)
_OUTSIDE = "Apply it outside `projected`, or only to the other parameters"

# States that are not called after their optimiser, or that have another cure.
_BY_STATE = {
    "AddNoiseState": ("add_noise or noisy_sgd", _OUTSIDE),
    "DifferentiallyPrivateAggregateState": ("dpsgd's aggregation", _OUTSIDE),
    "FactoredState": ("adafactor", _REPLACE),
    "LookaheadState": ("lookahead", _OUTSIDE),
}
# These keep no state. Only the names of optax's functions in their program show them.
_BY_FUNCTION = {
    "scale_by_sign": ("sign_sgd or signum", _REPLACE),
    "scale_by_polyak": ("polyak_sgd", _REPLACE),
    "keep_params_nonnegative": ("keep_params_nonnegative", _OUTSIDE),
    "_subtract_mean": ("centralize", _OUTSIDE),
}
# On a vector this scales all elements alike. On a matrix it scales each column.
_ON_MATRICES = {"unitwise_clip": ("adaptive_grad_clip on a matrix", _OUTSIDE)}


def check_readable(
    update: Any, state: Any, params: Any, constrained: Collection[Path]
) -> None:
    """Refuses an optimiser whose metric is unknown for the `constrained` parameters."""
    arrays = by_name(params)
    for _, node in states(state):
        kind = type(node).__name__
        name = kind.removeprefix("ScaleBy").removesuffix("State").lower()
        name, cure = _BY_STATE.get(kind, (name, _REPLACE))
        if cure is _OUTSIDE or _has_unknown_entries(node, arrays, constrained):
            raise _refusal(name, cure)

    matrices = any(jnp.ndim(arrays[path]) > 1 for path in constrained)
    program = _program(update, state, params, constrained)
    for function, why in (_BY_FUNCTION | (_ON_MATRICES if matrices else {})).items():
        if f"({function}" in program:
            raise _refusal(*why)


def _refusal(name: str, cure: str) -> ValueError:
    return ValueError(
        f"`projected` does not know the metric of {name}, and in any other metric the "
        f"parameters would stall short of the optimum. {cure}."
    )


def _has_unknown_entries(
    node: Any, params: Collection[Path], constrained: Collection[Path]
) -> bool:
    """Whether a state keeps arrays of unknown meaning that may steer `constrained`."""
    fields = by_name(unread_fields(node), is_state)
    arrays = [path[1:] for path, leaf in fields.items() if _is_array(leaf)]

    def mentions(paths: Collection[Path]) -> bool:
        return any(k[:i] in paths for k in arrays for i in range(len(k) + 1))

    # Arrays that follow only other parameters are those of another `masked` part.
    elsewhere = mentions(params) and not mentions(constrained)
    return bool(arrays and constrained) and not elsewhere


def _is_array(leaf: Any) -> bool:
    floating = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    return floating and leaf.size > 1


def _program(update: Any, state: Any, params: Any, paths: Collection[Path]) -> str:
    """The operations that make the updates at `paths`, each with its source."""

    def moves(gradients: Any, state: Any, params: Any) -> list[Any]:
        updates = by_name(update(gradients, state, params, value=1.0)[0])
        return [updates[path] for path in paths]

    try:
        program = jax.make_jaxpr(moves)(params, state, params).jaxpr
    except TypeError:  # It needs other arguments, which only `update` will be given.
        return ""
    return dce_jaxpr(program, [True] * len(paths))[0].pretty_print(source_info=True)
