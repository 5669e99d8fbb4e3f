"""Block-diagonal products, against NumPy on the whole matrix."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxproj._xla import blocks


@pytest.mark.parametrize(("n", "width"), [(40, 40), (90, 90), (150, 20)])
def test_products_match_the_whole_matrix_as_the_blocks_change(n, width, platform):
    @jax.jit
    def run(matrix, owner, active, left, right):
        products = blocks.layout(owner, active)
        matrix = products.update(matrix, active, left[0], right[0])
        matrix = products.update(matrix, ~active, left[1], right[1])
        return (
            matrix,
            products.times(matrix, right[2]),
            products.transpose_times(matrix, left[2]),
        )

    rng, matrix = np.random.default_rng(n), blocks.zeros(n, width, float)
    for share in (0, 0.02, 0.02, 0.1, 0.5, 1):
        position = np.arange(n, dtype="int32")
        owner = np.maximum.accumulate(position * (rng.random(n) < share))
        active = (position - owner < width) & (rng.random(n) < 0.7)
        active &= (rng.random(n) < 0.8)[owner]
        left, right = rng.normal(size=(2, 3, n))
        whole = left[:2].T @ right[:2] * (owner[:, None] == owner) * active
        matrix, by_row, by_slot = run(matrix, owner, active, left, right)
        assert_allclose(by_row, whole @ right[2], atol=1e-12)
        assert_allclose(by_slot, left[2] @ whole, atol=1e-12)
