"""Form compilation that a killed or a concurrent run cannot block.

FFCx claims a form by creating an empty file in its cache. If it is killed then, every later run
waits for that file and times out. So our forms get a folder of their own, in which only the holder
of a lock compiles: a claim that is unfinished when we hold the lock belongs to a dead process.
"""

import fcntl
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.jit

from fem_strips.costs import phase
from fem_strips.parallel import on_root

PATIENCE = 60  # Seconds that compiling one form may take.


def cache_folder() -> Path:
    """Inside DOLFINx's own cache, or in the temporary folder if that cannot be written."""
    folder = Path(dolfinx.jit.get_options()["cache_dir"]) / "fem_strips"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        folder = Path(tempfile.gettempdir()) / f"fem_strips-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid != os.getuid():  # We load code from it.
            raise PermissionError(f"{folder} belongs to another user: set XDG_CACHE_HOME")
    return folder


@contextmanager
def compiling(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """The `jit_options` for the forms that the block compiles. Collective."""
    with phase("forms"), ExitStack() as held:
        yield {"cache_dir": on_root(comm, lambda: _lock_and_tidy(held)), "timeout": PATIENCE}


def _lock_and_tidy(held: ExitStack) -> Path:
    folder = cache_folder()
    lock = held.enter_context((folder / "lock").open("a"))
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        is_locked = True
    except OSError:  # Some cluster file systems have no locks. There only age tells.
        is_locked = False
    for source in folder.glob("*.c"):
        with suppress(FileNotFoundError):
            is_dead = is_locked or source.stat().st_mtime < time.time() - PATIENCE
            if is_dead and not source.with_suffix(".c.cached").exists():
                for leftover in folder.glob(f"{source.stem}.*"):
                    leftover.unlink()
    return folder
