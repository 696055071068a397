"""Sums over regions, and the records that a result has of them."""

from collections.abc import Iterable

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints


def label_sums(count: int, parts: Iterable[tuple[Ints, Array, Floats | None]]) -> Floats:
    """For labels 1 to `count`: the weight, and the weighted sum of each channel.

    A part has n labels, (n, channels) values and perhaps n weights.
    """
    sums = np.zeros((count, 1))
    for labels, values, weights in parts:
        weighted = values if weights is None else values * weights[:, None]
        columns = [np.bincount(labels, column, count + 1)[1:] for column in (weights, *weighted.T)]
        sums = sums + np.column_stack(columns)
    return sums


def means_of(sums: Floats) -> Floats:
    """NaN for a region that is too thin to hold the centre of any pixel or cell."""
    means: Floats = sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.nan)
    return means


def region_table(mean: Floats, centre: Floats, **measures: Floats) -> Array:
    """`mean` has a column for each channel, and `centre` one for each axis."""
    columns = measures | {"mean": mean[:, 0] if mean.shape[1] == 1 else mean}
    columns |= dict(zip("xyz", centre.T, strict=False))
    kinds = [(name, "f8", values.shape[1:]) for name, values in columns.items()]
    table = np.zeros(len(mean), [("label", "i4"), *kinds])
    for name, values in (columns | {"label": 1 + np.arange(len(mean))}).items():
        table[name] = values
    return table
