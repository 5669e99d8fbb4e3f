"""Sparsemax, top-k and entmax, beside softmax, optax and PyTorch's entmax, in float32.

python -m tests.benchmarks.threshold [section ...]
"""

from functools import partial

import jax
import numpy as np
import optax

import jaxproj as jp
from tests.benchmarks.timing import (
    both_ways,
    both_ways_in_torch,
    forward,
    header,
    normal,
    race,
    row,
    run_sections,
    verdict,
)

SHAPES = [(4096, 48), (1000, 200), (128, 1000), (8, 50257)]


def sparsemax():
    header("sparsemax, forward", "shape", "deviation", "ms", "optax")
    for shape in [(4096, 32), *SHAPES[1:]]:
        for scale in (2, 0.01):
            y = normal(shape, scale)
            ours = forward(jp.sparsemax, y)
            peer = forward(jax.vmap(optax.projections.projection_simplex), y)
            np.testing.assert_allclose(ours(), peer(), atol=1e-4)
            time, peer_time = race(ours, peer, seconds=0.3)
            row(shape, scale, time, verdict(peer_time / time, 8))


def top_k():
    header("Top-k, forward, in softmaxes", "shape", "k", "softmax ms", "l2", "logistic")
    for shape in SHAPES:
        y = normal(shape, 2)
        masks = [
            jax.jit(partial(jp.soft_top_k_mask, regularization=kind))
            for kind in ("l2", "logistic")
        ]
        for k in (8, shape[1] // 4):
            calls = [forward(mask, y, np.float32(k)) for mask in masks]
            unit, l2, logistic = race(forward(jax.nn.softmax, y), *calls, seconds=0.3)
            row(
                shape,
                k,
                unit,
                verdict(l2 / unit, 10, at_most=True),
                verdict(logistic / unit, 16, at_most=True),
            )


def entmax():
    import entmax as peer

    columns = ("α = 1.5, ms", "entmax15", "α = 1.3, ms", "entmax_bisect", "difference")
    header("entmax, forward and backward", "shape", *columns)
    for shape in [(4096, 64), *SHAPES[1:]]:
        y = normal(shape, 2)
        ours = [both_ways(partial(jp.entmax, alpha=alpha), y) for alpha in (1.5, 1.3)]
        settings = (
            peer.entmax15,
            partial(peer.entmax15, k=100),
            partial(peer.entmax_bisect, alpha=1.3),
        )
        theirs = [both_ways_in_torch(setting, y) for setting in settings]
        difference = max(
            float(abs(a()[0] - b()[0]).max())
            for a, b in zip(ours, theirs[1:], strict=True)
        )
        assert difference < 1e-5, difference
        half, other, plain, partly, bisect = race(*ours, *theirs, seconds=0.3)
        row(
            shape,
            half,
            verdict(min(plain, partly) / half, 2),
            other,
            verdict(bisect / other, 5),
            f"{difference:.0e}",
        )


def weights():
    header("Weighted over unweighted", "shape", "f", "ms", "one decade", "twelve")
    cases = [
        (s, f"Simplex(n, {k})", jp.Simplex(s[1], k), 2)
        for s in SHAPES[::2]
        for k in (1, 8)
    ]
    cases += [
        ((1, 10**4), "a path", jp.Cut.grid(10**4), 3),
        ((1, 64**2), "a grid", jp.Cut.grid((64, 64), 0.5), 3),
    ]
    weighted = jax.jit(lambda y, f, w: jp.project(y, f, weights=w))
    for shape, name, f, target in cases:
        y, spread = normal(shape, 2), np.random.default_rng(1).random(shape, np.float32)
        calls = [forward(weighted, y, f, w) for w in (None, 10**spread, 1e12**spread)]
        assert all(np.isfinite(call()).all() for call in calls)
        plain, *others = race(*calls, seconds=0.3)
        row(
            shape,
            name,
            plain,
            *(verdict(t / plain, target, at_most=True) for t in others),
        )


if __name__ == "__main__":
    run_sections(sparsemax, top_k, entmax, weights)
