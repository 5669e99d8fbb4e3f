"""Cut functions of graphs."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.checks import Values, as_floats, as_size, check_choice, is_concrete
from .._xla.indexing import sum_by, take
from .base import Requirements, SetFunction, all_integers, non_negative
from .edges import as_edges, networkx_edges


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Cut(SetFunction):
    """f(S) is the capacity of the edges that leave S.

    Parallel edges add up, and loops count for nothing.

    Args:
        n: The number of nodes.
        edges: (m, 2) pairs of nodes in `range(n)`.
        capacities: (m,) non-negative, or one number for all. The default is 1.
        directed: Whether the edge (u, v) leaves S only when u is the end in S.
    """

    n: int
    edges: Array
    capacities: Array
    directed: bool

    def __init__(
        self,
        n: int,
        edges: Values,
        capacities: Values | None = None,
        *,
        directed: bool = False,
    ) -> None:
        check_choice("directed", directed, (False, True))
        n, edges = as_size("n", n, 1), as_edges(edges)
        capacities = as_floats("capacities", 1.0 if capacities is None else capacities)
        if capacities.ndim == 0:
            repeat = np.full if is_concrete(capacities) else jnp.full
            capacities = repeat(len(edges), capacities, capacities.dtype)
        capacities = as_floats("capacities", capacities, (len(edges),))
        self._set(n=n, edges=edges, capacities=capacities, directed=bool(directed))
        self._set(_strides=_grid_strides(n, edges))
        self._validate()

    @classmethod
    def from_networkx(cls, graph: Any, *, capacity: str = "capacity") -> "Cut":
        """The cut function of a networkx graph. Element i is `list(graph.nodes)[i]`.

        Args:
            graph: Any networkx graph, directed or not, with any node labels.
            capacity: The edge attribute to read. Edges without it have capacity 1.
        """
        capacities = [c for _, _, c in graph.edges(data=capacity, default=1)]
        edges = networkx_edges(graph)
        return cls(len(graph), edges, capacities, directed=graph.is_directed())

    def marginals(self, order: Values) -> Array:
        position, (tails, heads) = self._positions(order), self.edges.T
        forward = take(position, tails) < take(position, heads)
        backward = 0 if self.directed else -self.capacities
        flow = jnp.where(forward, self.capacities, backward)
        flow = jnp.where(tails == heads, 0, flow)
        return sum_by(flow, tails, self.n) - sum_by(flow, heads, self.n)

    def is_integral(self) -> Array:
        return all_integers(self.capacities)

    def _requirements(self) -> Requirements:
        in_range = (self.edges >= 0) & (self.edges < self.n)
        yield in_range, f"`edges` must hold nodes in range(n = {self.n})"
        yield non_negative("capacities", self.capacities)
        if self.strides:
            gaps = abs(self.edges[:, 0] - self.edges[:, 1])
            on_grid = (gaps[:, None] == np.array([[0, *self.strides]], np.int32)).any(1)
            yield on_grid, "`edges` was replaced in place; build a new Cut instead"

    @property
    def strides(self) -> tuple[int, ...]:
        """For a grid or a chain, the few values that |u − v| takes. Else empty."""
        return vars(self)["_strides"]


def _grid_strides(n: int, edges: Array) -> tuple[int, ...]:
    # Small graphs are left out: they would qualify by chance, and then not stack.
    if n < 64 or not is_concrete(edges):
        return ()
    gaps = np.abs(np.diff(np.asarray(edges)))
    strides = np.unique(gaps[(gaps > 0) & (gaps < n)])
    dense = len(strides) <= 4 and len(strides) * n <= 2 * len(edges)
    return tuple(strides.tolist()) if dense else ()
