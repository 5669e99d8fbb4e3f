"""What a warm start saves, in greedy calls that the function itself counts."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

pytestmark = pytest.mark.slow

CALLS = []


class Counted(zoo.Hidden):
    def marginals(self, order):
        jax.debug.callback(lambda: CALLS.append(1))
        return super().marginals(order)


def test_only_a_new_function_is_surveyed():
    f, y = Counted(zoo.FAMILIES["coverage"].f), zoo.points()[3]
    state = jp.init_state(y, f)

    @jax.jit
    def solve(y, state):
        solution = jp.solve(y, f, state=state)
        return solution.steps, solution.state

    counts = []
    for point in (y, y, -y):
        CALLS.clear()
        steps, state = jax.block_until_ready(solve(point, state))
        jax.effects_barrier()
        counts.append((int(steps), len(CALLS)))
    assert counts[0][1] > counts[0][0] > 0
    assert counts[1][0] == 0 < counts[2][0]
    # A callback keeps alive the calls that only the face and the derivative need.
    assert counts[0][1] - counts[0][0] == counts[1][1] + 2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_face_that_has_ended_is_left_even_where_y_is_large(dtype):
    f, eps = zoo.Hidden(jp.Cut(4, [(0, 1), (2, 3)], [0.75, 1.0])), np.finfo(dtype).eps
    table = reference.tabulate(lambda s: 0.75 * (s[0] != s[1]) + (s[2] != s[3]), 4)
    state, big = None, 1 / 4 / eps
    for gap in np.arange(4, 0, -0.25):
        y = np.array([big + gap, big, 0, 0], dtype)
        state = jp.init_state(y, f) if state is None else state
        solution = jp.solve(y, f, state=state)
        assert_allclose(solution.x, reference.project([gap, 0, 0, 0], table), atol=1e-6)
        state = solution.state


def test_a_distant_state_costs_no_more_than_a_cold_start():
    f, rng = zoo.Hidden(jp.Permutahedron(40)), np.random.default_rng(0)
    y, other = 40 * rng.normal(size=(2, 16, 40))
    cold = jp.init_state(y, f)
    distant = jp.solve(other, f, state=cold).state
    first, second = (jp.solve(y, f, state=state) for state in (cold, distant))
    assert_allclose(second.x, jp.project(y, f.inner), atol=1e-7)
    assert second.steps.sum() <= first.steps.sum()


def test_the_last_face_is_still_the_guess_when_f_changes_a_little():
    family, y = zoo.FAMILIES["coverage"], zoo.points()
    f, nearby = (zoo.Hidden(family.build(c * family.parameters)) for c in (1, 1.001))
    cold = jp.init_state(y, f)
    warm = jp.solve(y, f, state=cold).state
    first, second = (jp.solve(y, nearby, state=state) for state in (cold, warm))
    expected = [reference.project(row, 1.001 * family.table()) for row in y]
    assert_allclose(second.x, expected, atol=1e-9)
    assert second.steps.sum() < first.steps.sum()


def test_earlier_answers_are_reused_when_y_returns_and_dropped_when_f_changes():
    family, rng = zoo.FAMILIES["coverage"], np.random.default_rng(0)
    places = 2 * rng.normal(size=(4, zoo.N))
    # More solves than the state remembers, and then a polytope that holds none of them.
    y, shrinks = np.tile(places, (8, 1)), np.where(np.arange(32) < 24, 1, 0.5)

    def step(state, row):
        f = zoo.Hidden(family.build(row[1] * family.parameters))
        solution = jp.solve(row[0], f, state=state)
        return solution.state, (solution.x, solution.steps)

    start = jp.init_state(y[0], zoo.Hidden(family.f))
    x, steps = jax.lax.scan(step, start, (y, shrinks))[1]
    for t, shrink in enumerate(shrinks):
        assert_allclose(
            x[t], reference.project(y[t], shrink * family.table()), atol=1e-9
        )
    assert steps[:4].mean() > 2
    assert (steps[12:24] == 1).all()


def test_a_long_batch_may_close_over_what_is_mapped_and_differentiated():
    n, rng = 70, np.random.default_rng(0)
    y, weights = rng.normal(size=n), rng.random((3, n))

    def hidden(weights):
        class Closure(jp.SetFunction):
            n = len(y)

            def marginals(self, order):
                return jp.Cardinality(weights).marginals(order)

        return Closure()

    def loss(weights, build):
        return (jp.project(y, build(weights)) ** 3).sum()

    actual, expected = (
        jax.vmap(jax.grad(lambda w, build=build: loss(w, build)))(weights)
        for build in (hidden, jp.Cardinality)
    )
    assert_allclose(actual, expected, atol=1e-7)


@pytest.mark.parametrize(("dtype", "atol"), [("float32", 5e-5), ("float64", 1e-9)])
def test_a_long_walk_of_warm_starts_does_not_drift(dtype, atol):
    n, rng = 70, np.random.default_rng(0)
    f = jp.PartitionMatroid(rng.integers(9, size=n), rng.uniform(1, 4, 9))
    strides = rng.choice([1e-4, 1e-2, 0.3], (300, 1))
    y = (strides * rng.normal(size=(300, n))).cumsum(axis=0).astype(dtype)

    def step(state, y):
        solution = jp.solve(y, zoo.Hidden(f), state=state)
        return solution.state, (solution.x, solution.steps)

    x, steps = jax.lax.scan(step, jp.init_state(y[0], zoo.Hidden(f)), y)[1]
    assert_allclose(x, jp.project(y.astype(float), f), atol=atol)
    assert (steps == 0).sum() > 30
