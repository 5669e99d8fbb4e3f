"""The nonzeros of a matrix, column by column, in a few rectangular tables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.checks import as_indices
from .._xla.control import vary
from .._xla.indexing import iota, take

# Up to this many rows, tables are full, so that their shape is the matrix's own.
_FULL_HEIGHT = 16
# Another table costs about as much time as this many padded entries.
_TABLE_COST = 2048
# Rows that `nonzeros_on_device` counts at once.
_CHUNK = 16


class Table(NamedTuple):
    """Some columns, each padded to one height."""

    members: Array  # (height, width) rows of the nonzeros; padding is n.
    source: Array  # Where to read the values: (width,) or (height, width) indices.


def is_sparse(matrix: Any) -> bool:
    """Whether this is a SciPy sparse array or matrix."""
    return hasattr(matrix, "tocsc")


def by_column(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and values of the nonzeros in column order, and each column's count."""
    if is_sparse(matrix):
        packed = matrix.tocsc(copy=True)
        packed.sum_duplicates()
        packed.eliminate_zeros()
        return packed.indices, packed.data, np.diff(packed.indptr)
    dense = np.asarray(matrix).T
    columns, rows = np.nonzero(dense)
    return rows, dense[columns, rows], np.bincount(columns, minlength=len(dense))


def tabulate(
    rows: np.ndarray, counts: np.ndarray, n: int, *, by_entry: bool
) -> tuple[Table, ...]:
    """Tables whose `source` indexes the nonzeros if `by_entry`, else the columns."""
    first, tables = np.cumsum(counts) - counts, []
    for columns in _similar_heights(counts, n):
        height = n if n <= _FULL_HEIGHT else min(n, -(-counts[columns].max() // 4) * 4)
        level = np.arange(max(height, 1))[:, None]
        entries = np.where(level < counts[columns], first[columns] + level, len(rows))
        members = as_indices("rows", np.append(rows, n)[entries], entries.shape)
        source = entries if by_entry else columns
        tables.append(Table(members, as_indices("columns", source, source.shape)))
    return tuple(tables)


def nonzeros_on_device(matrix: Array, height: int) -> tuple[Array, Array]:
    """The rows of each column's nonzeros, as a (columns, height) table, and their counts.

    Padding is n. `jnp.nonzero` would scan and scatter every entry of the matrix. Counting
    by chunks of rows takes one quick pass, and then each nonzero searches only its chunk.
    """
    n, m = matrix.shape
    chunks = jnp.pad(matrix, ((0, -n % _CHUNK), (0, 0))).reshape(-1, _CHUNK, m)
    counts = sum((chunks[:, i] != 0).astype(jnp.int32) for i in range(_CHUNK))

    def of_column(column: Array, counts: Array) -> Array:
        ends, wanted = jnp.cumsum(counts, dtype=jnp.int32), iota(height)
        chunk = jnp.searchsorted(ends[:-1], wanted, side="right")
        skipped, rows = wanted - take(ends - counts, chunk), chunk * _CHUNK
        seen, offset = jnp.zeros_like(rows), jnp.zeros_like(rows)
        for i in range(_CHUNK - 1):
            seen += (take(matrix, (jnp.minimum(rows + i, n - 1), column)) != 0).astype(
                jnp.int32
            )
            offset += (seen <= skipped).astype(jnp.int32)
        return jnp.where(wanted < ends[-1], rows + offset, n)

    return jax.vmap(of_column, (0, 1))(iota(m), jnp.asarray(counts)), jnp.sum(
        counts, axis=0
    )


def _similar_heights(counts: np.ndarray, n: int) -> list[np.ndarray]:
    """Groups the columns so that there is little padding, in few tables."""
    groups, rest = [], np.argsort(-counts, kind="stable")
    while len(rest) and n > _FULL_HEIGHT:
        heights = counts[rest]
        # The padding that a cut before each column would save.
        saved = (heights[0] - heights) * np.arange(len(rest), 0, -1)
        if saved.max() <= _TABLE_COST + len(counts) + counts.sum() / 8:
            break
        groups.append(rest[: saved.argmax()])
        rest = rest[saved.argmax() :]
    return [np.sort(group) for group in (*groups, rest) if len(group)]


def records(values: Array) -> Array:
    """By how much each row beats 0 and all the rows above it."""

    def step(best: Array, row: Array) -> tuple[Array, Array]:
        new = jnp.where(row > best, row, best)
        return new, new - best

    start = vary(jnp.zeros(values.shape[1:], values.dtype), like=lambda: values)
    return lax.scan(step, start, values)[1]
