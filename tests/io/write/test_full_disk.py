"""A full disk is an OSError on every rank. It leaves earlier files whole, and nothing else."""

from pathlib import Path

import dolfinx
import pytest
from support import on_small_disk, python, succeeded

PROGRAM = Path(__file__).with_name("full_disk.py")
FORMAT_COUNT = 12 + dolfinx.has_adios2


def formats_checked(run):
    return int(succeeded(run).stdout)


def test_every_format_on_a_small_disk(tmp_path):
    run = python(PROGRAM, tmp_path, "disk", ranks=2, prefix=on_small_disk(tmp_path, 100_000_000))
    assert formats_checked(run) == FORMAT_COUNT


def test_a_limit_on_the_files_of_one_rank(tmp_path):
    assert formats_checked(python(PROGRAM, tmp_path, 1, ranks=2)) == 3


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_every_format_under_a_limit_on_files(tmp_path, ranks):
    assert formats_checked(python(PROGRAM, tmp_path, 0, ranks=ranks)) == FORMAT_COUNT
