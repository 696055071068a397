import contextlib
import importlib
import os
import pkgutil
import time

# Before MPI and the BLAS load: stay on this machine, with one thread a rank.
for name, value in {
    "UCX_TLS": "self,sm",
    "HYDRA_IFACE": "lo",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}.items():
    os.environ.setdefault(name, value)

from mpi4py import MPI  # noqa: E402

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402
from support import SHARED  # noqa: E402

import fem_strips  # noqa: E402

# `dolfinx.fem.petsc` makes the wheel's HDF5 and conda-forge's libxml2 global. The tests use h5py
# and VTK themselves, which must bind to their own copies before that.
importlib.import_module("h5py")
with contextlib.suppress(ImportError):
    importlib.import_module("vtkmodules.vtkIOXdmf2")

# All ranks must draw the same examples.
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
if MPI.COMM_WORLD.size > 1:  # Hypothesis draws on the constants of the modules that are loaded.
    for module in pkgutil.walk_packages(fem_strips.__path__, "fem_strips."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)


@pytest.fixture(scope="session")
def parrots():
    if not (SHARED / "parrots.png").exists():
        pytest.skip("Kodak's image 23 is not at ../shared/data/parrots.png")
    return fem_strips.read_image(SHARED / "parrots.png")


@pytest.fixture
def common_path(tmp_path):
    """One folder for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)


def pytest_runtest_logreport(report):
    """Under mpiexec, the other ranks would wait for one that failed."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"\n{report.nodeid}\n{report.longreprtext}\n".encode())
        time.sleep(0.5)
        MPI.COMM_WORLD.Abort(1)
