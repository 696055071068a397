"""The folders in which compiled kernels and forms are kept between runs. Cheap to import.

An entry is made under a name of its own and then renamed, and never changes afterwards. So a
reader needs no right to write, nobody needs a lock, and a killed run leaves nothing in the way.

Each cache has a usual folder. Where that cannot be written, as in a read-only home, new entries go
to a fallback folder among the temporary files.
"""

import logging
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from fem_strips.runtime.stack.launcher import launch

logger = logging.getLogger("fem_strips")


def folders_to_search(usual: Path) -> list[Path]:
    """Return the folders to search for an entry: the `usual` one, and then any fallback."""
    fallback = _fallback_folder()
    return [usual, fallback] if _belongs_to_user(fallback) else [usual]


def writable_folder(usual: Path) -> Path:
    """Return the folder for new entries, and make it if it does not exist.

    Raises:
        OSError: If neither the `usual` folder nor the fallback can be used.
    """
    with suppress(OSError):
        usual.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=usual):
            return usual
    fallback = _fallback_folder()
    fallback.mkdir(mode=0o700, exist_ok=True)
    if not _belongs_to_user(fallback):
        raise PermissionError(f"{fallback} belongs to another user: set XDG_CACHE_HOME")
    return fallback


def partial_name() -> str:
    """Make up a unique, hidden name for a file or a folder that is still being written."""
    return f".partial-{os.urandom(8).hex()}"


@cache
def announce_compiling() -> None:
    """Tell the user why the run is slow to start. Only rank 0 does so, and only once."""
    this_launch = launch()
    if this_launch.rank == 0 or not this_launch.is_parallel:
        logger.warning(
            "fem_strips is compiling code for this machine, which can take a minute. "
            "Later runs reuse it."
        )


def _fallback_folder() -> Path:
    # `tempfile.gettempdir` would fail where nothing at all can be written.
    temporary_files = Path(os.environ.get("TMPDIR") or "/tmp")
    return temporary_files / f"fem_strips-{os.getuid()}"


def _belongs_to_user(folder: Path) -> bool:
    """Tell whether `folder` exists and is this user's, as it must be if code is loaded from it."""
    try:
        return folder.lstat().st_uid == os.getuid()
    except OSError:
        return False
