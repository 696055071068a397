"""No rank is sent the whole of anything. benchmarks/scale.py measures more ranks."""

import json

import numpy as np
import pytest
from support import ROOT, photograph, python, succeeded


@pytest.mark.slow
@pytest.mark.parametrize("method", ["algorithm2", "refined"])
def test_a_longer_image_sends_no_more_across_the_same_border(tmp_path, method):
    def received(copies):
        # The two ranks meet in the middle, where both pictures look alike.
        np.save(tmp_path / "a.npy", np.tile(photograph(96, 64), (copies, 1)))
        job = ["detect", "a.npy", "-q", "--checkpoint", "--method", method]
        run = succeeded(python(ROOT / "benchmarks/_probe.py", *job, ranks=2, cwd=tmp_path))
        ranks = [rank["received"] for rank in json.loads(run.stdout)]
        # The strips are sorted for the files, and each rank then gets a share of them.
        strips = json.loads((tmp_path / "out/a.json").read_text())["history"][-1]["strips"]
        assert max(rank["ordering"] for rank in ranks) < 68 * strips / 2 * 4
        return max(sum(rank.values()) - rank["ordering"] for rank in ranks)

    assert received(16) < 1.2 * received(4)
