"""The checks take a communicator. Run as a script, this file makes them on all ranks."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

from mpi4py import MPI

import imagecodecs
import numpy as np
import pytest
from PIL import Image

from fem_strips.io.write.png import write_png


def check_round_trip(comm, folder):
    for shape in (1, 1), (61, 47), (300, 200, 3):
        picture = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)

        def bands(picture=picture):
            for band in np.array_split(picture, 3 * comm.size)[3 * comm.rank :][:3]:
                comm.barrier()
                yield band

        write_png(comm, folder / "a.png", shape, bands())
        with Image.open(folder / "a.png") as image:
            assert np.array_equal(image, picture)
        # Unlike Pillow, libpng checks the checksums of the pixels.
        assert np.array_equal(imagecodecs.png_decode((folder / "a.png").read_bytes()), picture)
        comm.barrier()


def check_failures_reach_every_rank(comm, folder):
    path, shape, band = folder / "b.png", (comm.size, 4), np.zeros((1, 4), np.uint8)
    is_last = comm.rank == comm.size - 1
    with pytest.raises(FileNotFoundError, match=r"missing/b\.png"):
        write_png(comm, folder / "missing" / "b.png", shape, [band])
    for owner, step in (Path, "write_bytes"), (os, "fsync"):
        full_disk = mock.patch.object(owner, step, side_effect=OSError(errno.ENOSPC, "full"))
        with full_disk, pytest.raises(OSError, match=r"cannot write.*b\.png"):
            write_png(comm, path, shape, [band])
    with pytest.raises(ZeroDivisionError):
        write_png(comm, path, shape, (band * (1 // (not is_last)) for _ in range(1)))
    with pytest.raises(ValueError, match="no band"):
        write_png(comm, path, shape, [band[:, 1:] if is_last else band])
    with pytest.raises(ValueError, match="rows"):
        write_png(comm, path, shape, [band[:0] if is_last else band])
    with pytest.raises(ValueError, match="shape"):
        write_png(comm, path, (0, 4), [])
    assert {entry.name for entry in folder.iterdir()} <= {"a.png"}


CHECKS = check_round_trip, check_failures_reach_every_rank


@pytest.mark.parametrize("check", CHECKS)
def test_one_rank(check, tmp_path):
    check(MPI.COMM_SELF, tmp_path)


def test_two_ranks(tmp_path):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = ["timeout", "60", mpiexec, "-n", "2", sys.executable, "-m", "mpi4py"]
    run = subprocess.run(
        [*command, __file__, tmp_path],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stdout) == (0, "2 ranks\n"), run.stderr


if __name__ == "__main__":
    for check in CHECKS:
        check(MPI.COMM_WORLD, Path(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(MPI.COMM_WORLD.size, "ranks")
