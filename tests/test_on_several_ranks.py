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
    takes_three = vendor != "MPICH" or major >= 5 or os.cpu_count() >= 3
    if ranks == 3 and not takes_three:
        pytest.skip("the waiting ranks of this MPICH never yield, so each needs a core")
    arguments = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider"]
    # The slowest folders run on one number of ranks only, which keeps the suite short.
    left_out = ("features", "meshing") if ranks == 2 and takes_three else ()
    arguments += ["-m", "collective", *(path for path in FILES if path.parent.name not in left_out)]
    run = succeeded(python(*arguments, ranks=ranks, cwd=tmp_path, timeout=900))
    assert run.stdout.count(" passed") == ranks
