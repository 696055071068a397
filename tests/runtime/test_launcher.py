import os
import sys
from types import SimpleNamespace

import pytest
from support import python, succeeded

from fem_strips.runtime.stack.launcher import OVERRIDE, launch, require_matching_launcher


@pytest.fixture
def launched(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("OMPI_COMM_", "PMI", "MV2_", "FLUX_", "SLURM_")):
            monkeypatch.delenv(name)

    def set_variables(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_variables


def test_asking_for_the_rank_loads_nothing_heavy():
    code = (
        "import sys; from fem_strips.runtime.stack.launcher import launch; launch(); "
        "print(*sys.modules)"
    )
    loaded = succeeded(python("-c", code)).stdout.split()
    assert not {"mpi4py", "dolfinx", "petsc4py", "numba"} & set(loaded)


@pytest.mark.parametrize(
    "variables",
    [
        {"OMPI_COMM_WORLD_SIZE": 4, "OMPI_COMM_WORLD_RANK": 3},
        {"PMI_SIZE": 4, "PMI_RANK": 3},
        {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 3, "PMIX_RANK": 3},
        {"PMI_SIZE": 4, "PMI_RANK": 3, "SLURM_STEP_NUM_TASKS": 2, "SLURM_PROCID": 1},
    ],
)
def test_copies_that_each_believe_they_are_alone_are_told(launched, variables):
    launched(variables)
    before = dict(os.environ)
    with pytest.raises(RuntimeError, match=r"^4 processes were started.*does not match") as caught:
        require_matching_launcher()
    assert launch().rank == 3 and OVERRIDE in str(caught.value)
    assert os.environ == before

    launched({OVERRIDE: 1})
    require_matching_launcher()
    assert not launch().is_parallel


@pytest.mark.parametrize(
    "variables",
    [
        pytest.param({}, id="no launcher"),
        pytest.param({"SLURM_NTASKS": 4, "SLURM_PROCID": 0}, id="sbatch script"),
        pytest.param({"PMI_SIZE": 1, "SLURM_STEP_NUM_TASKS": 2}, id="mpiexec -n 1 in a job"),
        pytest.param({"PMI_SIZE": "", "PMI_RANK": "x"}, id="no numbers"),
    ],
)
def test_a_process_that_is_alone_passes(launched, variables):
    launched(variables)
    require_matching_launcher()
    assert launch().rank == 0


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 3}, {"FLUX_JOB_SIZE": 4, "FLUX_TASK_RANK": 3}],
)
def test_a_task_that_was_offered_no_mpi_passes(launched, variables):
    launched(variables)
    require_matching_launcher()
    assert launch().rank == 3 and not launch().is_parallel


def test_a_launcher_that_matches_passes(launched, monkeypatch):
    launched({"PMI_SIZE": 4, "PMI_RANK": 2})
    monkeypatch.setitem(
        sys.modules, "mpi4py.MPI", SimpleNamespace(COMM_WORLD=SimpleNamespace(size=4))
    )
    require_matching_launcher()
    assert launch().rank == 2
