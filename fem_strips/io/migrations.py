"""Brings what earlier releases have stored up to today's form. No other module knows old forms.

There is one format version so far, but entries have been added to it. Each function here supplies
those that an older file may lack, and `tests/data` has such a file for each.
"""

from typing import Any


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
