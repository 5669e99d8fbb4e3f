"""Smooth convex minimisation over a base polytope."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.checks import (
    Values,
    as_floats,
    as_size,
    cast_floats,
    check_choice,
    check_positive,
    working_dtype,
)
from ..._core.mirrors import KL, Euclidean, Mirror
from ..._core.solution import Solution, Status
from ..._functions.base import SetFunction
from ..._projection.door import check_function, check_mirror, solve
from ..._solvers.base import Solver, default_tolerance
from ..._solvers.frank_wolfe.adaptive import AdaptiveAFW
from ..._solvers.reduction.euclidean_solver import check_tolerance
from .first_order import descend
from .newton import newton
from .task import Task

_METHODS = ("afw", "projected_gradient", "mirror_descent", "fista", "newton")


def minimize(
    fn: Callable[[Array], Any],
    f: SetFunction,
    *,
    method: str = "afw",
    x0: Values | None = None,
    mirror: Mirror | None = None,
    smoothness: Values | None = None,
    strong_convexity: Values | None = None,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int = 100_000,
) -> Solution:
    """Minimises a smooth convex function over B(f). The result is not differentiable.

    Every method finds its own step size, and starts each projection warm.

    | `method` | each iteration |
    |---|---|
    | "afw" | a few A²FW steps on a quadratic model, for any f |
    | "projected_gradient" | one projection |
    | "mirror_descent" | one projection under `mirror` |
    | "fista" | one projection, with momentum: for ill-conditioned `fn` |
    | "newton" | FISTA on the second-order model, then a line search |

    Args:
        fn: Maps a point of shape (n,) to a scalar.
        f: A submodular function.
        method: See the table.
        x0: (n,) a guess, which is projected first. It also sets the dtype.
        mirror: For "mirror_descent" only. The default is KL.
        smoothness: An upper bound L on the eigenvalues of the Hessian.
        strong_convexity: A lower bound μ on them. Given both, "afw" proves sets tight
            as it goes, and restricts greedy to them.
        solver: For the projections of the other methods.
        tol: Stop when a step moves no element by more than this, relative to the
            polytope's size. The error is about L / μ times as large.
        max_steps: The most iterations.

    Returns:
        A `Solution`. `gap` is the Frank-Wolfe gap, which bounds the excess in `fn`, and
        `steps` adds up the solver's steps. Check its `status`.

    Examples:
        >>> solution = jp.minimize(lambda x: x[0] ** 2 + 3 * x[1] ** 2, jp.Simplex(2))
        >>> print(f"{solution.x[0]:.3f}")
        0.750
    """
    check_function(f)
    check_choice("method", method, _METHODS)
    check_tolerance("tol", tol)
    if not callable(fn):
        raise TypeError(f"`fn` must be a function of x, got {type(fn).__name__}.")
    if mirror is not None and method != "mirror_descent":
        raise ValueError(f'`mirror` needs method="mirror_descent", got "{method}".')
    if solver is not None and method == "afw":
        raise ValueError(
            '`solver` is for methods that project; "afw" is its own solver.'
        )
    mirror = mirror or (KL() if method == "mirror_descent" else Euclidean())
    check_mirror(mirror)
    constants = {"smoothness": smoothness, "strong_convexity": strong_convexity}
    for name, value in constants.items():
        if value is not None:
            check_positive(name, value)
            constants[name] = as_floats(name, value, ())
    x0 = None if x0 is None else as_floats("x0", x0, (f.n,))
    dtype = f._dtype() if x0 is None else working_dtype(x0.dtype)
    task = Task(
        fn,
        f,
        method,
        mirror,
        solver=AdaptiveAFW() if method == "afw" else solver,
        tol=float(tol or default_tolerance(dtype) / 4),
        max_steps=as_size("max_steps", max_steps, 1),
        **constants,
    )
    guess = jnp.zeros(f.n, dtype) if x0 is None else x0.astype(dtype)
    return _minimize(task, guess, dual=x0 is None)


@functools.partial(jax.jit, static_argnames="dual")
def _minimize(task: Task, guess: Array, dual: bool) -> Solution:
    task = cast_floats(task, guess.dtype)
    start = solve(guess, task.f, mirror=task.mirror, dual=dual, solver=task.solver)
    end = (newton if task.method == "newton" else descend)(task, start)
    status = jnp.where(start.status == int(Status.OK), end.status, start.status)
    return dataclasses.replace(end, status=status)
