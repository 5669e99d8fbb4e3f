"""Answers that owe nothing to jaxproj: NumPy, and enumeration of subsets."""

import itertools

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

# The inverse of ∇φ, and the interval on which φ is defined.
MAPS = {
    "Euclidean": (lambda t: t, -np.inf, np.inf),
    "KL": (np.exp, 0, np.inf),
    "ItakuraSaito": (lambda t: -1 / t, 0, np.inf),
    "Logistic": (expit, 0, 1),
    "Tsallis": (lambda t: np.maximum(t / 2, 0) ** 2, 0, np.inf),
}


def subsets(n):
    """(2ⁿ, n) masks. Row i holds the binary digits of i."""
    return (np.arange(2**n)[:, None] >> np.arange(n)) & 1 == 1


def tabulate(value, n):
    """A set function's value on every subset."""
    return np.array([float(value(mask)) for mask in subsets(n)])


def vertices(table):
    n = len(table).bit_length() - 1
    result = np.zeros((int(np.prod(range(1, n + 1))), n))
    for row, order in zip(result, itertools.permutations(range(n)), strict=True):
        row[list(order)] = np.diff(table[np.cumsum([0, *(1 << e for e in order)])])
    return result


def violation(x, table):
    """How far x is from satisfying every constraint of the base polytope."""
    x = np.asarray(x, float)
    excess = subsets(len(x)) @ x - table
    return max(excess.max(), abs(excess[-1]))


def pool(theta, mass, mirror):
    primal, low, high = MAPS[mirror]
    theta, mean = theta - theta.max(), mass / len(theta)
    if mirror == "Euclidean":
        return theta - theta.mean() + mean
    if len(theta) == 1 or not low + 1e-13 < mean < high - 1e-13:
        return np.full(len(theta), mean)
    wide = 60 - theta.min()
    bracket = (-2 / mean, -0.5 / mass) if mirror == "ItakuraSaito" else (-60, wide)
    shift = brentq(lambda s: primal(theta + s).sum() - mass, *bracket, xtol=1e-15)
    return primal(theta + shift)


def weighted_pool(theta, mass, mirror, weights):
    primal, low, high = MAPS[mirror]
    if not low + 1e-13 < mass / len(theta) < high - 1e-13:
        return np.full(len(theta), mass / len(theta))
    least = (weights * theta).max() + 1e-9 if mirror == "ItakuraSaito" else -1e8

    def point(level):
        return primal(np.minimum(theta - level / weights, 600))

    return point(
        brentq(
            lambda level: point(level).sum() - mass, least, 1e8, xtol=1e-15, maxiter=500
        )
    )


def project(theta, table, mirror="Euclidean", where=None, weights=None):
    """Pools, finds the most violated of all subsets, splits there, and repeats."""
    theta = np.asarray(theta, float)
    n, x = len(theta), np.zeros(len(theta))

    def split(before, block):
        masks = subsets(len(block))
        values = table[before + masks @ (1 << block)] - table[before]
        if weights is None:
            x[block] = pool(theta[block], values[-1], mirror)
        else:
            x[block] = weighted_pool(theta[block], values[-1], mirror, weights[block])
        excess = (masks @ x[block] - values)[:-1]
        if excess.max() > 1e-13 * abs(table).max():
            worst = masks[excess.argmax()]
            split(before, block[worst])
            split(before + (1 << block[worst]).sum(), block[~worst])

    present = np.arange(n) if where is None else np.flatnonzero(where)
    if len(present):
        split(0, present)
    return x


def slope(fn, point, direction, h=1e-6):
    """A central difference."""
    return (fn(point + h * direction) - fn(point - h * direction)) / (2 * h)
