"""What `Status.OK` promises, for y and parameters across many decades.

Set WIDE_EXAMPLES to draw more of them. That also runs the accelerator's kernels in float64.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxproj as jp
from tests import exact, reference, zoo

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("only_cpu_kernels")]

N = 6
ACCURACY = {"float32": 2e-4, "float64": 1e-8}
RING = np.array(
    [[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 0], [0, 3], [4, 1], [2, 5]]
)
PATH = np.array([[3, 0], [0, 4], [4, 1], [1, 5], [5, 2], [0, 3]])
TOUCHES = (
    np.array(
        [
            [1, 0, 0, 1],
            [1, 1, 0, 0],
            [0, 1, 0, 0],
            [0, 1, 1, 0],
            [0, 0, 1, 1],
            [0, 0, 0, 1],
        ]
    )
    > 0
)
LINKS = np.array([[0, 1], [1, 2], [2, 0], [2, 3], [3, 0], [1, 0]])
GROUPS = np.array([0, 1, 0, 1, 1, 0])
SIGNS = np.array([1, -1, -1, 1, -1, 1])


def wide(test):
    many = settings(max_examples=int(os.environ.get("WIDE_EXAMPLES", 40)))
    return many(given(seed=st.integers(0, 2**32))(test))


def on_both_platforms(test):
    """In both dtypes, and on the kernels of both platforms."""
    cases = [("float32", "cpu"), ("float64", "cpu"), ("float32", "accelerator")]
    cases += [("float64", "accelerator")] * ("WIDE_EXAMPLES" in os.environ)
    return pytest.mark.parametrize(["dtype", "platform"], cases, indirect=["platform"])(
        test
    )


def cut(edges, capacities, s, directed=False):
    tail, head = s[edges.T]
    return capacities[tail & ~head if directed else tail != head].sum()


def top(weights, s):
    return np.sort(weights)[::-1][: s.sum()].sum()


def forest_size(s):
    """The rank of the incidence matrix."""
    return int(np.linalg.matrix_rank(np.subtract(*np.eye(4)[LINKS.T]) * s[:, None]))


def mirrored(p):
    return jnp.concatenate([p, -p]) if isinstance(p, jax.Array) else np.r_[p, -p]


# For each family: its number of parameters, how to build it, and its definition.
FAMILIES = {
    "cut": (9, lambda p: jp.Cut(N, RING, p), functools.partial(cut, RING)),
    "directed": (
        15,
        lambda p: jp.Cut(N, RING, p[:9], directed=True) + jp.Modular(SIGNS * p[9:]),
        lambda p, s: cut(RING, p[:9], s, True) + (SIGNS * p[9:])[s].sum(),
    ),
    "path": (
        6,
        lambda p: jp.Cut(N, PATH, p, directed=True),
        lambda p, s: cut(PATH, p, s, True),
    ),
    "cut and coverage": (
        13,
        lambda p: jp.Cut(N, RING, p[:9]) + jp.Coverage(TOUCHES, p[9:]),
        lambda p, s: cut(RING, p[:9], s) + p[9:][TOUCHES[s].any(0)].sum(),
    ),
    "facility": (
        12,
        lambda p: jp.FacilityLocation(p.reshape(N, 2)),
        lambda p, s: p.reshape(N, 2)[s].max(axis=0, initial=0).sum(),
    ),
    "cardinality": (
        3,
        lambda p: jp.Cardinality(mirrored(p)),
        lambda p, s: top(mirrored(p), s),
    ),
    "shifted cardinality": (
        9,
        lambda p: jp.Cardinality(mirrored(p[:3])) + jp.Modular(SIGNS * p[3:]),
        lambda p, s: top(mirrored(p[:3]), s) + (SIGNS * p[3:])[s].sum(),
    ),
    "top-k": (
        1,
        lambda p: p[0] * jp.Simplex(N, 2.5),
        lambda p, s: p[0] * min(2 * int(s.sum()), 5) / 2,
    ),
    "partition": (
        7,
        lambda p: (
            p[0] * jp.PartitionMatroid(GROUPS, [1, 2]) + jp.Modular(SIGNS * p[1:])
        ),
        lambda p, s: (
            p[0] * int(np.minimum(np.bincount(GROUPS[s], minlength=2), [1, 2]).sum())
            + (SIGNS * p[1:])[s].sum()
        ),
    ),
    "forests": (
        7,
        lambda p: p[0] * jp.Forests(LINKS) + jp.Modular(SIGNS * p[1:]),
        lambda p, s: p[0] * forest_size(s) + (SIGNS * p[1:])[s].sum(),
    ),
    "small forests": (
        1,
        lambda p: p[0] * jp.Forests(LINKS, 2.5),
        lambda p, s: p[0] * min(2 * forest_size(s), 5) / 2,
    ),
    "bounds": (
        12,
        lambda p: jp.BoundedSimplex(-p[6:], p[:6], 0.0),
        lambda p, s: min(p[:6][s].sum(), p[6:][~s].sum()),
    ),
}
# How many of the first parameters are capacities, which may be infinite.
CAPACITIES = {"cut": 9, "directed": 9, "path": 6, "cut and coverage": 9}


def draw(seed, name, dtype, hard=True):
    """Most parameters are near y's size and some far above it, or all are anywhere."""
    rng, count = np.random.default_rng(seed), FAMILIES[name][0]
    size = 10 ** rng.uniform(-3, 3)
    p = size * 10 ** rng.uniform(-1.5, 0.5, count)
    p = np.where(
        rng.random(count) < rng.choice([0.25, 0.6, 1]),
        10 ** rng.uniform(-3, 9, count),
        p,
    )
    if hard and name in CAPACITIES and rng.random() < 0.3:
        p[rng.integers(CAPACITIES[name], size=3)] = np.inf
    y = size * (rng.integers(-2, 3, N) if rng.random() < 0.2 else rng.normal(size=N))
    y *= 10 ** rng.uniform(-2, 4, N) if rng.random() < 0.2 else 1
    y += rng.choice([0, 0, 1e3, -1e6]) * size
    y *= rng.random() > 0.03
    p = p.astype(dtype)
    table = exact.tabulate(functools.partial(FAMILIES[name][2], exact.fractions(p)), N)
    return y.astype(dtype), p, table, rng


@functools.cache
def solver_of(name, route):
    build = FAMILIES[name][1]

    @jax.jit
    def solve(y, p, weights=None):
        f = zoo.Hidden(build(p)) if route == "hidden" else build(p)
        solver = jp.AdaptiveAFW() if route == "frank_wolfe" else None
        solution = jp.solve(y, f, solver=solver, weights=weights)
        return solution.x, solution.status, solution.gap

    return solve


def check(y, answer, dtype, x, status, gap):
    size = max(abs(y).max(), float(abs(answer).max()))
    assert status == jp.Status.OK
    assert exact.error(x, answer) <= ACCURACY[dtype] * size
    assert exact.error(x, answer) <= gap + 32 * np.finfo(dtype).eps * size


@on_both_platforms
@pytest.mark.parametrize("name", FAMILIES)
@wide
def test_the_default_solver_ends_ok_and_exact(name, dtype, platform, seed):
    y, p, table, _ = draw(seed, name, dtype)
    check(y, exact.project(y, table), dtype, *solver_of(name, None)(y, p))


@on_both_platforms
@pytest.mark.parametrize(
    "name", ["cut and coverage", "path", "top-k", "cardinality", "bounds", "forests"]
)
@example(seed=215)
@example(seed=330068)
@wide
def test_weights_may_span_twelve_decades(name, dtype, platform, seed):
    y, p, table, rng = draw(seed, name, dtype)
    weights = (10 ** (rng.choice([0.3, 2, 6]) * rng.uniform(-1, 1, N))).astype(dtype)
    check(
        y,
        exact.project(y, table, weights),
        dtype,
        *solver_of(name, None)(y, p, weights),
    )


@on_both_platforms
@pytest.mark.parametrize("route", ["hidden", "frank_wolfe"])
@wide
def test_through_greedy_alone_an_answer_is_exact_or_says_that_it_is_not(
    route, dtype, platform, seed
):
    y, p, table, _ = draw(seed, "cut", dtype, hard=route != "hidden")
    x, status, gap = solver_of("cut", route)(y, p)
    if (
        status != jp.Status.IMPRECISE
        or route != "hidden"
        or p.max() < 10 * abs(y).max()
    ):
        check(y, exact.project(y, table), dtype, x, status, gap)


@functools.partial(jax.jit, static_argnums=0)
def under_map(name, y, p):
    f = jp.Cut(N, RING, p) + jp.Modular(jnp.full(N, 0.25, y.dtype))
    solution = jp.solve(y, f, mirror=zoo.MIRRORS[name], dual=True)
    return solution.x, solution.status


@pytest.mark.parametrize(
    ("mirror", "dtype"), [("KL", "float32"), ("Logistic", "float64")]
)
@wide
def test_other_maps_take_large_capacities_too(mirror, dtype, platform, seed):
    rng = np.random.default_rng(seed)
    p = np.where(
        rng.random(9) < 0.3, 10 ** rng.uniform(2, 9, 9), 10 ** rng.uniform(-3, -1, 9)
    )
    p[rng.integers(9)] = rng.choice([np.inf, 1e9, 0])
    y, p = (2 * rng.normal(size=N)).astype(dtype), p.astype(dtype)
    # x sums to 1.5 and is positive, so no greater capacity can bind.
    table = reference.tabulate(
        lambda s: cut(RING, p.clip(0, 2).astype(float), s) + s.sum() / 4, N
    )
    x, status = under_map(mirror, y, p)
    assert status == jp.Status.OK
    assert abs(x - reference.project(y, table, mirror)).max() <= ACCURACY[dtype]


@functools.partial(jax.jit, static_argnums=0)
def minimum(hidden, p, costs, include, exclude):
    f = jp.Cut(N, RING, p, directed=True)
    f = (zoo.Hidden(f) if hidden else f) + jp.Modular(costs)
    return jp.minimize_submodular(f, include=include, exclude=exclude)


@pytest.mark.parametrize(
    ("hidden", "dtype"), [(False, "float32"), (False, "float64"), (True, "float32")]
)
@wide
def test_a_minimum_has_a_true_certificate(hidden, dtype, seed):
    y, p, _, rng = draw(seed, "cut", dtype, hard=not hidden)
    costs, masks = (y - np.median(y)).astype(dtype), reference.subsets(N)
    costs[rng.integers(N)] *= rng.choice([1, 1e9])
    include, exclude = rng.choice(3, N, p=[0.1, 0.1, 0.8]) == np.array([[0], [1]])
    exact_p, exact_costs = exact.fractions(p), exact.fractions(costs)
    table = exact.tabulate(
        lambda s: cut(RING, exact_p, s, True) + exact_costs[s].sum(), N
    )
    least = table[(masks >= include).all(1) & ~(masks & exclude).any(1)].min()
    result = minimum(hidden, p, costs, include, exclude)
    if least > exact.ENDLESS / 2:
        assert result.status == jp.Status.INFEASIBLE
        return
    found = table[np.asarray(result.minimal) @ (1 << np.arange(N))]
    assert (result.minimal >= include).all() and not (result.maximal & exclude).any()
    assert float(result.value) - float(result.gap) <= least
    moderate = max(p.max(), abs(costs).max()) < 10 * np.median(abs(costs))
    if not hidden or result.status == jp.Status.OK or moderate:
        assert result.status == jp.Status.OK
        assert found - least <= ACCURACY[dtype] * (abs(costs).sum() + abs(least))
