"""Edge lists: as the graph functions take them, and what can be seen in them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from .._core.checks import Values, as_array, as_indices, is_concrete


def as_edges(edges: Values) -> Array:
    """An (m, 2) int32 array, from that or from (2, m). An empty list has no edges."""
    shape = as_array("edges", edges).shape
    if shape == (0,):
        edges = np.zeros((0, 2), np.int32)
    elif len(shape) == 2 and shape[0] == 2 != shape[1]:
        edges = as_indices("edges", edges, (2, "m"))
        edges = np.asarray(edges).T if is_concrete(edges) else edges.T
    return as_indices("edges", edges, ("m", 2))


def networkx_edges(graph: Any) -> np.ndarray:
    """`graph.edges`, with each node numbered by its place in `graph.nodes`."""
    number = {node: index for index, node in enumerate(graph.nodes)}
    pairs: Iterable[Any] = graph.edges()
    return np.array([(number[u], number[v]) for u, v in pairs], int).reshape(-1, 2)


def grid_edges(shape: tuple[int, ...]) -> np.ndarray:
    """The edges of a grid whose nodes are in C order, axis by axis and each in C order."""
    nodes, pairs = np.arange(math.prod(shape)).reshape(shape), []
    for axis, size in enumerate(shape):
        tails = nodes.take(np.arange(size - 1), axis).ravel()
        pairs.append(np.stack([tails, tails + math.prod(shape[axis + 1 :])], axis=1))
    return np.concatenate(pairs)


def grid_strides(n: int, edges: np.ndarray) -> tuple[int, ...]:
    """The values of |u − v|, if they are few and most such pairs are edges."""
    gaps = np.abs(np.diff(edges))
    strides = np.unique(gaps[(gaps > 0) & (gaps < n)])
    dense = len(strides) <= 4 and len(strides) * n <= 2 * len(edges)
    return tuple(strides.tolist()) if dense else ()


def forms_paths(n: int, edges: np.ndarray) -> bool:
    """Whether the graph is disjoint paths. Loops and parallel edges do not matter."""
    tails, heads = edges[edges[:, 0] != edges[:, 1]].T
    if not 0 < len(tails) <= 2 * n or edges.min() < 0 or edges.max() >= n:
        return False
    nodes, others = np.r_[tails, heads], np.r_[heads, tails]
    least, most = np.full(n, n), np.full(n, -1)
    np.minimum.at(least, nodes, others)
    np.maximum.at(most, nodes, others)
    if ((others != least[nodes]) & (others != most[nodes])).any():
        return False
    # Step e leaves node e // 2 for one of its two neighbours. Without a cycle, the steps
    # that follow it come to an end, which is 2n.
    source, target = np.arange(2 * n) // 2, np.c_[least, most].ravel().clip(0, n - 1)
    ends = (most[source] < 0) | (least[target] == most[target])
    following = np.r_[
        np.where(ends, 2 * n, 2 * target + (least[target] == source)), 2 * n
    ]
    for _ in range(n.bit_length() + 1):
        following = following[following]
    return bool((following == 2 * n).all())
