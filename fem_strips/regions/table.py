"""Sums over regions, and the records that a result has of them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints


class Measures(NamedTuple):
    """Of each region."""

    volume: Floats  # In the plane, its area.
    surface: Floats  # In the plane, its perimeter.
    centre: Floats


class Phases(NamedTuple):
    of_regions: Ints
    number: int  # Some may have no region.

    def at(self, labels: Ints) -> Ints:
        phases: Ints = np.append(np.int32(0), self.of_regions)[labels]
        return phases


class RegionTable(NamedTuple):
    regions: Array
    phases: Array | None = None

    @classmethod
    def of(cls, measures: Measures, sums: Floats, phases: Phases | None = None) -> "RegionTable":
        """`sums` are the `label_sums` of the data."""
        volume, surface, centre = measures
        size, rim = ("area", "perimeter") if centre.shape[1] == 2 else ("volume", "area")
        columns = {"label": 1 + np.arange(len(volume)), size: volume, rim: surface}
        columns |= {"mean": means_of(sums), **dict(zip("xyz", centre.T, strict=False))}
        if phases is None:
            return cls(_table(columns))
        totals = label_sums(phases.number, [(phases.of_regions, np.c_[volume, sums], None)])
        regions, volume = totals.T[:2]
        of_phases = {"phase": 1 + np.arange(phases.number), "mean": means_of(totals[:, 2:])}
        of_phases |= {size: volume, "fraction": volume / (volume.sum() or 1), "regions": regions}
        return cls(_table(columns | {"phase": phases.of_regions}), _table(of_phases))

    @classmethod
    def of_cells(
        cls,
        outlines: Measures,
        sums: Floats,
        phases: Phases | None = None,
        volumes: Floats | None = None,
    ) -> "RegionTable":
        """With the cells' own size and centre. The `sums` have their midpoints before the data."""
        d = outlines.centre.shape[1]
        sizes = sums[:, 0] if volumes is None else volumes
        measures = Measures(sizes, outlines.surface, means_of(sums[:, : d + 1]))
        return cls.of(measures, np.delete(sums, np.s_[1 : d + 1], axis=1), phases)

    @property
    def grouping(self) -> Phases | None:
        return None if self.phases is None else Phases(self.regions["phase"], len(self.phases))

    def in_words(self) -> list[str]:
        counts = [(len(self.regions), "region")]
        if self.phases is not None:
            counts.append((int(np.count_nonzero(self.phases["regions"])), "phase"))
        return [" in ".join(f"{count} {name}{'s' * (count != 1)}" for count, name in counts)]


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


def _table(columns: dict[str, Array]) -> Array:
    if columns["mean"].shape[1] == 1:
        columns = columns | {"mean": columns["mean"][:, 0]}
    kinds = [
        (name, "i4" if name in ("label", "phase", "regions") else "f8", values.shape[1:])
        for name, values in columns.items()
    ]
    table = np.zeros(len(columns["mean"]), kinds)
    for name, values in columns.items():
        table[name] = values
    return table
