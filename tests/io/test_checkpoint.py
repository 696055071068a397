from mpi4py import MPI

import numpy as np
import pytest
from support import square

from fem_strips.geometry.strips import HISTORY, SCALED_STRIP, STRIP, as_dtype
from fem_strips.grid.block import Block
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.io.pixel_sums import pixel_sums
from fem_strips.method.loop import LoopState
from fem_strips.method.strip_list import StripList
from fem_strips.runtime.arrays.boxes import even_slice
from fem_strips.runtime.mpi.partition import GridPartition

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def test_a_checkpoint_of_other_pixels_is_not_used(tmp_path):
    news = []
    checkpoint = Checkpoint(MPI.COMM_SELF, tmp_path / "c.npz", {}, lambda *told: news.append(told))

    def taken_back(image):
        block = Block(GridPartition.of(image.shape, 1), image[..., None].astype(float), (0, 255))
        return checkpoint.load(image.shape, pixel_sums(MPI.COMM_SELF, block)).taken_back

    assert taken_back(square()) == 0 and not news
    checkpoint.save(LoopState(history=np.zeros(1, HISTORY), taken_back=2))
    assert taken_back(square()) == 2 and news.pop()[0] == "note"
    assert taken_back(np.roll(square(), 1)) == 0 and "other pixels" in news.pop()[1]
    bar = np.pad(np.ones((4, 8)), [(4, 4), (2, 2)])
    taken_back(bar)
    checkpoint.save(LoopState(history=np.zeros(1, HISTORY), taken_back=2))
    assert (taken_back(bar), taken_back(bar.T.copy())) == (2, 0)
    (tmp_path / "c.npz").write_text("damaged")
    assert taken_back(square()) == 0 and "afresh" in news.pop()[1]


def test_the_ranks_strips_make_one_list_that_any_number_of_ranks_can_read(common_path):
    strips = np.zeros(50, STRIP)
    strips["x"], strips["iteration"] = np.arange(50), np.arange(50) // 20
    own = np.random.default_rng(0).permutation(50)[comm.rank :: comm.size]
    history = np.array([(1, 50, 1, 1)], HISTORY)

    def opened(comm):
        partition = GridPartition.of(square().shape, comm.size)
        values = square()[partition.held(comm.rank)][..., None].astype(float)
        checkpoint = Checkpoint(comm, common_path / "c.npz", {}, lambda *told: None)
        sums = pixel_sums(comm, Block(partition, values, (0, 255)))
        return checkpoint, checkpoint.load(partition.size, sums)

    ours = StripList(as_dtype(strips[own], SCALED_STRIP), own[:, None])
    opened(comm)[0].save(LoopState(ours, history))
    with np.load(common_path / "c.npz") as stored:
        assert np.array_equal(stored["strips"], strips) and stored.zip.testzip() is None
    assert np.array_equal(opened(MPI.COMM_SELF)[1].strips.sorted_part(MPI.COMM_SELF), strips)
    own = opened(comm)[1].strips.own
    assert np.array_equal(own["x"], strips["x"][even_slice(50, comm.rank, comm.size)])

    comm.barrier()
    if comm.rank == 0:
        with (common_path / "c.npz").open("r+b") as file:
            file.seek(1000)
            file.write(b"damage")
    assert len(opened(comm)[1].history) == 0
