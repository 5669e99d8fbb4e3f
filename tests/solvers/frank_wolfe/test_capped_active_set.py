"""Blocks that need more atoms than `max_active` still converge."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import zoo
from tests.solvers.euclidean.test_iterative_solvers import flow_formulation
from tests.solvers.frank_wolfe.test_wide_blocks import OPTIMISED

pytestmark = pytest.mark.slow

NO_EDGES = (np.array([[0, 0]]), np.zeros(1), False)


class Covered(jp.SetFunction):
    """A coverage whose shapes do not depend on its incidence, so that it compiles once."""

    def __init__(self, incidence):
        self.n, self.incidence = len(incidence), incidence

    def marginals(self, order):
        turn = order.argsort()[:, None]
        return (turn == jax.numpy.where(self.incidence, turn, self.n).min(0)).sum(
            1
        ) * 1.0


def solver(**options):
    def solve(y, f):
        solution = jp.solve(y, f, solver=jp.AdaptiveAFW(**options))
        return solution.x, solution.status, solution.steps, solution.state

    return jax.jit(solve, compiler_options=OPTIMISED)


@pytest.mark.parametrize(
    ("dtype", "atol"),
    [("float32", 1e-4), pytest.param("float64", 1e-6, marks=pytest.mark.slow)],
)
def test_sixteen_atoms_are_enough_for_blocks_of_fifty(dtype, atol):
    solve, total = solver(max_active=16), 0
    for seed in range(9, 45):
        rng = np.random.default_rng(seed)
        incidence = (rng.random((64, 64)) < 0.05) | np.eye(64, dtype=bool)
        y = rng.normal(size=64).astype(dtype)
        x, status, steps, state = solve(y, Covered(incidence))
        assert status == jp.Status.OK, seed
        assert_allclose(x, flow_formulation(y, *NO_EDGES, incidence), atol=atol)
        corrals, total = state.inner.active.corrals, total + steps
        assert np.bincount(corrals.owner, corrals.used).max() <= 16
    assert total <= 12_000  # Version 0.1.0 took 29,580 in float32, and failed on three.


def test_a_block_wider_than_the_default_cap_converges():
    n, rng = 16_384, np.random.default_rng(0)  # The cap is 256.
    f = jp.PartitionMatroid(
        np.minimum(np.arange(n) // 8, 1990), np.float32([8] * 1990 + [150])
    )
    y = np.float32(0.1 * rng.normal(size=n))
    x, status, _, state = solver()(y, zoo.Hidden(f))
    corrals = state.inner.active.corrals
    assert status == jp.Status.OK and np.bincount(corrals.owner).max() > 400
    assert np.bincount(corrals.owner, corrals.used).max() <= 256
    assert_allclose(x, jp.project(y.astype(float), f), atol=1e-4)
