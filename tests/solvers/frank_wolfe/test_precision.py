"""Through greedy alone, an answer is right to the size of y and x, or says that it is not."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import exact, zoo
from tests.projection import test_wide_range as wide

pytestmark = pytest.mark.slow


@jax.jit
def solve_plainly(y, capacities):
    f = zoo.Hidden(jp.Cut(wide.N, wide.RING, capacities))
    solution = jp.solve(y, f, solver=jp.AFW(max_steps=20_000))
    return solution.x, solution.status, solution.gap


def test_the_baseline_is_ok_only_where_it_is_right_and_its_gap_is_a_bound():
    statuses = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=wide.N) if seed % 3 else rng.integers(3, size=wide.N) / 4
        capacities = 10 ** rng.uniform(-2, [0, 1, 3, 9][seed % 4], len(wide.RING))
        cut = functools.partial(wide.cut, wide.RING, exact.fractions(capacities))
        answer = exact.project(y, exact.tabulate(cut, wide.N))
        x, status, gap = solve_plainly(y, capacities)
        statuses.append(status)
        assert exact.error(x, answer) <= gap + 1e-14 * abs(y).max()
        if status == jp.Status.OK:
            wide.check(y, answer, "float64", x, status, gap)
    assert statuses[::4] == [jp.Status.OK] * 10 and jp.Status.IMPRECISE in statuses


@pytest.mark.parametrize(
    "build",
    [
        lambda large: jp.Cardinality(np.float32([large, 1, -1, -large])),
        lambda large: jp.Cut(4, [(0, 1), (1, 2), (2, 3)], np.float32([large, 1, 1])),
    ],
)
def test_a_mixture_that_rounding_would_spoil_is_refused(build):
    key, x = jax.random.key(0), np.float32([0.5, -0.25, 0.25, -0.5])
    assert_allclose(jp.sample(key, x, build(2)).sum(), 0)
    with pytest.raises(ValueError, match="use float64"):
        jp.sample(key, x, build(1e9))


def test_a_few_large_marginals_and_a_y_of_zero_are_no_obstacle_in_float32():
    rng, n = np.random.default_rng(0), 64
    solve = jax.jit(jp.solve)
    # The first element of any order gains a thousand times what x holds.
    increments = np.float32([1000, *rng.random(n - 2), -1000])
    for weights, scale in [
        (increments, 1),
        (np.float32(np.linspace(1, -1, n) ** 5), 0),
    ]:
        y, f = np.float32(scale * rng.normal(size=n)), jp.Cardinality(weights)
        solution = solve(y, zoo.Hidden(f))
        assert solution.status == jp.Status.OK
        assert_allclose(solution.x, y - y.mean() + weights.mean(dtype=float), atol=2e-4)
