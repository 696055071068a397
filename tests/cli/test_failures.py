"""Bad input, full disks, failing ranks and signals: each ends the run with one line."""

import resource
import signal
import struct
import zlib

import numpy as np
import pytest
import skimage.data
from PIL import Image
from support import command, only_error, photograph, python, started, succeeded


@pytest.fixture
def folder(tmp_path):
    Image.fromarray(photograph()).save(tmp_path / "a.png")
    (tmp_path / "text.png").write_text("words")
    (tmp_path / "half.png").write_bytes((tmp_path / "a.png").read_bytes()[:3000])
    np.save(tmp_path / "thin.npy", np.zeros((1, 100)))
    np.save(tmp_path / "stack.npy", np.zeros((7, 20, 30)))
    return tmp_path


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.png", "missing.png: No such file"),
        ("text.png", "not an image"),
        ("half.png", "truncated"),
        ("thin.npy", "too small"),
        ("stack.npy", "channel_axis"),
        ("a.png --kappa 1.5", "kappa"),
        ("a.png --delta 3", "delta"),
        ("a.png --alpha -1", "alpha"),
        ("a.png --beta nan", "beta"),
        ("a.png --alpha much", "--alpha"),
        ("a.png --formats pdf", "pdf"),
        ("a.png --formats stl", "is for --volume"),
        ("a.png -o text.png/out", "cannot write in the folder"),
        ("a.png --petsc-options ksp_max_it=0", "did not converge"),
        ("a.png --petsc-options pc_type=magic", "magic"),
    ],
)
def test_bad_input_gives_one_line(folder, ranks, arguments, words):
    assert words in only_error(command("detect", *arguments.split(), ranks=ranks, cwd=folder))
    assert not list(folder.glob("out/*"))


def test_a_size_that_cannot_fit_is_refused_from_the_header(folder):
    png = bytearray((folder / "a.png").read_bytes())
    png[16:24] = struct.pack(">II", 200_000, 200_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (folder / "huge.png").write_bytes(png)

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))

    line = only_error(command("detect", "huge.png", cwd=folder, preexec_fn=cap))
    assert all(word in line for word in ("TB", "more ranks", "--scale", "--ignore-memory-limit"))


FAILING = """
import resource, signal, sys
from mpi4py import MPI
from fem_strips.cli import main
from fem_strips.cli.outputs.files import GridFiles

real = GridFiles.write
def write(self, paths):
    if MPI.COMM_WORLD.rank == {rank}:
        {fault}
    real(self, paths)
GridFiles.write = write
sys.exit(main.main(["detect", "a.png"]))
"""


def files_in(folder):
    return {path.name: path.is_dir() or path.read_bytes() for path in folder.iterdir()}


def test_a_full_disk_leaves_the_earlier_run(folder):
    succeeded(command("detect", "a.png", "--alpha", 30, "--formats", "mesh", cwd=folder))
    earlier = files_in(folder / "out")
    fault = "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    run = python("-c", FAILING.format(rank=1, fault=fault), ranks=2, cwd=folder)
    assert "out/a.overlay.png: cannot write" in only_error(run)
    assert run.returncode == 1 and files_in(folder / "out") == earlier


def test_a_rerun_that_is_killed_leaves_the_earlier_run(folder):
    succeeded(command("detect", "a.png", "--alpha", 30, cwd=folder))
    earlier = files_in(folder / "out")
    fault = "real(self, paths); signal.raise_signal(signal.SIGKILL)"
    assert python("-c", FAILING.format(rank=0, fault=fault), cwd=folder).returncode == -9
    assert earlier.items() < files_in(folder / "out").items()


LIMITED_FOR_EACH_FILE = """
import resource, sys
from mpi4py import MPI
from fem_strips.cli import grid_job, main
from fem_strips.cli.outputs.files import GridFiles

def limited(write, path_position):
    def write_in_vain_first(*arguments):
        path = arguments[path_position]
        write(*arguments)
        earlier = MPI.COMM_WORLD.bcast(sorted(path.parent.rglob("*")))
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
        try:
            write(*arguments)
        except OSError as error:
            assert "cannot write" in str(error)
        else:
            raise AssertionError(path)
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        if MPI.COMM_WORLD.rank == 0:
            assert sorted(path.parent.rglob("*")) == earlier
            print("refused", path.name)
        MPI.COMM_WORLD.barrier()
    return write_in_vain_first

GridFiles._write_file = limited(GridFiles._write_file, 2)
grid_job.write_mesh = limited(grid_job.write_mesh, 0)
sys.exit(main.main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("arguments", "count"),
    [
        ("a.png --formats svg,geojson,segments,strength,u,xdmf,vtk,npz,regions,mesh,msh,inp", 21),
        ("ball.npy --volume --formats regions,npz,vtu,stl", 12),
    ],
)
def test_each_file_of_the_command_fails_on_all_ranks(folder, arguments, count):
    np.save(folder / "ball.npy", np.linalg.norm(np.indices((12, 12, 12)) - 5.5, axis=0))
    flags = ["detect", *arguments.split(), "--phases", 2]
    run = succeeded(python("-c", LIMITED_FOR_EACH_FILE, *flags, ranks=2, cwd=folder))
    assert run.stdout.count("refused") == count


def test_a_rank_that_fails_alone_ends_the_others(folder):
    run = python("-c", FAILING.format(rank=1, fault="raise MemoryError"), ranks=2, cwd=folder)
    assert "out of memory" in only_error(run)


def test_a_signal_that_arrives_in_a_destructor_is_not_lost(folder):
    destructor = "{'__del__': lambda _: signal.raise_signal(signal.SIGTERM)}"
    fault = f"type('', (), {destructor})(); import time; time.sleep(0.5)"
    run = python("-c", FAILING.format(rank=0, fault=fault), cwd=folder)
    assert "stopped by SIGTERM" in only_error(run)


@pytest.mark.parametrize(
    ("ranks", "number"), [(1, signal.SIGINT), (2, signal.SIGINT), (1, signal.SIGTERM)]
)
def test_a_signal_ends_the_run_cleanly(tmp_path, ranks, number):
    np.save(tmp_path / "a.npy", skimage.data.camera())
    arguments = ["-m", "fem_strips", "detect", "a.npy", "--n-max", "1"]
    with started(*arguments, ranks=ranks, cwd=tmp_path) as process:
        while "solve" not in process.stdout.readline():
            assert process.poll() is None
        process.send_signal(number)
        _, err = process.communicate(timeout=30)
    assert "Traceback" not in err and not list((tmp_path / "out").iterdir())
    if ranks == 1:  # Launchers have their own ways to report it.
        assert (process.returncode, err) == (
            128 + number,
            f"fem-strips: error: stopped by {number.name}\n",
        )
