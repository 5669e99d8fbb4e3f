"""Blocks of hundreds of elements, whose point is near the polytope's boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp

pytestmark = pytest.mark.slow

# Unlike the other tests, this one runs for longer than it compiles.
OPTIMISED = {
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
}
solve = jax.jit(
    lambda y, f, state: jp.solve(y, f, state=state), compiler_options=OPTIMISED
)


@pytest.mark.parametrize(("dtype", "atol"), [("float32", 1e-4), ("float64", 1e-9)])
def test_square_roots_of_sparse_sums_take_at_most_5n_steps(dtype, atol):
    rng, n = np.random.default_rng(1), 1000
    weights = rng.random((n, 50)) * (rng.random((n, 50)) < 0.1)
    y = 0.1 * rng.normal(size=n)
    f = jp.ConcaveOverModular(weights.astype(dtype), jnp.sqrt)
    state = jp.init_state(y.astype(dtype), f)

    def slacks(order, x):
        return np.sqrt(weights[order].cumsum(axis=0)).sum(axis=1) - x[order].cumsum()

    for point in (y, y + 1e-3 * rng.normal(size=n)):
        solution = solve(point.astype(dtype), f, state)
        assert solution.status == jp.Status.OK and solution.steps <= 5 * n
        x, state = np.asarray(solution.x, float), solution.state
        assert np.bincount(solution.face.head).max() > 800

        # The level sets are tight, and no set on the way to them is violated.
        order = np.argsort(x - point)
        ends = np.append(np.diff((x - point)[order]) > 10 * atol, True)
        assert_allclose(slacks(order, x)[ends], 0, atol=10 * atol)
        least = np.sqrt(weights.sum(axis=0)) - np.sqrt(weights.sum(axis=0) - weights)
        for scores in (x - point, least.sum(axis=1) - x):
            assert slacks(np.argsort(scores), x).min() > -10 * atol
