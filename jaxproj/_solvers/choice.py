"""What `solver=None` picks."""

from typing import Any

from .._functions.base import SetFunction, summands
from .._functions.coverage import FacilityLocation
from .base import Solver
from .direct.pav import PAV, is_direct
from .flow.solver import Flow
from .flow.splitting import is_sum_of_terms
from .frank_wolfe.adaptive import AdaptiveAFW

# A flow step on facility location is an isotonic fit in every column, so Frank-Wolfe
# wins for as long as its active set has room for a whole block.
_LARGE_FACILITY_LOCATION = 2048


def choose_solver(solver: Any, f: SetFunction) -> Solver:
    """`solver`, or if that is None the fastest exact one for `f`."""
    if solver is not None:
        if not isinstance(solver, Solver):
            raise TypeError(
                "`solver` must be None or an instance such as `jp.AdaptiveAFW()`, "
                f"got {solver!r}."
            )
        return solver
    if is_direct(f):
        return PAV()
    facilities = any(type(g) is FacilityLocation for _, g in summands(f))
    if is_sum_of_terms(f) and (not facilities or f.n > _LARGE_FACILITY_LOCATION):
        return Flow()
    return AdaptiveAFW()
