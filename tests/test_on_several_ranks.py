"""Runs tests/collective, which also runs on one rank as part of the suite, under mpiexec."""

import pytest
from support import ROOT, python, succeeded


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_collective_suite(ranks, tmp_path):
    arguments = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", ROOT / "tests/collective"]
    run = succeeded(python(*arguments, ranks=ranks, cwd=tmp_path, timeout=600))
    assert run.stdout.count(" passed") == ranks
