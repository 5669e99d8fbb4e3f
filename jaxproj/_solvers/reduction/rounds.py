"""Any mirror map and any weights, from a few rounds of Euclidean projections.

Each round takes the best point for an order. That point is the answer if it is feasible.
If not, its Euclidean projection onto its face sorts the most violated sets first, which
gives a better order. So no solver meets the domain's boundary, where the other mirror
maps are not smooth, nor the weights' whole range.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.face import Face
from ..._core.mirrors import Euclidean
from ..._pooling import fit_chain
from ..._xla.control import when, where_tree, while_loop
from ..._xla.indexing import iota, take, total_by, unsort
from ..._xla.sorting import argsort
from ..base import Row, misses_domain
from .face_problem import Found, Problem, opens


def project_in_rounds(
    project: Callable[[Problem, Any], Found],
    problem: Problem,
    row: Row,
    order: Array,
    state: Any,
    weight_range: Array | float | None,
) -> Found:
    """Solves `row` on the tiers of `problem`.

    Args:
        project: The Euclidean solver.
        problem: Its settings. Its θ is not read.
        row: θ, the map and the weights.
        order: The last answer's, or −1s.
        state: The Euclidean solver's.
        weight_range: The widest ratio of weights that `project` takes, if any.
    """
    forced, (levels, inverse_weights) = opens(problem.tier), row.levels()
    weighted = row.weights is not None and type(row.mirror) is Euclidean
    # The first round may take the problem itself, with milder weights.
    opening = (
        _milder(row, problem, weight_range)
        if weighted and weight_range is not None
        else None
    )

    def unfinished(last: Found) -> Array:
        hopeless = misses_domain(row, last.x, problem.scale) | jnp.isnan(last.gap)
        spent = last.steps >= problem.budget
        return ~last.converged & ~spent & ((last.steps == 0) | ~hopeless)

    def step(last: Found) -> Found:
        order, first = last.face.order, last.steps == 0
        vertex = take(problem.vertex(order), order)
        x, head, _ = fit_chain(
            levels, vertex, order, forced, row.mirror, inverse_weights=inverse_weights
        )
        on_face = problem._replace(
            theta=x, tier=head, budget=problem.budget - last.steps
        )
        on_face = on_face.with_tolerance()
        if opening is not None:
            # Under wide weights, rounding can stall a solver. The later rounds then go on.
            patience = jnp.minimum(problem.budget, 2048 + problem.budget // 32)
            own = (row.theta, problem.tier, opening[0], patience)
            later = (x, head, jnp.ones_like(x), on_face.budget)
            theta, tier, weights, budget = where_tree(first, own, later)
            on_face = on_face._replace(
                theta=theta, tier=tier, weights=weights, budget=budget
            )
        test = project(on_face, last.state)

        gap = problem.largest(abs(test.x - x))
        # An inexact solver may never close the gap, but then x stands still.
        still = ~first & (x == last.x).all()
        near = gap <= test.tolerance + test.rounding
        # What its own error does not explain of such a gap is the rounding of the fit.
        stuck = still & ~near & (gap > 2 * (test.gap + test.tolerance))
        steps = last.steps + jnp.maximum(test.steps, 1)
        bound, converged = gap + test.gap, test.converged & (near | still)
        if inverse_weights is not None:
            # One light element may take up a whole block's error.
            errors = abs(test.x - x) + test.gap + test.rounding
            bound = problem.largest(total_by(errors, head))
        if weighted:
            # Faces that differ only by the rounding of y may take turns for ever.
            within = bound <= 8 * jnp.finfo(x.dtype).eps * row.size
            converged |= within & (steps >= problem.budget)
        found = test._replace(
            x=x,
            face=Face(test.face.order, head),
            gap=bound,
            steps=steps,
            converged=converged,
            rounding=jnp.where(stuck, gap, test.rounding),
            labels=None,
        )
        if opening is None:
            return found
        # With weights, θ cannot be centred, and a huge one drowns x.
        precise = problem.largest(abs(row.theta)) <= 1e3 * problem.largest(abs(test.x))
        done = test.converged & opening[1] & precise
        direct = test._replace(steps=steps, converged=done, labels=None)
        direct = when(
            first & ~opening[1],
            _by_true_levels,
            direct,
            row.theta,
            inverse_weights,
            problem.tier,
        )
        return where_tree(first, direct, found)

    position = unsort(iota(len(order)), jnp.maximum(order, 0))
    scores = jnp.where(order[0] < 0, levels, -position.astype(levels.dtype))
    zero = jnp.zeros_like(problem.scale)
    face = Face(argsort(problem.tier, scores), problem.tier)
    start = Found(
        jnp.zeros_like(levels), face, zero, jnp.int32(0), jnp.array(False), state
    )
    return while_loop(unfinished, step, start.completed(problem))


def _by_true_levels(
    found: Found, theta: Array, inverse_weights: Array, tier: Array
) -> Found:
    """Orders the blocks that milder weights gave. Often they are the right ones."""
    order, head = found.face.order, found.face.head
    levels = total_by(theta - found.x, head) / total_by(inverse_weights, head)
    return found._replace(
        face=Face(argsort(tier, levels, unsort(iota(len(order)), order)), head)
    )


def _milder(row: Row, problem: Problem, weight_range: Any) -> tuple[Array, Array]:
    """The weights, clipped to this range, and whether that has left them as they were."""
    assert row.weights is not None
    logs = jnp.log(row.weights)
    high, low = problem.largest(logs, -jnp.inf), -problem.largest(-logs, 0)
    half = jnp.log(jnp.asarray(weight_range, logs.dtype)) / 2
    whole = high - low <= 2 * half
    centre = jnp.clip(logs.mean(), jnp.minimum(low + half, high), high - half)
    clipped = jnp.exp(jnp.clip(logs, centre - half, centre + half))
    return jnp.where(whole, row.weights, clipped), whole
