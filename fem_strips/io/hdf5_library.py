"""Loads h5py and opens files with it, also in a process that has other uses for HDF5."""

import ctypes
import os
import sys
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any


def opened_hdf5(file: Path) -> Any:
    """Open an `h5py.File` for reading. It takes no lock, since a simulation may still hold one.

    If this process has the file open already, HDF5 demands the settings that it was opened with.
    There is no way to ask for those, so each is tried.
    """
    h5py = import_h5py()
    errors = []
    for swmr, locking in product([False, True], [False, True, "best-effort"]):
        try:
            return h5py.File(file, "r", locking=locking, swmr=swmr)
        except OSError as error:
            errors.append(error)
    raise errors[0]


def import_h5py() -> Any:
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
