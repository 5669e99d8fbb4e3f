"""Kinds of input that once gave a wrong value or gradient, or were refused."""

import decimal
import os
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, isotonic_regression
from scipy.special import expit

import jaxproj as jp
from tests import reference, zoo

pytestmark = pytest.mark.usefixtures("only_cpu_kernels")

ACCURACY = {"float32": 2e-4, "float64": 1e-8}
slow = pytest.mark.slow


@pytest.fixture
def dtype(request):
    """As users run: float32 without x64."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


both_dtypes = pytest.mark.parametrize("dtype", ACCURACY, indirect=True)


def on_routes(routes):
    """The first route runs in both dtypes. Unless `SWEEP` is set, the others in float32."""
    first, *others = routes
    dtypes = list(ACCURACY)[: 2 if "SWEEP" in os.environ else 1]
    cases = [(first, "float32"), pytest.param(first, "float64", marks=slow)]
    cases += [pytest.param(route, d, marks=slow) for route in others for d in dtypes]
    return pytest.mark.parametrize(("route", "dtype"), cases, indirect=["dtype"])


def exact_or_not_ok(build, value, ys, arrays):
    """Checks every row that is OK against enumeration, and returns which those are."""
    solution = jax.jit(jax.vmap(lambda y, a: jp.solve(y, build(a))))(ys, arrays)
    ok = np.asarray(solution.status) == jp.Status.OK
    for x, gap, y, a in zip(
        *(np.asarray(v, float)[ok] for v in (solution.x, solution.gap, ys, arrays)),
        strict=True,
    ):
        answer = reference.project(
            y, reference.tabulate(lambda s, a=a: value(a, s), len(y))
        )
        size = max(abs(y).max(), abs(answer).max())
        assert abs(x - answer).max() <= min(gap + 4e-6 * size, 2e-4 * size)
    return ok


@slow
def test_a_nearly_singular_kernel_is_exact_or_not_ok(without_x64):
    rngs = [np.random.default_rng(s) for s in range(300)]
    ridges = np.geomspace(1, 1e-6, 5)
    places, ys = np.stack([(r.uniform(size=6), r.normal(size=6)) for r in rngs], 1)
    kernels = np.exp(-((places[:, None] - places[..., None]) ** 2) / 2)
    kernels += np.tile(ridges, 60)[:, None, None] * np.eye(6)
    ok = exact_or_not_ok(
        jp.LogDet,
        lambda kernel, s: np.linalg.slogdet(kernel[s][:, s])[1],
        ys.astype("float32"),
        kernels.astype("float32"),
    ).reshape(60, 5)
    assert ok[:, :2].all() and not ok[11, 4]


@slow
def test_nearly_dependent_vectors_are_exact_or_not_ok(without_x64):
    rng = np.random.default_rng(0)
    offsets = np.tile([0, 1e-1, 1e-3, 3e-4, 1e-4, 3e-5], 30)
    vectors = rng.normal(size=(180, 6, 2)) @ rng.normal(size=(180, 2, 4))
    vectors += offsets[:, None, None] * rng.normal(size=vectors.shape)

    def rank(vectors, s):
        rows = vectors[s] / np.linalg.norm(vectors[s], axis=1, keepdims=True)
        return np.linalg.matrix_rank(rows, 2e-7) if s.any() else 0

    ys = rng.normal(size=(180, 6)).astype("float32")
    ok = exact_or_not_ok(jp.LinearMatroid, rank, ys, vectors.astype("float32"))
    # An offset of 0.1 leaves one of the matrices nearly singular, by chance.
    assert ok[::6].all() and ok[1::6].sum() >= 29


@slow
def test_an_oracle_with_a_large_constant_is_exact_or_not_ok(without_x64):
    def build(a):
        return 2 * jp.Oracle(lambda s, a: a[0] + jnp.sqrt(a[1:] @ s), 5, (a,))

    rng = np.random.default_rng(0)
    arrays = np.c_[np.geomspace(1e-2, 1e6, 40), rng.random((40, 5))].astype("float32")
    ys = rng.normal(size=(40, 5)).astype("float32")
    ok = exact_or_not_ok(build, lambda a, s: 2 * np.sqrt(a[1:] @ s), ys, arrays)
    assert ok[:16].all()


def test_a_users_matmuls_are_lowered_at_the_highest_precision(without_x64):
    def value(mask, matrix, precision=None):
        return jnp.sqrt(jnp.dot(mask * 1.0, matrix, precision=precision)).sum()

    class Own(jp.SetFunction):
        n, matrix = 3, np.ones((3, 2), "float32")

        def __call__(self, mask):
            return value(mask, self.matrix)

    def precisions(f):
        text = jax.jit(f.greedy).lower(jnp.ones(3)).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        return {line.split("precision = [")[1].split(",")[0] for line in products}

    assert (
        precisions(Own())
        == precisions(jp.Oracle(value, 3, (Own.matrix,)))
        == {"HIGHEST"}
    )
    mixed = jp.ConcaveOverModular(
        Own.matrix, lambda t: jnp.sqrt(t[..., None]) @ jnp.ones(1)
    )
    assert precisions(mixed) == {"HIGHEST"}
    assert precisions(jp.Oracle(value, 3, (Own.matrix, "high"))) == {"HIGH"}


@slow
def test_a_block_of_a_million_keeps_its_digits(without_x64):
    n = 10**6
    zeros, step = jnp.zeros(n), np.where(np.arange(n) < n // 2, 0.1, 0.7)
    assert_allclose(n * jp.entmax(zeros, segments=np.zeros(n, int)), 1, rtol=5e-5)
    pull_back = jax.vjp(jp.soft_rank, zeros)[1]
    assert abs(pull_back(zeros + 0.1)[0]).max() < 2e-6
    assert abs(pull_back(jnp.asarray(step))[0] - (step - 0.4)).max() < 1e-5


@pytest.mark.parametrize(
    "build",
    [
        lambda a: jp.BoundedSimplex(0, a),
        lambda a: jp.BoundedSimplex(0, a[0], a[:, 0]),
        lambda a: jp.Cut.grid(4, a),
        lambda a: jp.Cut(3, [(0, 1), (1, 2), (2, 0)], a),
        lambda a: jp.Simplex(3, a[:, 0]),
        lambda a: jp.PartitionMatroid([0, 1, 2], a),
        jp.Cardinality,
        jp.Modular,
    ],
)
def test_an_array_of_f_for_each_row_is_shown_its_vmap(build):
    with pytest.raises(ValueError, match=r"jax\.vmap\(lambda y, "):
        build(np.ones((2, 3)))


def by_bisection(point, mass, low, high):
    """x at the level that gives `mass`, to 120 digits: a steep map needs most of them."""
    with decimal.localcontext(prec=150):
        low, high = Decimal(low), Decimal(high)
        for _ in range(400):
            middle = (low + high) / 2
            low, high = (middle, high) if sum(point(middle)) > mass else (low, middle)
        return np.array(point(low), float)


def entmax_exactly(y, alpha):
    order, y = Decimal(alpha) - 1, [Decimal(float(v)) for v in y]

    def point(level):
        return [float(order * max(v - level, 0)) ** float(1 / order) for v in y]

    return by_bisection(point, 1, max(y) - 1, max(y))


ENTMAX = {
    "threshold": jp.entmax,
    "traced": lambda y, alpha: jp.entmax(y, jnp.asarray(alpha)),
    "segments": lambda y, alpha: jp.entmax(y, alpha, segments=np.zeros(4, int)),
    "greedy": lambda y, alpha: jp.project(
        y, zoo.Hidden(jp.Simplex(4)), mirror=jp.Tsallis(alpha), dual=True
    ),
}


@on_routes(ENTMAX)
def test_a_large_alpha_keeps_its_small_entries_and_their_gradients(route, dtype):
    alpha = 25.0 if route == "traced" else 10.0
    rng, order = np.random.default_rng(0), alpha - 1
    edge = -(np.array([0.9998, 0.99999, 0.99, 0.9, 0.7]) ** order) / order
    ys = np.r_[
        np.c_[edge, np.zeros(5), -np.ones((5, 2))], rng.normal(size=(20, 4)) / 30
    ]
    ys[0, 2] = ys[0, 0]
    ys = ys.astype(dtype)
    expected = np.array([entmax_exactly(y, alpha) for y in ys])
    x, pull_back = jax.vjp(lambda y: ENTMAX[route](y, alpha), ys)
    assert_allclose(x, expected, atol=ACCURACY[dtype] / 10)
    # The Jacobian is diag(d) − d dᵀ / Σ d, whose first row cancels nothing in this form.
    d = np.where(expected > 0, np.maximum(expected, 1e-9) ** (2 - alpha), 0)
    row = d[:, :1] * np.c_[d[:, 1:].sum(1), -d[:, 1:]] / d.sum(1, keepdims=True)
    gradient = pull_back(jnp.zeros_like(x).at[:, 0].set(1))[0]
    assert_allclose(gradient[1:], row[1:], rtol=5 * ACCURACY[dtype], atol=1e-6)


@slow
@both_dtypes
@pytest.mark.parametrize(
    "mirror",
    [
        "KL",
        *(
            pytest.param(m, marks=slow)
            for m in ("Euclidean", "Logistic", "ItakuraSaito")
        ),
    ],
)
def test_elements_that_rank_last_share_what_the_caps_leave(mirror, dtype):
    rng = np.random.default_rng(0)
    caps = rng.uniform(0.13, 0.3, (300, 8)).astype(dtype)
    last = np.arange(8) >= rng.integers(1, 4, (300, 1))
    lows = rng.choice([-np.inf, np.finfo(dtype).min, -1e30, -1e9], (300, 1))
    theta = np.where(last, lows, -rng.random((300, 8))).astype(dtype)

    def project(y, caps):
        return jp.project(
            y, jp.BoundedSimplex(0, caps), mirror=zoo.MIRRORS[mirror], dual=True
        )

    for x, cap, tied in zip(
        jax.vmap(project)(theta, caps), caps.astype(float), last, strict=True
    ):

        def point(height, cap=cap, tied=tied):
            return np.where(tied, np.minimum(cap, height), cap)

        height = brentq(lambda h, point=point: point(h).sum() - 1, 0, 1, xtol=1e-14)
        assert_allclose(x, point(height), atol=ACCURACY[dtype] / 10)
    if mirror == "KL":
        f = jp.BoundedSimplex(0, np.full(4, 0.4))
        assert_allclose(
            jp.project([0.7, 0.3, 0, 0], f, mirror=jp.KL()), [0.4, 0.4, 0.1, 0.1], 1e-5
        )


@slow
@both_dtypes
def test_a_search_whose_bracket_keeps_straddling_0_still_ends(dtype):
    # About one such row in a thousand has a bracket whose ends stay alike in size.
    rng = np.random.default_rng(1)
    caps = rng.uniform(0.13, 0.3, (30_000, 8)).astype(dtype)
    last = np.arange(8) >= rng.integers(1, 4, (30_000, 1))
    theta = np.where(last, -np.inf, -rng.random(caps.shape)).astype(dtype)
    x = jax.vmap(lambda y, c: jp.project(y, jp.BoundedSimplex(0, c)))(theta, caps)
    assert_allclose(x.sum(axis=1), 1, atol=ACCURACY[dtype] / 10)
    assert_allclose(x[~last], caps[~last])


TOP_TWO = {
    "threshold": lambda: jp.Simplex(3, 2),
    "pav": lambda: jp.Cardinality([1, 1, 0]),
    "groups": lambda: jp.PartitionMatroid([0, 0, 0], [2]),
    "forests": lambda: jp.Forests([(0, 1), (1, 2), (2, 0)]),
    "greedy": lambda: zoo.Hidden(jp.Simplex(3, 2)),
}


@on_routes(TOP_TWO)
def test_a_weight_that_underflowed_beside_one_at_its_cap_returns(route, dtype):
    losses = np.array([[0, 0.5, 1]] * 300 + [[1, 0.5, 0]] * 9700, dtype)
    run = jp.online.mirror_descent(losses, TOP_TWO[route](), 1.0, mirror=jp.KL())
    assert run.points[440, 2] < 1e-3 and run.points[465, 2] > 0.999
    assert_allclose(run.regret, -148.425, atol=0.01)


@on_routes(TOP_TWO)
def test_a_tiny_entry_takes_its_mass_from_one_that_rounds_to_its_cap(route, dtype):
    def last(y):
        return jnp.log(jp.project(y, TOP_TWO[route](), mirror=jp.KL(), dual=True)[2])

    assert_allclose(jax.grad(last)(jnp.array([9.0, 0, -40])), [0, -1, 1], atol=1e-5)


@slow
@both_dtypes
def test_it_returns_under_optax_too(dtype):
    optimizer = jp.optim.mirror_descent(1.0, jp.Simplex(3, 2), mirror=jp.KL())

    def step(carry, loss):
        move, state = optimizer.update(loss, carry[1], carry[0])
        return (carry[0] + move, state), carry[0]

    start = jnp.full(3, 2 / 3)
    losses = jnp.array([[0, 0.5, 1]] * 300 + [[1, 0.5, 0]] * 200)
    points = jax.lax.scan(step, (start, optimizer.init(start)), losses)[1]
    assert points[440, 2] < 1e-3 and points[465, 2] > 0.999


@both_dtypes
@pytest.mark.parametrize("mirror", ["Euclidean", pytest.param("KL", marks=slow)])
def test_a_small_loss_of_large_terms_keeps_its_digits(mirror, dtype):
    rng, lift = np.random.default_rng(0), np.log if mirror == "KL" else np.asarray
    target = rng.permutation(2000) + 1.0
    scores = lift(np.maximum(target + 0.6 * rng.normal(size=2000), 0.1)).astype(dtype)
    theta, ranks = np.sort(scores.astype(float)), np.arange(1.0, 2001)
    if mirror == "KL":  # Each block scales its exp(θ) by the ratio of the two sums.
        weights = np.exp(theta)
        x = (
            weights
            * isotonic_regression(ranks / weights, weights=weights, increasing=False).x
        )
        most = theta @ x - (x * np.log(x) - ranks * np.log(ranks)).sum()
    else:
        x = theta - isotonic_regression(theta - ranks).x
        most = theta @ x - (x @ x - ranks @ ranks) / 2
    loss = jp.fenchel_young_loss(
        scores, target, jp.Permutahedron(2000), mirror=zoo.MIRRORS[mirror]
    )
    assert_allclose(
        loss,
        most - scores.astype(float) @ target,
        rtol=2e-4 if dtype == "float32" else 1e-6,
    )


CLUSTERS = {
    "pav": lambda: jp.Cardinality([2, 1, 0.5]),
    "threshold": lambda: 1.75 * jp.Simplex(3, 2),
    "flow": lambda: jp.Coverage(np.ones((3, 1)), [3.5]),
    "greedy": lambda: zoo.Hidden(jp.Cardinality([2, 1, 0.5])),
}


@on_routes(CLUSTERS)
def test_a_cluster_of_a_prox_is_one_number(route, dtype):
    y = np.r_[[[2.4, 2.9, 2.2]], np.random.default_rng(0).uniform(2.2, 2.9, (200, 3))]
    v = np.asarray(jp.prox_lovasz(y.astype(dtype), CLUSTERS[route](), absolute=True))
    assert (v == v[:, :1]).all()
    assert_allclose(v[:, 0], y.mean(1) - 3.5 / 3, rtol=ACCURACY[dtype])


BALLS = {
    "threshold": lambda: 2 * jp.Simplex(4),
    "pav": lambda: jp.Cardinality([2, 0, 0, 0]),
    "flow": lambda: jp.Coverage(np.ones((4, 1)), [2]),
    "greedy": lambda: zoo.Hidden(2 * jp.Simplex(4)),
}


@on_routes(BALLS)
def test_on_a_balls_surface_and_at_scores_of_zero_the_jacobian_is_one_sides(
    route, dtype
):
    def project(y):
        return jp.project(y, BALLS[route](), region="symmetric")

    ys = 3 * np.random.default_rng(0).normal(size=(200, 4)).astype(dtype)
    jacobians = jax.jit(jax.vmap(jax.jacrev(project)))
    surface = np.array(jax.vmap(project)(ys))
    surface[:2] = [[3, 0, -2, 0], [0.5, 0, -1, 0]]
    for i, (y, jacobian) in enumerate(
        zip(surface, np.asarray(jacobians(surface)), strict=True)
    ):
        # Outside the ball, an element at 0 may join the others or stay.
        moves = jacobian.diagonal() > 1e-3 if i else y != 0
        signs = np.where(y < 0, -1, 1) * (moves | (y != 0))
        outside = np.diag(abs(signs)) - np.outer(signs, signs) / abs(signs).sum()
        sides = {0: [outside], 1: [np.eye(4)]}.get(i, [outside, np.eye(4)])
        assert any(np.allclose(jacobian, side, atol=1e-5) for side in sides), (
            y,
            jacobian,
        )


@slow
@both_dtypes
def test_a_prox_leaves_alone_a_zero_that_nothing_penalises(dtype):
    def prox(y):
        return jp.prox_lovasz(y, jp.Coverage([[1, 0], [0, 0], [0, 1]]), absolute=True)

    assert_allclose(
        jax.jacrev(prox)(jnp.array([2.0, 0, 0])), np.diag([1, 1, 0]), atol=1e-6
    )


# A function of c ≥ 0, a point, and the slope of its projection as c leaves 0.
FROM_ZERO = {
    "groups": (
        lambda c: jp.PartitionMatroid([0, 0, 0], c[None]),
        [1, 0, 1],
        [0.5, 0, 0.5],
    ),
    "count": (lambda c: jp.Simplex(3, c), [1, 0, 1], [0.5, 0, 0.5]),
    "full": (lambda c: jp.Simplex(3, 3 - c), [1, 0, 0], [0, -0.5, -0.5]),
    "cap": (
        lambda c: jp.BoundedSimplex(0, jnp.stack([c, c, c + 2])),
        [5, -5, 0],
        [1, 0, -1],
    ),
    "ranks": (lambda c: c * jp.Permutahedron(3), [1, 1, 5], [1.5, 1.5, 3]),
    "factor": (lambda c: c * jp.Cut.grid(3), [1, 1, 5], [-0.5, -0.5, 1]),
    "capacities": (
        lambda c: jp.Cut(3, [(0, 1), (1, 2), (2, 0)], c),
        [1, 1, 5],
        [-1, -1, 2],
    ),
    "one edge": (lambda c: jp.Cut.grid(3, jnp.stack([c, 1.0])), [2, 1, 5], [0, 0, 0]),
    "coverage": (
        lambda c: jp.Coverage(np.ones((3, 1)), c[None]),
        [1, 0, 1],
        [0.5, 0, 0.5],
    ),
    "greedy": (lambda c: c * zoo.Hidden(jp.Cut.grid(3)), [1, 1, 5], [-0.5, -0.5, 1]),
}


@on_routes(FROM_ZERO)
def test_a_parameter_at_the_edge_of_its_range_has_the_slope_from_inside(route, dtype):
    build, y, slope = FROM_ZERO[route]
    result = jax.jacrev(lambda c: jp.project(np.array(y, dtype), build(c)))(
        jnp.zeros((), dtype)
    )
    assert_allclose(result, slope, atol=1e-5)


@slow
@both_dtypes
def test_under_kl_a_first_mass_is_shared_as_by_softmax(dtype):
    y = jnp.array([1.0, 0, -1])
    for build in FROM_ZERO["count"][0], FROM_ZERO["groups"][0]:
        slope = jax.jacrev(
            lambda c, build=build: jp.project(y, build(c), mirror=jp.KL(), dual=True)
        )(y[1])
        assert_allclose(slope, jax.nn.softmax(y), 1e-5)


@slow
@both_dtypes
@pytest.mark.parametrize("family", [jp.BoundedSimplex, jp.NestedLimits])
def test_under_kl_a_limit_of_zero_has_the_slope_from_inside(family, dtype):
    def project(y, *limits):
        return jp.project(y, family(*limits), mirror=jp.KL())

    slopes = jax.jit(jax.jacrev(project, (1, 2, 3)))
    y, zeros, ones = jnp.array([0.5, 0.3, 0.2]), jnp.zeros(3), jnp.ones(3)
    by_cap = slopes(y, zeros, ones.at[0].set(0), ones[0])[1]
    assert_allclose(by_cap[:, 0], [1, -0.6, -0.4], atol=1e-5)
    by_floor = slopes(y.at[0].set(0), zeros, ones, ones[0])[0]
    assert_allclose(by_floor[:, 0], [1, -0.6, -0.4], atol=1e-5)
    assert_allclose(slopes(y, zeros, ones, zeros[0])[2], y, atol=1e-5)


@slow
@both_dtypes
def test_a_logistic_mask_that_is_full_gives_up_mass_as_by_softmax(dtype):
    y = jnp.array([1.0, 0.5, 0])
    slope = jax.jacrev(lambda k: jp.soft_top_k_mask(y, k, regularization="logistic"))
    assert_allclose(slope(3 * y[0]), jax.nn.softmax(-y), atol=1e-5)


@slow
@both_dtypes
def test_weights_of_one_keep_a_gradient_that_is_small_beside_the_polytope(dtype):
    ranks = np.arange(17000.0)
    for y, f in [
        ([0, 0, 2000], jp.Cardinality([1000, 1, 0.998])),
        ([0, 0, 1.5], jp.Permutahedron(3)),  # The last element is only just alone.
        (np.r_[0, 0, 2 * ranks[2:]], jp.Permutahedron(17000)),
    ]:
        gradient = jax.grad(lambda y, f=f: jp.project(y, f, weights=np.ones(f.n))[0])(
            np.array(y, dtype)
        )
        assert_allclose(gradient, np.r_[0.5, -0.5, np.zeros(f.n - 2)], atol=1e-6)


@slow
@both_dtypes
@pytest.mark.parametrize("low", [-np.inf, -3e38])
def test_alpha_has_its_gradient_beside_a_score_that_is_masked(low, dtype):
    def first(alpha):
        options = {"mirror": jp.Tsallis(alpha), "dual": True, "region": "polymatroid"}
        return jp.project([1, 0.5, low], jp.Simplex(3), **options)[0]

    assert_allclose(jax.grad(first)(1.5), 0.12389, 1e-4)


@on_routes(TOP_TWO)
def test_each_element_may_have_its_own_alpha(route, dtype):
    y, order = np.array([0.5, 0.2, 0.1]), np.array([0.2, 0.5, 1])

    def point(level):
        return np.clip(1 + order * (y - level), 0, 1) ** (1 / order)

    x = jp.project(y, TOP_TWO[route](), mirror=jp.Tsallis(1 + order), dual=True)
    assert_allclose(
        x, point(brentq(lambda t: point(t).sum() - 2, -9, 9)), ACCURACY[dtype]
    )


@on_routes(TOP_TWO)
def test_a_region_may_meet_the_domain_where_its_base_does_not(route, dtype):
    # Inside the unit cube, only x₁ ≤ 0.5 can bind.
    f = TOP_TWO[route]() + jp.Modular([2, -0.5, 0.5])
    y = [[0, 0, 0], [3, 5, 1], [-1, -9, 2]]
    x = jp.project(y, f, mirror=jp.Logistic(), dual=True, region="polyhedron")
    assert_allclose(x, np.minimum(expit(y), [1, 0.5, 1]), ACCURACY[dtype])
