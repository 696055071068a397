from mpi4py import MPI

import numpy as np
import pytest
from support import agreement, photograph, square

import fem_strips

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


@pytest.mark.parametrize(
    "options",
    [
        {"method": "algorithm1"},
        {"method": "algorithm2"},
        {"method": "algorithm2", "n_max": 150},
        {"method": "balls"},
        {"method": "refined"},
        {"method": "refined", "scale": 0.6},
    ],
    ids=str,
)
def test_all_ranks_find_what_one_tightly_converged_rank_finds(options):
    image = photograph(150, 200, colour=options["method"] == "refined")
    found = fem_strips.detect(image, **options)
    tight = {"petsc_options": {"ksp_rtol": 1e-11}, "comm": MPI.COMM_SELF}
    alone = fem_strips.detect(image, **options, **tight)
    assert agreement(found.strips, alone.strips) >= 0.99
    assert found.history["energy"][-1] == pytest.approx(alone.history["energy"][-1], rel=1e-4)
    assert (found.edges ^ alone.edges).sum() <= 0.02 * alone.edges.sum()
    assert abs(len(found.polylines) - len(alone.polylines)) <= 0.03 * len(alone.polylines)
    assert np.array_equal(found.strips, comm.bcast(found.strips))
    assert np.array_equal(found.history, comm.bcast(found.history))
    assert np.array_equal(found.strips, fem_strips.detect(image, **options).strips)


def test_a_curve_is_linked_across_ranks():
    (outline,) = fem_strips.detect(square(), repair=False).polylines
    assert np.array_equal(outline[0], outline[-1])


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (100, 2), (5, 5)])
@pytest.mark.parametrize("method", ["algorithm2", "refined"])
@pytest.mark.filterwarnings("ignore:found no edges; the image is too small")
def test_an_image_that_holds_no_strip_gives_an_empty_result(shape, method):
    image = np.arange(np.prod(shape)).reshape(shape) % 2 * 255
    result = fem_strips.detect(image, method=method, repair=False)
    assert len(result.strips) == 0 and result.edges.shape == shape and not result.edges.any()
    assert np.isfinite(result.smooth).all()


def test_a_callback_that_fails_on_one_rank_fails_on_all():
    def callback(record):
        if comm.rank == comm.size - 1:
            raise KeyError("mine")

    with fem_strips.Detector((40, 50)) as detector:
        with pytest.raises(KeyError, match="mine"):
            detector(square(), callback=callback, repair=False)
        assert len(detector(square(), repair=False).segments) == 4


def test_a_bad_argument_on_one_rank_fails_on_all():
    is_last = comm.rank == comm.size - 1
    with pytest.raises(ValueError, match="alpha"):
        fem_strips.detect(square(), alpha=-1 if is_last else 1)
    with pytest.raises(ValueError, match="real numbers"):
        fem_strips.detect(square() * (1j if is_last else 1))
    with pytest.raises(FileNotFoundError, match=r"photo\.png"):
        fem_strips.detect("photo.png" if is_last else square())


@pytest.mark.skipif(comm.size == 1, reason="needs ranks that can differ")
def test_ranks_with_different_images_are_told_so():
    with pytest.raises(ValueError, match="COMM_SELF"):
        fem_strips.detect(square()[: 30 + comm.rank])


@pytest.mark.skipif(comm.size == 1, reason="needs ranks that can differ")
def test_ranks_with_different_files_of_one_size_are_told_so(tmp_path):
    np.save(path := tmp_path / f"{comm.rank}.npy", square())
    with pytest.raises(ValueError, match="COMM_SELF"):
        fem_strips.detect(path)


def test_the_users_own_messages_are_left_alone():
    sending = comm.Isend(np.array([7.0]), (comm.rank + 1) % comm.size, tag=77)
    assert len(fem_strips.detect(square(), repair=False).segments) == 4
    comm.Recv(arrived := np.zeros(1), tag=77)
    sending.Wait()
    assert arrived == 7


def test_a_solve_that_does_not_converge_is_an_error():
    with pytest.raises(RuntimeError, match=r"did not converge: DIVERGED_(ITS|MAX_IT)"):
        fem_strips.detect(photograph(), petsc_options={"ksp_max_it": 1, "ksp_rtol": 1e-14})
