"""`minimize` on a mean-variance problem with position limits, against Clarabel.

Run it with no compilation cache: `python -m tests.benchmarks.minimize`.
"""

import time

import cvxpy as cp
import jax
import numpy as np

import jaxproj as jp
from tests.benchmarks.timing import forward, header, race, row, verdict

ASSETS, CAP = 500, 0.02


def market(seed=0):
    """The covariance of a model with 20 factors, and expected returns."""
    rng = np.random.default_rng(seed)
    loadings = 0.05 * rng.normal(size=(ASSETS, 20))
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.1, ASSETS))
    return np.float32(risk), np.float32(0.05 + 0.01 * rng.normal(size=ASSETS))


def main():
    risk, returns = market()
    limits = jp.BoundedSimplex(0, np.full(ASSETS, CAP, "float32"))
    x = cp.Variable(ASSETS)
    cost = cp.quad_form(x, cp.psd_wrap(np.float64(risk))) - returns @ x
    problem = cp.Problem(cp.Minimize(cost), [x >= 0, x <= CAP, cp.sum(x) == 1])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    best, clarabel = x.value, []

    def peer():  # Only the solver's own time counts, and not that of cvxpy.
        problem.solve(cp.CLARABEL, warm_start=False)
        clarabel.append(1e3 * problem.solver_stats.solve_time)

    def solution(risk, returns):
        return jp.minimize(lambda x: x @ risk @ x - returns @ x, limits)

    ours, start = forward(solution, risk, returns), time.perf_counter()
    found = jax.block_until_ready(ours())
    first = time.perf_counter() - start
    assert found.status == jp.Status.OK
    later, theirs = race(ours, peer, seconds=2)[0], float(np.median(clarabel))
    columns = "first call, s", "later calls, ms", "Clarabel, ms", "speed-up", "error"
    header(f"Mean-variance, {ASSETS} assets", *columns)
    error = abs(found.x - best).max() / best.max()
    row(first, later, theirs, verdict(theirs / later, 8), f"{error:.0e}")


if __name__ == "__main__":
    main()
