"""Solvers whose points are mixtures of vertices, and so have the vertices' rounding."""

import jax.numpy as jnp
from jax import Array

from ..._core.face import Face
from ..._core.mirrors import Euclidean
from ..._core.verdict import rounding
from ..._functions.base import summands
from ..._functions.structures import EdgeSum, has_structure, parts
from ..._xla.control import while_loop
from ..._xla.indexing import iota
from ..base import Row
from .capacities import capped, narrowest, widest_cut
from .problem import Found, Problem
from .size import Survey
from .solver import EuclideanSolver, State

# Capacities are first lowered to this multiple of the problem's size, and raised by it.
_HEADROOM = 8


class VertexSolver(EuclideanSolver):
    """It lowers large capacities, and raises them again until none that is lowered binds."""

    def _mixing_error(self, size: Survey) -> Array:
        return rounding(size.scale)

    def _approach(
        self, row: Row, chain: Array, steps: int, state: State
    ) -> tuple[Found, Array]:
        """Takes some steps towards θ on the face `chain`. It also says whether f is sound."""
        size, inner = self._measure(row.f, row.theta.dtype, state.inner)
        budget = jnp.where(size.sound, jnp.int32(steps), 0)
        problem = self._problem(row)._replace(
            chain=chain, scale=size.scale, budget=budget
        )
        found = self._project(problem.with_tolerance(), inner)
        return found._replace(state=State(found.face.order, found.state)), size.sound

    def _find(
        self, row: Row, problem: Problem, state: State
    ) -> tuple[Found, Survey, Problem]:
        if not parts(row.f, EdgeSum):
            return super()._find(row, problem, state)

        def lowered(limit: Array) -> Problem:
            return problem._replace(f=capped(row.f, limit, problem.chain, row.mask))

        def step(
            carry: tuple[Found, Survey, Array, Array],
        ) -> tuple[Found, Survey, Array, Array]:
            last, limit = carry[0], _HEADROOM * carry[2]
            rest = lowered(limit)._replace(budget=problem.budget - last.steps)
            warm = State(last.face.head, last.state)
            found, size, _ = EuclideanSolver._find(self, row, rest, warm)
            binds = widest_cut(row.f, found.face.head, problem.chain, row.mask) > limit
            steps, converged = last.steps + found.steps, found.converged & ~binds
            found = found._replace(steps=steps, converged=converged)
            return found, size, limit, binds & (steps < problem.budget) & size.sound

        blank = Found.blank(problem, state.inner)._replace(
            face=Face(state.order, state.order)
        )
        size = Survey(blank.gap, blank.gap, blank.converged)
        start = (blank, size, _natural_size(row), ~blank.converged)
        found, size, limit, _ = while_loop(lambda carry: carry[3], step, start)
        return found, size, lowered(limit)._replace(scale=size.scale)


def _natural_size(row: Row) -> Array:
    """A power of two near the size that x has unless a capacity is larger and binds."""
    theta, order = row.theta, iota(row.f.n)
    sizes = [
        abs(factor * g.marginals(order).astype(theta.dtype))
        for factor, g in summands(row.f)
        if not has_structure(g, EdgeSum)
    ]
    if type(row.mirror) is Euclidean:
        shift = jnp.clip(0, theta.min(), theta.max()) if row.weights is None else 0
        # The stand-ins for infinite scores say nothing of x.
        huge = abs(theta) > jnp.finfo(theta.dtype).max ** 0.45
        sizes.append(jnp.where(huge, 0, abs(theta - shift)))
    size = sum(sizes, jnp.zeros_like(theta))
    size = (size if row.mask is None else jnp.where(row.mask, size, 0)).max()
    fallback = jnp.minimum(narrowest(row.f), jnp.where(row.size > 0, row.size, jnp.inf))
    size = jnp.where(size > 0, size, jnp.where(jnp.isfinite(fallback), fallback, 1))
    return jnp.exp2(jnp.ceil(jnp.log2(size)))
