"""Edge lists, as the graph functions take them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array

from .._core.checks import Values, as_array, as_indices


def as_edges(edges: Values) -> Array:
    """An (m, 2) int32 array. An empty list is a graph with no edges."""
    if as_array("edges", edges).shape == (0,):
        edges = np.zeros((0, 2), np.int32)
    return as_indices("edges", edges, ("m", 2))


def networkx_edges(graph: Any) -> np.ndarray:
    """`graph.edges`, with each node numbered by its place in `graph.nodes`."""
    number = {node: index for index, node in enumerate(graph.nodes)}
    pairs: Iterable[Any] = graph.edges()
    return np.array([(number[u], number[v]) for u, v in pairs], int).reshape(-1, 2)
