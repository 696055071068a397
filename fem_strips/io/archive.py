"""Named arrays and JSON values in one .npz file with a format version. Nothing is pickled."""

import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fem_strips.io.atomic import PathLike, replacing

FORMAT_VERSION = 1


def write_archive(path: PathLike, values: Mapping[str, Any]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **members_of(values))


def members_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """Arrays become members, a list of (k, 2) arrays two members, and the rest goes in `header`."""
    header: dict[str, Any] = {"format": "fem_strips", "format_version": FORMAT_VERSION}
    members: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            members[name] = value
        elif isinstance(value, list):
            members[f"{name}_points"] = np.concatenate([np.empty((0, 2)), *value])
            members[f"{name}_sizes"] = np.array([len(points) for points in value], np.int64)
        else:
            header[name] = value
    return {"header": np.array(json.dumps(header)), **members}


def read_archive(
    path: PathLike,
    names: Iterable[str],
    defaults: Mapping[str, Any] | None = None,
    verify_all: bool = False,
) -> dict[str, Any]:
    """The values of these `names`. Raises ValueError if the file and `defaults` lack one."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as members:
            if verify_all and members.zip is not None and members.zip.testzip():
                raise ValueError("a checksum is wrong")
            header = {**(defaults or {}), **json.loads(str(members["header"]))}
            if (version := header["format_version"]) <= FORMAT_VERSION:
                return {name: _value(name, header, members) for name in names}
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{str(path)!r} was not saved by fem_strips, or is damaged ({error})"
        ) from error
    raise ValueError(
        f"{str(path)!r} has format version {version}, and this release reads versions up to "
        f"{FORMAT_VERSION}: upgrade fem_strips"
    )


def has_member(path: PathLike, name: str) -> bool:
    """False also for a damaged file, which `read_archive` then reports."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return f"{name}.npy" in archive.namelist()
    return False


def _value(name: str, header: dict[str, Any], members: Mapping[str, Any]) -> Any:
    if f"{name}_sizes" in members:
        return np.split(members[f"{name}_points"], members[f"{name}_sizes"].cumsum())[:-1]
    return members[name] if name in members else header[name]
