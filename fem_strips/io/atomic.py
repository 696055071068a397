"""Writes files such that a failure or a kill leaves the old one or the new one, never a part."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_strips.runtime.compiling.cache_folders import partial_name

type PathLike = str | os.PathLike[str]

# A temporary file keeps so many characters of its ending, by which libraries choose a format.
_MAX_SUFFIX_LENGTH = 16


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path beside `path`. The file that the block writes there becomes `path`."""
    path = Path(path)
    # The stem is left out, since it may be as long as a name can be.
    temporary = path.with_name(partial_name() + path.suffix[:_MAX_SUFFIX_LENGTH].lower())
    try:
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(temporary):
            raise  # It is about another file, and says so.
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove(path: Path) -> None:
    """Delete a file or a folder with all its contents, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def require_writable(folder: PathLike) -> None:
    """Create `folder` if need be, and raise OSError unless a file can be written in it."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
            probe.write(b"\0")
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        raise write_error(folder, error, "cannot write in the folder") from error


def write_error(path: PathLike, cause: Exception, failure: str = "cannot write") -> OSError:
    """Make an error that names the path which the user knows, and not a hidden one."""
    if isinstance(cause, OSError) and cause.errno is not None:
        return OSError(cause.errno, f"{failure} ({os.strerror(cause.errno)})", os.fspath(path))
    in_one_line = " ".join(str(cause).split())
    return OSError(f"{failure} {os.fspath(path)!r}: {in_one_line}")
