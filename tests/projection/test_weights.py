"""Weighted projections, against splitting at the most violated of all subsets."""

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

RNG = np.random.default_rng(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "mirror", "solver"),
    [
        ("simplex", "KL", None),
        ("top_k", "Logistic", None),
        ("shifted", "Euclidean", None),
        ("permutahedron", "Euclidean", None),
        ("partition", "ItakuraSaito", None),
        ("sum", "Euclidean", None),
        ("coverage", "Tsallis", None),
        ("forests", "Euclidean", jp.AdaptiveAFW()),
    ],
)
def test_values_and_gradients_match_brute_force_from_a_warm_start(name, mirror, solver):
    family, y = zoo.FAMILIES[name], zoo.points()[:6]
    weights, where = 10 ** RNG.uniform(-1, 1, y.shape), np.ones(y.shape, bool)
    where[::2, 1] = False
    arguments, g = (y, weights, family.parameters), RNG.normal(size=y.shape)
    moves = [RNG.normal(size=a.shape) for a in arguments]
    options = {
        "mirror": zoo.MIRRORS[mirror],
        "dual": True,
        "solver": solver,
        "where": where,
    }

    def expected(t):
        y, weights, p = (a + t * move for a, move in zip(arguments, moves, strict=True))
        rows, table = zip(y, where, weights, strict=True), family.table(p)
        return np.array([reference.project(r, table, mirror, m, w) for r, m, w in rows])

    @jax.jit
    def run(arguments, state):
        def solve(y, weights, p):
            solution = jp.solve(
                y, family.build(p), weights=weights, state=state, **options
            )
            return solution.x, solution

        _, pull_back, solution = jax.vjp(solve, *arguments, has_aux=True)
        return solution, pull_back(g)

    cold = jp.init_state(y, family.f, weights=weights, **options)
    other = run((-y, 1 / weights, family.parameters), cold)[0].state
    for state in (cold, other):
        solution, gradients = run(arguments, state)
        assert (solution.status == jp.Status.OK).all()
        assert_allclose(solution.x, expected(0), atol=1e-7)
        slope = sum((a * move).sum() for a, move in zip(gradients, moves, strict=True))
        assert_allclose(slope, (reference.slope(expected, 0, 1) * g).sum(), atol=1e-5)


def test_a_weight_that_is_not_positive_is_a_fault_of_its_row():
    y, weights = np.zeros((5, 3)), np.ones((5, 3))
    weights[1:, 0] = [0, -1, np.nan, np.inf]
    solution = jp.solve(y, jp.Simplex(3), weights=weights)
    assert solution.status.tolist() == [jp.Status.OK] + 4 * [jp.Status.INVALID_INPUT]
    assert np.isnan(solution.x[1:]).all()
    with pytest.raises(ValueError, match="row 1: `weights` must be positive"):
        jp.project(y, jp.Simplex(3), weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "atol"), [("float32", 1e-4), ("float64", 1e-9)])
def test_a_weighted_prox_with_infinite_arcs_is_scipys_isotonic_regression(dtype, atol):
    y = (np.linspace(0, 3, 200) + RNG.normal(size=200)).astype(dtype)
    arcs = np.c_[np.arange(199), np.arange(1, 200)]
    for decades in (1, 12):
        weights = (10 ** RNG.uniform(-decades / 2, decades / 2, 200)).astype(dtype)
        fit = jp.prox_lovasz(
            y, jp.Cut(200, arcs, np.inf, directed=True), weights=weights
        )
        assert_allclose(
            fit, scipy.optimize.isotonic_regression(y, weights=weights).x, atol=atol
        )
