"""One row from end to end: clean the input, solve, and attach the derivative."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.mirrors import Mirror
from .._core.pytree import Pytree
from .._functions.base import SetFunction
from .._solvers.base import Fault, Outcome, Row, Solver, first_fault
from .._xla.control import vary
from .derivatives import with_forward_rule, with_reverse_rule


@dataclasses.dataclass(frozen=True)
class Options(Pytree):
    """The static arguments of `project` and `solve`, checked."""

    mirror: Mirror
    solver: Solver
    dual: bool
    axis: int
    autodiff: str


def solve_row(
    y: Array,
    mask: Array | None,
    state: Any,
    f: SetFunction,
    sound: Array,
    options: Options,
) -> Outcome:
    """Projects `y`, of shape (n,). `sound` says whether the arrays of f are valid."""
    mirror, dual = options.mirror, options.dual
    present = jnp.ones(len(y), bool) if mask is None else mask
    nan = (jnp.isnan(y) & present).any()
    outside = jnp.array(False) if dual else (mirror._outside(y) & present).any()
    usable = present & ~jnp.isnan(y)
    theta = jnp.where(usable, y if dual else mirror._lift(jnp.where(usable, y, 0)), 0)
    theta = _finite(theta)

    fixed_theta, fixed_f = lax.stop_gradient((theta, f))
    row = Row(fixed_theta, fixed_f, mirror, mask, skip=nan | ~sound)
    outcome = lax.stop_gradient(options.solver._solve(row, state))
    fault = first_fault(
        (~sound, Fault.BAD_FUNCTION),
        (nan, Fault.NAN),
        (outside, Fault.OUTSIDE_DOMAIN),
        (True, outcome.fault),
    )

    x = jnp.clip(jnp.where(jnp.isfinite(outcome.x), outcome.x, 0), *mirror.domain)
    vertex = f.marginals(outcome.face.order).astype(x.dtype)
    rule = with_reverse_rule if options.autodiff == "reverse" else with_forward_rule
    arguments = (x, outcome.blocks, theta, vertex)
    x = rule(mirror, *vary(arguments, like=lambda: arguments))
    return outcome._replace(x=jnp.where(present, x, 0), fault=fault)


def _finite(theta: Array) -> Array:
    """Replaces ±inf by numbers so large that the answer is the limit.

    Solvers measure θ from inside each block, so the size costs no precision.
    """
    big, fixed = float(jnp.finfo(theta.dtype).max) / 8, lax.stop_gradient(theta)
    # The largest finite values are squeezed too, so that no difference overflows.
    beyond = jnp.where(jnp.isinf(fixed), 2 * big, abs(fixed) / 8)
    return jnp.where(abs(fixed) < big, theta, jnp.sign(fixed) * (big + beyond))
