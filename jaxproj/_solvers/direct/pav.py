"""Direct answers: one threshold, or a sort and then pool-adjacent-violators."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.face import Blocks, Face, face_from_starts
from ..._core.mirrors import Euclidean, Mirror
from ..._core.verdict import Fault, first_fault, noise, rounding
from ..._functions.base import SetFunction
from ..._functions.structures import (
    Additive,
    Boxed,
    Grouped,
    Laminar,
    Symmetric,
    consists_of,
    is_one,
    parts,
    shifts,
    unshifted,
)
from ..._pooling import fit_chain, whole
from ..._pooling.search import Level, furthest
from ..._xla.control import where_tree
from ..._xla.indexing import any_by, greatest_by, iota, least_by, mean_by, take
from ..._xla.runs import changes, scan_runs
from ..._xla.sorting import argsort
from ..base import Outcome, Row, Solver, misses_domain
from ..euclidean.problem import Found, Problem
from ..euclidean.solver import EuclideanSolver
from .nested import solve_nested
from .threshold import solve_box
from .tightening import descending, tightened


@dataclasses.dataclass(frozen=True, kw_only=True)
class PAV(Solver):
    """Pool-adjacent-violators: exact, with at most one sort and O(n) memory.

    It takes cardinality-based functions, one partition matroid, one bounded simplex or
    one `NestedLimits`, scaled or shifted by `Modular`. It is what `solver=None` picks for
    those. A simplex or a top-k needs no sort, only a threshold.

    Args:
        tol: Ignored, as the method is direct.
        max_steps: Ignored likewise.
    """

    tol: float | None = None
    max_steps: int | None = None

    def _initial_state(self, f: SetFunction, mirror: Mirror, dtype: np.dtype) -> Any:
        if not is_direct(f):
            raise ValueError(
                "`solver=PAV()` needs a cardinality-based function, a partition matroid or "
                f"a bounded simplex, got {type(f).__name__}. Leave `solver` as None."
            )
        return _PAVOnFaces()._initial_state(f, mirror, dtype) if shifts(f) else ()

    def _solve(self, row: Row, state: Any) -> Outcome:
        if is_one(row.f, Boxed):
            return solve_box(row, state)
        if is_one(row.f, Laminar):
            return solve_nested(row, state)
        row = row._replace(f=tightened(row))
        if shifts(row.f):
            return _PAVOnFaces()._solve(row, state)
        if not any(map(jnp.ndim, jax.tree.leaves((row.weights, row.mirror)))):
            return _sort_and_pool(row)
        # The levels are no longer in the order of θ.
        return _PAVOnFaces()._solve_cold(row, state)

    def _on_faces(self, f: SetFunction) -> Solver | None:
        return _PAVOnFaces() if _is_sortable(f) else None


def is_direct(f: SetFunction) -> bool:
    """Whether PAV applies."""
    return is_one(f, Boxed) or is_one(f, Laminar) or _is_sortable(f)


def _is_sortable(f: SetFunction) -> bool:
    return is_one(f, Grouped) or consists_of(f, Symmetric, Additive)


def _sort_and_pool(row: Row) -> Outcome:
    theta, f, mask = row.theta, row.f, row.mask
    scores = theta if mask is None else jnp.where(mask, theta, -jnp.inf)
    count = jnp.int32(f.n) if mask is None else mask.sum(dtype=jnp.int32)
    if grouped := parts(f, Grouped):
        ((factor, g),) = grouped
        labels = g.groups
        if mask is not None:
            labels = jnp.where(mask, labels, jnp.iinfo(jnp.int32).max)
        order = argsort(labels, scores)
        groups = take(g.groups, order)
        forced = changes(groups)
        vertex = factor * g._in_groups(groups).astype(theta.dtype)
    else:
        order, forced, vertex = argsort(scores), whole(f.n), descending(f, theta.dtype)
    if mask is not None:
        forced |= iota(f.n) >= count
    x, head, size = fit_chain(theta, vertex, order, forced, row.mirror)
    fault = first_fault((misses_domain(row, x, head, abs(x).max()), Fault.INFEASIBLE))
    face, blocks, zero = Face(order, head), Blocks(head, size), jnp.zeros((), x.dtype)
    solved = (zero, jnp.int32(1), fault, (), _levels(row, x, take(order, head)))
    return Outcome(x, lambda: face, blocks, lambda f: f._masses(face), *solved)


def _levels(row: Row, x: Array, member: Array) -> Level:
    """By element, the level of its block, which is named by one `member` of it.

    It is read off the element whose x fixes it best. A block that lies wholly at an end
    of the map's domain, where ∇φ is infinite, has the furthest level.
    """
    mirror, far, (low, high) = row.mirror, furthest(x), row.mirror.domain

    if not row.is_euclidean:
        member = Blocks(member).best(mirror.sensitivity(x))
    level = take(row.level_at(x), member)
    if math.isinf(high):
        return level
    # Rounding may have put each element at one end. The last to fill then marks the level.
    last = least_by(
        jnp.where(x >= high, row.level_at(high - rounding(x)).coarse, far), member
    )
    saturated = ~take(mirror._interior(x)[0], member) & any_by(x <= low, member)
    return where_tree(saturated, Level(last, 0 * last), level)


class _PAVOnFaces(EuclideanSolver):
    """A shift commutes with the Euclidean projection, though not with the others."""

    _blocks_are_connected = True

    def _cold_start(self, f: SetFunction, dtype: np.dtype) -> tuple[()]:
        return ()

    def _default_max_steps(self, n: int) -> int:
        return 100 + n

    def _problem(self, row: Row) -> Problem:
        """Every group is tight, so each joins the chain. No fit then pools across them."""
        problem = super()._problem(row)
        if not parts(problem.f, Grouped):
            return problem
        order, starts = _in_groups(problem)
        return problem._replace(chain=face_from_starts(order, starts).head)

    def _with_components(self, problem: Problem, found: Found) -> Found:
        """Splits each block at every tight set, as a fit without weights does.

        Those are prefixes of its order, and rounding is judged by the block's own size.
        """
        order, head = found.face.order, found.face.head
        shift = sum(shifts(problem.f), jnp.zeros_like(found.x))
        vertex, starts = _unshifted_vertex(problem, order), changes(take(head, order))
        terms = (vertex - (found.x - shift), abs(found.x) + abs(shift))
        terms = jnp.stack(take(terms, order))

        def is_tight(terms: Array, starts: Array) -> Array:
            slack, size = jax.vmap(lambda a: scan_runs(jnp.add, a, starts))(terms)
            return abs(slack) <= rounding(size)

        # The elements after a set may be far smaller than those in it, so both must agree.
        before = jnp.roll(is_tight(terms, starts), 1)
        after = is_tight(terms[:, ::-1], jnp.roll(starts, -1)[::-1])[::-1]
        rigid = take(least_by(vertex, head) == greatest_by(vertex, head), order)
        starts |= rigid | (before & after)
        return found._replace(face=face_from_starts(order, starts))

    def _project(self, problem: Problem, state: Any) -> Found:
        shift = sum(shifts(problem.f), jnp.zeros_like(problem.theta))
        # What all elements share of the shift cancels against the vertex, and spares θ.
        common = jnp.clip(0, shift.min(), shift.max())
        theta = problem.theta - (shift - common)
        order, forced = _in_groups(problem, theta)
        vertex = _unshifted_vertex(problem, order) + common
        x, head, _ = fit_chain(theta, take(vertex, order), order, forced, Euclidean())
        sizes = abs(shift - common) + mean_by(abs(vertex), head) / 4
        return Found(
            x + (shift - common),
            Face(order, head),
            gap=jnp.zeros((), x.dtype),
            steps=jnp.int32(1),
            converged=jnp.array(True),
            state=(),
            rounding=rounding(problem.largest(sizes)),
            finest=problem.finest(vertex),
            tolerance=noise(problem.largest(sizes + abs(theta))),
        )


def _unshifted_vertex(problem: Problem, order: Array) -> Array:
    dtype = problem.theta.dtype
    terms = (c * g.marginals(order).astype(dtype) for c, g in unshifted(problem.f))
    return sum(terms, jnp.zeros_like(problem.theta))


def _in_groups(problem: Problem, *scores: Array) -> tuple[Array, Array]:
    """The order by the chain, group and scores, and where in it each group starts."""
    labels = [problem.chain, *(g.groups for _, g in parts(problem.f, Grouped))]
    order = argsort(*labels, *scores)
    return order, changes(*take(labels, order))
