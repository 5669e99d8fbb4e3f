"""Projections onto forests, against all subsets, a flow formulation and networkx."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference

N, ROWS = 9, 24
SUBSETS = reference.subsets(N)
ACCURACY = {"float32": 2e-4, "float64": 1e-8}
MIRRORS = {"Tsallis": jp.Tsallis(1.5), "Euclidean": jp.Euclidean(), "KL": jp.KL()}
MIRRORS |= {"Logistic": jp.Logistic(), "ItakuraSaito": jp.ItakuraSaito()}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def seeded(examples):
    return lambda test: settings(max_examples=examples)(
        given(seed=st.integers(0, 2**32))(test)
    )


def complete(nodes):
    return np.transpose(np.triu_indices(nodes, 1))


def ranks(edges):
    """The rank of every subset."""
    labels, table = np.arange(edges.max() + 1)[None], np.zeros(1)
    for u, v in edges:
        a, b = labels[:, [u]], labels[:, [v]]
        labels = np.r_[labels, np.where(labels == a, b, labels)]
        table = np.r_[table, table + (a != b)[:, 0]]
    return table


def multigraphs(rng, loops=True):
    """With parallel edges, and often with several components."""
    nodes = rng.integers(2, 9, (ROWS, 1))
    tails, steps = (
        rng.integers(nodes, size=(ROWS, N)),
        rng.integers(not loops, nodes, (ROWS, N)),
    )
    return np.stack([tails, (tails + steps) % nodes], axis=-1)


def scores(rng, widest):
    tied = rng.integers(-1, 2, (ROWS, N)) * rng.integers(2, size=(ROWS, 1))
    spread = 10 ** rng.uniform(-2, widest, (ROWS, 1)) * rng.normal(size=(ROWS, N))
    return np.where(rng.random((ROWS, 1)) < 0.4, tied, spread)


def check_face(face, x, table, present, tolerance):
    """Its sets are tight, and no block is a product of smaller polytopes."""
    before = 0
    for block in map(np.array, face.blocks()):
        if present[block].all():
            gains = (
                table[before + reference.subsets(len(block)) @ (1 << block)]
                - table[before]
            )
            assert abs(x[block].sum() - gains[-1]) <= tolerance
            assert ((gains + gains[::-1])[1:-1] > gains[-1] + 1e-9).all()
            before += (1 << block).sum()
        else:
            assert len(block) == 1 and before == present @ (1 << np.arange(N))


@functools.cache
def solver(name, options):
    def solve(y, edges, k, c, shift, mask, weights):
        f = (
            c * jp.Forests(edges, k) + jp.Modular(shift)
            if options
            else jp.Forests(edges)
        )
        more = {"where": mask, "weights": weights} if options else {}
        return jp.solve(y, f, mirror=MIRRORS[name], dual=True, **more)

    return jax.jit(jax.vmap(solve))


@pytest.mark.parametrize(
    ("name", "options", "dtype", "platform"),
    [
        ("Euclidean", True, "float32", "cpu"),
        slow("KL", False, "float32", "cpu"),
        slow("KL", True, "float32", "accelerator"),
        slow("Euclidean", False, "float64", "accelerator"),
        slow("KL", True, "float64", "cpu"),
        slow("Logistic", False, "float32", "cpu"),
        slow("Tsallis", False, "float64", "cpu"),
        slow("ItakuraSaito", False, "float32", "cpu"),
    ],
    indirect=["platform"],
)
@seeded(12)
def test_small_multigraphs_agree_with_all_subsets(name, options, dtype, platform, seed):
    rng = np.random.default_rng(seed)
    edges = multigraphs(rng, loops=name != "ItakuraSaito")
    y = scores(rng, 2.5 if name in ("Euclidean", "KL") else 1)
    y = -0.1 - abs(y) if name == "ItakuraSaito" else y
    k, c = (
        rng.choice([0, 0.3, 1, 2, 2.5, 3, 4, N], ROWS),
        10 ** rng.uniform(-1, 1, ROWS),
    )
    shift = rng.random((ROWS, N)) * rng.integers(2, size=(ROWS, 1))
    weights = 10 ** (rng.uniform(-1, 0, (ROWS, N)) * rng.integers(2, size=(ROWS, 1)))
    mask = rng.random((ROWS, N)) < 0.9
    y, k, c, shift, weights = (a.astype(dtype) for a in (y, k, c, shift, weights))
    solution = jax.device_get(
        solver(name, options)(y, edges, k, c, shift, mask, weights)
    )
    assert (solution.status == jp.Status.OK).all()
    for i, x in enumerate(solution.x):
        table, more = ranks(edges[i]), (np.ones(N, bool), None)
        if options:
            table = np.minimum(table, k[i]) * c[i] + SUBSETS @ shift[i].astype(float)
            more = (mask[i], weights[i].astype(float))
        answer = reference.project(y[i], table, name, *more)
        # Scores that lie far apart earn no allowance here.
        tolerance = ACCURACY[dtype] * max(abs(answer).max(), 1e-3)
        assert_allclose(x, answer, rtol=0, atol=tolerance)
        check_face(solution.face[i], x, table, more[0], N * tolerance)
