"""The best point for one order, against brute force on that order's prefixes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxproj._pooling import fit_chain, whole
from tests import reference, zoo

pytestmark = pytest.mark.slow

N = 8


@pytest.mark.parametrize("mirror", ["Logistic", "ItakuraSaito"])
def test_a_vertex_may_leave_the_domain_on_both_sides(mirror):
    rng = np.random.default_rng(0)
    theta = 2 * rng.normal(size=(200, N))
    slack = rng.choice([0, 0.1, 2, 4], size=(200, N - 1))
    vertex = rng.uniform(0.1, 0.9, (200, N)) + np.diff(slack, prepend=0, append=0)

    def fit(theta, vertex):
        return fit_chain(theta, vertex, None, whole(N), zoo.MIRRORS[mirror])[0]

    for scores, w, x in zip(theta, vertex, jax.vmap(fit)(theta, vertex), strict=True):
        table = np.full(2**N, 100.0)
        table[2 ** np.arange(N + 1) - 1] = np.r_[0, w.cumsum()]
        assert_allclose(x, reference.project(scores, table, mirror), atol=1e-9)
