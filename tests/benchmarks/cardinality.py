"""Ranks, sorts and other cardinality functions, beside torchsort, in float32.

python -m tests.benchmarks.cardinality [section ...]
"""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxproj as jp
from tests.benchmarks.timing import (
    both_ways,
    both_ways_in_torch,
    forward,
    header,
    memory,
    normal,
    race,
    row,
    run_sections,
    verdict,
)

SHAPES = [(2000, 12), (300, 100), (64, 2000), (4, 50000)]


def beside_torchsort(name, kind, y, target):
    import torchsort

    ours = both_ways(functools.partial(getattr(jp, name), regularization=kind), y)
    peer = both_ways_in_torch(
        functools.partial(getattr(torchsort, name), regularization=kind), y
    )
    np.testing.assert_allclose(ours()[0], peer()[0], atol=2e-3 * y.shape[1])
    time, peer_time = race(ours, peer)
    return time, verdict(peer_time / time, target)


def rank():
    columns = (
        "soft_rank",
        "torchsort",
        "soft_sort",
        "torchsort",
        "under KL",
        "torchsort",
    )
    header("Forward and backward, in ms", "shape", *columns)
    for shape in SHAPES:
        y = normal(shape, shape[1] / 4)
        row(
            shape,
            *beside_torchsort("soft_rank", "l2", y, 2),
            *beside_torchsort("soft_sort", "l2", y, 1.5),
            *beside_torchsort("soft_rank", "kl", normal(shape, 3), 1.5),
        )


def agreement():
    import torch
    import torchsort

    header(
        "Distance from torchsort", "operator", "regularization", "largest difference"
    )
    y = normal((64, 30), 3)
    for name in ("soft_rank", "soft_sort"):
        for kind in ("l2", "kl"):
            options = {"regularization": kind, "regularization_strength": 2.0}
            theirs = getattr(torchsort, name)(
                torch.tensor(y, dtype=torch.float64), **options
            )
            difference = float(
                abs(getattr(jp, name)(y, **options) - theirs.numpy()).max()
            )
            assert difference < 1e-4, difference
            row(name, kind, difference)


def maps():
    header(
        "A general Cardinality, forward",
        "shape",
        "Euclidean ms",
        "logistic",
        "Itakura-Saito",
    )
    for shape in [(256, 128), (128, 1024), (8, 16384)]:
        y = normal(shape, 2)
        f = jp.Cardinality(np.random.default_rng(0).random(shape[1]))
        calls = [
            forward(functools.partial(jp.project, mirror=mirror, dual=True), y, f)
            for mirror in (jp.Euclidean(), jp.Logistic(), jp.ItakuraSaito())
        ]
        plain, *others = race(*calls)
        row(shape, plain, *(verdict(t / plain, 8, at_most=True) for t in others))


def rank_times():
    print(*(race(both_ways(jp.soft_rank, normal(s, s[1] / 4)))[0] for s in SHAPES))


def devices():
    header("soft_rank, forward and backward", "shape", "one device, ms", "two visible")
    command = [sys.executable, "-c", f"from {__spec__.name} import *; rank_times()"]
    one, two = (
        subprocess.check_output(
            command, env=os.environ | {"JAX_NUM_CPU_DEVICES": count}
        ).split()
        for count in "12"
    )
    for shape, a, b in zip(SHAPES, map(float, one), map(float, two), strict=True):
        row(shape, a, verdict(b / a, 1.5, at_most=True))


def orders():
    y = normal((64, 2000), 3)
    rows = {
        "sorted": np.sort(y),
        "reversed": -np.sort(-y),
        "constant": 0 * y,
        "tied": y.round(),
    }
    header("Time over that of random rows, at (64, 2000)", "operator", *rows)
    f = jp.Cardinality(np.random.default_rng(0).random(2000))
    operators = {
        "soft_rank": jp.soft_rank,
        "soft_sort, KL": functools.partial(jp.soft_sort, regularization="kl"),
        "sparsemax": jp.sparsemax,
        "top-k": functools.partial(jp.soft_top_k_mask, k=8),
        "logistic Cardinality": lambda y: jp.project(
            y, f, mirror=jp.Logistic(), dual=True
        ),
        "path": lambda y: jp.prox_lovasz(y, jp.Cut.grid(2000)),
    }
    for name, operator in operators.items():
        random, *others = race(
            *(forward(operator, z) for z in (y, *rows.values())), seconds=0.2
        )
        row(name, *(verdict(t / random, 3, at_most=True) for t in others))


def scaling_case(mirror, label, scores):
    def run(y):
        n = len(y)
        return jp.project(y, (1 / n) * jp.Permutahedron(n), mirror=mirror, dual=True)

    small, large = (jnp.asarray(scores(n), jnp.float32) for n in (10**5, 10**6))
    compiled = jax.jit(run)
    assert np.isfinite(compiled(large)).all()
    times = race(lambda: compiled(small), lambda: compiled(large), seconds=0.3)
    growth = verdict(memory(run, large) / memory(run, small), 11, at_most=True)
    row(
        type(mirror).__name__,
        label,
        *times,
        verdict(times[1] / times[0], 13, at_most=True),
        growth,
    )


def scaling():
    header("One row", "mirror", "scores", "ms at 1e5", "ms at 1e6", "time", "memory")
    for mirror in (jp.Euclidean(), jp.KL(), jp.ItakuraSaito(), jp.Logistic()):
        scaling_case(mirror, "normal", lambda n: normal(n, 2))
    scaling_case(jp.Euclidean(), "sorted", lambda n: np.linspace(0, 2, n))
    scaling_case(jp.Euclidean(), "tied", np.zeros)
    scaling_case(
        jp.KL(), "one outlier", lambda n: np.r_[-30, np.linspace(0, 20, n - 1)]
    )


if __name__ == "__main__":
    run_sections(rank, agreement, maps, devices, orders, scaling)
