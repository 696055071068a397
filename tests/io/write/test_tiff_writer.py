"""The ranks' rows of a TIFF reach the file one rank after another."""

from mpi4py import MPI

import numpy as np
import pytest
import tifffile

from fem_strips.grid.source import Source
from fem_strips.io.write.tiff import write_tiff

pytestmark = pytest.mark.collective
COMM = MPI.COMM_WORLD


def write_labels(path, labels):
    own_rows = np.array_split(labels, COMM.size)[COMM.rank]
    write_tiff(COMM, path, Source.of(labels), [own_rows], max_label=labels.max())


@pytest.mark.parametrize("row_count", [2, 31])  # With two rows, a third rank has none.
def test_the_file_has_the_rows_of_all_ranks(common_path, row_count):
    labels = np.random.default_rng(0).integers(0, 10**5, (row_count, 17))
    write_labels(common_path / "a.tif", labels)
    assert np.array_equal(tifffile.imread(common_path / "a.tif"), labels)


def test_a_failure_after_the_first_row_reaches_all_ranks(common_path, monkeypatch):
    def imwrite(path, strips, **_):
        next(strips)
        raise OSError("no space left")

    monkeypatch.setattr(tifffile, "imwrite", imwrite)
    with pytest.raises(OSError, match="no space left"):
        write_labels(common_path / "a.tif", np.ones((31, 17), int))
