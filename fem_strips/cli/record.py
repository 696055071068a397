"""The JSON record of an image. It exists only while the files that it lists are of one run."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_strips.cli.arguments import RECORD
from fem_strips.cli.inputs import Picture
from fem_strips.cli.settings import Settings
from fem_strips.io.atomic import replacing
from fem_strips.runtime.stack import versions

if TYPE_CHECKING:
    from fem_strips.api.outcome import ImageOutcome
    from fem_strips.api.volume_detector import VolumeOutcome

FORMAT_VERSION = 1


def write_record(picture: Picture, stem: str, settings: Settings, outcome: "ImageOutcome") -> None:
    read = {"shape": outcome.source.layout.shape, "reading": outcome.reading}
    _write(picture, stem, settings, read | _of_run(outcome))


def write_volume_record(
    scan: Picture, stem: str, settings: Settings, outcome: "VolumeOutcome"
) -> None:
    volume = outcome.volume
    read = {"shape": volume.shape, "spacing": volume.spacing, "reading": outcome.block.reading}
    _write(scan, stem, settings, read | _of_run(outcome))


def _of_run(outcome: "ImageOutcome | VolumeOutcome") -> dict[str, Any]:
    on_mesh, names = outcome.on_mesh, outcome.on_mesh.history.dtype.names or ()
    parameters = on_mesh.parameters.as_dict()
    if parameters["feature"] == "edges":  # Version 1 has no such key.
        del parameters["feature"]
    return {
        "parameters": parameters,
        "value_range": outcome.block.value_range,
        "ranks": on_mesh.comm.size,
        "solver": on_mesh.solver,
        "history": [dict(zip(names, row, strict=True)) for row in on_mesh.history.tolist()],
    }


def write_field_record(
    field: Picture, stem: str, settings: Settings, times: list[float], ranks: int
) -> None:
    _write(field, stem, settings, {"times": times, "ranks": ranks})


def _write(picture: Picture, stem: str, settings: Settings, details: dict[str, Any]) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "input": _described(picture, settings.folder),
        "mask": _mask(settings),
        "files": list(settings.endings.values()),
        "given": settings.given,
        "versions": versions(),
        **details,
    }
    with replacing(settings.folder / (stem + RECORD)) as temporary:
        temporary.write_text(json.dumps(record, indent=2, allow_nan=False) + "\n")


def remove_record(stem: str, settings: Settings) -> None:
    """Before the first file is replaced, so that a kill cannot leave it beside newer files."""
    (settings.folder / (stem + RECORD)).unlink(missing_ok=True)


def is_done(picture: Picture, stem: str, settings: Settings) -> bool:
    """Whether a run with these settings has left all of the files."""
    record = _read(settings.folder, stem)
    return (
        isinstance(record, dict)
        and record.get("input") == _described(picture, settings.folder)
        and record.get("mask", _mask(settings)) == _mask(settings)
        and record.get("given") == settings.given
        and set(settings.endings.values()) <= set(record.get("files", ()))
        and all(path.exists() for path in settings.paths(stem).values())
    )


def recorded_picture(folder: Path, stem: str) -> Picture | None:
    """The input that the record of `stem` names; None if there is no record of ours."""
    record = _read(folder, stem)
    try:
        named = record["input"]
        return Picture(folder.resolve() / named["path"], named["page"], named.get("field"))
    except (KeyError, TypeError):
        return None


def _read(folder: Path, stem: str) -> Any:
    try:
        return json.loads((folder / (stem + RECORD)).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None


def _mask(settings: Settings) -> dict[str, Any] | None:
    return None if settings.mask is None else _described(Picture(settings.mask), settings.folder)


def _described(picture: Picture, folder: Path) -> dict[str, Any]:
    """The path is relative to `folder`, so that both can move together."""
    path = os.path.relpath(picture.path.resolve(), folder.resolve())
    files = picture.path.iterdir() if picture.path.is_dir() else [picture.path]
    described = {"path": path, "page": picture.page, "bytes": sum(f.stat().st_size for f in files)}
    return described if picture.field is None else described | {"field": picture.field}
