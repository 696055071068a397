"""Named values in one .npz file with a format version, as saved results and checkpoints use it.

Nothing is pickled. A value is stored according to its type:

- An array is a member of the same name.
- A list must hold (k, 2) arrays, such as polylines. The member `<name>_points` holds them end to
  end, and `<name>_sizes` holds their lengths.
- Any other value goes into the member `header`, which is JSON text.
"""

import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fem_strips.io.atomic import PathLike, replacing

# The version that is written, and the highest that is read.
FORMAT_VERSION = 1

# What reading raises if a file is damaged, or was written by another program.
_DAMAGE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError)


def write_archive(path: PathLike, values: Mapping[str, Any]) -> None:
    """Write the `values` to a compressed file, which appears at `path` only once it is complete."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **members_of(values))


def members_of(values: Mapping[str, Any]) -> dict[str, Any]:
    """Encode the `values` as the arrays that an archive holds, with `header` first."""
    header: dict[str, Any] = {"format": "fem_strips", "format_version": FORMAT_VERSION}
    members: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            members[name] = value
        elif isinstance(value, list):
            no_points = np.empty((0, 2))  # An empty list could not be concatenated without it.
            members[f"{name}_points"] = np.concatenate([no_points, *value])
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
    """Read the values with these `names` from an archive, and return them in that order.

    Args:
        path: The file.
        names: The names under which the values were written.
        defaults: Values for the names that a file may lack.
        verify_all: Whether to test the checksums of all members, also of those that are not read.

    Raises:
        ValueError: If the file is damaged, has a later format version, or lacks a value for which
            there is no default.
    """
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as members:
            if verify_all and members.zip is not None and members.zip.testzip():
                raise ValueError("a checksum is wrong")
            stored_header = json.loads(str(members["header"]))
            header = {**(defaults or {}), **stored_header}
            version = header["format_version"]
            if version <= FORMAT_VERSION:
                return {name: _decode_value(name, header, members) for name in names}
    except _DAMAGE_ERRORS as error:
        raise ValueError(
            f"{str(path)!r} was not saved by fem_strips, or is damaged ({error})"
        ) from error

    # Inside the `try`, this error would be reported as damage.
    raise ValueError(
        f"{str(path)!r} has format version {version}, and this release reads versions up to "
        f"{FORMAT_VERSION}: upgrade fem_strips"
    )


def has_member(path: PathLike, name: str) -> bool:
    """Tell whether an archive holds an array of this name.

    The answer is False for a file that is no valid zip file, which `read_archive` then reports.
    """
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return f"{name}.npy" in archive.namelist()
    return False


def _decode_value(name: str, header: dict[str, Any], members: Mapping[str, Any]) -> Any:
    """Restore one of the values that `members_of` has encoded."""
    if f"{name}_sizes" in members:
        points = members[f"{name}_points"]
        ends = members[f"{name}_sizes"].cumsum()
        return np.split(points, ends)[:-1]  # The part after the last end is empty.
    if name in members:
        return members[name]
    return header[name]
