"""The libraries underneath: whether they can work, and which they are. Cheap to import."""

import os
import platform
import re
import shlex
import shutil
import sysconfig
from importlib import import_module, metadata
from pathlib import Path

OLDEST_DOLFINX = (0, 9)

_HOW_TO_GET_DOLFINX = """\
fem_strips needs DOLFINx 0.9 to 0.11 with MPI and a real-valued PETSc. Any one of these gives it:
  Linux x86-64   install fem_strips again with its `binary` extra: pip install ".[binary]"
  Debian 13      apt install python3-dolfinx-real python3-dolfinx
  conda-forge    conda install -c conda-forge fenics-dolfinx mpich
  Docker         build docker/Dockerfile in the source tree"""

_HOW_TO_GET_A_COMPILER = """\
Install one (apt install gcc python3-dev; dnf install gcc python3-devel; conda install c-compiler),
or name yours in the environment variable CC."""

# The variables in which launchers give (size, rank). Schedulers come last, because mpiexec may use
# one to start a daemon on each node. SLURM_NTASKS would also be set in a plain sbatch script.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("FLUX_JOB_SIZE", "FLUX_TASK_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def require_mpi() -> None:
    """Load MPI, or raise an ImportError that says what to install."""
    _require(_load("MPI", "mpi4py.MPI"))


def require_dolfinx() -> None:
    """Load MPI and then DOLFINx, or raise an ImportError that says what to install."""
    require_mpi()
    _require(_load("DOLFINx", "dolfinx") or _load("PETSc", "petsc4py.PETSc") or _unsuitable())
    if _compiler() is None and not _has_compiled_forms():
        raise ImportError(
            f"DOLFINx compiles forms at run time, but the C compiler `{_compiler_name()}` "
            f"was not found.\n{_HOW_TO_GET_A_COMPILER}"
        )


def _require(fault: str | None) -> None:
    if fault:
        raise ImportError(f"{fault}\n{_HOW_TO_GET_DOLFINX}")


def _load(name: str, module: str) -> str | None:
    try:
        import_module(module)
    except (ImportError, OSError, RuntimeError) as error:  # mpi4py raises the last.
        return f"{name} could not be loaded: {_first_line(str(error))}"
    return None


def _unsuitable() -> str | None:
    version = import_module("dolfinx").__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_DOLFINX:
        return f"DOLFINx {version} is too old."
    scalar = import_module("petsc4py.PETSc").ScalarType.__name__
    return None if scalar == "float64" else f"This PETSc computes in {scalar}, not in float64."


def _compiler_name() -> str:
    command = os.environ.get("CC", "").strip() or sysconfig.get_config_var("CC") or "cc"
    return shlex.split(command)[0]


def _compiler() -> str | None:
    return shutil.which(_compiler_name())


def _has_compiled_forms() -> bool:
    """A cluster's nodes may lack a compiler and use the forms that its login node compiled."""
    cache = Path(import_module("dolfinx.jit").get_options()["cache_dir"])
    return any(cache.glob("fem_strips/*.c.cached"))


def versions() -> dict[str, str]:
    """The versions that a result depends on."""
    require_dolfinx()
    petsc = import_module("petsc4py.PETSc")
    return {
        "fem_strips": import_module("fem_strips").__version__,
        "python": platform.python_version(),
        "dolfinx": import_module("dolfinx").__version__,
        "petsc": ".".join(map(str, petsc.Sys.getVersion())),
        "mpi": _mpi_library(),
        "mpi4py": import_module("mpi4py").__version__,
        "numpy": import_module("numpy").__version__,
        "numba": _installed("numba"),
    }


def describe() -> dict[str, str]:
    """The versions, and how the libraries were built."""
    found = versions()
    petsc = import_module("petsc4py.PETSc")
    return found | {
        "scalar type": petsc.ScalarType.__name__,
        "index type": petsc.IntType.__name__,
        "hypre": "yes" if petsc.Sys.hasExternalPackage("hypre") else "no",
        "ADIOS2": "yes" if import_module("dolfinx").has_adios2 else "no",
        "C compiler": _compiler() or "none",
    }


def _installed(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"


def _mpi_library() -> str:
    return _first_line(import_module("mpi4py.MPI").Get_library_version())


def _first_line(text: str) -> str:
    return " ".join(text.strip("\0\n ").partition("\n")[0].split())


def require_matching_launcher() -> None:
    """Raise a RuntimeError if several copies were started and MPI believes that each is alone."""
    variable, size, _ = _launch()
    if size > 1 and import_module("mpi4py.MPI").COMM_WORLD.size == 1:
        raise RuntimeError(
            f"{size} processes were started ({variable}={size}), but MPI sees only one: "
            f"the launcher does not match the MPI library ({_mpi_library()}).\n"
            "Use the mpiexec that came with this library, or give srun the --mpi option it needs."
        )


def launcher_rank() -> int:
    """This process's number according to the launcher, without loading MPI; 0 if there is none."""
    return _launch()[2]


def _launch() -> tuple[str, int, int]:
    """The variable that gives the number of processes, that number, and this one's rank."""
    for size_name, rank_name in _LAUNCHERS:
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "")
        if size.isdecimal():
            return size_name, int(size), int(rank) if rank.isdecimal() else 0
    return "", 1, 0
