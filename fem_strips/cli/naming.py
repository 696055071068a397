"""A stem for each picture's files, such that they replace no input and no other one's results."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from fem_strips.cli.arguments import ALWAYS, CHECKPOINT, RECORD, VOLUME_ENDINGS
from fem_strips.cli.inputs import Picture
from fem_strips.cli.record import recorded_picture

_LONGEST_STEM = 230  # Bytes. Most file systems allow a name 255.


def stems(
    pictures: list[Picture], inputs: Iterable[Path], folder: Path, endings: Iterable[str]
) -> dict[Picture, str]:
    """`a` for a.png; if that is taken or contested `a.png`; then `a` and a hash of the path."""
    endings = [*endings, RECORD, CHECKPOINT]
    endings += [ending.replace(".xdmf", ".h5") for ending in endings if ending.endswith(".xdmf")]
    protected = {_identity(path) for path in inputs} - {None}
    wanted = Counter(stem.casefold() for picture in pictures for stem in set(_choices(picture)))
    chosen = {}
    for picture in pictures:
        *choices, last_resort = _choices(picture)
        choices = [
            stem
            for stem in choices
            if not any(_identity(folder / (stem + ending)) in protected for ending in endings)
        ]
        own = [stem for stem in [*choices, last_resort] if _is_of(picture, folder, stem)]
        free = [s for s in choices if wanted[s.casefold()] == 1 and _is_free(folder, s, endings)]
        chosen[picture] = [*own, *free, last_resort][0]
    return chosen


def _choices(picture: Picture) -> Iterator[str]:
    page = "" if picture.page is None else f".page{picture.page:04}"
    if picture.field is not None:
        page = "." + re.sub(r"[^A-Za-z0-9_-]", "_", picture.field)[:16]
    source = os.fsencode(picture.path.resolve()) + os.fsencode(picture.field or "")
    digest = hashlib.sha256(source).hexdigest()[:8]
    for name, mark in (
        (re.sub(r"(?i)\.nii$", "", picture.path.stem), ""),
        (picture.path.name, ""),
        (picture.path.stem, digest),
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


def _is_of(picture: Picture, folder: Path, stem: str) -> bool:
    recorded = recorded_picture(folder, stem)
    same_file = recorded is not None and _identity(recorded.path) == _identity(picture.path)
    return (
        same_file
        and recorded is not None
        and (recorded.page, recorded.field) == (picture.page, picture.field)
    )


def _is_free(folder: Path, stem: str, endings: list[str]) -> bool:
    """Whether the files that would be replaced are ours, of no input that still exists."""
    if (folder / (stem + RECORD)).exists():
        recorded = recorded_picture(folder, stem)
        return recorded is not None and not recorded.path.exists()
    was_cut_short = any(
        (folder / (stem + e)).exists()
        for e in (ALWAYS["strips"], VOLUME_ENDINGS["plates"], ".steps")
    )
    others = set(endings) - {*ALWAYS.values(), CHECKPOINT}
    return was_cut_short or not any((folder / (stem + ending)).exists() for ending in others)
