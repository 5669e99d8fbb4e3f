"""The table behind the sweep of options and the laws: a family is one entry in `FAMILIES`.

By default a share of the cases runs. `SWEEP=1` runs them all, and `SWEEP=2/5` the second of
five equal parts. `SWEEP_SEED` draws other combinations and other inputs.
"""

import contextlib
import itertools
import os

import jax
import numpy as np

import jaxproj as jp
from tests import reference, zoo

N, SEED = zoo.N, int(os.environ.get("SWEEP_SEED", 0))
ACCURACY = {"float32": 2e-4, "float64": 1e-8}
_SHARES = np.random.default_rng(0).uniform(0.2, 0.5, N)

FAMILIES = zoo.FAMILIES | {
    "bounds": zoo.Family(
        lambda caps: jp.BoundedSimplex(caps / 8, caps, 1.1),
        lambda caps, s: min(caps[s].sum(), 1.1 - caps[~s].sum() / 8),
        _SHARES,
    ),
    "path": zoo.Family(
        lambda c: jp.Cut.grid(N, c), lambda c, s: c @ (s[1:] != s[:-1]), _SHARES[1:]
    ),
}
# Each map, its name in `reference`, and by how much that one's ∇φ is greater.
MAPS = {name: (mirror, name, 0) for name, mirror in zoo.MIRRORS.items()} | {
    "built-in Tsallis": (jp.Tsallis(1.5), "Tsallis", 2)
}


def share(cases, one_in):
    """The cases to run now, which by default are one in so many."""
    part, _, parts = os.environ.get("SWEEP", f"1/{one_in}").partition("/")
    return list(cases)[int(part) - 1 :: int(parts or 1)]


def every_pair(options, allowed):
    """Dicts with one value of each option, among which every allowed pair of values meets."""
    rng = np.random.default_rng(SEED)

    def pairs(case):
        return set(itertools.combinations(case.items(), 2))

    def draw(given):
        return {k: given.get(k, v[rng.integers(len(v))]) for k, v in options.items()}

    cases, met = [], set()
    for a, b in itertools.combinations(options, 2):
        for pair in itertools.product(*([(k, v) for v in options[k]] for k in (a, b))):
            if pair not in met and allowed(dict(pair)):
                drawn = filter(allowed, (draw(dict(pair)) for _ in itertools.count()))
                cases.append(
                    max(itertools.islice(drawn, 20), key=lambda c: len(pairs(c) - met))
                )
                met |= pairs(cases[-1])
    return [cases[i] for i in rng.permutation(len(cases))]


def fitted(family, mirror="Euclidean", region="base"):
    """The family, shifted and scaled only if the map or the region needs that."""
    table, (_, low, high) = family.table(), reference.MAPS[mirror]
    least = (table[-1] - table[-1 - 2 ** np.arange(N)]).min()
    most = table[2 ** np.arange(N)]
    falls = least < -1e-9 and (low == 0 or region in ("polymatroid", "symmetric"))
    shift = (
        0.1 - least if falls or (mirror == "ItakuraSaito" and most.min() < 1e-9) else 0
    )
    scale = (
        0.9 / (most.max() + shift)
        if most.max() + shift > high and region == "base"
        else 1
    )

    def build(p):
        f = (
            family.build(p) + jp.Modular(np.full(N, shift))
            if shift
            else family.build(p)
        )
        return f if scale == 1 else scale * f

    def value(p, s):
        return scale * (family.value(p, s) + shift * s.sum())

    return zoo.Family(build, value, family.parameters)


def special_points(rng, table, mirror="Euclidean"):
    """Dual points of every size, with zeros and ties, and on the polytope's faces."""
    points = zoo.points(rng.integers(2**32))[::2]
    zeros = np.where(rng.random((2, N)) < 0.5, 0, rng.normal(size=(2, N)))
    on_faces = [
        reference.project(s * rng.normal(size=N), table, mirror) for s in (0.3, 1, 5)
    ]
    with np.errstate(all="ignore"):
        lifted = np.asarray(zoo.MIRRORS[mirror].to_dual(np.array(on_faces)))
    return np.vstack([points, np.zeros(N), zeros, np.nan_to_num(lifted).clip(-30, 30)])


def edges_of_ranges(rng, family):
    """The parameters with all or some at 0, if 0 is allowed and is the end of their range."""

    def is_valid(p):
        with contextlib.suppress(ValueError):
            return bool(family.build(p))

    p = family.parameters
    if is_valid(-p) or "Concave" in str(jax.tree.structure(family.f)):
        return []  # A root is infinitely steep at 0.
    edges = [p * keep for keep in (0, rng.random(p.shape) < 0.6)[: 1 + (p.size > 1)]]
    return [
        edge for edge in edges if is_valid(edge) and is_valid(edge + 1e-3 * (edge == 0))
    ]
