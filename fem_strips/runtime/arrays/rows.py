"""Lexicographic sorting of the rows of an (n, k) array, and the search for equal rows."""

import math

import numpy as np

from fem_strips.runtime.arrays import Array, Ints

# Up to this many rows are sorted as they are, without an attempt to pack each into one integer.
MAX_UNPACKED_ROWS = 1000


def argsort_rows(rows: Array) -> Ints:
    """Return the indices that sort `rows` by the first column, then by the second, and so on.

    Equal rows keep their order.
    """
    if rows.dtype.kind == "i" and len(rows) > MAX_UNPACKED_ROWS:
        keys = _packed_keys(rows)
        if keys is not None:
            return keys.argsort(kind="stable")  # One key sorts far faster than several.
    return np.lexsort(rows.T[::-1])


def distinct_rows(rows: Array) -> tuple[Array, Ints]:
    """Return the distinct rows in rising order, and for each given row its index among them.

    This is `np.unique(rows, axis=0, return_inverse=True)`, but far faster.
    """
    order = argsort_rows(rows)
    ordered = rows.take(order, axis=0)
    is_first_of_kind = np.ones(len(rows), bool)
    is_first_of_kind[1:] = np.any([column[1:] != column[:-1] for column in ordered.T], axis=0)
    inverse = np.empty(len(rows), np.int64)
    inverse[order] = is_first_of_kind.cumsum() - 1
    return ordered[is_first_of_kind], inverse


def _packed_keys(rows: Ints) -> Ints | None:
    """Pack each row into one integer that sorts as it does, or return None if int64 is too small.

    The columns become the digits of a number, each with the span of its values as its base.
    """
    minima = [int(column.min()) for column in rows.T]
    spans = [int(column.max()) - least + 1 for column, least in zip(rows.T, minima, strict=True)]
    if math.prod(spans) > np.iinfo(np.int64).max:
        return None
    keys = np.zeros(len(rows), np.int64)
    for column, least, span in zip(rows.T, minima, spans, strict=True):
        keys = keys * span + (column.astype(np.int64) - least)
    return keys
