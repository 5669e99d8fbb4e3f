"""Direct answers: sort, then pool adjacent violators."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.face import Blocks, Face
from ..._core.mirrors import KL, Euclidean, Mirror
from ..._functions.base import SetFunction, summands
from ..._functions.cardinality import CardinalityBased, Simplex
from ..._functions.matroids import PartitionMatroid
from ..._functions.modular import shifts, unshifted
from ..._pooling import fit_chain, whole
from ..._xla.control import vary
from ..._xla.indexing import iota, take
from ..._xla.runs import changes
from ..._xla.sorting import argsort
from ..base import Fault, Outcome, Row, Solver, first_fault, misses_domain
from ..reduction.euclidean_solver import EuclideanSolver
from ..reduction.face_problem import Found, Problem
from .simplex import project_on_simplex


@dataclasses.dataclass(frozen=True, kw_only=True)
class PAV(Solver):
    """Pool-adjacent-violators: exact, with one sort and O(n) memory.

    It takes cardinality-based functions or one partition matroid, scaled, summed or
    shifted by `Modular`. It is what `solver=None` picks for those.

    Args:
        tol: Ignored, as the method is direct.
        max_steps: Ignored likewise.
    """

    tol: float | None = None
    max_steps: int | None = None

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> Any:
        if not is_direct(f):
            raise ValueError(
                "`solver=PAV()` needs a cardinality-based function or a partition "
                f"matroid, got {type(f).__name__}. Leave `solver` as None."
            )
        return _ShiftedPAV()._initial_state(f, mirror, dtype) if shifts(f) else ()

    def _solve(self, row: Row, state: Any) -> Outcome:
        f = row.f
        if shifts(f):
            return _ShiftedPAV()._solve(row, state)
        if type(f) is Simplex and type(row.mirror) in (Euclidean, KL):
            row = vary(row, like=lambda: row)
            x, face, blocks = lax.cond(
                f.k <= 1,
                lambda: vary(project_on_simplex(row), like=lambda: row),
                lambda: vary(_sort_and_pool(row), like=lambda: row),
            )
        else:
            x, face, blocks = _sort_and_pool(row)
        fault = first_fault((misses_domain(row, x, abs(x).max()), Fault.INFEASIBLE))
        return Outcome(x, face, blocks, jnp.zeros((), x.dtype), jnp.int32(1), fault, ())


def is_direct(f: SetFunction) -> bool:
    """Whether PAV applies."""
    parts = [g for _, g in unshifted(f)]
    if len(parts) == 1 and type(parts[0]) is PartitionMatroid:
        return True
    return all(isinstance(g, CardinalityBased) for g in parts)


def _groups(f: SetFunction) -> list[Array]:
    return [g.groups for _, g in summands(f) if type(g) is PartitionMatroid]


def _sort_and_pool(row: Row) -> tuple[Array, Face, Blocks]:
    theta, f, mask = row.theta, row.f, row.mask
    labels = _groups(f)
    if labels and mask is not None:
        labels = [jnp.where(mask, labels[0], jnp.iinfo(jnp.int32).max)]
    scores = theta if mask is None else jnp.where(mask, theta, -jnp.inf)
    order = argsort(*labels, scores)
    if labels:
        forced = changes(take(labels[0], order))
        vertex = take(f.marginals(order), order)
    else:
        forced = whole(f.n)
        parts: Any = summands(f)
        vertex = jnp.asarray(sum(c * g._descending(theta.dtype) for c, g in parts))
    if mask is not None:
        forced |= iota(f.n) >= mask.sum(dtype=jnp.int32)
    x, head, size = fit_chain(theta, vertex, order, forced, row.mirror, symmetric=True)
    return x, Face(order, head), Blocks(head, size)


class _ShiftedPAV(EuclideanSolver):
    """A shift commutes with the Euclidean projection, though not with the others."""

    _blocks_are_connected = True

    def _cold_start(self, f: SetFunction, dtype: np.dtype) -> tuple[()]:
        return ()

    def _default_max_steps(self, n: int) -> int:
        return 100 + n

    def _project(self, problem: Problem, state: Any) -> Found:
        shift = jnp.asarray(sum(shifts(problem.f)))
        theta, labels = problem.theta - shift, [problem.tier, *_groups(problem.f)]
        order = argsort(*labels, theta)
        forced = jnp.any(jnp.stack([changes(take(k, order)) for k in labels]), axis=0)
        vertex = jnp.zeros_like(theta)
        for factor, g in unshifted(problem.f):
            vertex += factor * take(g.marginals(order).astype(theta.dtype), order)
        x, head, _ = fit_chain(
            theta, vertex, order, forced, Euclidean(), symmetric=True
        )
        return Found(
            x + shift,
            Face(order, head),
            gap=jnp.zeros((), x.dtype),
            steps=jnp.int32(1),
            converged=jnp.array(True),
            state=(),
        )
