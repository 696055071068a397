"""A hidden folder in which files are completed, before they replace those of the same names.

For a single file that one rank writes, `atomic.replacing` is enough.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from fem_strips.io.atomic import remove
from fem_strips.runtime.compiling.cache_folders import partial_name
from fem_strips.runtime.mpi.failures import on_root


@contextmanager
def staging_folder(comm: MPI.Comm, parent: Path) -> Iterator[Path]:
    """Make a hidden folder in `parent`, and at the end delete it with all its files. Collective."""
    folder = parent / comm.bcast(partial_name())
    try:
        on_root(comm, folder.mkdir)
        yield folder
    finally:
        # Every rank deletes it. One that fails alone ends the others before they get here, and
        # none may return while the folder is still there.
        shutil.rmtree(folder, ignore_errors=True)


def require_replaceable(path: Path) -> None:
    """Raise an OSError if `path` is a folder of the user's files. A VTX file is a folder too."""
    if not path.is_dir():
        return
    is_empty = not any(path.iterdir())
    is_vtx = any(path.glob("md.*"))
    if not (is_empty or is_vtx):
        raise FileExistsError(f"{str(path)!r} is a folder that holds other files")


def move_into_place(staged: Path, target: Path) -> None:
    """Move a file or a folder out of a staging folder, in place of any `target`. Not collective.

    Check the target with `require_replaceable` first, since a folder replaces whatever is there.
    """
    if staged.is_dir() and os.path.lexists(target):  # Renaming replaces only an empty folder.
        displaced = target.rename(staged.with_name(partial_name()))
        staged.replace(target)
        remove(displaced)
    else:
        staged.replace(target)
