import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

pytestmark = pytest.mark.usefixtures("only_cpu_kernels")

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(zoo.N + 2, zoo.N)), RNG.normal(size=zoo.N + 2)
EIGENVALUES = np.linalg.eigvalsh(2 * A.T @ A)


def objective(x, b=B):
    misfit = A.astype(x.dtype) @ x - b.astype(x.dtype)
    return (misfit**2).sum() + jax.nn.logsumexp(x)


def by_cvxpy(table, b=B):
    x = cp.Variable(zoo.N)
    inside = [reference.subsets(zoo.N)[1:-1] @ x <= table[1:-1], cp.sum(x) == table[-1]]
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(A @ x - b) + cp.log_sum_exp(x)), inside
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        (
            "cut",
            {"smoothness": EIGENVALUES[-1] + 1, "strong_convexity": EIGENVALUES[0]},
        ),
        ("cut", {"method": "projected_gradient"}),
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
    if "smoothness" in options:  # The constants let Frank-Wolfe prove sets tight.
        assert solution.state.inner.tier.any()


@pytest.mark.slow
def test_failures_show_in_the_status_and_the_derivative():
    f = jp.Simplex(2)

    def first(weight):
        def fn(x):
            return x[0] ** 2 + jnp.sqrt(weight) * x[1] ** 4

        solution = jp.minimize(fn, f, method="fista", max_steps=2)
        return solution.x[0], solution.status

    run = jax.jit(jax.value_and_grad(first, has_aux=True))
    (x, status), slope = run(9.0)
    assert status == jp.Status.MAX_STEPS and 0 < x < 1 and np.isnan(slope)
    (x, status), _ = run(-1.0)
    assert status == jp.Status.INVALID_INPUT and np.isnan(x)
    with pytest.raises(ValueError, match="`method` must be one of"):
        jp.minimize(objective, f, method="adam")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [("log_det", "afw"), ("top_k", "mirror_descent"), ("permutahedron", "fista")],
)
def test_x_and_its_derivatives_match_finite_differences_of_cvxpy(name, method):
    family, rng, h = zoo.FAMILIES[name], np.random.default_rng(1), 1e-3
    p, db = family.parameters, rng.normal(size=B.shape)
    dp, cotangent = rng.normal(size=p.shape) / 4, rng.normal(size=zoo.N)

    def minimiser(t):
        def fn(x):
            return objective(x, B + t[0] * db)

        return jp.minimize(fn, family.build(p + t[1] * dp), method=method).x

    @jax.jit
    def both_modes(t):
        x, push = jax.linearize(minimiser, t)
        return (
            x,
            jax.vmap(push)(jnp.eye(2)),
            jax.linear_transpose(push, t)(cotangent)[0],
        )

    def exact(t):
        return by_cvxpy(family.table(p + t[1] * dp), B + t[0] * db)

    x, forward, reverse = both_modes(jnp.zeros(2))
    expected = np.array([exact(h * e) - exact(-h * e) for e in np.eye(2)]) / (2 * h)
    assert_allclose(x, exact([0, 0]), atol=2e-6)
    assert_allclose(forward, expected, atol=2e-3)
    assert_allclose(reverse, expected @ cotangent, atol=5e-3)
    assert abs(expected).max(axis=1).min() > 0.02


@pytest.mark.slow
def test_a_minimiser_that_is_not_unique_has_no_derivative():
    def first(costs):
        return jp.minimize(lambda x: costs @ x, jp.Simplex(3), method="fista").x[0]

    costs = jnp.array([[1.0, 2, 3], [1, 1, 3]])
    gradients = jax.jit(jax.vmap(jax.grad(first)))(costs)
    assert (gradients[0] == 0).all() and np.isnan(gradients[1, :2]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "afw"])
def test_tolerances_follow_x_and_not_the_capacities(method, without_x64):
    weights, y = np.float32([1, 3, 2, 1]), np.float32([0, 1, 5, 2])

    def fn(x, scale):
        return (weights * (x - scale * y) ** 2).sum() / 2

    @jax.jit
    def run(capacity, scale):
        f = jp.Cut(
            4, [(0, 1), (1, 2), (2, 3)], jnp.array([capacity, scale / 2, scale / 4])
        )
        return jp.minimize(lambda x: fn(x, scale), f, method=method)

    # The small edges are full, and the first two nodes share the rest at one gradient.
    expected = np.array([-1.125, 0.625, 0.75, -0.25])
    cases = [
        (2.0, 1.0),
        (1e5, 1.0),
        (1e9, 1.0),
        (np.inf, 1.0),
        (1.0, 1e-6),
        (np.inf, 1e6),
    ]
    for capacity, scale in cases:
        solution = run(capacity, scale)
        if method == "afw" and capacity > 2 * scale:
            assert solution.status == jp.Status.IMPRECISE
            continue
        assert solution.status == jp.Status.OK
        assert_allclose(solution.x / scale, expected, atol=1e-4)
        excess = fn(np.float64(solution.x), scale) - fn(scale * expected, scale)
        assert excess <= solution.gap and (capacity > 2 or solution.gap < 1e-3)


@pytest.mark.slow
def test_the_gap_bounds_the_excess_where_rounding_is_all_of_it(without_x64):
    costs = np.float32(1e6 + RNG.normal(size=(50, 5)))

    def run(c):
        return jp.minimize(lambda x: c @ x, 0.1 * jp.Permutahedron(5), method="fista")

    solution = jax.jit(jax.vmap(run))(costs)
    best = float(np.float32(0.1)) * np.sort(np.float64(costs)) @ np.arange(5, 0, -1)
    excess = (np.float64(costs) * np.float64(solution.x)).sum(axis=1) - best
    assert excess.max() > 0 and (excess <= solution.gap).all()
    assert (solution.status == jp.Status.OK).all()


def test_no_elements_give_an_empty_minimiser():
    solution = jp.minimize(jnp.sum, jp.Modular([]))
    assert solution.x.shape == (0,) and solution.status == jp.Status.OK
