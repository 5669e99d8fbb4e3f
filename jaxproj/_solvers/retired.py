"""A new default solver, behind the layout of the state that users have stored."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._core.mirrors import Mirror
from .._functions.base import SetFunction
from .base import Outcome, Row, Solver
from .frank_wolfe.adaptive import AdaptiveAFW


@dataclasses.dataclass(frozen=True)
class InPlaceOfAFW(Solver):
    """Runs `solver` from a cold start, for an f whose default once was `AdaptiveAFW`.

    Orbax restores a checkpoint only into the tree that wrote it, but takes None for any
    leaf. So the state is that solver's tree, with None for every array. A pickle brings
    the arrays back, and they are handed on unread, since a loop's carry keeps its type.
    """

    solver: Solver

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> Any:
        self.solver._initial_state(f, mirror, dtype)  # This raises if it cannot take f.
        former = AdaptiveAFW()._initial_state
        layout = jax.eval_shape(lambda: former(SetFunction()._with(n=2), mirror, dtype))
        return jax.tree.map(lambda _: None, layout)

    def _solve(self, row: Row, state: Any) -> Outcome:
        return self.solver._solve_cold(row, state)

    def _on_faces(self, f: SetFunction) -> Solver | None:
        return self.solver._on_faces(f)
