"""A stem for each input's files, such that they replace no input and no other one's results."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from fem_strips.cli.arguments import ALWAYS, CHECKPOINT, RECORD, VOLUME_ENDINGS
from fem_strips.cli.inputs import Input
from fem_strips.cli.record import recorded_input

_LONGEST_STEM = 230  # Bytes. Most file systems allow a name 255.


def stems(
    inputs: list[Input], protect: Iterable[Path], folder: Path, endings: Iterable[str]
) -> dict[Input, str]:
    """`a` for a.png; if that is taken or contested `a.png`; then `a` and a hash of the path."""
    endings = [*endings, RECORD, CHECKPOINT]
    endings += [ending.replace(".xdmf", ".h5") for ending in endings if ending.endswith(".xdmf")]
    protected = {_identity(path) for path in protect} - {None}
    wanted = Counter(stem.casefold() for data in inputs for stem in set(_choices(data)))
    chosen = {}
    for data in inputs:
        *choices, last_resort = _choices(data)
        choices = [
            stem
            for stem in choices
            if not any(_identity(folder / (stem + ending)) in protected for ending in endings)
        ]
        own = [stem for stem in [*choices, last_resort] if _is_of(data, folder, stem)]
        free = [s for s in choices if wanted[s.casefold()] == 1 and _is_free(folder, s, endings)]
        chosen[data] = [*own, *free, last_resort][0]
    return chosen


def _choices(data: Input) -> Iterator[str]:
    page = "" if data.page is None else f".page{data.page:04}"
    if data.field is not None:
        page = "." + re.sub(r"[^A-Za-z0-9_-]", "_", data.field)[:16]
    source = os.fsencode(data.path.resolve()) + os.fsencode(data.field or "")
    digest = hashlib.sha256(source).hexdigest()[:8]
    for name, mark in (
        (re.sub(r"(?i)\.(nii|mrc)$", "", data.path.stem), ""),
        (data.path.name, ""),
        (data.path.stem, digest),
    ):
        while len(os.fsencode(name)) > _LONGEST_STEM - 20:
            name = name[:-1]
        yield f"{name}{mark and '.'}{mark}{page}"


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for all names of one file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _is_of(data: Input, folder: Path, stem: str) -> bool:
    recorded = recorded_input(folder, stem)
    if recorded is None or (recorded.page, recorded.field) != (data.page, data.field):
        return False
    return _identity(recorded.path) == _identity(data.path)


def _is_free(folder: Path, stem: str, endings: list[str]) -> bool:
    """Whether the files that would be replaced are ours, of no input that still exists."""
    if (folder / (stem + RECORD)).exists():
        recorded = recorded_input(folder, stem)
        return recorded is not None and not recorded.path.exists()
    was_cut_short = any(
        (folder / (stem + e)).exists()
        for e in (ALWAYS["strips"], VOLUME_ENDINGS["plates"], ".steps")
    )
    others = set(endings) - {*ALWAYS.values(), CHECKPOINT}
    return was_cut_short or not any((folder / (stem + ending)).exists() for ending in others)
