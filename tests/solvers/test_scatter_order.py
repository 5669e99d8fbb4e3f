"""A GPU adds scattered numbers in another order each time. No solve may depend on it."""

import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxproj._xla import indexing
from jaxproj.selfcheck import _ROUTES


@pytest.fixture
def shuffled(monkeypatch):
    """Makes every run of every scatter draw a new order. It gives the count of draws."""
    sum_by, rng, draws = indexing.sum_by, np.random.default_rng(0), []

    def draw(values):
        draws.append(1)
        return rng.permutation(len(values)).astype("int32")

    def in_any_order(values, labels, size):
        values = values.reshape(-1, *values.shape[labels.ndim :])
        labels = labels.ravel()
        like = jax.ShapeDtypeStruct(labels.shape, "int32")
        order = jax.pure_callback(draw, like, values, vmap_method="sequential")
        return sum_by(values[order], labels[order], size)

    for name, module in list(sys.modules.items()):
        if name.startswith("jaxproj.") and vars(module).get("sum_by") is sum_by:
            monkeypatch.setattr(module, "sum_by", in_any_order)
    jax.clear_caches()
    yield draws
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["accelerator"], indirect=True)
@pytest.mark.parametrize(
    "name", ["nested limits", "path, KL", "coverage, weights", "trees, KL", "oracle"]
)
def test_a_solve_ends_ok_and_alike_in_any_order(name, platform, without_x64, request):
    y, weights, f = _ROUTES[name].problem(64)
    expected = _ROUTES[name].solve(y[1], weights, f)[0]
    draws = request.getfixturevalue("shuffled")
    for _ in range(3):
        x, status = _ROUTES[name].solve(y[1], weights, f)
        assert draws and not status
        assert_allclose(x, expected, atol=1e-4)
