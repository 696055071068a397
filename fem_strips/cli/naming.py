"""Chooses a stem for each input's files, such that they replace no input and no other's results.

The candidates for `a.png` are `a`, then `a.png`, and at last `a` with a hash of the path.
"""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from fem_strips.cli.formats import (
    CHECKPOINT_ENDING,
    IMAGE_ENDINGS,
    RECORD_ENDING,
    VOLUME_ENDINGS,
    with_hdf5_endings,
)
from fem_strips.cli.inputs import Input
from fem_strips.cli.record import earlier_endings, recorded_input

# Most file systems allow a name 255 bytes. This leaves room for what is appended to it.
MAX_BASE_NAME_BYTES = 210

# A stem takes at most so many characters from the name of a field.
MAX_FIELD_NAME_LENGTH = 16

# A stem takes so many hexadecimal digits from the hash of a path.
HASH_LENGTH = 8

# Files with these endings are taken for ours even without a record, as after a killed job. There is
# one for images, one for volumes, and for fields that of the folder of a series' steps.
_TELLTALE_ENDINGS = (IMAGE_ENDINGS["strips"], VOLUME_ENDINGS["plates"], ".steps")

# A killed job can leave these without a telltale file, so they do not keep a stem from being free.
_EARLY_ENDINGS = {*IMAGE_ENDINGS.values(), CHECKPOINT_ENDING}


def choose_stems(
    inputs: list[Input], protected: Iterable[Path], folder: Path, endings: Iterable[str]
) -> dict[Input, str]:
    """Choose the stem of each input.

    An input keeps the stem under which an earlier run has recorded it. Otherwise it gets its first
    candidate that is free, and that is no candidate of another input.

    Args:
        inputs: All inputs of the run.
        protected: The files that must not be replaced under any of their names.
        folder: The folder for the results.
        endings: The ending of each file that a job is to write, but for its record.
    """
    endings = with_hdf5_endings([*endings, RECORD_ENDING, CHECKPOINT_ENDING])
    protected_ids = {_file_id(path) for path in protected} - {None}
    candidates = {data: _candidate_stems(data) for data in inputs}
    # Some file systems take names that differ only in their case for the same.
    demand = Counter(stem.casefold() for stems in candidates.values() for stem in set(stems))

    def is_safe(stem: str) -> bool:
        # A job may also delete those files of an earlier run that it does not replace.
        earlier = with_hdf5_endings(earlier_endings(folder, stem))
        at_risk = [folder / (stem + ending) for ending in (*endings, *earlier)]
        return all(_file_id(path) not in protected_ids for path in at_risk)

    def choose(data: Input) -> str:
        *plain_stems, hashed_stem = candidates[data]
        safe_stems = [stem for stem in plain_stems if is_safe(stem)]
        for stem in [*safe_stems, hashed_stem]:
            if _is_recorded_for(data, folder, stem):
                return stem
        for stem in safe_stems:
            if demand[stem.casefold()] == 1 and _is_free(folder, stem, endings):
                return stem
        return hashed_stem

    return {data: choose(data) for data in inputs}


def _candidate_stems(data: Input) -> list[str]:
    """List the stems that an input may get, from the plainest to one that no other can have."""
    path = data.path
    # Of `a.nii.gz`, `Path.stem` takes only the last suffix off.
    without_suffixes = re.sub(r"(?i)\.(nii|mrc)$", "", path.stem)
    identity = os.fsencode(path.resolve()) + os.fsencode(data.field or "")
    digest = hashlib.sha256(identity).hexdigest()[:HASH_LENGTH]
    part = _part_suffix(data)
    return [
        f"{_shortened(without_suffixes)}{part}",
        f"{_shortened(path.name)}{part}",
        f"{_shortened(path.stem)}.{digest}{part}",
    ]


def _part_suffix(data: Input) -> str:
    """Name the field or the page that an input is of its file, as ".c" or ".page0003"."""
    if data.field is not None:
        harmless_name = re.sub(r"[^A-Za-z0-9_-]", "_", data.field)
        return "." + harmless_name[:MAX_FIELD_NAME_LENGTH]
    if data.page is not None:
        return f".page{data.page:04}"
    return ""


def _shortened(name: str) -> str:
    """Cut a name down to `MAX_BASE_NAME_BYTES`, between two characters."""
    while len(os.fsencode(name)) > MAX_BASE_NAME_BYTES:
        name = name[:-1]
    return name


def _file_id(path: Path) -> tuple[int, int] | None:
    """Return the device and the inode, which all names of a file share, or None if it is absent."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _is_recorded_for(data: Input, folder: Path, stem: str) -> bool:
    """Tell whether the record of this stem names this input."""
    recorded = recorded_input(folder, stem)
    if recorded is None:
        return False
    is_same_part = recorded.page == data.page and recorded.field == data.field
    return is_same_part and _file_id(recorded.path) == _file_id(data.path)


def _is_free(folder: Path, stem: str, endings: list[str]) -> bool:
    """Tell whether all files that this stem would replace are ours, and of no existing input."""

    def exists(ending: str) -> bool:
        return (folder / (stem + ending)).exists()

    if exists(RECORD_ENDING):
        recorded = recorded_input(folder, stem)
        return recorded is not None and not recorded.path.exists()
    if any(exists(ending) for ending in _TELLTALE_ENDINGS):
        return True
    return not any(exists(ending) for ending in endings if ending not in _EARLY_ENDINGS)
