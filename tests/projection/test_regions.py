"""The regions other than B(f), and the norms that they give, against cvxpy."""

import cvxpy as cp
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

pytestmark = pytest.mark.usefixtures("only_cpu_kernels")

N, RNG = zoo.N, np.random.default_rng(0)
SUBSETS = reference.subsets(N)[1:]


def minimiser(objective, x, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "region"),
    [
        ("top_k", "polyhedron"),
        ("top_k", "polymatroid"),
        ("permutahedron", "symmetric"),
        ("coverage", "symmetric"),
    ],
)
def test_weighted_values_and_gradients_match_cvxpy(name, region):
    family, x = zoo.FAMILIES[name], cp.Variable(N)
    y, weights = RNG.normal(size=N) + 0.5, RNG.uniform(0.5, 2, N)
    dy, dp, g = (RNG.normal(size=a.shape) for a in (y, family.parameters, y))

    def expected(t):
        size = cp.abs(x) if region == "symmetric" else x
        constraints = [SUBSETS @ size <= family.table(family.parameters + t * dp)[1:]]
        constraints += [x >= 0] * (region == "polymatroid")
        return minimiser(weights @ cp.square(x - y - t * dy), x, constraints)

    def project(y, p):
        return jp.project(y, family.build(p), region=region, weights=weights)

    result, pull_back = jax.vjp(project, y, family.parameters)
    assert_allclose(result, expected(0), atol=1e-7)
    to_y, to_p = pull_back(g)
    assert_allclose(
        to_y @ dy + (to_p * dp).sum(),
        reference.slope(expected, 0, 1, 1e-4) @ g,
        atol=1e-4,
    )


def test_at_most_k_under_kl_matches_cvxpy():
    y, x = RNG.uniform(0.01, [[0.3], [2]], (2, N)), cp.Variable(N)
    result = jp.project(y, jp.Simplex(N, 2), mirror=jp.KL(), region="polymatroid")
    for row, answer in zip(y, result, strict=True):
        assert_allclose(
            answer,
            minimiser(cp.sum(cp.kl_div(x, row)), x, [x <= 1, cp.sum(x) <= 2]),
            atol=1e-5,
        )


def test_the_symmetric_simplex_is_optaxs_l1_ball():
    y = zoo.points()
    expected = jax.vmap(optax.projections.projection_l1_ball, (0, None))(y, 1.7)
    assert_allclose(
        jp.project(y, 1.7 * jp.Simplex(N), region="symmetric"), expected, atol=1e-12
    )


@pytest.mark.slow
def test_the_absolute_prox_gives_slope_and_overlapping_group_norms():
    y, v, penalties = 2 * RNG.normal(size=N), cp.Variable(N), RNG.random(N)
    groups = sum(0.4 * cp.norm_inf(v[column]) for column in zoo.INCIDENCE.T)
    norms = [
        (jp.Cardinality(penalties), cp.dotsort(cp.abs(v), penalties)),
        (0.4 * jp.Coverage(zoo.INCIDENCE), groups),
    ]
    for f, norm in norms:
        expected = minimiser(cp.sum_squares(v - y) / 2 + norm, v)
        assert_allclose(jp.prox_lovasz(y, f, absolute=True), expected, atol=1e-6)


def test_a_region_refuses_what_it_cannot_serve():
    falling = jp.Cardinality([2, 1, -1])
    for call in (
        lambda: jp.project([1, 1, 1], falling, region="polymatroid"),
        lambda: jp.prox_lovasz([1, 1, 1], falling, absolute=True),
    ):
        with pytest.raises(ValueError, match="needs a monotone `f`"):
            call()
    with pytest.raises(ValueError, match="Euclidean"):
        jp.project([1, 1], jp.Simplex(2), region="symmetric", mirror=jp.KL())
    with pytest.raises(ValueError, match="`region` must be"):
        jp.project([1, 1], jp.Simplex(2), region="ball")
