"""Checks that MPI, DOLFINx, PETSc and a C compiler can work, and a report of their versions.

`./run` executes this file by itself, before the package is installed. So at its top it may import
only the standard library. Each function loads the other libraries that it needs.
"""

import os
import platform
import re
import shlex
import shutil
import sysconfig
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType

OLDEST_DOLFINX = (0, 9)  # The major and the minor version.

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
    _require_module("mpi4py.MPI", library="MPI")


def require_dolfinx() -> None:
    """Load MPI and then DOLFINx, or raise an ImportError that says what to install."""
    require_mpi()  # It must be loaded before the libraries that are linked against it.
    dolfinx = _require_module("dolfinx", library="DOLFINx")
    petsc = _require_module("petsc4py.PETSc", library="PETSc")

    version_numbers = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)))
    if version_numbers[:2] < OLDEST_DOLFINX:
        raise _installation_error(f"DOLFINx {dolfinx.__version__} is too old.")

    scalar_type = petsc.ScalarType.__name__
    if scalar_type != "float64":
        raise _installation_error(f"This PETSc computes in {scalar_type}, not in float64.")

    # A cluster's nodes may lack a compiler, and use the forms that its login node compiled.
    if _compiler_path() is None and not _has_compiled_forms():
        raise ImportError(
            f"DOLFINx compiles forms at run time, but the C compiler `{_compiler_name()}` "
            f"was not found.\n{_HOW_TO_GET_A_COMPILER}"
        )


def form_folder() -> Path:
    """Return the folder, inside DOLFINx's own cache, in which our compiled forms are kept."""
    jit_options = import_module("dolfinx.jit").get_options()
    return Path(jit_options["cache_dir"]) / "fem_strips"


def versions() -> dict[str, str]:
    """Return the version of each library that a result depends on."""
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
        "numba": _installed_version("numba"),
    }


def describe() -> dict[str, str]:
    """Return the versions of the libraries and how they were built, for `fem-strips info`."""
    library_versions = versions()
    petsc = import_module("petsc4py.PETSc")
    return library_versions | {
        "scalar type": petsc.ScalarType.__name__,
        "index type": petsc.IntType.__name__,
        "hypre": "yes" if petsc.Sys.hasExternalPackage("hypre") else "no",
        "ADIOS2": "yes" if import_module("dolfinx").has_adios2 else "no",
        "C compiler": _compiler_path() or "none",
    }


def mpi_library() -> str:
    """Return the name and the version of the MPI library, on one line."""
    return _first_line(import_module("mpi4py.MPI").Get_library_version())


def _require_module(module: str, library: str) -> ModuleType:
    """Import `module`, or raise an ImportError that names the `library` and how to get it."""
    try:
        return import_module(module)
    except (ImportError, OSError, RuntimeError) as error:  # mpi4py raises the last.
        reason = _first_line(str(error))
        raise _installation_error(f"{library} could not be loaded: {reason}") from None


def _installation_error(fault: str) -> ImportError:
    return ImportError(f"{fault}\n{_HOW_TO_GET_DOLFINX}")


def _compiler_name() -> str:
    """Return the program that would compile a form, without the flags that CC may add."""
    command = os.environ.get("CC", "").strip() or sysconfig.get_config_var("CC") or "cc"
    return shlex.split(command)[0]


def _compiler_path() -> str | None:
    return shutil.which(_compiler_name())


def _has_compiled_forms() -> bool:
    """Tell whether the cache holds a finished form. Unfinished ones lie in hidden folders."""
    return any(form_folder().glob("[!.]*/*.c.cached"))


def _installed_version(distribution: str) -> str:
    """Look up the version of a library without importing it."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"


def _first_line(text: str) -> str:
    """Return the first line of a library's text, with single spaces between its words."""
    line, _, _ = text.strip("\0\n ").partition("\n")
    return " ".join(line.split())
