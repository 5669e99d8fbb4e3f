"""Other maps and wide weights, as multiples of the Euclidean solve, in float32.

python -m tests.benchmarks.maps [path] [grid] [coverage]

Each f is solved for normal scores of deviation 0.3 and 3, and each cut at two strengths.
"""

import functools

import jax
import numpy as np
import scipy.sparse

import jaxproj as jp
from tests.benchmarks.timing import header, normal, race, row, run_sections, verdict

MAPS = {
    "KL": jp.KL(),
    "logistic": jp.Logistic(),
    "Itakura-Saito": jp.ItakuraSaito(),
    "Tsallis": jp.Tsallis(1.5),
}


@jax.jit
def project(y, f, mirror, weights=None):
    return jp.project(y, f, mirror=mirror, dual=True, weights=weights)


def compare(title, functions, maps):
    header(title, "strength", "deviation", "Euclidean, ms", *maps, "nine decades")
    for strength, f in functions.items():
        weights = np.float32(10 ** np.random.default_rng(1).uniform(0, 9, f.n))
        for deviation in (0.3, 3):
            call = functools.partial(
                project, *jax.device_put((normal(f.n, deviation), f))
            )
            options = [(jp.Euclidean(),), *((MAPS[name],) for name in maps)]
            options.append((jp.Euclidean(), jax.device_put(weights)))
            calls = [functools.partial(call, *option) for option in options]
            assert all(np.isfinite(call()).all() for call in calls)
            unit, *times = race(*calls, seconds=0.1)
            ratios = (verdict(time / unit, 8, at_most=True) for time in times)
            row(strength, deviation, unit, *ratios)


def cuts(shape, strengths):
    inside = jp.Modular(np.full(np.prod(shape), 0.4))  # It meets every map's domain.
    return {c: jp.Cut.grid(shape, c) + inside for c in strengths}


def path():
    compare("A path of 10,000", cuts(10_000, (0.1, 1.0)), MAPS)


def grid():
    compare("A 64 × 64 grid", cuts((64, 64), (0.05, 0.5)), MAPS)


def coverage():
    touches = scipy.sparse.random_array((2000, 2000), density=0.003, rng=0)
    f = jp.Coverage(touches + scipy.sparse.eye_array(2000))
    compare("Coverage of 2,000, with 7 members a column", {1: f}, ["KL"])


if __name__ == "__main__":
    run_sections(path, grid, coverage)
