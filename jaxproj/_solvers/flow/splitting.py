"""Functions that are sums of simple terms, each with a polytope that is easy to hit.

A point of B(f) is then a sum of one point from each term, called its flow.
"""

import math
from typing import Any

from ..._functions.base import SetFunction, summands
from ..._functions.coverage import Coverage, FacilityLocation
from ..._functions.cut import Cut
from ..._functions.modular import Modular, shifts
from ..._xla.indexing import take
from .columns import Ladders, Simplices
from .edges import Edges, GridEdges
from .terms import Terms


def is_sum_of_terms(f: SetFunction) -> bool:
    """Whether `split_into_terms` applies."""
    kinds = (Cut, Coverage, FacilityLocation, Modular)
    return all(type(g) in kinds for _, g in summands(f))


def split_into_terms(f: SetFunction) -> tuple[list[Terms], Any]:
    """The terms of f, and the sum of its modular parts."""
    terms: list[Terms] = []
    for factor, g in summands(f):
        if isinstance(g, Cut):
            terms += [GridEdges(g, factor, s) for s in g.strides] or [Edges(g, factor)]
        elif isinstance(g, Coverage):
            for members, source in g.tables:
                worth = factor * take(g.weights, source)[None]
                terms.append(Simplices(g.n, members, worth))
        elif isinstance(g, FacilityLocation):
            terms += [Ladders(g.n, members, factor * s) for members, s in g._columns()]
    return [t for t in terms if math.prod(t.shape)], sum(shifts(f))
