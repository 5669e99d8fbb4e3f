"""The baseline: Frank-Wolfe with none of the tools."""

import dataclasses

import numpy as np

from ...._functions.base import SetFunction
from ...euclidean.problem import Found, Problem
from ...euclidean.vertex_solver import VertexSolver
from ..adaptive import AdaptiveAFW


@dataclasses.dataclass(frozen=True, kw_only=True)
class AFW(VertexSolver):
    """Plain away-step Frank-Wolfe from a cold start: the baseline, not for daily use.

    It returns its last iterate, which is feasible but not exact.

    Args:
        tol: Stop at about this Frank-Wolfe gap, relative to the polytope's size
            squared. The default follows the dtype.
        max_steps: The most calls of the greedy oracle.
        gap_tol: Also stop at this absolute Frank-Wolfe gap.
    """

    tol: float | None = None
    max_steps: int | None = None
    gap_tol: float | None = None

    @property
    def _loop(self) -> AdaptiveAFW:
        return AdaptiveAFW(
            gap_tol=self.gap_tol,
            infer=False,
            reuse=False,
            restrict=False,
            relax=False,
            round=False,
            corrective=False,
        )

    def _default_max_steps(self, n: int) -> int:
        return self._loop._default_max_steps(n)

    def _cold_start(self, f: SetFunction, dtype: np.dtype) -> tuple[()]:
        self._loop._cold_start(f, dtype)
        return ()

    def _project(self, problem: Problem, state: tuple[()]) -> Found:
        cold = self._loop._cold_start(problem.f, problem.theta.dtype)
        return self._loop._project(problem, cold)._replace(state=())
