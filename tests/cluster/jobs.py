"""The manual's job scripts under a real Slurm, against one rank. slurm.sh runs these tests."""

import json
import os
import re
import subprocess
import time

import h5py
import numpy as np
import pytest
import skimage.data
import tifffile
from skimage.io import imread
from support import CROWDED, ROOT, command, photograph, succeeded

MANUAL = (ROOT / "docs/clusters.md").read_text()
SCRIPTS = {
    name: script
    for script, name in re.findall(r"```sh\n(#!.*?--job-name=(\w+).*?)```", MANUAL, re.S)
}
SCAN = "--volume", "--phases", 2, "--mesh-size", 3
TIES = 0.001  # The solver's tolerance decides so many edge pixels, on any machine.
# The nodes share a kernel, so MPI must be told to use the network between them.
NETWORK = {"UCX_TLS": "self,tcp", "FI_PROVIDER": "tcp"}


def slurm(*words, **settings):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **settings)
    return succeeded(done).stdout.strip()


def wait_for(condition, seconds=100):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, slurm("squeue")
        time.sleep(0.05)


class Job:
    def __init__(self, folder, script, tasks_per_node, nodes="2"):
        flags = "--parsable", f"--nodes={nodes}", f"--ntasks-per-node={tasks_per_node}", "--time=7"
        env = os.environ | CROWDED | NETWORK
        self.number = slurm("sbatch", *flags, input=script, cwd=folder, env=env)
        self._log = folder / f"slurm-{self.number}.out"

    @property
    def state(self):
        return slurm("squeue", "--states=all", "--noheader", "--format=%T", "--job", self.number)

    def ended(self, state="COMPLETED"):
        """Gives what it has printed."""
        wait_for(lambda: self.state not in ("PENDING", "RUNNING", "COMPLETING"))
        assert self.state == state, self._log.read_text()
        return self._log.read_text()


@pytest.fixture(autouse=True)
def empty_queue():
    yield
    slurm("scancel", "--user=root")


def alone(folder, name, *flags):
    succeeded(command("detect", name, *flags, "-o", "alone", cwd=folder))


def assert_as_alone(folder, name, ranks):
    assert json.loads((folder / f"out/{name.split('.')[0]}.json").read_text())["ranks"] == ranks
    ours, single = imread(folder / "out" / name), imread(folder / "alone" / name)
    print(f"{(ours != single).sum()} of {(single > 0).sum()} edge pixels differ")
    assert (ours != single).sum() <= TIES * (single > 0).sum()


@pytest.mark.parametrize("tasks", [1, 2])
def test_an_image(tmp_path, tasks):
    tifffile.imwrite(tmp_path / "mosaic.tif", skimage.data.astronaut())
    alone(tmp_path, "mosaic.tif")
    assert "warning" not in Job(tmp_path, SCRIPTS["mosaic"], tasks).ended()
    assert_as_alone(tmp_path, "mosaic.edges.png", 2 * tasks)


def cells_of(folder):
    """The number of tetrahedra, and the volume of each phase."""
    with h5py.File(folder / "scan.mesh.h5") as file:
        x = file["Mesh/mesh/geometry"][:]
        corners = x[file["Mesh/mesh/topology"][:]]
        phases = file["MeshTags/phase_tags/Values"][:].ravel()
    volumes = np.abs(np.linalg.det(np.diff(corners, axis=1))) / 6
    return len(corners), *np.bincount(phases, volumes)


def test_a_scan_to_tetrahedra(tmp_path):
    blobs = skimage.data.binary_blobs(64, 0.25, 3, rng=0)
    tifffile.imwrite(tmp_path / "scan.tif", np.random.default_rng(0).normal(60 + 100 * blobs, 12))
    alone(tmp_path, "scan.tif", *SCAN)
    Job(tmp_path, SCRIPTS["scan"], 2).ended()
    assert_as_alone(tmp_path, "scan.edges.tif", 4)
    assert cells_of(tmp_path / "out") == pytest.approx(cells_of(tmp_path / "alone"), rel=1e-4)


def test_one_image_for_each_task(tmp_path):
    for k in range(4):
        tifffile.imwrite(tmp_path / f"frame{k}.tif", photograph(80 + 10 * k))
    alone(tmp_path, ".")
    Job(tmp_path, SCRIPTS["frames"], 2).ended()
    for k in range(4):
        assert_as_alone(tmp_path, f"frame{k}.edges.png", 1)


def test_tasks_without_mpi_stop_and_say_what_to_change(tmp_path):
    tifffile.imwrite(tmp_path / "mosaic.tif", photograph())
    told = Job(tmp_path, SCRIPTS["mosaic"].replace(" --mpi=pmi2", ""), 2).ended("FAILED")
    assert told.count("srun --mpi=pmi2") == 4 and not list(tmp_path.glob("out/mosaic.*"))


def test_a_job_over_ucx_is_warned(tmp_path):
    script = "#!/bin/bash\nsrun --mpi=pmi2 fem-strips info"
    assert Job(tmp_path, script, 2).ended().count("MPIR_CVAR_CH4_NETMOD=ofi") == 1


def test_a_job_that_is_killed_goes_on_with_other_ranks(tmp_path):
    tifffile.imwrite(tmp_path / "mosaic.tif", np.tile(skimage.data.astronaut(), (3, 3, 1)))
    alone(tmp_path, "mosaic.tif")
    job = Job(tmp_path, SCRIPTS["mosaic"], 2, nodes="1-2")
    wait_for((tmp_path / "out/mosaic.checkpoint.npz").exists)
    assert slurm("squeue", "--noheader", "--format=%D") == "2"
    slurm("scancel", "--signal=KILL", f"{job.number}.0")  # So MPI cannot tidy up.
    job.ended("FAILED")
    slurm("scontrol", "requeuehold", job.number)
    wait_for(lambda: job.state == "PENDING")
    assert not (tmp_path / "out/mosaic.json").exists()
    slurm("scontrol", "update", "NodeName=node2", "State=DRAIN", "Reason=lost")
    slurm("scontrol", "update", f"JobId={job.number}", "NumNodes=1-1", "NumTasks=2", "NumCPUs=2")
    slurm("scontrol", "release", job.number)
    assert "resuming after solve" in job.ended()
    assert_as_alone(tmp_path, "mosaic.edges.png", 2)
