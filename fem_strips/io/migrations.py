"""Brings what earlier releases have stored up to today's form. No other module knows old forms.

There is one format version so far, but entries have been added to it. Each function here supplies
those that an older file may lack, and `tests/data` has such a file for each.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_strips.grid.source import Source
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import PhaseMap


def result_defaults() -> dict[str, Any]:
    """Return the values of the entries that the first saved results do not have."""
    return {"polyline_widths": None, "reading": {}, "phases": None, "spacing_source": None}


def upgraded_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Complete the parameters of a saved result. At first, edges were the only feature."""
    return parameters | {"feature": parameters.get("feature", "edges")}


def has_saliences(parameters: dict[str, Any], reading: dict[str, Any]) -> bool:
    """Tell whether the strengths of a saved search are saliences, by which curves can be weighed.

    Pictures of labels were once searched by `refined` too, and their curves all count in full.
    """
    return parameters["method"] == "refined" and "labels" not in reading


def upgraded_regions(regions: Regions, reading: dict[str, Any], data: Source) -> Regions:
    """Give saved labels the `value` of each phase, which they lacked at first.

    It is looked up in the `data` as they were read, since a phase's mean has rounding errors.
    """
    table = regions.table
    phases = table.phase_map
    if "labels" not in reading or phases is None or phases.label_values is not None:
        return regions
    values = np.zeros((phases.phase_count + 1, data.layout.channels))
    for rows, band in data.bands():
        values[phases.at(regions.labels[rows])] = band
    is_grey = table.regions["mean"].ndim == 1  # It may be stored in three equal channels.
    phases = PhaseMap.of_labels(phases.of_regions, values[1:, :1] if is_grey else values[1:])
    return replace(regions, table=table.with_label_values(phases.label_values))


def checkpoint_defaults(digest: int) -> dict[str, Any]:
    """Return the entries that the first checkpoints lack, for data that have this `digest`.

    Those files have only a weaker checksum of the data, which is then trusted.
    """
    return {"digest": digest}


def upgraded_record(record: dict[str, Any], mask: dict[str, Any] | None) -> dict[str, Any]:
    """Complete the JSON record of a job, for a run that has this `mask`.

    The first records name their mask only among the options, and do not describe its file.
    """
    return {"mask": mask} | record


def endings_expected_of(record: dict[str, Any], endings: list[str]) -> list[str]:
    """Leave those of a job's `endings` out that the release which wrote its `record` did not know.

    The format `regions` had no contacts at first. A job that was finished then stays finished.
    """
    if ".region_contacts.csv" in record.get("files", ()):
        return endings
    return [ending for ending in endings if not ending.endswith("_contacts.csv")]
