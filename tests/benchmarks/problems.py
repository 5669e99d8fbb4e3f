"""The general benchmarks' problems, for jaxproj and for cvxpy."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
import skimage

import jaxproj as jp
from tests import zoo

warnings.filterwarnings("ignore", "Solution may be inaccurate")
LIMIT = 1e-6
# Levels y − x that are this close count as one.
TIE = 1e-9


class Polytope(NamedTuple):
    """The flow formulation."""

    x: cp.Expression
    constraints: list
    face: Callable  # From levels, the further constraints of the face that they expose.


def incidence_matrix(rows, size):
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, range(len(rows)))), (size, len(rows))
    )


def coverage(n, density):
    touches = sparse.random_array((n, n), density=density, rng=np.random.default_rng(n))
    rows, columns = touches.nonzero()
    flow, used = cp.Variable(len(rows), nonneg=True), np.unique(columns)

    def face(levels):
        top = np.full(n, -np.inf)
        np.maximum.at(top, columns, levels[rows])
        return [flow[levels[rows] < top[columns] - TIE] == 0]

    constraints = [incidence_matrix(columns, n)[used] @ flow == 1]
    x = incidence_matrix(rows, n) @ flow
    return jp.Coverage(touches), Polytope(x, constraints, face)


def cut(edges, capacities=None):
    n, (tails, heads) = edges.max() + 1, edges.T
    if capacities is None:
        capacities = np.random.default_rng(n).random(len(edges))
    flow = cp.Variable(len(edges))

    def face(levels):
        fall = levels[tails] - levels[heads]
        steep = abs(fall) > TIE
        return [flow[steep] == (np.sign(fall) * capacities)[steep]]

    x = (incidence_matrix(tails, n) - incidence_matrix(heads, n)) @ flow
    constraints = [flow <= capacities, flow >= -capacities]
    return jp.Cut(n, edges, capacities), Polytope(x, constraints, face)


def photograph(side):
    """Standardised pixels, and capacities that are small across the picture's edges."""
    image = skimage.transform.resize(skimage.data.camera() / 255, (side, side)).ravel()
    edges = zoo.grid(side)
    capacities = np.exp(-((np.diff(image[edges])[:, 0] / 0.1) ** 2))
    return (image - image.mean()) / image.std(), edges, capacities


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def error(x, answer, limit=LIMIT):
    worst = float(np.abs(np.asarray(x) - answer).max())
    assert worst <= limit, worst
    return worst


def projection(polytope, y):
    distance = cp.sum_squares(polytope.x - np.asarray(y)) / 2
    return cp.Problem(cp.Minimize(distance), polytope.constraints)


def peer_time(polytope, y):
    """Clarabel's own milliseconds, at its default accuracy."""
    problem, times = projection(polytope, y), []
    while not times or (sum(times) < 300 and len(times) < 9):
        problem.solve(cp.CLARABEL, warm_start=False)
        times.append(1e3 * problem.solver_stats.solve_time)
    return float(np.median(times))


def solve_tightly(problem):
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    problem.solve(cp.CLARABEL, static_regularization_constant=1e-12, **tight)


def check(polytope, y, x):
    """Asserts that x is the projection of y. Returns the error, marked if certified.

    Near a kink Clarabel's error is the root of its tolerance, and can pass the limit.
    Then a linear program, which has no such loss, tests the optimality conditions: it
    finds the point nearest to x on the face that y − x exposes. That point is the exact
    projection of y, moved by the same small difference.
    """
    y, x = np.asarray(y), np.asarray(x)
    solve_tightly(projection(polytope, y))
    if (difference := abs(polytope.x.value - x).max()) <= LIMIT:
        return f"{difference:.0e}"
    constraints = polytope.constraints + polytope.face(y - x)
    solve_tightly(cp.Problem(cp.Minimize(cp.norm_inf(polytope.x - x)), constraints))
    assert max(c.violation().max(initial=0) for c in constraints) <= TIE
    return f"{error(x, polytope.x.value, LIMIT / 100):.0e}†"
