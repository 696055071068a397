"""The table of regions and phases that users get, and the sums from which it is made."""

from typing import NamedTuple

import numpy as np

from fem_strips.runtime.arrays import Array, Floats, Ints

_INTEGER_COLUMNS = "label", "phase", "regions"
# From here on, a double cannot hold every whole number.
MAX_EXACT_INTEGER = 2**53


class Measures(NamedTuple):
    """The size, the size of the border, and the centroid of each region."""

    volume: Floats  # In the plane, the area.
    surface: Floats  # In the plane, the perimeter.
    centre: Floats  # (regions, d)


class PhaseMap(NamedTuple):
    """Which phase, from 1, each region belongs to.

    Attributes:
        of_regions: Entry k is the phase of the region k + 1.
        phase_count: The number of phases, of which some may have no region.
        label_values: If the data were labels, entry k is their value in the phase k + 1. It is a
            row if they have several channels. Whole numbers have an integer type.
    """

    of_regions: Ints
    phase_count: int
    label_values: Array | None = None

    @classmethod
    def of_labels(cls, of_regions: Ints, values: Floats) -> "PhaseMap":
        """Make the map for labels whose phases have these (phases, channels) `values`."""
        are_whole = (values == np.rint(values)) & (np.abs(values) < MAX_EXACT_INTEGER)
        typed: Array = values.astype(np.int64) if are_whole.all() else values
        has_one_channel = values.shape[1] == 1
        return cls(of_regions, len(values), typed[:, 0] if has_one_channel else typed)

    def at(self, labels: Ints) -> Ints:
        """Look up the phases of these labels. The label 0 has the phase 0."""
        phases: Ints = np.append(np.int32(0), self.of_regions)[labels]
        return phases


class RegionTable(NamedTuple):
    """The structured arrays that a result shows as `region_properties` and `phase_properties`."""

    regions: Array
    phases: Array | None = None

    @classmethod
    def of(cls, measures: Measures, sums: Floats, phases: PhaseMap | None = None) -> "RegionTable":
        """Make the table from the regions' measures and the `label_sums` of the data."""
        dimension = measures.centre.shape[1]
        size_name, border_name = ("area", "perimeter") if dimension == 2 else ("volume", "area")
        columns = {
            "label": 1 + np.arange(len(measures.volume)),
            size_name: measures.volume,
            border_name: measures.surface,
            "mean": means_of(sums),
            **dict(zip("xyz"[:dimension], measures.centre.T, strict=True)),
        }
        if phases is None:
            return cls(_structured(columns))
        columns["phase"] = phases.of_regions
        phase_columns = _phase_columns(phases, measures.volume, sums, size_name)
        table = cls(_structured(columns), _structured(phase_columns))
        return table.with_label_values(phases.label_values)

    def with_label_values(self, values: Array | None) -> "RegionTable":
        """Append the `label_values` of a `PhaseMap`, if it has any, as the phases' `value`."""
        if self.phases is None or values is None:
            return self
        value_column = "value", values.dtype, values.shape[1:]
        phases = np.zeros(len(values), [*self.phases.dtype.descr, value_column])
        phases[list(self.phases.dtype.names or ())] = self.phases
        phases["value"] = values
        return self._replace(phases=phases)

    @property
    def volumes(self) -> Floats:
        """The column of the regions' volumes, or in the plane that of their areas."""
        return self.regions["volume" if self._is_solid else "area"]

    @property
    def surfaces(self) -> Floats:
        """The column of the regions' areas, or in the plane that of their perimeters."""
        return self.regions["area" if self._is_solid else "perimeter"]

    @property
    def means(self) -> Floats:
        """The column of the regions' means, shaped (regions, channels) even for one channel."""
        means = self.regions["mean"]
        return means[:, None] if means.ndim == 1 else means

    @property
    def centres(self) -> Floats:
        """The regions' centroids, shaped (regions, d)."""
        return np.column_stack([self.regions[axis] for axis in ("xyz" if self._is_solid else "xy")])

    @property
    def _is_solid(self) -> bool:
        return "volume" in (self.regions.dtype.names or ())

    @property
    def phase_map(self) -> PhaseMap | None:
        if self.phases is None:
            return None
        were_labels = "value" in (self.phases.dtype.names or ())
        label_values = self.phases["value"] if were_labels else None
        return PhaseMap(self.regions["phase"], len(self.phases), label_values)

    def in_words(self) -> str:
        """Count the regions and the phases, as in "5 regions in 2 phases"."""
        words = _counted(len(self.regions), "region")
        if self.phases is None:
            return words
        phase_count = int(np.count_nonzero(self.phases["regions"]))
        return f"{words} in {_counted(phase_count, 'phase')}"


def label_sums(count: int, labels: Ints, values: Array, weights: Floats | None = None) -> Floats:
    """Add up the (n, channels) `values` of this rank's items for the labels 1 to `count`.

    Returns:
        A row for each label, with the total weight and then the weighted sum of each channel.
        Without `weights`, each item has the weight 1.
    """
    weighted = values if weights is None else values * weights[:, None]
    columns = [np.bincount(labels, column, count + 1)[1:] for column in (weights, *weighted.T)]
    return np.column_stack(columns).astype(float, copy=False)


def means_of(sums: Floats) -> Floats:
    """Divide `label_sums` by their weights. A region that holds no pixel's centre gets NaN."""
    weights = sums[:, :1]
    means: Floats = sums[:, 1:] / np.where(weights > 0, weights, np.nan)
    return means


def _phase_columns(
    phases: PhaseMap, region_volumes: Floats, sums: Floats, size_name: str
) -> dict[str, Array]:
    """Add up the regions' volumes and `label_sums` by phase, for the table of phases."""
    # The columns are the number of regions, their volume, and then those of the `sums`.
    totals = label_sums(phases.phase_count, phases.of_regions, np.c_[region_volumes, sums])
    region_counts = totals[:, 0]
    volumes = totals[:, 1]
    return {
        "phase": 1 + np.arange(phases.phase_count),
        "mean": means_of(totals[:, 2:]),
        size_name: volumes,
        "fraction": volumes / (volumes.sum() or 1),
        "regions": region_counts,
    }


def _structured(columns: dict[str, Array]) -> Array:
    """Turn named columns into a structured array. The mean of a single channel is a scalar."""
    if columns["mean"].shape[1] == 1:
        columns = columns | {"mean": columns["mean"][:, 0]}
    dtype = [
        (name, "i4" if name in _INTEGER_COLUMNS else "f8", values.shape[1:])
        for name, values in columns.items()
    ]
    table = np.zeros(len(columns["mean"]), dtype)
    for name, values in columns.items():
        table[name] = values
    return table


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
