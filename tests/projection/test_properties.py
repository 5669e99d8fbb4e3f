"""What holds of any projection, at scales from 1e-6 to 1e6."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import jaxproj as jp
from tests import reference, zoo

pytestmark = pytest.mark.slow

N = zoo.N
scales = st.integers(-6, 6).map(lambda power: 10.0**power)
vectors = arrays(float, N, elements=st.integers(-300, 300).map(lambda i: i / 100))


def build(kind, relabel, scale):
    """A function with its elements renamed, and its solver."""
    if kind == "pav":
        return jp.Cardinality(scale * zoo.FAMILIES["cardinality"].parameters), None
    f = jp.Cut(N, relabel[zoo.EDGES], scale * zoo.FAMILIES["cut"].parameters)
    return f, jp.Flow() if kind == "flow" else jp.AdaptiveAFW()


@pytest.mark.parametrize(("dtype", "tol"), [("float32", 1e-4), ("float64", 1e-7)])
@pytest.mark.parametrize("kind", ["pav", "flow", "frank_wolfe"])
@given(vectors, vectors, scales, scales, st.permutations(range(N)))
def test_projections_obey_their_laws(kind, dtype, tol, a, b, size, spread, relabel):
    table = size * zoo.FAMILIES["cardinality" if kind == "pav" else "cut"].table()
    relabel, atol = np.array(relabel), tol * size

    def project(y, relabel=None):
        f, solver = build(kind, np.arange(N) if relabel is None else relabel, size)
        return np.asarray(jp.project(y.astype(dtype), f, solver=solver), float)

    # Multiples of a power of two, so that the shift below is exact.
    unit = 2.0 ** np.round(np.log2(spread / 100))
    a, b = np.round(a * 100) * unit, np.round(b * 100) * unit
    x = project(a)
    assert reference.violation(x, table) <= atol
    assert_allclose(x, reference.project(a, table), atol=atol)
    assert_allclose(project(x), x, atol=atol)
    assert np.linalg.norm(project(b) - x) <= np.linalg.norm(a - b) + atol
    assert_allclose(project(a + 4096 * unit), x, atol=atol)
    assert_allclose(project(a[np.argsort(relabel)], relabel)[relabel], x, atol=atol)


@pytest.mark.parametrize("mirror", ["KL", "ItakuraSaito"])
@given(vectors, scales, scales)
def test_the_solvers_agree_under_other_mirror_maps(mirror, y, size, spread):
    f, y = jp.Cardinality(size * np.arange(1.0, N + 1)), np.exp(y) * spread
    direct, iterative = (
        jp.project(y, f, mirror=zoo.MIRRORS[mirror], solver=solver)
        for solver in (jp.PAV(), jp.AdaptiveAFW())
    )
    assert_allclose(direct, iterative, atol=1e-7 * size)
