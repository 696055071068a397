"""A stem for each picture's files, such that they replace no input and no other one's results."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from fem_strips.cli.arguments import ALWAYS, CHECKPOINT, FORMATS, RECORD
from fem_strips.cli.inputs import Picture

_ENDINGS = (*ALWAYS.values(), *FORMATS.values(), RECORD, CHECKPOINT, ".h5")
_LONGEST_STEM = 230  # Bytes. Most file systems allow a name 255.


def stems(pictures: list[Picture], inputs: Iterable[Path], folder: Path) -> dict[Picture, str]:
    """`a` for a.png; if that is taken or contested `a.png`; then `a` and a hash of the path."""
    protected = {_identity(path) for path in inputs} - {None}
    wanted = Counter(stem.casefold() for picture in pictures for stem in set(_choices(picture)))
    chosen = {}
    for picture in pictures:
        choices = [
            stem
            for stem in _choices(picture)
            if not any(_identity(folder / (stem + ending)) in protected for ending in _ENDINGS)
        ]
        records = {stem: read_record(folder / (stem + RECORD)) for stem in choices}
        own = [stem for stem in choices if is_of(records[stem], picture, folder)]
        free = [s for s in choices if wanted[s.casefold()] == 1 and _is_free(records[s], folder)]
        chosen[picture] = (own or free or choices)[-1 if not (own or free) else 0]
    return chosen


def _choices(picture: Picture) -> Iterator[str]:
    page = "" if picture.page is None else f".page{picture.page:04}"
    digest = hashlib.sha256(os.fsencode(picture.path.resolve())).hexdigest()[:8]
    for name, mark in (picture.path.stem, ""), (picture.path.name, ""), (picture.path.stem, digest):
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


def read_record(path: Path) -> Any:
    """The content of a JSON file; None if there is none, or it is damaged."""
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def describe_input(picture: Picture, folder: Path) -> dict[str, Any]:
    """For the record. The path is relative to `folder`, so that both can move together."""
    path = os.path.relpath(picture.path.resolve(), folder.resolve())
    return {"path": path, "page": picture.page, "bytes": picture.path.stat().st_size}


def is_of(record: Any, picture: Picture, folder: Path) -> bool:
    path = _input_of(record, folder)
    same_file = path is not None and _identity(path) == _identity(picture.path)
    return same_file and record["input"].get("page") == picture.page


def _is_free(record: Any, folder: Path) -> bool:
    """Whether there is no record, or ours of an input that is gone. Other JSON is the user's."""
    path = _input_of(record, folder)
    return record is None or (path is not None and _identity(path) is None)


def _input_of(record: Any, folder: Path) -> Path | None:
    try:
        return folder.resolve() / str(record["input"]["path"]) if record["format_version"] else None
    except (KeyError, TypeError):
        return None
