import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

pytestmark = pytest.mark.usefixtures("only_cpu_kernels")


def projections(family):
    return np.array([reference.project(row, family.table()) for row in zoo.points()])


def assert_vertices(rows, family):
    known = reference.vertices(family.table())
    rows = np.unique(rows.reshape(-1, zoo.N), axis=0)
    assert all(abs(known - row).max(axis=1).min() < 1e-12 for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["permutahedron", "forests", "cut"])
def test_a_decomposition_mixes_true_vertices_into_x(name):
    family, x = zoo.FAMILIES[name], projections(zoo.FAMILIES[name])
    vertices, weights = jp.decompose(x, family.f)
    assert (weights >= 0).all()
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(np.einsum("bk,bkn->bn", weights, vertices), x, atol=1e-10)
    assert_vertices(vertices, family)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["top_k", "cardinality", "forests"])
def test_samples_are_vertices_whose_mean_is_x(name):
    family, x = zoo.FAMILIES[name], projections(zoo.FAMILIES[name])
    keys = jax.random.split(jax.random.key(0), 4000)
    samples = np.asarray(jax.vmap(lambda key: jp.sample(key, x, family.f))(keys))
    assert_vertices(samples, family)
    assert (abs(samples.mean(0) - x) <= 5 * (samples.std(0) + 0.05) / 4000**0.5).all()


def test_a_long_ranking_is_sampled_without_a_square_array():
    n = 100_000
    x = jp.soft_rank(np.random.default_rng(0).normal(size=n).astype("float32") * n / 4)
    ranking = jp.sample(jax.random.key(0), x, jp.Permutahedron(n))
    assert (np.sort(ranking) == np.arange(1, n + 1)).all()


@pytest.mark.slow
def test_float32_spanning_trees_decompose():
    f = jp.Forests(np.transpose(np.triu_indices(25, 1)))
    x = jp.project(np.random.default_rng(0).normal(size=f.n).astype("float32") / 10, f)
    vertices, weights = jp.decompose(x, f)
    assert_allclose(weights @ vertices, x, atol=1e-4)


@pytest.mark.parametrize(
    "call", [jp.decompose, lambda x, f: jp.sample(jax.random.key(0), x, f)]
)
def test_a_point_outside_the_polytope_is_refused(call):
    with pytest.raises(ValueError, match="`x` must be in the base polytope"):
        call([1.5, -0.5], jp.Simplex(2))
