"""The n at which one Euclidean projection of each family takes 10 ms, and 1 s.

python -m tests.benchmarks.sizes [family ...]

Each n is read off between two timed sizes, on logarithmic axes. y is normal, with the
deviation of the entries of a vertex, so that the blocks are neither tiny nor everything.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxproj as jp
from tests.benchmarks.timing import forward, header, normal, row
from tests.zoo import grid


def limits(n):
    industries = np.random.default_rng(0).permutation(n) // 10
    groups = [(industries, 5, 20), (industries % 10, 0.09 * n, 0.11 * n)]
    return jp.NestedLimits(0, 5, n, groups=groups)


def coverage(n):
    rows = np.random.default_rng(0).integers(n, size=7 * n)
    return jp.Coverage(
        scipy.sparse.csr_array((rows >= 0, (rows, np.arange(7 * n) // 7)))
    )


def oracle(n):
    weights = np.random.default_rng(0).random((n, 20), "float32")
    return jp.Oracle(lambda s, w: jnp.sqrt(s.astype(w.dtype) @ w).sum(), n, (weights,))


def facilities(n):
    points = np.random.default_rng(0).random((n, 2))
    return jp.FacilityLocation(
        np.exp(-10 * ((points[:, None] - points) ** 2).sum(axis=2))
    )


# Each family from its rough size, the first size to time, and the factor between two.
FAMILIES = {
    "top-k": (lambda n: jp.Simplex(n, n // 10), 200_000, 8),
    "ranks": (jp.Permutahedron, 50_000, 8),
    "limits": (limits, 10_000, 8),
    "path": (jp.Cut.grid, 50_000, 8),
    "grid": (lambda n: jp.Cut.grid((round(n**0.5),) * 2), 1000, 8),
    "coverage": (coverage, 1000, 8),
    "complete graph": (
        lambda n: jp.Forests(np.transpose(np.triu_indices(round((2 * n) ** 0.5), 1))),
        1000,
        8,
    ),
    "trees of a grid": (lambda n: jp.Forests(grid(round((n / 2) ** 0.5))), 1000, 8),
    "facility location": (facilities, 40, 4),
    "oracle": (oracle, 40, 4),
}


def seconds(f):
    vertex = f.greedy(normal(f.n, seed=1))
    call, times = forward(jp.project, normal(f.n, float(vertex.std())), f), []
    for _ in range(4):
        start = time.perf_counter()
        x = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
        if sum(times[1:]) > 1:
            break
    assert np.isfinite(x).all()
    return np.median(times[1:])


def main(names):
    header("The size that one projection reaches", "f", "in 10 ms", "in 1 s", "timed")
    for name in names or FAMILIES:
        (build, n, factor), timed = FAMILIES[name], []
        while not timed or timed[-1][0] < 1:
            f = build(n)
            timed.append((seconds(f), f.n))
            # Near the end, a smaller step keeps the last size within memory.
            n = int(n * np.clip(1.3 / timed[-1][0], 1.5, factor))
        sizes = np.exp(np.interp(np.log([0.01, 1]), *np.log(timed).T, left=np.nan))
        seen = "; ".join(f"{n}: {t:.2g} s" for t, n in timed)
        row(name, *(float(f"{size:.1g}") for size in sizes), seen)


if __name__ == "__main__":
    main(sys.argv[1:])
