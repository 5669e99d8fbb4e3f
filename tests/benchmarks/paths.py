"""Total variation on a path, beside prox_tv and an isotonic fit, in float64.

python -m tests.benchmarks.paths
"""

import jax
import numpy as np

import jaxproj as jp
from tests.benchmarks.timing import forward, header, race, row, verdict


def signal(n):
    """Twenty steps of deviation 1, under noise of deviation 0.5."""
    rng = np.random.default_rng(0)
    return np.repeat(rng.normal(size=20), n // 20) + 0.5 * rng.normal(size=n)


def main():
    import prox_tv

    header(
        "prox_lovasz on a path", "n", "capacity", "ms", "over isotonic", "over prox_tv"
    )
    prox = jax.jit(jp.prox_lovasz)
    for n in (10**3, 10**4, 10**5, 10**6):
        y = signal(n)
        isotonic = forward(jp.isotonic_regression, y)
        for capacity in (0.1, 1.0, 100.0):
            ours = forward(prox, y, jp.Cut.grid(n, capacity))

            def peer(y=y, capacity=capacity):
                return prox_tv.tv1_1d(y, capacity)

            np.testing.assert_allclose(ours(), peer(), atol=1e-8)
            time, *others = race(ours, isotonic, peer, seconds=0.2)
            row(
                n, capacity, time, *(verdict(time / t, 4, at_most=True) for t in others)
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
