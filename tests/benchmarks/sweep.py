"""Every operator under every map, in both dtypes, with a mask and under `vmap`.

python -m tests.benchmarks.sweep [operator ...]

It looks for cliffs. A cell is marked if it takes ten times as long as the first cell of
its row, or as the same cell under the operator's first map.
"""

import sys
from functools import partial

import jax
import numpy as np

import jaxproj as jp
from tests.benchmarks.timing import both_ways, header, normal, race, row

ROWS, N = 64, 256
RNG = np.random.default_rng(0)
MAPS = {
    "Euclidean": jp.Euclidean(),
    "KL": jp.KL(),
    "Logistic": jp.Logistic(),
    "Itakura-Saito": jp.ItakuraSaito(),
    "Tsallis": jp.Tsallis(1.3),
}
SEGMENTS, RANKS = RNG.integers(9, size=N), RNG.permutation(N) + 1.0
INSIDE = jp.Modular(np.full(N, 0.4))  # It moves a cut into every map's domain.


def projections(f):
    return {
        name: partial(jp.project, f=f, mirror=mirror, dual=True)
        for name, mirror in MAPS.items()
    }


def kinds(operator, *names, **options):
    return {name: partial(operator, regularization=name, **options) for name in names}


def operators():
    return {
        "simplex": projections(jp.Simplex(N)),
        "top-k": projections(jp.Simplex(N, 20)),
        "bounds": projections(jp.BoundedSimplex(0.01, RNG.uniform(0.1, 0.9, N), 20.0)),
        "cardinality": projections(jp.Cardinality(RNG.random(N))),
        "partition": projections(jp.PartitionMatroid(SEGMENTS, np.full(9, 3))),
        "path": projections(jp.Cut.grid(N, 0.1) + INSIDE),
        "grid": projections(jp.Cut.grid((16, 16), 0.05) + INSIDE),
        "soft_rank": kinds(jp.soft_rank, "l2", "kl"),
        "soft_sort": kinds(jp.soft_sort, "l2", "kl"),
        "soft_quantile": kinds(jp.soft_quantile, "l2", "kl", q=0.3),
        "soft_top_k_mask": kinds(jp.soft_top_k_mask, "l2", "kl", "logistic", k=20),
        "isotonic_regression": {"-": jp.isotonic_regression},
        "spearman_loss": {
            "-": lambda y, where: jp.spearman_loss(
                y, 0 * y + RANKS.astype(y.dtype), where=where
            )
        },
        "entmax": {str(a): partial(jp.entmax, alpha=a) for a in (2, 1, 1.0001, 1.5, 4)},
        "segments": {
            "soft_rank": partial(jp.soft_rank, segments=SEGMENTS),
            "sparsemax": partial(jp.sparsemax, segments=SEGMENTS),
            "entmax": partial(jp.entmax, segments=SEGMENTS),
            "soft_top_k_mask": partial(jp.soft_top_k_mask, k=3, segments=SEGMENTS),
        },
    }


def checked(fn, y):
    """A timed call of `fn` and its gradient, which must not be NaN."""

    def like_y(y):
        value = fn(y)
        return value if value.shape == y.shape else value[:, None] + 0 * y

    call = both_ways(like_y, y)
    assert not any(np.isnan(part).any() for part in call())
    return call


def variants(operator):
    y, mask = normal((ROWS, N), 2), np.arange(N) < np.arange(N - ROWS, N)[:, None]
    plain = partial(operator, where=None)
    by_row = jax.vmap(lambda y, where: operator(y, where=where))
    return [
        checked(plain, y),
        checked(plain, y.astype("float64")),
        checked(partial(operator, where=mask), y),
        checked(jax.vmap(plain), y),
        checked(lambda y: by_row(y, mask), y),
    ]


def main(names):
    columns = ("float32", "float64", "masked", "vmap", "masked, vmap")
    header(f"Forward and backward at {ROWS, N}, in ms", "operator", "map", *columns)
    table = operators()
    for name in names or table:
        first = None
        for label, operator in table[name].items():
            times = race(*variants(operator), seconds=0.06)
            first = first or times
            steep = [
                t > 10 * min(times[0], f) for t, f in zip(times, first, strict=True)
            ]
            cells = zip(times, steep, strict=True)
            row(name, label, *(f"{t:.3g}" + " (!)" * marked for t, marked in cells))
        jax.clear_caches()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
