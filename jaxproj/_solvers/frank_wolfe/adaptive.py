"""Adaptive away-step Frank-Wolfe: one loop, with a switch for each tool."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.checks import as_size, check_choice
from ..._core.face import Face
from ..._functions.base import SetFunction, all_integers
from ..._xla.batching import row_by_row
from ..._xla.control import when, while_loop
from ..._xla.indexing import any_by, take, total_by
from ..._xla.runs import first_positions, scan_runs
from ..reduction import relaxation as tools
from ..reduction.euclidean_solver import EuclideanSolver
from ..reduction.face_problem import Found, Problem, opens
from ..reduction.polytope_size import Survey
from .away_steps import Mixture
from .hulls import Hulls
from .inference import infer_from_iterate
from .past_answers import History
from .rounding import can_round, round_to_fractions
from .warm_start import Memory

# The most entries in one matrix of atoms: 1 GiB in float64.
_MAX_ENTRIES = 2**27
# By default a matrix stays under this many, if that leaves a useful active set.
_USUAL_ENTRIES = 2**22
_FEWEST_ATOMS = 64
# The most earlier answers that a state keeps.
_REMEMBERED = 64


class _Iterate(NamedTuple):
    active: Any
    proved: Array  # The chain that is known to be tight.
    order: Array
    vertex: Array
    point: Array  # Feasible.
    relaxed: tools.Relaxed
    decisive: Array  # Whether `relaxed` is the answer if it is feasible.
    unsettled: Array  # The blocks that are to take `vertex`.
    gap: Array  # In the objective.
    steps: Array
    done: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptiveAFW(EuclideanSolver):
    """A²FW: Frank-Wolfe that finds the optimal face, for any submodular function.

    The defaults are the fastest exact combination. With `corrective=False` it is the
    paper's algorithm, except that T5 tests the iterate and not the active set's hull.

    Args:
        tol: Stop when the iterate is this near to the relaxed point in every element,
            relative to the polytope's size. The default follows the dtype.
        max_steps: The most calls of the greedy oracle. The default grows with n.
        gap_tol: Also stop, inexactly, at this absolute duality gap.
        max_active: The most atoms in a block. Memory is O(n · `max_active`). A block
            that needs more converges slowly. The default is n up to n = 2048.
        infer: T1 and T2: prove sets tight, from `state` and from the iterates.
        reuse: T3: start from the active set in `state`. If the answer is still in
            its hull, the defaults take no step. If y has jumped, they may start from
            the nearest of the last 64 answers.
        restrict: T4: run greedy on the face found so far. `infer` needs it.
        relax: T5: finish on the best point of the current order. With `corrective`
            and `restrict`, also work on that point's face before it is proved.
        round: T6: finish by rounding, when f and y are integral.
        corrective: Minimise over the active set's hull in each step, block by block,
            instead of taking one away step.
    """

    tol: float | None = None
    max_steps: int | None = None
    gap_tol: float | None = None
    max_active: int | None = None
    infer: bool = True
    reuse: bool = True
    restrict: bool = True
    relax: bool = True
    round: bool = True
    corrective: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_active is not None:
            self._set(max_active=as_size("max_active", self.max_active, 2))
        for switch in ("infer", "reuse", "restrict", "relax", "round", "corrective"):
            check_choice(switch, getattr(self, switch), (False, True))

    @property
    def _guesses(self) -> bool:
        """Whether greedy is restricted to T5's face before that face is proved."""
        return self.corrective and self.restrict and self.relax

    def _width(self, n: int) -> int:
        needed = n if self.corrective else 8 * n
        return min(needed, self.max_active or max(_FEWEST_ATOMS, _USUAL_ENTRIES // n))

    def _default_max_steps(self, n: int) -> int:
        return 1000 + 50 * n if self.corrective else 200_000

    def _cold_start(self, f: SetFunction, dtype: np.dtype) -> Memory:
        n, width = f.n, self._width(f.n)
        if n * width > _MAX_ENTRIES:
            raise ValueError(
                f"Frank-Wolfe would store n × max_active = {n} × {width} numbers, and "
                f"its limit is {_MAX_ENTRIES}. Lower `max_active`, or build f from Cut, "
                "Coverage, FacilityLocation and Modular: `Flow` solves those in memory "
                "proportional to their nonzeros."
            )
        kind = Hulls if self.corrective else Mixture
        history = History.empty(n, min(width, _REMEMBERED), dtype)
        return Memory.blank(kind.empty(n, width, dtype), history)

    def _meet(
        self, f: SetFunction, dtype: np.dtype, state: Memory
    ) -> tuple[Survey, Memory]:
        state = state.meet(f, dtype)
        return state.survey, state

    def _project(self, problem: Problem, state: Memory) -> Found:
        def solve() -> Found:
            end = while_loop(
                lambda it: ~it.done & (it.steps < problem.budget),
                lambda it: self._step(problem, it),
                self._resume(problem, state),
            )
            return self._finish(problem, end, state)

        return row_by_row(solve, problem.f.n)

    def _resume(self, problem: Problem, state: Memory) -> _Iterate:
        """T1 and T3: what the last solve says of this one."""
        n, theta = problem.f.n, problem.theta
        order, proved = state.order_for(problem), opens(problem.tier)
        if self.infer and self.restrict:
            proved = state.still_tight(problem)
        if not self.reuse:
            active = self._cold_start(problem.f, theta.dtype).active
            active = active.regroup(order, proved)
        elif self._guesses:
            active, order = state.guess_face(problem, order, proved)
        else:
            active = state.active.regroup(order, proved, state.intact(order))
        relaxed, decisive = tools.relax_on_chain(
            theta, state.vertex, order, active.head, proved
        )
        return _Iterate(
            active,
            proved,
            order,
            state.vertex,
            point=jnp.zeros_like(theta),
            relaxed=relaxed,
            decisive=decisive,
            unsettled=jnp.zeros(n, bool),
            gap=jnp.full((), jnp.inf, theta.dtype),
            steps=jnp.int32(0),
            done=jnp.array(False),
        )

    def _step(self, problem: Problem, it: _Iterate) -> _Iterate:
        """Moves the point with the last vertex. If that is not enough, gets another."""
        theta, width = _from_heads(problem, it), self._width(problem.f.n)
        active = it.active.improve(problem, theta, it.vertex, it.unsettled, width)
        if not self._guesses:
            return self._consult(problem, it._replace(active=active))
        # Meeting the relaxed point is a proof that needs no further vertex.
        apart = ~active.feasible | problem.unsettled(active.point, it.relaxed.x)
        done = it.decisive & ~apart.any()
        it = it._replace(active=active, point=active.point, done=done)
        return when(~done, lambda it: self._consult(problem, it), it)

    def _consult(self, problem: Problem, it: _Iterate) -> _Iterate:
        """Calls greedy (T4), and learns what it can from the vertex (T2, T5, T6)."""
        active = it.active
        descent = _from_heads(problem, it) - active.point
        order = tools.restricted_order(active.head, descent)
        vertex = problem.vertex(order)
        on_face = active.on_face(vertex, problem.tolerance)
        point = jnp.where(on_face, active.point, vertex)
        it = it._replace(order=order, vertex=vertex, point=point)
        if self.relax:
            it = it._replace(relaxed=self._relax(problem, it))

        levels, gaps, noise = self._duality_gaps(problem, it)
        gaps = jnp.where(on_face.all() | self._guesses, gaps, jnp.inf)
        gap = jnp.where(it.proved, gaps + noise, 0).sum()
        proved = it.proved
        if self.infer and self.restrict:
            proved |= infer_from_iterate(levels, gaps + noise)

        unsettled = self._unsettled(problem, it, gaps - noise)
        done = ~unsettled.any() | jnp.isnan(vertex + point).any()
        if self.gap_tol is not None:
            done |= gap <= self.gap_tol
        if self.round:
            done |= self._can_round(problem, gap)

        if self._guesses:
            starts = opens(it.relaxed.head)
            active = active.regroup(order, starts, tight=_tight_prefixes(problem, it))
        else:
            starts, active = proved, active.regroup(order, proved)
        unsettled |= ~active.on_face(vertex, problem.tolerance)
        return it._replace(
            active=active,
            proved=proved & starts,
            decisive=jnp.array(True),
            unsettled=any_by(unsettled, active.head),
            gap=gap,
            steps=it.steps + 1,
            done=done,
        )

    def _finish(self, problem: Problem, end: _Iterate, state: Memory) -> Found:
        """The best answer that the last iterate supports, and the next warm start."""
        relaxed = end.relaxed if self.relax else self._relax(problem, end)
        pooled = tools.tighten(relaxed, end.vertex)
        distance = abs(pooled - end.point).max()
        began = end.done | (end.steps > 0)
        exact = began & self.relax & ~problem.unsettled(end.point, relaxed.x).any()
        x = problem.answer(end.point, pooled, exact)
        if self.round:
            rounds = self._can_round(problem, end.gap)
            fractions = round_to_fractions(end.point, jnp.where(rounds, len(x), 0))
            x = jnp.where(rounds, fractions, x)

        broken = ~jnp.isfinite(distance)
        error = jnp.where(
            exact, 4 * (distance + problem.tolerance), jnp.sqrt(2 * end.gap)
        )
        active = end.active.fill(end.vertex) if self._guesses else end.active
        active = active._replace(point=jnp.nan_to_num(active.point))
        memory = state._replace(
            active=active.forget(broken | ~began),
            order=end.order,
            vertex=end.vertex,
            theta=problem.theta,
            tier=problem.tier,
            levels=problem.theta - x,
            error=jnp.where(broken, jnp.inf, error),
        )
        face = Face(end.order, relaxed.head)
        if self._guesses and self.reuse:
            news = end.done & (end.steps > 0) & ~broken
            answer = (problem.theta, active.point, face)
            history = when(news, History.record, state.history, *answer)
            memory = memory._replace(history=history)
        rounding = problem.rounding(end.vertex, face.head), problem.finest(end.vertex)
        return Found(x, face, distance, end.steps, end.done, memory, *rounding)

    def _relax(self, problem: Problem, it: _Iterate) -> tools.Relaxed:
        slack = jnp.where(opens(it.active.head), 0, problem.tolerance / 4)
        return tools.relax(problem.theta, it.vertex, it.order, it.proved, slack)

    def _unsettled(self, problem: Problem, it: _Iterate, gaps: Array) -> Array:
        """The elements whose blocks need more work, given their gaps by position."""
        if not self.relax:
            # Plain steps never arrive, so they stop at a small gap.
            return take(gaps > problem.tolerance * problem.scale / 16, it.active.head)
        apart = problem.unsettled(it.point, it.relaxed.x)
        if self.corrective:
            return apart
        return take(gaps > 0, it.active.head) & apart.any()

    def _duality_gaps(
        self, problem: Problem, it: _Iterate
    ) -> tuple[Array, Array, Array]:
        """By position: the dual point, and its proved block's gap and rounding error."""
        block = first_positions(it.proved)
        # A guessed face hides vertices from greedy, so only the relaxed point bounds it.
        primal = it.relaxed.x if self._guesses else it.point
        theta, primal, point, vertex = (
            take(a, it.order) for a in (problem.theta, primal, it.point, it.vertex)
        )
        levels = (theta - take(theta, block)) - (primal - take(primal, block))
        terms = (point - primal) ** 2 / 2 + levels * (vertex - point)
        rounding = (abs(levels) + problem.tolerance) * (abs(vertex) + abs(point))
        noise = 2 * jnp.finfo(theta.dtype).eps * total_by(rounding, block)
        return levels, jnp.maximum(total_by(terms, block), 0), noise

    def _can_round(self, problem: Problem, gap: Array) -> Array:
        integral = problem.f.is_integral() & all_integers(problem.theta)
        return integral & can_round(gap, problem.f.n)


def _tight_prefixes(problem: Problem, it: _Iterate) -> Array:
    """The positions before which the point already holds all the mass that it may."""
    lack = take(it.vertex - it.point, it.order)
    slack = jnp.roll(scan_runs(jnp.add, lack, opens(it.active.head)), 1)
    return abs(slack) <= 8 * jnp.finfo(slack.dtype).eps * problem.scale


def _from_heads(problem: Problem, it: _Iterate) -> Array:
    """θ, measured from an element of its block so as to keep the digits that x needs."""
    return problem.theta - take(problem.theta, take(it.order, it.active.head))
