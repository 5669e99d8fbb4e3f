"""A row's fault, as a status and as an error message."""

import numpy as np
from jax import Array

from .._core.checks import is_concrete
from .._core.mirrors import Mirror
from .._core.solution import Status
from .._functions.base import SetFunction
from .._solvers.base import Fault, first_fault

_STATUS = {
    Fault.NONE: Status.OK,
    Fault.MAX_STEPS: Status.MAX_STEPS,
    Fault.INFEASIBLE: Status.INFEASIBLE,
}

_MESSAGES = {
    Fault.MAX_STEPS: (
        "the solver ran out of steps. Raise its `max_steps` or `tol`, or call `solve` "
        "for its best point. If f is your own, test it with `check_submodular`"
    ),
    Fault.OUTSIDE_DOMAIN: (
        "`y` is outside the domain {domain} of {mirror}. If it holds scores or logits, "
        "pass `dual=True`"
    ),
    Fault.BAD_FUNCTION: (
        "`f` has marginals that are not finite, or is not submodular. Check its arrays, "
        "and test it with `check_submodular`"
    ),
    Fault.INFEASIBLE: (
        "the polytope of `f` has no point in the domain {domain} of {mirror}. Scale it, "
        "shift it with `Modular`, or choose another mirror map"
    ),
}


def status_of(fault: Array) -> Array:
    """The public `Status` of each fault."""
    cases = [(fault == int(kind), status) for kind, status in _STATUS.items()]
    return first_fault(*cases, (True, Status.INVALID_INPUT))


def raise_for_fault(fault: Array, f: SetFunction, mirror: Mirror) -> None:
    """Outside a trace, raises for the first row that failed. NaN is left to spread."""
    if not is_concrete(fault) or not fault.is_fully_addressable:
        return
    faults = np.asarray(fault)
    failed = (faults != Fault.NONE) & (faults != Fault.NAN)
    if not failed.any():
        return
    row = tuple(np.argwhere(failed)[0].tolist())
    f._validate()
    low, high = mirror.domain
    domain = f"[{low:g}, {high:g}]" if mirror.closed else f"({low:g}, {high:g})"
    message = _MESSAGES[Fault(faults[row])]
    cause = message.format(domain=domain, mirror=type(mirror).__name__)
    label = row[0] if len(row) == 1 else row or 0
    raise ValueError(f"Cannot project row {label}: {cause}.")
