import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(zoo.N + 2, zoo.N)), RNG.normal(size=zoo.N + 2)
EIGENVALUES = np.linalg.eigvalsh(2 * A.T @ A)


def objective(x):
    return ((A.astype(x.dtype) @ x - B.astype(x.dtype)) ** 2).sum() + jax.nn.logsumexp(
        x
    )


def by_cvxpy(table):
    x = cp.Variable(zoo.N)
    inside = [reference.subsets(zoo.N)[1:-1] @ x <= table[1:-1], cp.sum(x) == table[-1]]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(A @ x - B) + cp.log_sum_exp(x)), inside
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("log_det", {}),
        (
            "cut",
            {"smoothness": EIGENVALUES[-1] + 1, "strong_convexity": EIGENVALUES[0]},
        ),
        ("cut", {"method": "projected_gradient"}),
        ("top_k", {"method": "mirror_descent"}),
        ("permutahedron", {"method": "fista"}),
        ("coverage", {"method": "newton"}),
        ("permutahedron", {"x0": np.zeros(zoo.N, "float32")}),
        ("top_k", {"method": "fista", "x0": np.zeros(zoo.N, "float32")}),
        ("top_k", {"method": "newton", "x0": np.zeros(zoo.N, "float32")}),
    ],
)
def test_every_method_matches_cvxpy(name, options):
    family, single = zoo.FAMILIES[name], "x0" in options
    solution = jp.minimize(objective, family.f, **options)
    assert solution.status == jp.Status.OK and solution.gap < (1e-2 if single else 1e-5)
    assert_allclose(solution.x, by_cvxpy(family.table()), atol=1e-3 if single else 2e-6)


def test_the_constants_let_frank_wolfe_prove_sets_tight():
    def fn(x):
        return ((x - 3 * zoo.points()[4]) ** 2).sum()

    f = zoo.FAMILIES["cut"].f
    assert jp.minimize(fn, f, smoothness=3, strong_convexity=2).state.inner.tier.any()


def test_failures_show_in_the_status():
    f = zoo.FAMILIES["top_k"].f
    assert (
        jp.minimize(objective, f, method="fista", max_steps=2).status
        == jp.Status.MAX_STEPS
    )
    broken = jp.minimize(lambda x: jnp.sqrt(-x.sum()), f, method="fista")
    assert broken.status == jp.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="`method` must be one of"):
        jp.minimize(objective, f, method="adam")
