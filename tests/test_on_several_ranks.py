"""Runs the tests marked `collective`, which also run on one rank in the suite, under mpiexec.

Each folder is a test of its own, so that the workers can share them.
"""

import os
from itertools import product

from mpi4py import MPI

import pytest
from support import ROOT, python, succeeded


def collective_files(folder):
    files = sorted((ROOT / "tests" / folder).rglob("test_*.py"))
    return [path for path in files if "pytest.mark.collective" in path.read_text()]


FOLDERS = sorted(path.name for path in ROOT.glob("tests/*/") if collective_files(path.name))


def test_the_collective_tests_are_found():
    assert {"api", "features", "meshing", "runtime"} <= set(FOLDERS)


def runs():
    """Every check has the messages, the greedy selection and each route on three ranks."""
    for folder, ranks in product(FOLDERS, [2, 3]):
        is_quick = ranks == 3 and folder in ("runtime", "method", "pipeline")
        yield pytest.param(folder, ranks, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize(("folder", "ranks"), list(runs()))
def test_the_collective_tests(folder, ranks, tmp_path):
    vendor, (major, *_) = MPI.get_vendor()
    if vendor == "MPICH" and major < 5 and os.cpu_count() < ranks:
        pytest.skip("the waiting ranks of this MPICH never yield, so each needs a core")
    arguments = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", "-m", "collective"]
    run = python(*arguments, *collective_files(folder), ranks=ranks, cwd=tmp_path, timeout=900)
    assert succeeded(run).stdout.count(" passed") == ranks
