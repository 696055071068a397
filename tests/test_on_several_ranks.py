"""Runs the tests marked `collective`, which also run on one rank in the suite, under mpiexec."""

import os

from mpi4py import MPI

import pytest
from support import ROOT, python, succeeded

FILES = [
    path
    for path in sorted(ROOT.glob("tests/*/**/test_*.py"))
    if "pytest.mark.collective" in path.read_text()
]


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_collective_tests(ranks, tmp_path):
    assert FILES
    vendor, (major, *_) = MPI.get_vendor()
    if vendor == "MPICH" and major < 5 and ranks > os.cpu_count():
        pytest.skip("the waiting ranks of this MPICH never yield, so each needs a core")
    arguments = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider"]
    arguments += ["-m", "collective", *FILES]
    run = succeeded(python(*arguments, ranks=ranks, cwd=tmp_path, timeout=900))
    assert run.stdout.count(" passed") == ranks
