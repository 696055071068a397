"""The opening of HDF5 files, also in a process that has other uses for HDF5."""

import ctypes
import os
import sys
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.runtime.arrays import Array


def read_dataset(file: Path, key: str) -> Array:
    """Read a whole data set.

    Raises:
        OSError: If the file is missing or forbidden.
        ValueError: If it is damaged or lacks the data set, or if a writer keeps us from reading.
    """
    file.open("rb").close()  # The system's own message is clearer than that of HDF5.
    try:
        with opened_hdf5(file) as opened:
            return np.asarray(opened[key])
    except (OSError, KeyError) as error:
        # HDF5 tells these apart only in words: "file is already open", or "flags don't match".
        is_in_use = "already open" in str(error) or "match" in str(error)
        cause = "is in use by a writer" if is_in_use else "is cut short or damaged"
        raise ValueError(f"{str(file)!r} {cause} ({error})") from error


def opened_hdf5(file: Path) -> Any:
    """Open an `h5py.File` for reading. It takes no lock, since a simulation may still hold one.

    If this process has the file open already, HDF5 demands the settings that it was opened with.
    There is no way to ask for those, so each is tried.
    """
    h5py = _import_h5py()
    errors = []
    for swmr, locking in product([False, True], [False, True, "best-effort"]):
        try:
            return h5py.File(file, "r", locking=locking, swmr=swmr)
        except OSError as error:
            errors.append(error)
    raise errors[0]


def _import_h5py() -> Any:
    """Import h5py so that it binds to its own HDF5, even if PETSc's has been made global.

    Importing `dolfinx.fem.petsc` does that.
    """
    flags = sys.getdlopenflags()
    is_hdf5_global = hasattr(ctypes.CDLL(None), "H5open")
    if is_hdf5_global:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return import_module("h5py")
    finally:
        sys.setdlopenflags(flags)
