"""The splitting loop on cuts that are too large for brute force."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

pytestmark = pytest.mark.slow

SHIFT = 0.4
GRAPHS = {
    "path": np.c_[np.arange(143), np.arange(1, 144)],
    "grid": zoo.grid(12),
}
GRAPHS["shuffled path"] = np.random.default_rng(0).permutation(144)[GRAPHS["path"]]


def by_linear_programs(theta, edges, capacities, mirror, weights):
    """Pools with SciPy's root finder, and splits at the minimum cut of a linear program."""
    n, m, x = len(theta), len(edges), np.zeros(len(theta))
    steps = scipy.sparse.eye_array(n, format="csr")
    steps = steps[edges[:, 0]] - steps[edges[:, 1]]
    spare = -scipy.sparse.eye_array(m)
    rows = scipy.sparse.block_array([[steps, spare], [-steps, spare]])

    def f(s):
        return capacities @ abs(steps @ s) + SHIFT * s.sum()

    def split(before, block):
        mass = f(1.0 * (before | block)) - f(1.0 * before)
        if weights is None:
            x[block] = reference.pool(theta[block], mass, mirror)
        else:
            share = 1 / weights[block]
            x[block] = theta[block] + share * (mass - theta[block].sum()) / share.sum()
        bounds = [*np.c_[before, before | block] * 1.0, *[(0, None)] * m]
        costs = np.r_[SHIFT - x * block, capacities]
        s = scipy.optimize.linprog(costs, rows, np.zeros(2 * m), bounds=bounds).x[:n]
        first = block & (s > 0.5)
        if x[first].sum() > f(1.0 * (before | first)) - f(1.0 * before) + 1e-11:
            split(before, first)
            split(before | first, block & ~first)

    split(np.zeros(n, bool), np.ones(n, bool))
    return x


@functools.cache
def problems(graph, mirror):
    """Rows of scores that are close, far apart and on a steep ramp, and their answers."""
    rng, edges = np.random.default_rng(1), GRAPHS[graph]
    capacities = np.float32(rng.uniform(0.02, 0.09, len(edges)))
    y = np.float32([*rng.normal(size=(2, 144)) * [[0.2], [4]], np.arange(144) / 4])
    weights = (
        np.float32(10 ** rng.uniform(0, 9, 144)) if mirror == "Euclidean" else None
    )
    wide = None if weights is None else np.float64(weights)
    expected = [
        by_linear_programs(np.float64(row), edges, np.float64(capacities), mirror, wide)
        for row in y
    ]
    return y, capacities, weights, np.array(expected)


@pytest.mark.parametrize(
    ("graph", "mirror", "dtype"),
    [
        ("path", "KL", "float32"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("shuffled path", "Logistic", "float64"),
                ("path", "Euclidean", "float32"),
                ("grid", "ItakuraSaito", "float32"),
                ("grid", "Euclidean", "float64"),
            ]
        ),
    ],
)
def test_cuts_match_linear_programs_from_any_state(graph, mirror, dtype, platform):
    y, capacities, weights, expected = problems(graph, mirror)
    f = jp.Cut(144, GRAPHS[graph], capacities) + jp.Modular(np.full(144, SHIFT))
    options = {"mirror": zoo.MIRRORS[mirror], "dual": True, "weights": weights}
    state = jp.init_state(y.astype(dtype), f, **options)
    for turn in (0, 0, 1):  # Cold, from its own answer, and from another row's.
        rows = np.roll(y, turn, axis=0).astype(dtype)
        solution = jp.solve(rows, f, state=state, **options)
        assert (solution.status == jp.Status.OK).all()
        atol = 1e-4 if dtype == "float32" else 1e-8
        assert_allclose(solution.x, np.roll(expected, turn, axis=0), atol=atol)
        state = solution.state


def test_a_warm_start_on_an_unchanged_face_takes_far_fewer_steps():
    y, capacities, *_ = problems("grid", "ItakuraSaito")
    f = jp.Cut(144, GRAPHS["grid"], capacities) + jp.Modular(np.full(144, SHIFT))
    solve = functools.partial(jp.solve, y[1], f, mirror=jp.KL(), dual=True)
    cold = solve(state=jp.init_state(y[1], f))
    assert 4 * solve(state=cold.state).steps < cold.steps


@pytest.mark.parametrize("platform", ["accelerator"], indirect=True)
@pytest.mark.parametrize("n", [2000, pytest.param(20_000, marks=pytest.mark.slow)])
def test_smooth_signals_that_are_smoothed_hard_meet_the_optimality_conditions(
    n, platform, without_x64
):
    t = np.arange(n) / n
    y = np.float32([np.sin(6 * t), np.sin(40 * t), t, t**2, np.exp(3 * t) / 20])
    prox = jax.jit(jp.prox_lovasz)
    for capacity in n * np.array([1e-5, 1e-3, 0.05, 1]):
        v = np.float64(prox(y, jp.Cut.grid(n, capacity)))
        for fit, row in zip(v, np.float64(y), strict=True):
            # The flows are within the capacity, and reach it wherever the fit steps.
            ends = np.flatnonzero(abs(np.diff(fit)) > 1e-6)
            flow = np.cumsum(row - fit)
            assert abs(flow).max() <= capacity + 1e-6 * n and abs(flow[-1]) <= 1e-6 * n
            falls = np.sign(fit[ends] - fit[ends + 1])
            assert_allclose(flow[ends], capacity * falls, atol=1e-6 * n)
