import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rax
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference

P, RNG = functools.partial, np.random.default_rng(0)
# Each operator, its map, and its vertex for a segment of m elements.
OPERATORS = {
    "soft_rank": (jp.soft_rank, "Euclidean", lambda m: np.arange(m, 0, -1)),
    "top_k": (
        P(jp.soft_top_k_mask, k=2, regularization="logistic"),
        "Logistic",
        lambda m: np.arange(m) < 2,
    ),
    "sparsemax": (jp.sparsemax, "Euclidean", lambda m: np.arange(m) < 1),
    "entmax": (jp.entmax, "Tsallis", lambda m: np.arange(m) < 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATORS)
def test_each_segment_is_solved_by_itself(name):
    operator, mirror, vertex = OPERATORS[name]
    y, direction = RNG.normal(size=(2, 4, 16))
    segments, where = RNG.choice([7, -3, 0, 99], (4, 16)), RNG.random((4, 16)) < 0.8
    y += 1e3 * segments

    def expected(y):
        x = np.zeros_like(y)
        for out, row, labels, present in zip(x, y, segments, where, strict=True):
            for label in set(labels[present]):
                part = present & (labels == label)
                sizes = reference.subsets(part.sum()).sum(axis=1)
                table = np.r_[0, vertex(part.sum()).cumsum()][sizes]
                out[part] = reference.project(row[part], table, mirror)
        return x

    @jax.jit
    def run(segments):
        return jax.jvp(P(operator, segments=segments, where=where), (y,), (direction,))

    x, tangent = run(segments)
    assert_allclose(x, expected(y), atol=1e-9)
    assert_allclose(tangent, reference.slope(expected, y, direction, 1e-5), atol=1e-5)


def test_memory_follows_the_length_of_the_row():
    def largest(n):
        program = jax.make_jaxpr(lambda y, s: jp.entmax(y, segments=s))(
            jnp.ones(n), jnp.ones(n, int)
        )
        shapes = re.findall(r"\w\[([\d,]+)\]", str(program))
        return max(np.prod(list(map(int, shape.split(",")))) for shape in shapes)

    assert 4096 <= largest(4096) <= 4 * 4096


def test_soft_rank_is_a_rank_fn_for_rax():
    scores, labels = RNG.normal(size=(3, 12)), RNG.integers(0, 4, (3, 12)) * 1.0
    options = {
        "segments": RNG.integers(0, 3, (3, 12)),
        "where": RNG.random((3, 12)) < 0.9,
    }

    @jax.jit
    def ndcg(scores, strength):
        def rank_fn(scores, *, where=None, segments=None, key=None):
            ranks = jp.soft_rank(
                scores,
                descending=True,
                where=where,
                segments=segments,
                regularization_strength=strength,
            )
            return jnp.maximum(ranks, 1)

        return rax.ndcg_metric(scores, labels, rank_fn=rank_fn, **options)

    hard = jax.jit(P(rax.ndcg_metric, **options))
    value_and_gradient = jax.value_and_grad(ndcg)
    assert_allclose(
        value_and_gradient(scores, 1e-6)[0], hard(scores, labels), atol=1e-6
    )
    climbed = jnp.asarray(scores)
    for _ in range(10):
        climbed += 50 * value_and_gradient(climbed, 3.0)[1]
    assert hard(climbed, labels) > hard(scores, labels)
