"""The iterative solvers."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

PAPER = functools.partial(jp.AdaptiveAFW, corrective=False)
SOLVERS = {
    "flow": jp.Flow(),
    "default": jp.AdaptiveAFW(),
    "proved faces": jp.AdaptiveAFW(relax=False),
    "one block": jp.AdaptiveAFW(restrict=False),
    "paper": PAPER(),
    "tight sets only": PAPER(reuse=False),
    "active sets only": PAPER(infer=False, restrict=False, relax=False, round=False),
    "plain": jp.AFW(),
}
SUM = zoo.FAMILIES["sum"]


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_state_from_any_point_or_parameters_never_changes_the_answer(name):
    shifts = st.sampled_from([0, 1e-6, 1e-2, 0.3, 10])

    @given(st.integers(0, 10**6), shifts, st.booleans())
    def holds(seed, shift, other):
        check_two_solves(name, seed, shift, other)

    holds()


@functools.cache  # Every solver meets the same draws.
def two_problems(seed, shift, other):
    """Each one's points, function and answers."""
    rng, y, parameters = np.random.default_rng(seed), zoo.points(seed), SUM.parameters
    problems = []
    for _ in range(2):
        table = SUM.table(parameters)
        expected = [reference.project(row, table) for row in y]
        problems.append((y, SUM.build(parameters), expected))
        y = y + shift * rng.normal(size=y.shape)
        parameters = parameters * rng.uniform(0.5, 1.5, parameters.shape) ** other
    return problems


def check_two_solves(name, seed, shift, other):
    solver = SOLVERS[name]
    atol = 1e-7 if getattr(solver, "relax", name == "flow") else 1e-5
    state = jp.init_state(zoo.points(seed), SUM.f, solver=solver)
    for y, f, expected in two_problems(seed, shift, other):
        solution = jp.solve(y, f, solver=solver, state=state)
        assert (solution.status == jp.Status.OK).all()
        assert_allclose(solution.x, expected, atol=atol)
        state = solution.state


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jp.Flow(), jp.AdaptiveAFW()])
def test_warm_starts_in_a_scan_survive_masks_nan_and_another_mirror(solver):
    rng = np.random.default_rng(0)
    y, where = rng.normal(size=(40, zoo.N)).cumsum(0) / 3, rng.random((40, zoo.N)) < 0.9
    y[20] = np.nan
    options = {"mirror": jp.KL(), "dual": True, "solver": solver}

    def step(state, row):
        solution = jp.solve(row[0], SUM.f, where=row[1], state=state, **options)
        return solution.state, solution.x

    x = jax.lax.scan(step, jp.init_state(y[0], SUM.f, **options), (y, where))[1]
    for t in set(range(40)) - {20}:
        assert_allclose(
            x[t], reference.project(y[t], SUM.table(), "KL", where[t]), atol=1e-7
        )


@pytest.mark.slow
def test_a_state_is_not_trusted_across_oracles_that_close_over_other_numbers():
    def oracle(weights):
        inner = jax.jit(lambda mask: jnp.where(mask, weights, 0).max())
        return jp.Oracle(inner, 3)

    state = jp.solve(np.zeros(3), oracle(np.array([3.0, 3, 3]))).state
    x = jp.solve(np.zeros(3), oracle(np.array([3.0, 0.5, 3])), state=state).x
    assert_allclose(x, [1.25, 0.5, 1.25])


@pytest.mark.slow
def test_blocks_larger_than_the_active_set_still_converge():
    y = zoo.points()[:9]
    x = jp.project(y, SUM.f, solver=jp.AdaptiveAFW(max_active=3))
    assert_allclose(x, [reference.project(row, SUM.table()) for row in y], atol=1e-7)


@pytest.mark.slow
def test_each_switch_does_real_work():
    rng = np.random.default_rng(0)
    f, y = jp.Permutahedron(9), rng.integers(-7, 7, (8, 9)) * 1.0
    near = y + rng.normal(size=y.shape) / 100

    @functools.cache
    def run(solver):
        """A cold solve of integer points, then a warm one nearby."""
        cold = jp.solve(y, f, solver=solver, state=jp.init_state(y, f, solver=solver))
        warm = jp.solve(near, f, solver=solver, state=cold.state)
        assert_allclose(cold.x, jp.project(y, f), atol=1e-4)
        assert_allclose(warm.x, jp.project(near, f), atol=1e-4)
        return cold, warm

    def steps(solver, warm):
        return run(solver)[warm].steps.sum()

    rounded, plain = PAPER(relax=False), PAPER(relax=False, round=False)
    assert steps(PAPER(), False) < steps(rounded, False) < steps(plain, False)
    assert steps(PAPER(), True) < steps(PAPER(reuse=False), True)
    assert steps(jp.AdaptiveAFW(), True) < steps(PAPER(), True)
    # Inference need not save steps, as restarts cost some, but it must narrow the face.
    assert run(PAPER())[0].state.inner.active.head.any()
    assert not run(PAPER(infer=False))[0].state.inner.active.head.any()


def flow_formulation(y, edges, capacities, directed, incidence):
    n, (rows, columns) = len(y), incidence.nonzero()
    on_edges, shares = cp.Variable(len(edges)), cp.Variable(len(rows), nonneg=True)

    def adding(index, size):
        return scipy.sparse.eye(size, format="csc")[:, index]

    x = (adding(edges[:, 0], n) - adding(edges[:, 1], n)) @ on_edges
    x += adding(rows, n) @ shares
    bounds = [on_edges <= capacities, on_edges >= (0 if directed else -capacities)]
    full = adding(columns, incidence.shape[1]) @ shares == incidence.any(axis=0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [*bounds, full])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return x.value


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("side", "directed", "solver"),
    [(17, False, None), (9, True, None), (17, False, jp.AdaptiveAFW())],
)
def test_larger_problems_match_cvxpy(side, directed, solver, dtype):
    rng, n = np.random.default_rng(side), side * side
    edges = np.vstack([zoo.grid(side), zoo.grid(side)[::3, ::-1], [[4, 4]]])
    capacities, incidence = rng.random(len(edges)), rng.random((n, 30)) < 0.02
    f = jp.Cut(n, edges, capacities, directed=directed) + jp.Coverage(incidence)
    assert f.left.strides == (1, side)
    for scale in (0.3, 3):
        y = (scale * rng.normal(size=n)).astype(dtype)
        expected = flow_formulation(y, edges, capacities, directed, incidence)
        atol = (1e-7 if dtype == "float64" else 1e-4) * abs(expected).max()
        assert_allclose(jp.project(y, f, solver=solver), expected, atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_coverage_alone_matches_cvxpy_from_any_state(dtype):
    rng, n = np.random.default_rng(0), 120
    # Sweeps finish the scattered columns, and stall on the chain of overlapping ones.
    chain = np.eye(n) + np.eye(n, k=1) > 0
    incidence = np.hstack([rng.random((n, 2)) < 0.5, chain, np.zeros((n, 1), bool)])
    f, no_edges = jp.Coverage(incidence), (np.array([[0, 0]]), np.zeros(1), False)
    state = jp.init_state(np.zeros(n, dtype), f)
    state = state._replace(inner=tuple(a + 1e30 for a in state.inner))
    for scale in (3, 0.03, 30):
        y = (scale * rng.normal(size=n)).astype(dtype)
        solution = jp.solve(y, f, state=state)
        expected = flow_formulation(y, *no_edges, incidence)
        assert solution.status == jp.Status.OK
        assert_allclose(solution.x, expected, atol=1e-6 if dtype == "float64" else 1e-4)
        state = solution.state


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12, 1), reason="Sweeps would be slower.")
def test_sweeps_finish_coverage_before_a_burst_of_gradient_steps_would(platform):
    rng = np.random.default_rng(0)
    incidence, y = rng.random((30, 30)) < 0.3, rng.normal(size=30)
    solution = jp.solve(y, jp.Coverage(incidence))
    expected = flow_formulation(y, np.array([[0, 0]]), np.zeros(1), False, incidence)
    assert_allclose(solution.x, expected, atol=1e-6)
    assert (solution.steps < 8) == (platform == "cpu")


@pytest.mark.slow
def test_sparse_facility_location_by_flows_matches_brute_force():
    family, y = zoo.FAMILIES["sparse_facility"], zoo.points()
    where = np.random.default_rng(0).random(y.shape) < 0.9
    expected = [
        reference.project(r, family.table(), where=w)
        for r, w in zip(y, where, strict=True)
    ]
    assert_allclose(
        jp.project(y, family.f, solver=jp.Flow(), where=where), expected, atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jp.Flow(), jp.AdaptiveAFW()])
def test_the_accelerator_kernels_give_the_same_answers(solver, platform):
    y = zoo.points()
    solution = jp.solve(
        y, SUM.f, solver=solver, state=jp.init_state(y, SUM.f, solver=solver)
    )
    assert_allclose(
        solution.x, [reference.project(row, SUM.table()) for row in y], atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jp.Flow(max_steps=2), jp.AdaptiveAFW(max_steps=2)])
def test_a_solve_out_of_steps_returns_a_feasible_point(solver):
    solution = jp.solve(zoo.points()[4], SUM.f, solver=solver)
    assert (
        solution.status == jp.Status.MAX_STEPS
        and solution.steps == 2
        and solution.gap > 0
    )
    assert reference.violation(solution.x, SUM.table()) < 1e-12


@pytest.mark.slow
def test_a_function_that_is_not_submodular_ends_within_max_steps():
    tables = np.random.default_rng(0).normal(size=(30, 64))
    tables[0] = reference.subsets(6).sum(axis=1) ** 2

    def solve(table):
        f = jp.Oracle(
            lambda mask, table: table[mask @ (1 << jnp.arange(6))], 6, (table,)
        )
        return jp.solve(jnp.zeros(6), f, solver=jp.AdaptiveAFW(max_steps=50))

    solution = jax.vmap(solve)(tables)
    assert (solution.steps <= 50).all()
    assert solution.status[0] == jp.Status.INVALID_INPUT


def test_large_problems_need_no_quadratic_memory():
    n = 40_000
    for f, allowed in [
        (jp.Cut(n, zoo.grid(200)), 100),
        (zoo.Hidden(jp.Permutahedron(n)), 320),
    ]:
        state = jp.init_state(jnp.zeros(n), f)
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) < allowed * n


@pytest.mark.slow
def test_tolerances_may_be_numpy_scalars():
    solver = jp.AFW(tol=np.float64(1e-9), gap_tol=np.float32(1e-9))
    x = jp.project([4.8, 4.6, 2.7], jp.Simplex(3), solver=solver)
    assert_allclose(x, [0.6, 0.4, 0], atol=1e-6)
