"""A program that writes every format into too little space, and checks what is left on each rank.

Its arguments are a folder, and what runs short there: "disk" if the folder is a small file system,
or the number of the first rank whose files get a limit on their size.
"""

import resource
import shutil
import sys
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import fem_strips

comm = MPI.COMM_WORLD
folder = Path(sys.argv[1])
shortage = sys.argv[2]
PAGE = 4096


def writers():
    """Each file's name, with the collective function that writes it."""
    z, y, x = np.mgrid[:14, :40, :48]
    waves = np.sin(x / 2.1) * np.sin(y / 2.3) + z / 30
    image = fem_strips.detect(waves[0], level=0.1)
    volume = fem_strips.detect_volume(waves, level=0.1)
    triangles = image.to_mesh(2)
    square = dolfinx.mesh.create_unit_square(comm, 40, 40)
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("P", 1)))
    f.interpolate(lambda x: np.sin(20 * x[0]) * np.sin(20 * x[1]))
    field = fem_strips.detect_function(f, level=0.1)

    yield from ((f"mesh{ending}", triangles.write) for ending in (".xdmf", ".vtu", ".msh", ".inp"))
    yield "mesh.stl", volume.to_dolfinx().write
    yield from ((f"volume{ending}", volume.write) for ending in (".vtp", ".vti"))
    yield from ((f"field{ending}", field.write) for ending in (".xdmf", ".vtp"))
    yield from ((f"series{ending}", next_step_of(field)) for ending in (".xdmf", ".pvd"))
    yield "volume.npz", volume.save
    if dolfinx.has_adios2:
        yield "field.bp", field.write


def next_step_of(field):
    times = iter(range(100))
    return lambda path: field.write(path, t=next(times))


@contextmanager
def space_for(size):
    """Let only so many bytes be written, in all or in each file."""
    if shortage == "disk":
        filler = folder / "filler"
        if comm.rank == 0:
            filler.write_bytes(bytes(shutil.disk_usage(folder).free - size))
        comm.barrier()
        yield
        comm.barrier()
        with suppress(FileNotFoundError):
            filler.unlink()
        return
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if comm.rank >= int(shortage):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    yield
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents():
    comm.barrier()
    found = {path: path.is_dir() or path.read_bytes() for path in folder.rglob("*")}
    comm.barrier()
    return found


def check_failure(name, write, size):
    before = contents()
    with space_for(size), pytest.raises(OSError, match=f"cannot write.*{name.split('.')[0]}"):
        write()
    assert contents() == before, (name, size)


checked = 0
for name, write_to in writers():
    is_written_by_all = name.endswith(".xdmf")
    if shortage not in ("disk", "0") and not is_written_by_all:
        continue
    write = partial(write_to, folder / name)
    check_failure(name, write, PAGE)

    earlier = contents()
    write()
    new_files = [data for path, data in contents().items() if path not in earlier]
    largest = max(len(data) for data in new_files if data is not True)
    for size in PAGE, largest // 2, largest - PAGE:  # It then fails early, midway and late.
        check_failure(name, write, size)
    checked += 1
if comm.rank == 0:
    print(checked)
