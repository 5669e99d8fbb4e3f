"""Away-step Frank-Wolfe, plain and adaptive: one loop, with a switch for each tool."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import as_size, check_choice
from .._face import Face
from .._functions.base import SetFunction, all_integers
from .._xla.control import while_loop
from .._xla.indexing import any_by, iota, take, total_by
from .._xla.runs import changes, first_positions, scan_runs
from .._xla.sorting import argsort
from . import tools
from .away import Mixture
from .corrective import Hulls
from .fingerprint import fingerprint
from .general import EuclideanSolver, Found, Problem, opens

# The most entries in one matrix of atoms: 1 GiB in float64.
MAX_ENTRIES = 2**27
# By default a matrix stays under this many, if that leaves a useful active set.
_USUAL_ENTRIES = 2**22
_FEWEST_ATOMS = 64


class Memory(NamedTuple):
    """What one solve leaves for the next."""

    active: Any  # `Hulls` or `Mixture`.
    order: Array
    theta: Array
    tier: Array
    levels: Array  # θ − x
    error: Array  # A bound on the error of each level.
    fingerprint: Array


class _Iterate(NamedTuple):
    active: Any
    proved: Array  # The chain that is known to be tight.
    order: Array
    vertex: Array
    point: Array  # Feasible.
    relaxed: tools.Relaxed
    unsettled: Array  # The blocks that are to take `vertex`.
    gap: Array  # In the objective.
    steps: Array
    done: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptiveAFW(EuclideanSolver):
    """A²FW: Frank-Wolfe that finds the optimal face, for any submodular function.

    The defaults are the fastest exact combination. With `corrective=False` it is the
    algorithm as the paper states it.

    Args:
        tol: Stop when the iterate is this near to the relaxed point in every element,
            relative to the polytope's size. The default follows the dtype.
        max_steps: The most calls of the greedy oracle. The default grows with n.
        gap_tol: Also stop, inexactly, at this absolute duality gap.
        max_active: The most atoms in a block. Memory is 2 · n · `max_active`. A block
            that needs more converges slowly. The default is n up to n = 2048.
        infer: T1 and T2: prove sets tight, from `state` and from the iterates.
        reuse: T3: start from the active set in `state`.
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
        return self.corrective and self.restrict and self.relax

    def _width(self, n: int) -> int:
        needed = n if self.corrective else 8 * n
        return min(needed, self.max_active or max(_FEWEST_ATOMS, _USUAL_ENTRIES // n))

    def _default_max_steps(self, n: int) -> int:
        return 1000 + 50 * n if self.corrective else 200_000

    def _cold_start(self, f: SetFunction, dtype: np.dtype) -> Memory:
        n, width = f.n, self._width(f.n)
        if n * width > MAX_ENTRIES:
            raise ValueError(
                f"Frank-Wolfe would store n × max_active = {n} × {width} numbers, and "
                f"its limit is {MAX_ENTRIES}. Lower `max_active`, or build f from Cut, "
                "Coverage, FacilityLocation and Modular: `Flow` solves those in memory "
                "proportional to their nonzeros."
            )
        active = (Hulls if self.corrective else Mixture).empty(n, width, dtype)
        zeros, unknown = jnp.zeros(n, dtype), jnp.full((), jnp.inf, dtype)
        nobody = jnp.zeros(2, jnp.uint32)
        return Memory(active, iota(n), zeros, active.head, zeros, unknown, nobody)

    def _project(self, problem: Problem, state: Memory) -> Found:
        identity = fingerprint(problem.f)
        start = self._resume(problem, state, (identity == state.fingerprint).all())
        end = while_loop(
            lambda it: ~it.done & (it.steps < problem.budget),
            lambda it: self._step(problem, it),
            start,
        )
        relaxed = end.relaxed if self.relax else self._relax(problem, end)
        pooled = tools.tighten(relaxed, end.vertex)
        distance = abs(pooled - end.point).max()
        exact = self.relax & ~self._unproved(problem, end).any()
        x = problem.answer(end.point, pooled, exact)
        if self.round:
            rounds = self._can_round(problem, end.gap)
            fractions = tools.round_to_fractions(
                end.point, jnp.where(rounds, len(x), 0)
            )
            x = jnp.where(rounds, fractions, x)
        error = jnp.where(
            exact, 4 * (distance + problem.tolerance), jnp.sqrt(2 * end.gap)
        )
        memory = Memory(
            end.active._replace(point=jnp.nan_to_num(end.active.point)),
            end.order,
            problem.theta,
            problem.tier,
            problem.theta - x,
            jnp.where(end.steps > 0, error, jnp.inf),
            jnp.where(jnp.isfinite(distance), identity, 0),
        )
        face = Face(end.order, relaxed.head)
        return Found(x, face, distance, end.steps, end.done, memory)

    def _resume(self, problem: Problem, state: Memory, same_f: Array) -> _Iterate:
        """T1 and T3: what the last solve says of this one."""
        n = problem.f.n
        moved = argsort(take(problem.tier, state.order))
        order, proved = take(state.order, moved), opens(problem.tier)
        if self.infer and self.restrict:
            levels, change = take(state.levels, order), problem.theta - state.theta
            inferred = tools.infer_from_previous(levels, change, state.error)
            proved |= inferred & same_f & (problem.tier == state.tier).all()
        starts, active = proved, state.active.forget(~(same_f & self.reuse))
        if not self.reuse:
            active = active._replace(point=jnp.zeros_like(active.point))
        elif self._guesses:
            # Blocks whose levels have crossed change places. Left as they were, they
            # would merge with every block in between.
            size = total_by(jnp.ones_like(problem.theta), active.head)
            level = total_by(problem.theta - active.point, active.head) / size
            by_level = argsort(first_positions(proved), take(level, order))
            order, moved = take(order, by_level), take(moved, by_level)
            starts |= changes(take(active.head, order))
        furthest = scan_runs(jnp.maximum, moved, iota(n) == 0)
        active = active.regroup(order, starts, jnp.roll(furthest == iota(n), 1))
        zeros, no = jnp.zeros_like(problem.theta), jnp.zeros(n, bool)
        relaxed, gap = tools.Relaxed(zeros, active.head), zeros[0] + jnp.inf
        return _Iterate(
            active, proved, order, zeros, zeros, relaxed, no, gap, jnp.int32(0), no[0]
        )

    def _step(self, problem: Problem, it: _Iterate) -> _Iterate:
        # Measured from an element of its block, θ keeps the digits that x needs.
        head = it.active.head
        theta = problem.theta - take(problem.theta, take(it.order, head))
        active = it.active.improve(
            theta,
            it.vertex,
            it.unsettled,
            problem.scale,
            problem.tolerance,
            self._width(len(head)),
        )
        order = tools.restricted_order(head, theta - active.point)
        vertex = problem.vertex(order)
        on_face = active.on_face(vertex, problem.tolerance)
        point = jnp.where(on_face, active.point, vertex)
        it = it._replace(active=active, order=order, vertex=vertex, point=point)
        if self.relax:
            it = it._replace(relaxed=self._relax(problem, it))

        levels, gaps, noise = self._duality_gaps(problem, it)
        gaps = jnp.where(on_face.all() | self._guesses, gaps, jnp.inf)
        gap = jnp.where(it.proved, gaps + noise, 0).sum()
        proved = it.proved
        if self.infer and self.restrict:
            proved |= tools.infer_from_iterate(levels, gaps + noise)

        unsettled = self._unproved(problem, it) if self.relax else ~on_face
        if not (self.relax and self.corrective):
            # Plain steps never arrive, and the gap has a floor of rounding.
            floor = (
                noise if self.relax else noise + problem.tolerance * problem.scale / 16
            )
            open_ = take(gaps > floor, head)
            unsettled = open_ & unsettled.any() if self.relax else open_
        done = (
            ~unsettled.any()
            | (gap <= (self.gap_tol or -1))
            | jnp.isnan(vertex + point).any()
        )
        if self.round:
            done |= self._can_round(problem, gap)

        active = active.regroup(
            order, opens(it.relaxed.head) if self._guesses else proved
        )
        if self._guesses:
            proved &= opens(active.head)
        unsettled = any_by(
            unsettled | ~active.on_face(vertex, problem.tolerance), active.head
        )
        return it._replace(
            active=active,
            proved=proved,
            unsettled=unsettled,
            gap=gap,
            steps=it.steps + 1,
            done=done,
        )

    def _relax(self, problem: Problem, it: _Iterate) -> tools.Relaxed:
        slack = jnp.where(opens(it.active.head), 0, problem.tolerance / 4)
        return tools.relax(problem.theta, it.vertex, it.order, it.proved, slack)

    def _unproved(self, problem: Problem, it: _Iterate) -> Array:
        """T5's test of feasibility: where the relaxed point is not yet at the iterate."""
        if not self.relax:
            return jnp.ones(problem.f.n, bool)
        return problem.unsettled(it.point, it.relaxed.x)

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
        return integral & tools.can_round(gap, problem.f.n)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AFW(EuclideanSolver):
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
        tools_off: Any = dict.fromkeys(
            ("infer", "reuse", "restrict", "relax", "round", "corrective"), False
        )
        return AdaptiveAFW(gap_tol=self.gap_tol, **tools_off)

    def _default_max_steps(self, n: int) -> int:
        return self._loop._default_max_steps(n)

    def _cold_start(self, f: SetFunction, dtype: np.dtype) -> tuple[()]:
        self._loop._cold_start(f, dtype)
        return ()

    def _project(self, problem: Problem, state: tuple[()]) -> Found:
        cold = self._loop._cold_start(problem.f, problem.theta.dtype)
        return self._loop._project(problem, cold)._replace(state=())
