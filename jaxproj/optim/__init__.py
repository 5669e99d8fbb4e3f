"""Optax transformations that keep parameters on base polytopes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._core.checks import working_dtype
from .._core.mirrors import Euclidean, Mirror
from .._core.solution import Status
from .._functions.base import SetFunction
from .._projection.door import check_function, check_mirror, init_state
from .._projection.mirror_step import mirror_step
from .._solvers.base import Solver

__all__ = ["ProjectionState", "mirror_descent", "project_updates"]


class ProjectionState(NamedTuple):
    """The state of both transformations.

    All fields but the counters are trees like the parameters, with None for leaves
    that have no polytope.

    Attributes:
        count: The number of updates so far.
        failures: The number of rows, over all updates, whose projection failed.
        status: Each row's `Status` in the last update. A failed row was not moved.
        steps: Each row's solver steps in the last update.
        dual: ∇φ of the parameters, which does not underflow as they do.
        expected: The parameters to which `dual` belongs. Where the actual ones differ,
            they have been changed from outside, and they win.
        warm_start: The solver's state.
    """

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    failures: Array
    status: Any
    steps: Any
    dual: Any
    expected: Any
    warm_start: Any


class _Leaf(NamedTuple):
    status: Any = None
    steps: Any = None
    dual: Any = None
    expected: Any = None
    warm_start: Any = None


def project_updates(
    f: Any, *, mirror: Mirror = Euclidean(), solver: Solver | None = None
) -> optax.GradientTransformation:
    """Changes updates so that the parameters land on B(f). Chain it last.

    The new parameters are the projection of ∇φ(params) + updates. Under the Euclidean
    map that is the projection of `params + updates`; under KL, updates multiply.

    Args:
        f: A set function, or a tree of them that is a prefix of the parameters, with
            None for parameters to leave alone. The last axis of a leaf holds the
            elements, and the others are batch axes.
        mirror: The mirror map.
        solver: As for `project`. Each update starts warm from the one before.

    Examples:
        >>> optimiser = optax.chain(optax.adam(0.1), project_updates(jp.Simplex(2)))
        >>> params = jnp.array([0.5, 0.5])
        >>> state = optimiser.init(params)
        >>> updates, state = optimiser.update(jnp.array([1.0, -1.0]), state, params)
        >>> print(optax.apply_updates(params, updates).round(3))
        [0.4 0.6]
    """
    check_mirror(mirror)
    for function in jax.tree.leaves(f, is_leaf=_is_function):
        check_function(function)

    def init(params: Any) -> ProjectionState:
        leaves, tree = jax.tree.flatten(params)
        pairs = zip(_one_for_each_leaf(f, params), leaves, strict=True)
        started = [
            _Leaf() if g is None else _start(p, g, mirror, solver) for g, p in pairs
        ]
        return ProjectionState(jnp.int32(0), jnp.int32(0), *_as_trees(tree, started))

    def update(
        updates: Any, state: Any, params: Any = None
    ) -> tuple[Any, ProjectionState]:
        if params is None:
            raise ValueError(
                "`params` is needed to project: call `update(updates, state, params)`."
            )
        leaves, tree = jax.tree.flatten(params)
        functions = _one_for_each_leaf(f, params)
        moves, kept = tree.flatten_up_to(updates), _as_leaves(tree, state)
        failures = state.failures
        for i, g in enumerate(functions):
            if g is not None:
                moves[i], kept[i] = _advance(
                    leaves[i], moves[i], kept[i], g, mirror, solver
                )
                failed = kept[i].status != int(Status.OK)
                failures = failures + failed.sum(dtype=jnp.int32)
        count = jnp.asarray(optax.safe_increment(state.count))
        state = ProjectionState(count, failures, *_as_trees(tree, kept))
        return tree.unflatten(moves), state

    return optax.GradientTransformation(init, update)  # pyright: ignore[reportArgumentType]


def mirror_descent(
    learning_rate: optax.ScalarOrSchedule,
    f: Any,
    *,
    mirror: Mirror = Euclidean(),
    solver: Solver | None = None,
) -> optax.GradientTransformation:
    """Mirror descent: projected SGD by default, and exponentiated gradient under KL.

    A set function is callable, so `optax.inject_hyperparams` takes it for a schedule
    unless it is given `static_args=("f",)`.

    Args:
        learning_rate: A number or an optax schedule.
        f: As for `project_updates`. Parameters with None get plain SGD.
        mirror: The mirror map.
        solver: As for `project`.
    """
    projection = project_updates(f, mirror=mirror, solver=solver)

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        moves = jax.tree.map(lambda g: -jnp.asarray(rate, g.dtype) * g, updates)
        return projection.update(moves, state, params)

    return optax.GradientTransformation(projection.init, update)


def _is_function(node: Any) -> bool:
    return isinstance(node, SetFunction)


def _one_for_each_leaf(f: Any, params: Any) -> list[SetFunction | None]:
    functions, prefix = jax.tree.flatten(
        f, lambda node: node is None or _is_function(node)
    )
    try:
        subtrees = prefix.flatten_up_to(params)
    except ValueError as error:
        raise ValueError(
            f"`f` must be one set function, or a tree of them shaped like `params`: {error}"
        ) from None
    pairs = zip(functions, subtrees, strict=True)
    return [g for g, subtree in pairs for _ in jax.tree.leaves(subtree)]


def _as_trees(tree: Any, leaves: list[_Leaf]) -> list[Any]:
    """For each field of `_Leaf`, a tree like the parameters."""
    fields = range(len(_Leaf._fields))
    return [tree.unflatten([leaf[i] for leaf in leaves]) for i in fields]


def _as_leaves(tree: Any, state: ProjectionState) -> list[_Leaf]:
    """The inverse of `_as_trees`."""
    fields = [tree.flatten_up_to(getattr(state, name)) for name in _Leaf._fields]
    return [_Leaf(*leaf) for leaf in zip(*fields, strict=True)]


def _start(params: Any, f: SetFunction, mirror: Mirror, solver: Solver | None) -> _Leaf:
    params = jnp.array(params)  # A copy, so that both may be donated.
    if params.shape[-1:] != (f.n,):
        raise ValueError(
            f"A leaf of `params` has shape {params.shape}, but its polytope needs a last "
            f"axis of f.n = {f.n}. Give `f` as a tree, with None for other leaves."
        )
    dual = _to_dual(params, mirror)
    status, steps = (jnp.zeros(params.shape[:-1], jnp.int32) for _ in range(2))
    warm_start = init_state(dual, f, mirror=mirror, solver=solver)
    return _Leaf(status, steps, dual, params, warm_start)


def _to_dual(params: Array, mirror: Mirror) -> Array:
    wide = params.astype(working_dtype(params.dtype))
    invalid = mirror._outside(wide) | jnp.isnan(wide)
    return jnp.where(invalid, jnp.nan, mirror._lift(wide))


@jax.jit
def _advance(
    params: Array,
    move: Array,
    leaf: _Leaf,
    f: SetFunction,
    mirror: Mirror,
    solver: Solver | None,
) -> tuple[Array, _Leaf]:
    dual = jnp.where(params == leaf.expected, leaf.dual, _to_dual(params, mirror))
    theta = dual + move.astype(dual.dtype)
    solution, new = mirror_step(theta, f, mirror, solver, leaf.warm_start)
    ok = (solution.status == int(Status.OK))[..., None]
    move = jnp.where(ok, solution.x.astype(params.dtype) - params, 0)
    dual = jnp.where(ok, new, dual)
    leaf = _Leaf(solution.status, solution.steps, dual, params + move, solution.state)
    return move, leaf
