"""NaN that lie scattered in a field do not break its fronts, whereas holes and slits stay."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import fem_strips

pytestmark = pytest.mark.collective
N = 40


def droplet(element, is_missing, dimension=2):
    """A droplet with the radius 0.3, which is NaN where `is_missing` of x says so."""
    if dimension == 2:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, N, N)
    else:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, 14, 14, 14)
    f = fem.Function(fem.functionspace(domain, element))
    x = f.function_space.tabulate_dof_coordinates().T[:dimension]
    values = np.tanh((np.linalg.norm(x - 0.5, axis=0) - 0.3) / 0.03)
    f.x.array[:] = np.where(is_missing(x), np.nan, values).repeat(f.function_space.dofmap.bs)
    return f


def scattered(x):
    """Mark a fifth of the points, in the same way on any number of ranks."""
    seeds = np.rint(12 * 14 * N * x.T).astype(int)
    return np.array([np.random.default_rng(seed).random() < 0.2 for seed in seeds], bool)


def in_hole(x):
    return np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.1


def missing_count(f):
    dofmap = f.function_space.dofmap
    owned = f.x.array[:: dofmap.bs][: dofmap.index_map.size_local]
    return MPI.COMM_WORLD.allreduce(np.isnan(owned).sum())


@pytest.mark.parametrize("element", [("P", 1), ("P", 2), ("DG", 0), ("P", 1, (2,))], ids=str)
def test_a_front_runs_on_through_scattered_nan(element):
    f = droplet(element, scattered)
    found = fem_strips.detect_function(f)
    (curve,) = found.polylines
    assert np.linalg.norm(curve - 0.5, axis=1) == pytest.approx(0.3, abs=0.4 / N)
    assert found.region_properties["area"] == pytest.approx([0.717, 0.283], abs=0.005)
    # By chance, a few may fill all cells round a node, and so be a hole.
    assert found.reading["bridged"] == pytest.approx(missing_count(f), rel=0.02)
    assert np.array_equal(np.isnan(found.f.x.array), np.isnan(f.x.array))


def test_a_surface_runs_on_through_scattered_nan():
    found = fem_strips.detect_function(droplet(("P", 1), scattered, dimension=3))
    assert found.region_properties["volume"] == pytest.approx([0.887, 0.113], abs=0.015)


@pytest.mark.parametrize("options", [{}, {"weight": 0.5}], ids=str)
def test_a_hole_stays_among_scattered_nan(options):
    f = droplet(("P", 1), lambda x: scattered(x) | in_hole(x))
    found = fem_strips.detect_function(f, **options)
    x = found.u.function_space.tabulate_dof_coordinates().T
    is_nan = np.isnan(found.u.x.array)
    radius = np.hypot(x[0] - 0.5, x[1] - 0.5)
    assert len(found.polylines) == 1
    assert is_nan[radius < 0.08].all()
    assert not is_nan[(radius > 0.16) & (radius < 0.45)].any()


@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)], ids=str)
def test_a_slit_is_not_bridged(element):
    f = droplet(element, lambda x: np.abs(x[0] - 0.5 - 0.3 / N) < 0.5 / N)
    found = fem_strips.detect_function(f)
    assert "bridged" not in found.reading
    assert len(found.region_properties["area"]) == 4


def test_scattered_nan_can_stay_holes():
    f = droplet(("P", 1), scattered)
    found = fem_strips.detect_function(f, repair=False)
    assert "bridged" not in found.reading
    assert missing_count(found.u) >= missing_count(f)
