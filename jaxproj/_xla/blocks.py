"""Block-diagonal matrices whose blocks change at run time.

Rows are elements and columns are slots. The block whose label is h owns the slots from
h on, as many as it has elements. A small matrix is stored whole, for the sake of fast
products. A large one keeps only a band of each row, cut into strips, and visits only
the strips in use: memory is O(n · width), and idle blocks cost nothing.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .control import while_loop
from .indexing import iota, take

T = TypeVar("T")

_LARGEST_DENSE = 256
_STRIP = 16
_STRIPS_AT_ONCE = 256


def zeros(n: int, width: int, dtype: np.dtype) -> Array:
    """A matrix in which a block may use its first `width` slots."""
    if n <= _LARGEST_DENSE:
        return jnp.zeros((n, n), dtype)
    return jnp.zeros((n * -(-width // _STRIP), _STRIP), dtype)


def layout(like: Array, head: Array, owner: Array, span: Array) -> "Dense | Strips":
    """The products of matrices shaped `like`.

    Args:
        like: A matrix from `zeros`.
        head: (n,) each element's block.
        owner: (n,) each slot's block.
        span: (n,) for each element, how many of its block's slots matter. Where it is
            0, results are arbitrary and updates must be null.
    """
    n = len(head)
    if n <= _LARGEST_DENSE:
        return Dense(head, owner)
    counts = (span + _STRIP - 1) // _STRIP
    return Strips(head, span, jnp.cumsum(counts, dtype=jnp.int32), len(like) // n)


class Dense(NamedTuple):
    head: Array
    owner: Array

    def times(self, matrix: Array, by_slot: Array) -> Array:
        return jnp.dot(matrix, by_slot, precision=lax.Precision.HIGHEST)

    def transpose_times(self, matrix: Array, by_element: Array) -> Array:
        return jnp.dot(by_element, matrix, precision=lax.Precision.HIGHEST)

    def update(self, matrix: Array, clear: Array, left: Array, right: Array) -> Array:
        """Zeroes the slots in `clear`, then adds left ⊗ right inside each block."""
        new = jnp.where(clear[None], 0, matrix) + left[:, None] * right[None]
        return jnp.where(self.head[:, None] == self.owner[None], new, 0)


class _Tile(NamedTuple):
    strips: Array  # (t,) rows of the storage; out of range past the last.
    elements: Array  # (t,)
    slots: Array  # (t, strip)
    used: Array  # (t, strip)

    def read(self, matrix: Array) -> Array:
        return jnp.where(self.used, matrix.at[self.strips].get(mode="clip"), 0)


class Strips(NamedTuple):
    head: Array
    span: Array
    ends: Array  # The running count of strips in use.
    per_row: int

    def _fold(self, visit: Callable[[T, _Tile], T], start: T) -> T:
        n = len(self.head)

        def step(carry: tuple[Array, T]) -> tuple[Array, T]:
            index = carry[0] + iota(_STRIPS_AT_ONCE)
            found = jnp.searchsorted(self.ends, index, "right", method="scan_unrolled")
            element = jnp.minimum(found.astype(jnp.int32), n - 1)
            strip = take(self.ends, element) - 1 - index
            column = (strip * _STRIP)[:, None] + iota(_STRIP)[None]
            used = (column >= 0) & (column < take(self.span, element)[:, None])
            slots = jnp.clip(take(self.head, element)[:, None] + column, 0, n - 1)
            row = jnp.where(
                strip >= 0, element * self.per_row + strip, n * self.per_row
            )
            tile = _Tile(row, element, slots, used)
            return carry[0] + _STRIPS_AT_ONCE, visit(carry[1], tile)

        return while_loop(lambda c: c[0] < self.ends[-1], step, (jnp.int32(0), start))[
            1
        ]

    def times(self, matrix: Array, by_slot: Array) -> Array:
        def visit(total: Array, tile: _Tile) -> Array:
            products = tile.read(matrix) * take(by_slot, tile.slots)
            return total.at[tile.elements].add(products.sum(axis=1))

        return self._fold(visit, jnp.zeros_like(by_slot))

    def transpose_times(self, matrix: Array, by_element: Array) -> Array:
        def visit(total: Array, tile: _Tile) -> Array:
            products = tile.read(matrix) * take(by_element, tile.elements)[:, None]
            return total.at[tile.slots].add(products, mode="promise_in_bounds")

        return self._fold(visit, jnp.zeros_like(by_element))

    def update(self, matrix: Array, clear: Array, left: Array, right: Array) -> Array:
        def visit(matrix: Array, tile: _Tile) -> Array:
            kept = jnp.where(take(clear, tile.slots), 0, tile.read(matrix))
            outer = take(left, tile.elements)[:, None] * take(right, tile.slots)
            return matrix.at[tile.strips].set(kept + outer, mode="drop")

        return self._fold(visit, matrix)
