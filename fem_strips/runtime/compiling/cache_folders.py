"""Where compiled code is kept between runs. Cheap to import.

An entry is made under a name of its own and then renamed, and never changes afterwards. So a
reader needs no right to write, nobody needs a lock, and a killed run leaves nothing in the way.
"""

import logging
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from fem_strips.runtime.stack.launcher import launch

logger = logging.getLogger("fem_strips")


def folders(usual: Path) -> list[Path]:
    """Where to look for entries: in the `usual` folder, and in the one that stands in for it."""
    spare = _spare()
    with suppress(OSError):
        if spare.lstat().st_uid == os.getuid():  # We load code from it.
            return [usual, spare]
    return [usual]


def writable_folder(usual: Path) -> Path:
    """The `usual` folder, or one among the temporary files if that cannot be written."""
    with suppress(OSError):
        usual.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=usual):
            return usual
    spare = _spare()
    spare.mkdir(mode=0o700, exist_ok=True)
    if spare not in folders(usual):
        raise PermissionError(f"{spare} belongs to another user: set XDG_CACHE_HOME")
    return spare


def _spare() -> Path:
    # `tempfile.gettempdir` would fail where nothing at all can be written.
    return Path(os.environ.get("TMPDIR") or "/tmp") / f"fem_strips-{os.getuid()}"


def partial_name() -> str:
    return f".partial-{os.urandom(8).hex()}"


@cache
def announce_compiling() -> None:
    """Once in a run, and from its first process."""
    if not (launch().is_parallel and launch().rank):
        logger.warning(
            "fem_strips is compiling code for this machine, which can take a minute. "
            "Later runs reuse it."
        )
