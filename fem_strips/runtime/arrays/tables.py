"""The joining of structured arrays whose columns differ, such as the tables of time steps."""

import numpy as np

from fem_strips.runtime.arrays import Array


def concatenate_tables(tables: list[Array]) -> Array:
    """Put the rows of all `tables` end to end.

    The result has the fields of the table that has most, each as wide as in any table. What a table
    lacks is filled with zeros.
    """
    names = max((_field_names(table) for table in tables), key=len)
    fields = []
    for name in names:
        dtypes = [table.dtype[name] for table in tables if name in _field_names(table)]
        fields.append((name, max(dtypes, key=lambda dtype: dtype.itemsize)))

    padded_tables = [_with_fields(table, np.dtype(fields)) for table in tables]
    return np.concatenate(padded_tables)


def _with_fields(table: Array, dtype: np.dtype[np.void]) -> Array:
    """Copy a table into one that has more fields, or wider ones."""
    padded = np.zeros(len(table), dtype)
    if len(table) == 0:
        return padded
    for name in _field_names(table):
        values = table[name].reshape(len(table), -1)
        wider_values = padded[name].reshape(len(table), -1)
        wider_values[:, : values.shape[1]] = values
    return padded


def _field_names(table: Array) -> tuple[str, ...]:
    return table.dtype.names or ()
