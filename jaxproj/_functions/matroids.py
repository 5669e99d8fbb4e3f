"""Rank functions of matroids."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._core.checks import (
    Values,
    as_floats,
    as_indices,
)
from .._xla.control import vary
from .._xla.indexing import iota, take, unsort
from .._xla.runs import changes, first_positions
from .base import Requirements, SetFunction, all_integers
from .cardinality import unit_share
from .structures import Grouped


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class PartitionMatroid(Grouped):
    """f(S) = Σ over groups j of min(|S ∩ group j|, capacities[j]).

    Args:
        groups: (n,) the group of each element, in `range(len(capacities))`.
        capacities: (m,) non-negative. They may be fractional or infinite.
    """

    groups: Array
    capacities: Array
    array_domains = {"capacities": "capacity"}

    def __init__(self, groups: Values, capacities: Values) -> None:
        groups = as_indices("groups", groups, ("n",))
        capacities = as_floats("capacities", capacities, ("m",))
        self._set(n=len(groups), groups=groups, capacities=capacities)
        self._validate()

    def _in_groups(self, groups: Array) -> Array:
        earlier = iota(self.n) - first_positions(changes(groups))
        room = take(self.capacities, groups) - earlier.astype(self.capacities.dtype)
        return unit_share(room)

    def is_integral(self) -> Array:
        return all_integers(self.capacities)

    def _requirements(self) -> Requirements:
        m = len(self.capacities)
        in_range = (self.groups >= 0) & (self.groups < m)
        yield in_range, f"`groups` must be in range(len(capacities) = {m})"
        yield from super()._requirements()


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class LinearMatroid(SetFunction):
    """f(S) is the rank of the rows S.

    A row counts as dependent if its angle to the span of the earlier ones is within
    the square root of the dtype's precision.

    Args:
        vectors: (n, d), a vector for each element.
    """

    vectors: Array
    array_domains = {"vectors": "fixed"}  # A rank has no gradient.

    def __init__(self, vectors: Values) -> None:
        vectors = as_floats("vectors", vectors, ("n", "d"))
        self._set(n=len(vectors), vectors=vectors)
        self._validate()

    def marginals(self, order: Values) -> Array:
        order = self._as_order(order)
        rows = take(lax.stop_gradient(self.vectors), order)
        largest = abs(rows).max(axis=1, keepdims=True, initial=0)
        rows /= jnp.where(largest > 0, largest, 1)
        eps, room = jnp.finfo(rows.dtype).eps, min(rows.shape)

        def extend(span: tuple[Array, Array], row: Array) -> tuple[Any, Array]:
            basis, rank = span
            rest = row
            for _ in range(2):  # Twice is enough for Gram-Schmidt.
                rest -= (basis * (basis * rest[None]).sum(axis=1, keepdims=True)).sum(0)
            square = (rest * rest).sum()
            new = square > eps * (row * row).sum()
            unit = jnp.where(new, rest, 0) / jnp.sqrt(jnp.where(new, square, 1))
            return (basis.at[rank].set(unit), rank + new.astype(jnp.int32)), new

        start = (jnp.zeros((room + 1, rows.shape[1]), rows.dtype), jnp.int32(0))
        independent = lax.scan(extend, vary(start, like=lambda: rows), rows)[1]
        return unsort(independent.astype(rows.dtype), order)

    def is_integral(self) -> bool:
        return True

    def _requirements(self) -> Requirements:
        yield abs(self.vectors) < jnp.inf, "`vectors` must be finite"
