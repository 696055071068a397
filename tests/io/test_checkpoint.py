from mpi4py import MPI

import numpy as np
from support import square

from fem_strips.geometry.strips import HISTORY
from fem_strips.image.block import Block
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.method.loop import LoopState
from fem_strips.runtime.partition import Partition


def test_a_checkpoint_of_other_pixels_is_not_used(tmp_path):
    news = []
    checkpoint = Checkpoint(MPI.COMM_SELF, tmp_path / "c.npz", {}, lambda *told: news.append(told))

    def taken_back(image):
        block = Block(Partition.of(image.shape, 1), image[..., None].astype(float), (0, 255))
        return checkpoint.load(block).taken_back

    assert taken_back(square()) == 0 and not news
    checkpoint.save(LoopState(history=np.zeros(1, HISTORY), taken_back=2))
    assert taken_back(square()) == 2 and news.pop()[0] == "note"
    assert taken_back(np.roll(square(), 1)) == 0 and "other pixels" in news.pop()[1]
    (tmp_path / "c.npz").write_text("damaged")
    assert taken_back(square()) == 0 and "afresh" in news.pop()[1]
