"""The JSON record of a job. It exists only while the files that it lists are of one run."""

import json
import os
from pathlib import Path
from typing import Any

from fem_strips.cli.arguments import PHASES, RECORD
from fem_strips.cli.inputs import Input
from fem_strips.cli.settings import Settings
from fem_strips.io.atomic import replacing
from fem_strips.io.migrations import upgraded_record
from fem_strips.io.read.slices import largest_family
from fem_strips.runtime.stack.libraries import versions

FORMAT_VERSION = 1
_BESIDE_HEADERS = ".raw", ".zraw", ".raw.gz", ".img"


def write_record(data: Input, stem: str, settings: Settings, details: dict[str, Any]) -> None:
    lacking = [] if "phases" in details else PHASES.values()
    record = {
        "format_version": FORMAT_VERSION,
        "input": _described(data, settings.folder),
        "mask": _mask(settings),
        "files": [each for each in settings.endings.values() if each not in lacking],
        "given": settings.given,
        "versions": versions(),
        **details,
    }
    with replacing(settings.folder / (stem + RECORD)) as temporary:
        temporary.write_text(json.dumps(record, indent=2, allow_nan=False) + "\n")


def remove_record(stem: str, settings: Settings) -> None:
    """Before the first file is replaced, so that a kill cannot leave it beside newer files."""
    record = _read(settings.folder, stem)
    (settings.folder / (stem + RECORD)).unlink(missing_ok=True)
    if isinstance(record, dict) and "phases" in settings.endings:  # The new run may have none.
        for ending in set(PHASES.values()) & set(record.get("files", ())):
            (settings.folder / (stem + ending)).unlink(missing_ok=True)


def is_done(data: Input, stem: str, settings: Settings) -> bool:
    """Whether a run with these settings has left all of the files."""
    if not isinstance(record := _read(settings.folder, stem), dict):
        return False
    record = upgraded_record(record, _mask(settings))
    names = settings.endings.keys() - (set() if "phases" in record else PHASES.keys())
    return (
        record.get("input") == _described(data, settings.folder)
        and record["mask"] == _mask(settings)
        and record.get("given") == settings.given
        and {settings.endings[name] for name in names} <= set(record.get("files", ()))
        and all(settings.paths(stem)[name].exists() for name in names)
    )


def recorded_input(folder: Path, stem: str) -> Input | None:
    """The input that the record of `stem` names; None if there is no record of ours."""
    record = _read(folder, stem)
    try:
        named = record["input"]
        return Input(folder.resolve() / named["path"], named["page"], named.get("field"))
    except (KeyError, TypeError):
        return None


def _read(folder: Path, stem: str) -> Any:
    try:
        return json.loads((folder / (stem + RECORD)).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _mask(settings: Settings) -> dict[str, Any] | None:
    return None if settings.mask is None else _described(Input(settings.mask), settings.folder)


def _described(data: Input, folder: Path) -> dict[str, Any]:
    """The path is relative to `folder`, so that both can move together."""
    path = os.path.relpath(data.path.resolve(), folder.resolve())
    files = _parts(data.path.resolve(), folder.resolve())
    described = {"path": path, "page": data.page, "bytes": sum(f.stat().st_size for f in files)}
    return described if data.field is None else described | {"field": data.field}


def _parts(path: Path, output: Path) -> list[Path]:
    """The files of an input, whose sizes tell whether it has changed."""
    if not path.is_dir():
        endings = _BESIDE_HEADERS * (path.suffix.lower() in (".mhd", ".nhdr", ".hdr"))
        return [path, *filter(Path.exists, map(path.with_suffix, endings))]
    if len(largest_family(path)[0]) > 1:
        return list(path.iterdir())
    return [file for file in path.rglob("*") if file.is_file() and file.parent != output]
