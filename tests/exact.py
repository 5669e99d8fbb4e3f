"""The Euclidean projection in exact fractions, by enumerating subsets."""

from fractions import Fraction

import numpy as np

from tests import reference

# Stands for an infinite capacity. No answer in the tests comes near it.
ENDLESS = Fraction(10) ** 40


def fractions(values):
    def one(value):
        if isinstance(value, Fraction):
            return value
        return ENDLESS if value == np.inf else Fraction(float(value))

    return np.vectorize(one, otypes=[object])(values)


def tabulate(value, n):
    return np.array([value(mask) for mask in reference.subsets(n)], object)


def project(y, table, weights=None):
    """Pools, finds the most violated of all subsets, splits there, and repeats."""
    y, n = fractions(y), len(y)
    x, share = y.copy(), 1 / fractions(np.ones(n) if weights is None else weights)

    def split(before, block):
        masks = reference.subsets(len(block))
        values = table[before + masks @ (1 << block)] - table[before]
        x[block] = (
            y[block] + share[block] * (values[-1] - y[block].sum()) / share[block].sum()
        )
        sums = [Fraction(0)]
        for value in x[block]:
            sums += [total + value for total in sums]
        excess = np.array(sums, object) - values
        if excess.max() > 0:
            worst = masks[excess.argmax()]
            split(before, block[worst])
            split(before + (1 << block[worst]).sum(), block[~worst])

    split(0, np.arange(n))
    return x


def error(x, answer):
    return float(abs(fractions(np.asarray(x)) - answer).max())
