"""Sorting the rows of a table."""

import math

import numpy as np

from fem_strips.runtime.arrays import Array, Ints


def argsort_rows(rows: Array) -> Ints:
    """By the first column, then the second, and so on. Equal rows keep their order."""
    if rows.dtype.kind == "i" and len(rows) > 1000:
        ends = [(int(column.min()), int(column.max())) for column in rows.T]
        if math.prod(high - low + 1 for low, high in ends) < 2**63:  # One key sorts far faster.
            key = np.zeros(len(rows), np.int64)
            for column, (low, high) in zip(rows.T, ends, strict=True):
                key = key * (high - low + 1) + (column.astype(np.int64) - low)
            return key.argsort(kind="stable")
    return np.lexsort(rows.T[::-1])


def distinct_rows(rows: Array) -> tuple[Array, Ints]:
    """In rising order, and which of them each row is. NumPy's `unique` is far slower on rows."""
    order = argsort_rows(rows)
    ordered, which = rows.take(order, axis=0), np.empty(len(rows), np.int64)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.any([column[1:] != column[:-1] for column in ordered.T], axis=0)
    which[order] = is_new.cumsum() - 1
    return ordered[is_new], which
