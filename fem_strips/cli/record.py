"""The JSON record of a job, whose keys `docs/formats.md` lists.

A job removes its old record before it replaces any file, and writes the new one last. A record
therefore exists only while all the files that it lists are of one run.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from fem_strips.cli.formats import (
    FIELD_ENDINGS,
    PHASE_ENDINGS,
    RECORD_ENDING,
    TRACK_ENDINGS,
    all_grid_endings,
)
from fem_strips.cli.inputs import Input
from fem_strips.cli.settings import Settings
from fem_strips.io.atomic import replacing
from fem_strips.io.migrations import endings_expected_of, upgraded_record
from fem_strips.io.read.slices import largest_family
from fem_strips.runtime.stack.libraries import versions

FORMAT_VERSION = 1

# The headers of MetaImage, NRRD and Analyze, which keep their values in a file beside them.
_HEADER_SUFFIXES = (".mhd", ".nhdr", ".hdr")

# The usual suffixes of that file.
_VALUE_SUFFIXES = (".raw", ".zraw", ".raw.gz", ".img")


def make_record(
    data: Input, settings: Settings, drawn_on: Input | None, details: dict[str, Any]
) -> dict[str, Any]:
    """Put the record of a finished job together. The `details` are the entries that it supplies.

    `drawn_on` is the input that the scribbles belong to, if there are any.
    """
    return {
        "format_version": FORMAT_VERSION,
        **_run_entries(data, settings, drawn_on),
        "files": _written_endings(settings, has_phases="phases" in details),
        "versions": versions(),
        **details,
    }


def write_record(folder: Path, stem: str, record: dict[str, Any]) -> None:
    """Write a record under the name that belongs to `stem`."""
    with replacing(record_path(folder, stem)) as temporary:
        temporary.write_text(json.dumps(record, indent=2, allow_nan=False) + "\n")


def is_done(data: Input, stem: str, settings: Settings, drawn_on: Input | None) -> bool:
    """Tell whether a run on this input, with these options, has left all the files asked for."""
    record = read_record(settings.folder, stem)
    if record is None:
        return False
    endings = _written_endings(settings, has_phases="phases" in record)
    endings = endings_expected_of(record, endings)
    return (
        are_of_same_run(record, _run_entries(data, settings, drawn_on))
        and set(endings) <= set(recorded_endings(record))
        and all((settings.folder / (stem + ending)).exists() for ending in endings)
    )


def are_of_same_run(earlier: dict[str, Any], record: dict[str, Any]) -> bool:
    """Tell whether two records have the same inputs and options. Their formats may differ."""
    earlier = upgraded_record(earlier, record["mask"])
    keys = ("input", "mask", "weight", "scribbles", "given")
    return all(earlier.get(key) == record[key] for key in keys)


def recorded_endings(record: dict[str, Any]) -> list[str]:
    """List the endings of the files that a record names, as far as they are known to be ours."""
    known = [*all_grid_endings(), *FIELD_ENDINGS.values(), *TRACK_ENDINGS.values()]
    listed = record.get("files")
    return [ending for ending in listed if ending in known] if isinstance(listed, list) else []


def earlier_endings(folder: Path, stem: str) -> list[str]:
    """List the endings of the files that an earlier run has left, even if it did not finish."""
    record = read_record(folder, stem) or read_record(folder, unfinished_stem(stem))
    return recorded_endings(record or {})


def unfinished_stem(stem: str) -> str:
    """Return the stem of the hidden record that lists only the `files` of an unfinished job."""
    return f".{stem}.unfinished"


def recorded_input(folder: Path, stem: str) -> Input | None:
    """Return the input that the record of `stem` names, or None if there is no record of ours."""
    record = read_record(folder, stem)
    if record is None:
        return None
    try:
        entry = record["input"]
        return Input(folder.resolve() / entry["path"], entry["page"], entry.get("field"))
    except (KeyError, TypeError):
        return None


def record_path(folder: Path, stem: str) -> Path:
    """Return the path of the record that belongs to `stem`."""
    return folder / (stem + RECORD_ENDING)


def read_record(folder: Path, stem: str) -> dict[str, Any] | None:
    """Read the JSON object under a record's name, if there is one. It may be another program's."""
    try:
        content = json.loads(record_path(folder, stem).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def _run_entries(data: Input, settings: Settings, drawn_on: Input | None) -> dict[str, Any]:
    """Return the entries that say what a job reads, and with which options."""
    return {
        "input": _input_entry(data, settings.folder),
        "mask": _file_entry(settings.mask, settings.folder),
        "weight": _file_entry(settings.weight, settings.folder),
        "scribbles": _scribbles_entry(settings, drawn_on),
        "given": settings.given,
    }


def _written_endings(settings: Settings, *, has_phases: bool) -> list[str]:
    """List the endings of the files that a finished job has, but for its record."""
    return [
        ending
        for name, ending in settings.endings.items()
        if has_phases or name not in PHASE_ENDINGS
    ]


def _file_entry(path: Path | None, folder: Path) -> dict[str, Any] | None:
    """Describe the mask or the weight as an input, if there is one."""
    return None if path is None else _input_entry(Input(path), folder)


def _scribbles_entry(settings: Settings, drawn_on: Input | None) -> dict[str, Any] | None:
    """Describe what the phases are learned from. A correction need not change a file's size."""
    if settings.scribbles is None or drawn_on is None:
        return None
    digest = hashlib.sha256()
    for file in sorted(_files_of_input(settings.scribbles, settings.folder)):
        digest.update(file.read_bytes())
    return {"sha256": digest.hexdigest(), "drawn_on": _input_entry(drawn_on, settings.folder)}


def _input_entry(data: Input, folder: Path) -> dict[str, Any]:
    """Describe an input, so that a later run can find it and tell whether its size has changed.

    The path is relative to the output `folder`, so that both can move together.
    """
    path = data.path.resolve()
    folder = folder.resolve()
    entry = {
        "path": os.path.relpath(path, folder),
        "page": data.page,
        "bytes": sum(file.stat().st_size for file in _files_of_input(path, folder)),
    }
    if data.field is not None:
        entry["field"] = data.field
    return entry


def _files_of_input(path: Path, output_folder: Path) -> list[Path]:
    """List the files whose sizes add up to the size of the input at `path`."""
    if path.is_dir():
        slices, _ = largest_family(path)
        if len(slices) > 1:
            return list(path.iterdir())
        # DICOM and Zarr may have subfolders, and the output folder may be among them.
        files = [file for file in path.rglob("*") if file.is_file()]
        return [file for file in files if not _is_among_results(file, output_folder)]
    if path.suffix.lower() in _HEADER_SUFFIXES:
        value_files = [path.with_suffix(suffix) for suffix in _VALUE_SUFFIXES]
        return [path, *(file for file in value_files if file.exists())]
    return [path]


def _is_among_results(file: Path, output_folder: Path) -> bool:
    """Tell whether a file lies in the output folder, or in a hidden one where a job writes."""
    folder = file.parent
    is_staged = folder.name.startswith(".") and folder.parent == output_folder
    return is_staged or folder == output_folder
