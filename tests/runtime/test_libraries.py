import sys
from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import dolfinx.jit
import numpy as np
import pytest
from petsc4py import PETSc
from support import python, succeeded

from fem_strips.runtime.stack import libraries


@pytest.fixture
def form_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda: {"cache_dir": tmp_path})
    return tmp_path


def test_the_file_runs_alone_on_the_standard_library():
    """./run checks an environment with this file before the package is installed there."""
    code = f"import runpy; print('require_dolfinx' in runpy.run_path({libraries.__file__!r}))"
    assert succeeded(python("-I", "-S", "-c", code)).stdout.strip() == "True"


def test_mpi_is_loaded_before_dolfinx_is_looked_for():
    code = """
import sys
from fem_strips.runtime.stack import libraries
class Spy:
    def find_spec(name, *_):
        if name == "dolfinx":
            print("mpi4py.MPI" in sys.modules)
sys.meta_path.insert(0, Spy)
libraries.require_dolfinx()
"""
    events = succeeded(python("-c", code)).stdout
    assert events.split()[0] == "True"


@pytest.mark.parametrize(
    ("module", "name"), [("mpi4py.MPI", "MPI"), ("dolfinx", "DOLFINx"), ("petsc4py.PETSc", "PETSc")]
)
def test_a_missing_library_is_named_with_the_ways_to_get_it(monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"^{name} could not be loaded") as caught:
        libraries.require_dolfinx()
    assert all(way in str(caught.value) for way in ("binary", "Debian", "conda-forge", "Docker"))
    assert len(str(caught.value).splitlines()) <= 8


def test_mpi4py_without_an_mpi_library_is_an_import_error(monkeypatch):
    def fail(module):
        raise RuntimeError("cannot load MPI library\n" + "libmpi.so: no such file\n" * 20)

    monkeypatch.setattr(libraries, "import_module", fail)
    with pytest.raises(ImportError, match="cannot load MPI library\nfem_strips needs"):
        libraries.require_dolfinx()


@pytest.mark.parametrize("version", ["0.5.2", "0.8.0.dev0"])
def test_an_old_dolfinx_is_refused(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    with pytest.raises(ImportError, match=f"{version} is too old"):
        libraries.require_dolfinx()


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post2", "0.12.0.dev0", "1.0rc1"])
def test_a_supported_or_newer_dolfinx_may_try(monkeypatch, version):
    monkeypatch.setattr(dolfinx, "__version__", version)
    assert libraries.versions()["dolfinx"] == version


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(monkeypatch, scalar):
    monkeypatch.setitem(sys.modules, "petsc4py.PETSc", SimpleNamespace(ScalarType=scalar))
    with pytest.raises(ImportError, match=scalar.__name__):
        libraries.require_dolfinx()


def test_a_compiler_is_needed_until_the_forms_are_compiled(monkeypatch, form_cache):
    monkeypatch.setenv("CC", "absent-cc -O2")
    with pytest.raises(ImportError, match=r"(?s)`absent-cc`.*apt install gcc"):
        libraries.require_dolfinx()
    (form_cache / "fem_strips/form").mkdir(parents=True)
    (form_cache / "fem_strips/form/form.c.cached").touch()
    assert libraries.describe()["C compiler"] == "none"


def test_the_compiler_in_cc_counts_without_one_on_the_path(monkeypatch, form_cache):
    compiler = form_cache / "conda cc"
    compiler.touch(mode=0o755)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("CC", f'"{compiler}" -pthread')
    assert libraries.describe()["C compiler"] == str(compiler)


def test_the_description_is_of_the_loaded_libraries():
    found = libraries.describe()
    assert found.items() > libraries.versions().items()
    assert all(value.isprintable() and value not in ("", "unknown") for value in found.values())
    assert ".".join(map(str, MPI.get_vendor()[1][:2])) in found["mpi"]
    assert np.dtype(found["index type"]) == PETSc.IntType
