"""A cut on disjoint paths, whose flows a CPU finds in one pass there and back."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.face import Face
from ..._functions.structures import EdgeSum, parts, shifts
from ..._pooling.path import fit_path
from ..._pooling.search import Level
from ..._xla.batching import by_platform
from ..._xla.control import nan_where
from ..._xla.indexing import iota, take, unsort
from ..._xla.runs import changes, first_positions
from ..._xla.sorting import argsort
from ..._xla.walk import number_along_paths
from ..reduction.face_problem import Found, Problem
from .descent import Flows
from .edges import GridEdges
from .solver import Flow


@dataclasses.dataclass(frozen=True, kw_only=True)
class Paths(Flow):
    """`Flow` for disjoint paths. It has the same state, which a CPU leaves untouched.

    The pass is sequential, so an accelerator moves the flows as for any other graph.
    """

    _blocks_are_connected = True

    def _weight_range(self) -> Array:
        widest, by_flows = jnp.float32(1e20), jnp.float32(super()._weight_range())
        return by_platform(serial=lambda: widest, parallel=lambda: by_flows)

    def _span(self, dtype: np.dtype) -> float:
        return 2.0**24  # The pass is in float64.

    def _project(self, problem: Problem, state: Flows) -> Found:
        def by_flows(problem: Problem, state: Flows) -> Found:
            # Rounds of other maps need the order of the levels, which components keep.
            return self._with_components(problem, Flow._project(self, problem, state))

        return by_platform(problem, state, serial=_in_one_pass, parallel=by_flows)


def _in_one_pass(problem: Problem, state: Flows) -> Found:
    ((factor, cut),), n = parts(problem.f, EdgeSum), problem.f.n
    shift = sum(shifts(problem.f), jnp.zeros_like(problem.theta))
    along = (problem.theta - shift, problem.tier, problem.weights)
    if cut.strides == (1,):
        x, last = _on_chain(GridEdges(cut, factor, 1), *along)
    else:
        place = number_along_paths(cut.edges[:, 0], cut.edges[:, 1], n)
        node, edges = unsort(iota(n), jnp.maximum(place, 0)), take(place, cut.edges)
        chain = GridEdges(cut._with(edges=edges.clip(0), _strides=(1,)), factor, 1)
        x, last = _on_chain(chain, *jax.tree.map(lambda a: take(a, node), along))
        # The edges may have been replaced since they were seen to be paths.
        astray = (place < 0).any() | (abs(edges[:, 0] - edges[:, 1]) > 1).any()
        x, last = nan_where(astray, take(x, place)), take(node, take(last, place))

    weights = jnp.ones_like(x) if problem.weights is None else problem.weights
    level = Level.of(weights * along[0], -weights * x)
    order = argsort(problem.tier, *(take(part, last) for part in level), last)
    face = Face(order, unsort(first_positions(changes(take(last, order))), order))
    scale, zero = problem.largest(abs(x) + abs(shift)), jnp.zeros((), x.dtype)
    rounding = jnp.finfo(x.dtype).eps * scale
    tolerance = problem._replace(scale=scale).with_tolerance(scale).tolerance
    solved = (zero, jnp.int32(1), jnp.array(True), state)
    return Found(x + shift, face, *solved, rounding, scale, tolerance, last)


def _on_chain(
    chain: GridEdges, theta: Array, tier: Array, weights: Array | None
) -> tuple[Array, Array]:
    """x and the last node of each plateau, where every edge joins i to i + 1."""
    tail, head = chain.ends(tier)
    # An edge between tiers is full. What it carries is then a shift, and it is gone.
    fixed = jnp.where(tail < head, chain.high, jnp.where(tail > head, chain.low, 0))
    carried = chain.point(fixed)
    theta -= carried
    # No edge carries more than this, so it can stand for any larger capacity.
    most = jnp.minimum(2 * abs(theta).sum(), jnp.finfo(theta.dtype).max / 8)
    most = jnp.maximum(most, jnp.finfo(theta.dtype).tiny ** 0.5)
    low, high = (
        jnp.where(tail == head, jnp.clip(bound, -most, most), 0)[1:]
        for bound in (chain.low, chain.high)
    )
    if weights is None:
        x, last = fit_path(theta, low, high, None)
    else:
        x, last = fit_path(weights * theta, low, high, 1 / weights)
    return x + carried, last
