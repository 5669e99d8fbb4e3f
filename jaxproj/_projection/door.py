"""`project` and `solve`: checks, axes, dtypes and batching happen here, once."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import (
    Values,
    as_axis,
    as_floats,
    as_mask,
    cast_floats,
    check_choice,
    working_dtype,
)
from .._core.face import Blocks, Face
from .._core.mirrors import Euclidean, Mirror
from .._core.solution import Solution
from .._functions.base import SetFunction
from .._solvers.base import Fault, Outcome, Solver
from .._solvers.choice import choose_solver
from .._xla.batching import over_batch
from .._xla.control import vary
from .faults import raise_for_fault, status_of
from .row import Options, solve_row
from .state import match_state

Autodiff = Literal["reverse", "forward"]


def project(
    y: Values,
    f: SetFunction,
    *,
    mirror: Mirror = Euclidean(),
    dual: bool = False,
    solver: Solver | None = None,
    axis: int = -1,
    where: Values | None = None,
    autodiff: Autodiff = "reverse",
) -> Array:
    """The point x of the base polytope B(f) with the least Bregman divergence D(x, y).

    It is differentiable in `y` and in the floating arrays of `f`. Infinite entries
    rank first or last. A row with a NaN gives NaN.

    Args:
        y: (..., n) the points to project. Every axis but `axis` is a batch axis.
        f: A submodular function on n elements.
        mirror: The mirror map φ that defines D.
        dual: Whether `y` already is ∇φ(y): scores or logits, any real numbers.
        solver: None picks the fastest exact route for `f`.
        axis: The axis of the elements.
        where: A boolean mask that broadcasts to `y`. Masked elements leave the ground
            set, give 0 and get no gradient.
        autodiff: "forward" permits a bare `jax.jvp` or `jax.jacfwd`.

    Returns:
        x, with the shape and the floating dtype of `y`.

    Raises:
        ValueError: If `y` is outside the mirror's domain, the polytope misses that
            domain, or the solver runs out of steps. Under a JAX transformation that
            row is NaN instead. `solve` reports a status and never raises for these.

    Examples:
        >>> print(jp.project([4.8, 4.6, 2.7], jp.Simplex(3)).round(3))
        [0.6 0.4 0. ]
    """
    y, mask, options = _check(y, f, mirror, dual, solver, axis, where, autodiff)
    x, fault = _project(y, f, mask, options)
    raise_for_fault(fault, f, mirror)
    return x


def solve(
    y: Values,
    f: SetFunction,
    *,
    mirror: Mirror = Euclidean(),
    dual: bool = False,
    solver: Solver | None = None,
    axis: int = -1,
    where: Values | None = None,
    state: Any = None,
    autodiff: Autodiff = "reverse",
) -> Solution:
    """As `project`, with the face, a status for each row, and a warm start.

    Args:
        y: (..., n) the points to project.
        f: A submodular function on n elements.
        mirror: The mirror map.
        dual: Whether `y` already is ∇φ(y).
        solver: None picks the fastest exact route for `f`.
        axis: The axis of the elements.
        where: A boolean mask that broadcasts to `y`.
        state: The `state` of an earlier solution with the same shapes and solver, or
            `init_state(...)`. It changes the speed and never the answer.
        autodiff: "forward" permits a bare `jax.jvp` or `jax.jacfwd`.

    Returns:
        A `Solution`. Check its `status`: a row that failed holds the best point found.

    Examples:
        >>> jp.solve([4.8, 4.6, 2.7], jp.Simplex(3)).face
        Face({0, 1} > {2})
    """
    y, mask, options = _check(y, f, mirror, dual, solver, axis, where, autodiff)
    return _solve(y, f, mask, state, options)


def init_state(
    y: Values,
    f: SetFunction,
    *,
    mirror: Mirror = Euclidean(),
    dual: bool = False,
    solver: Solver | None = None,
    axis: int = -1,
    where: Values | None = None,
) -> Any:
    """The `state` of a cold start, for the first trip of a loop around `solve`.

    It takes the arguments that `solve` will get, and reads only their shapes.
    """
    y, _, options = _check(y, f, mirror, dual, solver, axis, where, "reverse")
    return _initial_state(y, f, options)


def check_function(f: Any) -> None:
    """Refuses an `f` that is not a set function with a size."""
    if not isinstance(f, SetFunction):
        raise TypeError(
            f"`f` must be a SetFunction such as `jp.Simplex(n)`, got {f!r}. "
            "Wrap a plain function in `jp.Oracle`."
        )
    if not isinstance(getattr(f, "n", None), int | np.integer):
        raise TypeError(f"`f.n` must be an integer: set it in {type(f).__name__}.")


def check_mirror(mirror: Any) -> None:
    """Refuses a `mirror` that is not a mirror map made of plain numbers."""
    if not isinstance(mirror, Mirror):
        raise TypeError(
            f"`mirror` must be an instance such as `jp.KL()`, got {mirror!r}."
        )
    if jax.tree.leaves(mirror):
        raise TypeError(
            f"`mirror` must hold no arrays, but {type(mirror).__name__} does. "
            "Give it Python numbers."
        )


def check_elements(
    name: str, y: Values, f: SetFunction, axis: int
) -> tuple[Array, int]:
    """A floating array with the elements of f along `axis`, and that axis from 0 up."""
    check_function(f)
    y = as_floats(name, y)
    axis = as_axis(axis, name, y.shape)
    if y.shape[axis] != f.n:
        raise ValueError(
            f"`{name}` must have f.n = {f.n} elements along axis {axis}, "
            f"got shape {y.shape}."
        )
    return y, axis


def _check(
    y: Values,
    f: SetFunction,
    mirror: Mirror,
    dual: bool,
    solver: Solver | None,
    axis: int,
    where: Values | None,
    autodiff: str,
) -> tuple[Array, Array | None, Options]:
    check_mirror(mirror)
    check_choice("dual", dual, (False, True))
    check_choice("autodiff", autodiff, ("reverse", "forward"))
    y, axis = check_elements("y", y, f, axis)
    mask = None if where is None else as_mask(where, y.shape)
    options = Options(mirror, choose_solver(solver, f), bool(dual), axis, autodiff)
    return y, mask, options


@jax.jit
def _project(
    y: Array, f: SetFunction, mask: Array | None, options: Options
) -> tuple[Array, Array]:
    outcome = _solve_rows(y, f, mask, None, options)
    failed = outcome.fault != int(Fault.NONE)
    return _spoil(outcome.x, y, failed, options.axis), outcome.fault


@jax.jit
def _solve(
    y: Array, f: SetFunction, mask: Array | None, state: Any, options: Options
) -> Solution:
    x, face, _, gap, steps, fault, state = _solve_rows(y, f, mask, state, options)
    pointless = (fault == int(Fault.NAN)) | (fault == int(Fault.BAD_FUNCTION))
    x = _spoil(x, y, pointless, options.axis)
    state = vary(state, like=lambda: (y, f))  # As `init_state` types it.
    return Solution(x, face, gap, steps, status_of(fault), state)


def _spoil(x: Array, y: Array, failed: Array, axis: int) -> Array:
    """Puts NaN in the failed rows, and in their gradient with respect to y alone."""
    failed = jnp.expand_dims(failed, axis)
    return jnp.where(failed, y * jnp.where(failed, jnp.nan, 0).astype(y.dtype), x)


def _solve_rows(
    y: Array, f: SetFunction, mask: Array | None, state: Any, options: Options
) -> Outcome:
    axis = options.axis
    cold = _initial_state(y, f, options)
    state = cold if state is None else match_state(state, cold)
    rows = jnp.moveaxis(y, axis, -1).astype(working_dtype(y.dtype))
    if f.n == 0:
        return _without_elements(y, rows)
    f = cast_floats(f, rows.dtype)
    mask = None if mask is None else jnp.moveaxis(mask, axis, -1)
    run = over_batch(solve_row, y.ndim - 1, f, f._is_valid(), options)
    outcome = run(rows, mask, jax.lax.stop_gradient(state))
    return outcome._replace(x=jnp.moveaxis(outcome.x, -1, axis).astype(y.dtype))


def _without_elements(y: Array, rows: Array) -> Outcome:
    nobody, gap = rows.astype(jnp.int32), rows.sum(axis=-1)
    zero = gap.astype(jnp.int32)
    return Outcome(y, Face(nobody, nobody), Blocks(nobody), gap, zero, zero, ())


@jax.jit
def _initial_state(y: Array, f: SetFunction, options: Options) -> Any:
    if f.n == 0:
        return ()
    dtype = working_dtype(y.dtype)

    def cold(row: Array, f: SetFunction) -> Any:
        f = cast_floats(f, dtype)
        return options.solver._initial_state(f, options.mirror, dtype)

    state = over_batch(cold, y.ndim - 1, f)(jnp.moveaxis(y, options.axis, -1))
    return vary(state, like=lambda: (y, f))  # A loop's carry must keep its type.
