"""Submodular minimisation, from the signs of the point of B(f) nearest to 0."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import cast_floats
from .._core.mirrors import Euclidean
from .._functions.base import SetFunction
from .._functions.modular import Modular, shifts, unshifted
from .._projection.door import check_function
from .._projection.faults import status_of
from .._solvers.base import Fault, Row, Solver, first_fault
from .._solvers.choice import choose_solver


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SubmodularMinimum:
    """The result of `minimize_submodular`.

    Attributes:
        minimal: (n,) the mask of the smallest minimiser.
        maximal: (n,) the mask of the largest. All minimisers lie between the two.
        value: f at `minimal`.
        gap: The certificate: no set has a value below `value - gap`.
        steps: As in `Solution`.
        status: As in `Solution`. `gap` holds even when the steps ran out.
    """

    minimal: Array
    maximal: Array
    value: Array
    gap: Array
    steps: Array
    status: Array


def minimize_submodular(
    f: SetFunction, *, solver: Solver | None = None
) -> SubmodularMinimum:
    """Finds the smallest and the largest set that minimise f.

    It stops as soon as they are proved, which is sooner than a projection would.

    Args:
        f: A submodular function. Add `Modular` for the costs of single elements.
        solver: As for `project`.

    Examples:
        >>> f = jp.Cut(3, [(0, 1), (1, 2)]) + jp.Modular([-3, 0, 3])
        >>> result = jp.minimize_submodular(f)
        >>> print(result.minimal, result.maximal, result.value)
        [ True False False] [ True  True False] -2.0
    """
    check_function(f)
    return _minimize(f, choose_solver(solver, f))


@jax.jit
def _minimize(f: SetFunction, solver: Solver) -> SubmodularMinimum:
    dtype = f._dtype()
    fixed = lax.stop_gradient(cast_floats(f, dtype))
    # Moved into θ, large costs of single elements do not loosen the tolerance.
    costs, zeros = shifts(fixed), jnp.zeros(f.n, dtype)
    theta = -sum(costs, zeros)
    others = [jnp.asarray(c, dtype) * g for c, g in unshifted(fixed)]
    rest = sum(others[1:], others[0]) if others else Modular(zeros)

    sound = fixed._is_valid()
    row = Row(theta, rest, Euclidean(), None, ~sound, signs_only=True)
    outcome = solver._solve(row, solver._initial_state(rest, Euclidean(), dtype))
    x = outcome.x - theta
    rounding = 8 * jnp.finfo(dtype).eps * sum(map(abs, costs), abs(outcome.x).max())
    minimal, maximal = x < -rounding, x <= rounding
    fault = first_fault((~sound, Fault.BAD_FUNCTION), (True, outcome.fault))
    bad = fault == int(Fault.BAD_FUNCTION)
    value = jnp.where(bad, jnp.nan, f(minimal)).astype(dtype)
    gap = jnp.maximum(lax.stop_gradient(value) - jnp.minimum(x, 0).sum(), 0)
    status = status_of(fault)
    return SubmodularMinimum(minimal, maximal, value, gap, outcome.steps, status)
