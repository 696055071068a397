"""The command under schedulers and launchers."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import command, only_error, python, square, succeeded

from fem_strips.runtime.stack.libraries import mpi_library

SLURM_TASK = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "2"}


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "a.npy", square())
    np.save(tmp_path / "b.npy", square()[:35])
    return tmp_path


def test_a_task_in_a_slurm_step_does_its_own_image_and_speaks(folder):
    run = succeeded(command("detect", "a.npy", cwd=folder, env=SLURM_TASK))
    assert "task 2 of 4 works alone" in run.stdout and "2 regions" in run.stdout
    assert "No such file" in only_error(command("detect", "c.npy", cwd=folder, env=SLURM_TASK))
    assert "--nothing" in only_error(command("detect", "a.npy", "--nothing", env=SLURM_TASK))
    code = "import fem_strips; print(len(fem_strips.detect('a.npy').segments))"
    assert succeeded(python("-c", code, cwd=folder, env=SLURM_TASK)).stdout == "4\n"


@pytest.mark.parametrize("rank", ["0", "3"])
def test_a_launcher_that_does_not_match_is_explained_by_every_process(folder, rank):
    env = {"MV2_COMM_WORLD_SIZE": "4", "MV2_COMM_WORLD_RANK": rank}
    run = command("detect", "a.npy", cwd=folder, env=env)
    assert run.returncode == 1 and "launcher does not match" in run.stderr
    assert not (folder / "out").exists()

    succeeded(command("detect", "a.npy", cwd=folder, env=env | {"FEM_STRIPS_IGNORE_LAUNCHER": "1"}))
    assert (folder / "out/a.json").exists()


@pytest.mark.skipif("MPICH Version: 5.0" not in mpi_library(), reason="a fault of MPICH 5.0")
@pytest.mark.parametrize(("nodes", "warnings"), [("1", 0), ("2", 1)])
def test_a_job_that_may_lose_messages_between_nodes_is_warned(nodes, warnings):
    env = {"MPIR_CVAR_NUM_CLIQUES": nodes, "MPIR_CVAR_CH4_NETMOD": "ucx"}
    run = succeeded(command("info", ranks=2, env=env))
    assert run.stderr.count("MPIR_CVAR_CH4_NETMOD=ofi") == warnings


BY_RANK = """
import sys
from mpi4py import MPI
from fem_strips.cli.main import main
sys.exit(main(["detect", *sys.argv[1 + MPI.COMM_WORLD.rank // 2].split()]))
"""


def two_commands(first, second, **settings):
    """Two ranks run the first, and a third the second."""
    return python("-c", BY_RANK, first, second, ranks=3, **settings)


def test_ranks_with_different_commands_each_do_their_own(folder):
    succeeded(two_commands("a.npy", "b.npy --alpha 3", cwd=folder))
    a, b = (json.loads((folder / f"out/{stem}.json").read_text()) for stem in "ab")
    assert (a["ranks"], a["given"], b["ranks"], b["given"]) == (2, {}, 1, {"alpha": 3})


def test_a_bad_command_on_one_rank_is_reported_and_stops_no_other(folder):
    assert "--nothing" in only_error(two_commands("a.npy", "b.npy --nothing", cwd=folder))
    assert (folder / "out/a.json").exists()


def test_tasks_that_would_write_the_same_files_alone_stop(folder):
    def step(number, *names):
        common = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_JOB_ID": "7", "SLURM_STEP_ID": number}

        def task(rank):
            return command(
                "detect", names[rank], cwd=folder, env=common | {"SLURM_PROCID": str(rank)}
            )

        with ThreadPoolExecutor() as pool:
            return list(pool.map(task, range(2)))

    assert all("--mpi=pmi2" in only_error(run) for run in step("0", "a.npy", "a.npy"))
    assert not list(folder.glob("out/a.*"))
    assert all(map(succeeded, step("1", "a.npy", "b.npy")))
    assert len(list(folder.glob("out/*.json"))) == 2 and not list(folder.glob("out/.*"))
