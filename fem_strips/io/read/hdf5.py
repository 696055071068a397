"""An array from an HDF5 file, also in a process that has other uses for HDF5."""

import ctypes
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.runtime.arrays import Array


def read_dataset(file: Path, key: str) -> Array:
    file.open("rb").close()  # For the system's own words on a missing or a forbidden file.
    try:
        with opened_hdf5(file) as opened:
            return np.asarray(opened[key])
    except (OSError, KeyError) as error:
        is_in_use = "already open" in str(error) or "match" in str(error)
        cause = "is in use by a writer" if is_in_use else "is cut short or damaged"
        raise ValueError(f"{str(file)!r} {cause} ({error})") from error


def opened_hdf5(file: Path) -> Any:
    """Without a lock, since the simulation may still hold it.

    If this process has the file open already, HDF5 wants the same settings as it had then.
    """
    settings = [
        {"locking": x, "swmr": y} for y in (False, True) for x in (False, True, "best-effort")
    ]
    errors = []
    for each in settings:
        try:
            return _h5py().File(file, "r", **each)
        except OSError as error:
            errors.append(error)
    raise errors[0]


def _h5py() -> Any:
    """`dolfinx.fem.petsc` makes PETSc's HDF5 global, and h5py must still bind to its own."""
    flags = sys.getdlopenflags()
    if hasattr(ctypes.CDLL(None), "H5open"):
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
