"""Write files so that a kill leaves the old one or the new one, never a part."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_strips.runtime.compiling.cache_folders import partial_name

type PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path beside `path`. The file that the block writes there becomes `path`."""
    path = Path(path)
    # The stem is left out, since it may be as long as a name can be.
    temporary = path.with_name(partial_name() + path.suffix[:16].lower())
    try:
        yield temporary
        with temporary.open("rb") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.filename is not None and str(error.filename) != str(temporary):
            raise  # It is about another file, and says so.
        raise _about(path, "cannot write", error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def require_writable(folder: PathLike) -> None:
    """Create `folder` if need be, and raise OSError unless a file can be written in it."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
            probe.write(b"\0")
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        raise _about(folder, "cannot write in the folder", error) from error


def _about(path: PathLike, failure: str, error: OSError) -> OSError:
    if error.errno is None:
        return OSError(f"{failure} {os.fspath(path)!r}: {' '.join(str(error).split())}")
    return OSError(error.errno, f"{failure} ({os.strerror(error.errno)})", os.fspath(path))
