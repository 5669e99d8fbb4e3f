"""Functions that are sums of simple terms, each with a polytope that is easy to hit.

A point of B(f) is then a sum of one point from each term, called its flow.
"""

import math
from typing import Any

from ..._functions.base import SetFunction, summands
from ..._functions.structures import Additive, ColumnSum, EdgeSum, consists_of, shifts
from .columns import Facilities, Simplices
from .edges import edge_terms
from .terms import Terms


def is_sum_of_terms(f: SetFunction) -> bool:
    """Whether `split_into_terms` applies."""
    return consists_of(f, EdgeSum, ColumnSum, Additive)


def split_into_terms(f: SetFunction) -> tuple[list[Terms], Any]:
    """The terms of f, and the sum of its modular parts."""
    terms: list[Terms] = []
    for factor, g in summands(f):
        if isinstance(g, EdgeSum):
            terms += edge_terms(g, factor)
        elif isinstance(g, ColumnSum):
            kind = Facilities if g._is_graded else Simplices
            terms += [
                kind(g.n, members, factor * worth) for members, worth in g._columns()
            ]
    return [t for t in terms if math.prod(t.shape)], sum(shifts(f))
