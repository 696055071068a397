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
    return any(form_folder().glob("[!.]*/*.c.cached"))


def form_folder() -> Path:
    """Where our compiled forms are kept, inside DOLFINx's own cache."""
    return Path(import_module("dolfinx.jit").get_options()["cache_dir"]) / "fem_strips"


def versions() -> dict[str, str]:
    """The versions that a result depends on."""
    require_dolfinx()
    petsc = import_module("petsc4py.PETSc")
    return {
        "fem_strips": import_module("fem_strips").__version__,
        "python": platform.python_version(),
        "dolfinx": import_module("dolfinx").__version__,
        "petsc": ".".join(map(str, petsc.Sys.getVersion())),
        "mpi": mpi_library(),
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


def mpi_library() -> str:
    return _first_line(import_module("mpi4py.MPI").Get_library_version())


def _first_line(text: str) -> str:
    return " ".join(text.strip("\0\n ").partition("\n")[0].split())
