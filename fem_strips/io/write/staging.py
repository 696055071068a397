"""A hidden folder, in which a library's files can be written before they replace the old ones."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from fem_strips.runtime.mpi.failures import on_root


@contextmanager
def staged(comm: MPI.Comm, path: Path, publish: Callable[[Path], None]) -> Iterator[Path]:
    """Yield a path of the same name. Afterwards rank 0 calls `publish` with it. Collective."""
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".partial-", dir=path.parent)))

    def finish() -> None:
        publish(folder / path.name)
        shutil.rmtree(folder)

    try:
        yield folder / path.name
        comm.barrier()
        on_root(comm, finish)
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
        raise
