"""Every route gives one `Regions`, and derives what it has not found only when asked."""

import copy
import pickle

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter
from support import attributes

import fem_strips
from fem_strips.pipeline.border_strips import BorderStrips
from fem_strips.regions.regions import Regions

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD

DIRECT_ROUTES = [{"feature": "labels"}, {"level": 120}, {"phases": 2}]
KINDS = ["image", "volume", "plane field", "solid field"]


def detect(kind, comm=comm, **options):
    """Find a bright disc or ball in the middle of a square or a cube."""
    dimension = 2 if kind in ("image", "plane field") else 3
    length = 40 if dimension == 2 else 16
    is_sharp = options.get("feature") == "labels"
    if kind in ("image", "volume"):
        radius = np.linalg.norm(np.indices((length,) * dimension) - length / 2 + 0.3, axis=0)
        data = gaussian_filter(np.where(radius < 0.3 * length, 200.0, 40.0), 0 if is_sharp else 1)
        detector = fem_strips.detect if dimension == 2 else fem_strips.detect_volume
        return detector(data, comm=comm, **options)

    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    f = fem.Function(fem.functionspace(create(comm, *[length] * dimension), ("Lagrange", 1)))
    front = np.sign if is_sharp else np.tanh
    f.interpolate(
        lambda x: 120 + 80 * front(length * (0.3 - np.linalg.norm(x[:dimension] - 0.49, axis=0)))
    )
    return fem_strips.detect_function(f, **options)


def strips_of(result):
    return result.plates if hasattr(result, "plates") else result.strips


@pytest.mark.parametrize("options", [{}, *DIRECT_ROUTES], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_the_borders_of_every_route_enclose_the_regions_of_its_table(kind, options):
    regions = detect(kind, **options)._findings.regions()
    assert isinstance(regions, Regions) and len(regions.table.regions) == 2
    borders = regions.borders
    sizes = regions.table.regions["area" if borders.dimension == 2 else "volume"]
    assert borders.volumes(count=2) == pytest.approx(sizes, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"level": 120}], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_the_mesh_of_every_kind_of_result_has_the_regions_of_its_table(kind, options):
    result = detect(kind, **options)
    domain, cell_tags, _ = result.to_mesh()
    dx = ufl.Measure("dx", domain, subdomain_data=cell_tags)
    sizes = [comm.allreduce(fem.assemble_scalar(fem.form(1 * dx(label)))) for label in (1, 2)]
    expected = result.region_properties["area" if domain.topology.dim == 2 else "volume"]
    assert sizes == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("options", DIRECT_ROUTES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_strips_are_derived_once_by_the_rank_that_asks(kind, options, monkeypatch):
    calls = []
    along = BorderStrips.along
    monkeypatch.setattr(BorderStrips, "along", lambda *given: calls.append(1) or along(*given))
    result = detect(kind, **options)
    assert len(result.region_properties) == len(result.phase_properties) == 2
    assert not calls
    if comm.rank == comm.size - 1:
        assert result.history["strips"].tolist() == [len(strips_of(result))] != [0]
        assert len(calls) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_derived_strips_are_those_that_the_ranks_place_together(kind):
    told = []
    result = detect(kind, level=120, callback=told.append)
    assert [record.tolist() for record in told] == result.history.tolist()
    alone = detect(kind, MPI.COMM_SELF, level=120)
    assert strips_of(result)["x"] == pytest.approx(strips_of(alone)["x"], abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"phases": 2}], ids=str)
@pytest.mark.parametrize("kind", ["image", "volume"])
def test_a_result_can_be_pickled_before_anything_is_derived(kind, options):
    result = detect(kind, **options)
    for twin in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        np.testing.assert_equal(attributes(twin), attributes(result))


@pytest.mark.parametrize("options", [{}, {"level": 120}], ids=str)
@pytest.mark.parametrize("kind", ["plane field", "solid field"])
def test_tags_that_are_asked_for_after_the_mesh_has_moved_are_those_from_before(kind, options):
    f = detect(kind, level=120).f
    early, late = (fem_strips.detect_function(f, **options) for _ in range(2))
    expected = early.region_tags.values, early.facet_tags.values, early.region_properties
    x = f.function_space.mesh.geometry.x
    x[:, 0] += 0.4 + 0.3 * x[:, 1]
    found = late.region_tags.values, late.facet_tags.values, late.region_properties
    np.testing.assert_equal(found, expected)


@pytest.mark.parametrize(
    ("kind", "keyword"),
    [("image", "boundary_tags"), ("volume", "y_up"), ("plane field", "world"), ("image", "sise")],
)
def test_to_mesh_refuses_the_keywords_of_other_results(kind, keyword):
    result = detect(kind, level=120)
    with pytest.raises(TypeError, match=keyword):
        result.to_mesh(**{keyword: None})
