"""What started this process, as far as its environment variables tell. Cheap to import.

If the launcher does not match the MPI library, each process believes that it is rank 0 of 1. Only
the launcher's variables then show that there are others.
"""

import os
from importlib import import_module
from typing import NamedTuple

from fem_strips.runtime.stack.libraries import mpi_library

# A user sets this variable to make each process work alone, whatever started it.
OVERRIDE = "FEM_STRIPS_IGNORE_LAUNCHER"


class _Launcher(NamedTuple):
    """The environment variables that one kind of launcher sets."""

    size_variable: str
    rank_variable: str
    implies_mpi: bool  # A scheduler also starts tasks that have nothing to do with each other.


# The first that matches counts. Schedulers come last, as mpiexec may use one to start its daemons.
# SLURM_NTASKS is of no use, since a plain sbatch script has it too.
_LAUNCHERS = (
    _Launcher("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", implies_mpi=True),
    _Launcher("PMI_SIZE", "PMI_RANK", implies_mpi=True),
    _Launcher("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK", implies_mpi=True),
    _Launcher("FLUX_JOB_SIZE", "FLUX_TASK_RANK", implies_mpi=False),
    _Launcher("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", implies_mpi=False),
)


class Launch(NamedTuple):
    """The processes that were started together with this one. By default it is alone."""

    variable: str = ""  # The environment variable that gave the size.
    size: int = 1
    rank: int = 0
    offers_mpi: bool = False  # Whether the launcher lets MPI connect the processes.

    @property
    def is_parallel(self) -> bool:
        """Whether several processes were started that are meant to work together."""
        return self.size > 1 and self.offers_mpi


def launch() -> Launch:
    """Read from the environment how this process was started, without loading MPI."""
    if os.environ.get(OVERRIDE, "") not in ("", "0"):
        return Launch()
    for launcher in _LAUNCHERS:
        size = os.environ.get(launcher.size_variable, "")
        rank = os.environ.get(launcher.rank_variable, "")
        if size.isdecimal():
            return Launch(
                variable=launcher.size_variable,
                size=int(size),
                rank=int(rank) if rank.isdecimal() else 0,
                offers_mpi=launcher.implies_mpi or "PMIX_RANK" in os.environ,
            )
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
