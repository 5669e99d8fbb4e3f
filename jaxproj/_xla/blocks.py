"""Block-diagonal matrices whose blocks change at run time.

A block owns a range of rows, and the same range of columns, which are called slots. A
small matrix is stored whole. A large one is cut into square tiles, keeps a band of them
in each row, and visits only those in use: memory is O(n · width), and the work follows
the sizes of the blocks that are at work.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .batching import by_platform
from .control import while_loop
from .indexing import IN_BOUNDS, greatest_by, iota, least_by, peek, take

T = TypeVar("T")

_LARGEST_DENSE = 64
_SIDE = 16


def zeros(n: int, width: int, dtype: np.dtype) -> Array:
    """A matrix in which a block may use its first `width` slots."""
    if n <= _LARGEST_DENSE:
        return jnp.zeros((n, n), dtype)
    return jnp.zeros((_tiles(n) * _tiles(width), _SIDE, _SIDE), dtype)


def layout(owner: Array, active: Array) -> "Dense | Tiled":
    """Products with matrices from `zeros`, in which only some slots take part.

    Args:
        owner: (n,) the first position of each position's block.
        active: (n,) the slots that take part. The others count as 0, and never change.
    """
    n = len(owner)
    if n <= _LARGEST_DENSE:
        return Dense(owner, active)
    tile, last = iota(n) // _SIDE, _tiles(n) - 1
    first_used = least_by(jnp.where(active, tile, last), owner)
    last_used = greatest_by(jnp.where(active, tile, 0), owner)
    return Tiled(
        row_owners=_cut(owner, -1),
        slot_owners=_cut(jnp.where(active, owner, n), n),
        first=_cut(first_used, last).min(axis=1),
        last=_cut(last_used, 0).max(axis=1),
    )


class Dense(NamedTuple):
    """The products of a matrix that is stored whole."""

    owner: Array
    active: Array

    def times(self, matrix: Array, by_slot: Array) -> Array:
        by_slot = jnp.where(self.active, by_slot, 0)
        return jnp.dot(matrix, by_slot, precision=lax.Precision.HIGHEST)

    def transpose_times(self, matrix: Array, by_row: Array) -> Array:
        by_slot = jnp.dot(by_row, matrix, precision=lax.Precision.HIGHEST)
        return jnp.where(self.active, by_slot, 0)

    def update(self, matrix: Array, clear: Array, left: Array, right: Array) -> Array:
        """Zeroes the slots in `clear`, then adds left ⊗ right inside each block."""
        new = jnp.where(clear[None], 0, matrix) + left[:, None] * right[None]
        new = jnp.where(self.owner[:, None] == self.owner[None], new, 0)
        return jnp.where(self.active[None], new, matrix)


class _Visit(NamedTuple):
    """Some tiles, no two in one row of tiles."""

    rows: Array  # (t,) counted in tiles.
    columns: Array  # (t,)
    places: Array  # (t,) in the storage.
    inside: Array  # (t, side, side) the entries that take part.

    def read(self, matrix: Array) -> Array:
        return jnp.where(self.inside, take(matrix, self.places), 0)

    def down(self, by_row: Array) -> Array:
        return take(by_row, self.rows)[:, :, None]

    def across(self, by_slot: Array) -> Array:
        return take(by_slot, self.columns)[:, None, :]


class Tiled(NamedTuple):
    """As `Dense`, for a matrix that is stored in tiles."""

    row_owners: Array  # (tiles, side)
    slot_owners: Array  # (tiles, side) no block's, where a slot is not active.
    first: Array  # (tiles,) the tiles in use in each row of them.
    last: Array

    def times(self, matrix: Array, by_slot: Array) -> Array:
        pieces = _cut(by_slot, 0)

        def add(total: Array, at: _Visit) -> Array:
            sums = (at.read(matrix) * at.across(pieces)).sum(axis=2)
            return total.at[at.rows].add(sums, **IN_BOUNDS)

        return self._fold(add, jnp.zeros_like(pieces), matrix).ravel()[: len(by_slot)]

    def transpose_times(self, matrix: Array, by_row: Array) -> Array:
        pieces = _cut(by_row, 0)

        def add(total: Array, at: _Visit) -> Array:
            sums = (at.read(matrix) * at.down(pieces)).sum(axis=1)
            return total.at[at.columns].add(sums, **IN_BOUNDS)

        return self._fold(add, jnp.zeros_like(pieces), matrix).ravel()[: len(by_row)]

    def update(self, matrix: Array, clear: Array, left: Array, right: Array) -> Array:
        clear, left, right = _cut(clear, False), _cut(left, 0), _cut(right, 0)

        def rewrite(matrix: Array, at: _Visit) -> Array:
            old = take(matrix, at.places)
            new = jnp.where(at.across(clear), 0, old) + at.down(left) * at.across(right)
            return matrix.at[at.places].set(jnp.where(at.inside, new, old), **IN_BOUNDS)

        return self._fold(rewrite, matrix, matrix)

    def _fold(self, visit: Callable[[T, _Visit], T], start: T, matrix: Array) -> T:
        """Calls `visit` on every tile in use."""
        tiles = len(self.first)
        band = len(matrix) // tiles

        def at(rows: Array, columns: Array) -> _Visit:
            wanted = columns <= take(self.last, rows)
            columns = jnp.minimum(columns, tiles - 1)
            owners = jnp.where(wanted[:, None], take(self.row_owners, rows), -1)
            inside = owners[:, :, None] == take(self.slot_owners, columns)[:, None, :]
            # A row's slots are fewer than the band is wide, so they may wrap round it.
            return _Visit(rows, columns, rows * band + columns % band, inside)

        def one_by_one(start: T) -> T:
            def step(carry: tuple[Array, Array, T]) -> tuple[Array, Array, T]:
                row, column, value = carry
                value = visit(value, at(row[None], column[None]))
                stays = column < peek(self.last, row)
                column = jnp.where(stays, column + 1, peek(self.first, row + 1))
                return jnp.where(stays, row, row + 1), column, value

            begin = (jnp.int32(0), self.first[0], start)
            return while_loop(lambda carry: carry[0] < tiles, step, begin)[2]

        def all_rows_at_once(start: T) -> T:
            def step(carry: tuple[Array, T]) -> tuple[Array, T]:
                columns, value = carry
                return columns + 1, visit(value, at(iota(tiles), columns))

            def unfinished(carry: tuple[Array, T]) -> Array:
                return (carry[0] <= self.last).any()

            return while_loop(unfinished, step, (self.first, start))[1]

        return by_platform(start, serial=one_by_one, parallel=all_rows_at_once)


def _tiles(n: int) -> int:
    return -(-n // _SIDE)


def _cut(values: Array, fill: int) -> Array:
    """(tiles, side): `values`, padded and cut at the tiles' edges."""
    padding = (0, -len(values) % _SIDE)
    return jnp.pad(values, padding, constant_values=fill).reshape(-1, _SIDE)
