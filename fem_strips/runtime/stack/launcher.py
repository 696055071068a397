"""What started this process, as far as the environment tells. Cheap to import."""

import os
from importlib import import_module
from typing import NamedTuple

from fem_strips.runtime.stack.libraries import mpi_library

OVERRIDE = "FEM_STRIPS_IGNORE_LAUNCHER"

# The variables that give (size, rank). The first kind is set only to connect processes by MPI.
_OF_MPI_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
)
# A scheduler also starts tasks that have nothing to do with each other. SLURM_NTASKS is of no use,
# since a plain sbatch script has it too.
_OF_SCHEDULERS = (("FLUX_JOB_SIZE", "FLUX_TASK_RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"))


class Launch(NamedTuple):
    variable: str = ""  # The one that gives the size.
    size: int = 1
    rank: int = 0
    offers_mpi: bool = False

    @property
    def is_parallel(self) -> bool:
        """Whether several processes were started that are meant to work together."""
        return self.size > 1 and self.offers_mpi


def launch() -> Launch:
    """Loads no MPI. A scheduler comes last, since mpiexec may use one to start its daemons."""
    if os.environ.get(OVERRIDE, "") not in ("", "0"):
        return Launch()
    for names in (*_OF_MPI_LAUNCHERS, *_OF_SCHEDULERS):
        size, rank = (os.environ.get(name, "") for name in names)
        if size.isdecimal():
            offers_mpi = names in _OF_MPI_LAUNCHERS or "PMIX_RANK" in os.environ
            return Launch(names[0], int(size), int(rank) if rank.isdecimal() else 0, offers_mpi)
    return Launch()


def require_matching_launcher() -> None:
    """Raise a RuntimeError if processes were to work together, and MPI believes each is alone."""
    found = launch()
    if found.is_parallel and import_module("mpi4py.MPI").COMM_WORLD.size == 1:
        raise RuntimeError(
            f"{found.size} processes were started ({found.variable}={found.size}), but MPI sees "
            f"only one: the launcher does not match the MPI library ({mpi_library()}).\n"
            "Use the mpiexec that came with this library, or give srun the --mpi option it needs.\n"
            f"If each process is meant to work alone, use srun --mpi=none, or set {OVERRIDE}=1."
        )
