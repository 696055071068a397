from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from _matching import covering
from _shapes import coverage, disc, discs, grains
from dolfinx import io, mesh
from fields import QUAD, TRIANGLE, areas, circle, field, measure, refined, total, unit_square
from support import ROOT, photograph, square

import fem_strips

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def tagged(found):
    domain = found.f.function_space.mesh
    return SimpleNamespace(mesh=domain, cell_tags=found.region_tags, facet_tags=found.facet_tags)


@pytest.mark.parametrize("seed", range(4))
def test_every_grain_is_a_region(seed):
    image, truth = grains(seed)
    result = fem_strips.detect(image)
    assert abs(result.regions.max() - 30) <= 1 and covering(result.regions, truth) >= 0.98
    assert np.array_equal(result.regions, fem_strips.detect(image, comm=MPI.COMM_SELF).regions)


def test_the_properties_of_discs_come_from_their_curves():
    ground, *found = fem_strips.detect(discs(0)).region_properties
    found = np.array(found)
    assert found["label"].tolist() == list(range(2, 42)) and (np.diff(found["y"]) > -3).all()
    assert found["area"] == pytest.approx(np.pi * 10.5**2, rel=0.04)
    assert found["perimeter"] == pytest.approx(21 * np.pi, rel=0.03)
    assert ground["area"] + found["area"].sum() == pytest.approx(256**2)
    assert ground["perimeter"] == pytest.approx(4 * 256 + found["perimeter"].sum())
    assert found["mean"] == pytest.approx(120 + 90 * (found["x"] + found["y"]) / 510, abs=6)


@pytest.mark.parametrize(
    "options", [{}, {"scale": 0.5}, {"method": "algorithm2"}, {"threshold": 0.5}], ids=str
)
def test_regions_lie_within_one_another_and_on_the_border(options):
    outlines = disc(60, 50, 35), disc(60, 50, 15), disc(149.5, 50, 20)
    image = 40 + sum(100 * coverage((100, 150), outline) for outline in outlines)
    result = fem_strips.detect(np.stack([image, 255 - image, 0 * image], axis=2), **options)
    assert result.regions.dtype == np.int32
    assert (
        result.regions[50, [3, 30, 149, 60]].tolist()
        == [1, 2, 3, 4]
        == [*np.unique(result.regions)]
    )
    found = result.region_properties
    assert found["area"][1:] == pytest.approx(np.pi * np.array([1000, 200, 225]), rel=0.05)
    assert found["mean"][3] == pytest.approx([240, 15, 0], abs=5)


def test_a_small_gap_is_closed_and_a_wide_one_is_not():
    def regions(gap):
        """Two cracks from the sides, which leave a bridge between them."""
        z = np.add.outer(1j * (np.arange(100) - 49.7), np.arange(160) - 79.5)
        return fem_strips.detect(128 + 60 * np.arcsin(z / gap * 2).imag / 2).regions

    assert (regions(4).max(), regions(60).max()) == (2, 1)


@pytest.mark.filterwarnings("ignore:found no edges")
def test_missing_pixels_have_no_region():
    mask = coverage((40, 50), disc(44, 20, 4)) < 0.5
    mask[3, 3] = mask[:, 5:8] = False
    result = fem_strips.detect(square(), mask=mask, repair=False)
    assert np.array_equal(result.regions == 0, ~mask) and result.regions.max() == 3
    assert result.region_properties["area"].sum() == pytest.approx(mask.sum(), abs=5)
    nothing = fem_strips.detect(np.full((9, 9), np.nan))
    assert not nothing.regions.any() and len(nothing.region_properties) == 0


def test_a_constant_image_is_one_region():
    result = fem_strips.detect(np.full((20, 30), 7))
    assert (result.regions == 1).all()
    assert result.region_properties.tolist() == [pytest.approx((1, 600, 100, 7, 14.5, 9.5))]


def test_saved_results_have_regions(tmp_path):
    result = fem_strips.detect(photograph())
    result.save(tmp_path / "a.npz")
    assert np.array_equal(fem_strips.load(tmp_path / "a.npz").regions, result.regions)
    old = fem_strips.load(ROOT / "tests/data/result_version_1.npz")
    assert old.regions.max() == 2 == old.regions[12, 16]


@pytest.mark.parametrize("cell_type", [TRIANGLE, QUAD])
def test_half_a_droplet_on_a_wall(cell_type):
    f = field(unit_square(48, cell_type), circle(0.25, 0.03, (0.5, 0)))
    found = fem_strips.detect_function(f)
    if comm.rank == comm.size - 1:  # One rank alone may ask.
        droplet = found.region_properties[found.region_properties["mean"].argmax()]
        assert len(found.region_properties) == 2 and droplet["mean"] > 0.7
        assert droplet["area"] == pytest.approx(np.pi / 32, rel=0.02)
        assert droplet["perimeter"] == pytest.approx(np.pi / 4 + 0.5, rel=0.02)
        assert (droplet["x"], droplet["y"]) == pytest.approx((0.5, 1 / 3 / np.pi), abs=0.003)
    assert min(areas(tagged(found))[1:]) == pytest.approx(np.pi / 32, rel=0.03)


def test_the_tags_serve_as_measures_on_the_users_mesh():
    def values(x):
        z = x[0] - 0.7 + 1j * (x[1] - 0.7031)
        return np.tanh((x[1] - 0.25) / 0.01) + 5 * (np.sqrt(z - 0.15) * np.sqrt(z + 0.15) - z).imag

    data = tagged(fem_strips.detect_function(field(unit_square(80, QUAD), values)))
    assert areas(data) == pytest.approx([0, 0.25, 0.75])
    assert measure(data, "dS", 1) == pytest.approx(1)
    # The crack runs through the midpoints of cells, so its facets may step up and down.
    dS = ufl.dS(2, domain=data.mesh, subdomain_data=data.facet_tags)
    assert total(ufl.FacetNormal(data.mesh)[1]("+") ** 2 * dS) == pytest.approx(0.3, abs=6 / 80)
    for tag, axis, at in (3, 0, 0), (4, 0, 1), (5, 1, 0), (6, 1, 1):
        middles = mesh.compute_midpoints(data.mesh, 1, data.facet_tags.find(tag))
        assert np.allclose(middles[:, axis], at) and measure(data, "ds", tag) == pytest.approx(1)


def test_a_hole_and_missing_data_are_outside_the_regions():
    with io.XDMFFile(comm, ROOT / "meshes/plate_with_hole.xdmf", "r") as file:
        plate = file.read_mesh()
    f = field(plate, lambda x: np.where(x[0] + x[1] < 0.2, np.nan, circle(0.3, 0.01)(x)))
    found = fem_strips.detect_function(f)
    missing, outer, ring = areas(data := tagged(found))
    assert found.region_properties["area"] == pytest.approx([outer, ring], rel=0.01)
    assert ring == pytest.approx(0.08 * np.pi, rel=0.01) and 0.02 < missing < 0.035
    # DOLFINx 0.10 would also count the inner facets with this tag, round the missing data.
    hole = np.intersect1d(data.facet_tags.find(7), mesh.exterior_facet_indices(plate.topology))
    data.facet_tags = mesh.meshtags(plate, 1, hole, 7)
    assert measure(data, "ds", 7) == pytest.approx(0.2 * np.pi, rel=0.01)
    assert areas(found.to_mesh(0.03)) == pytest.approx(
        [0, *found.region_properties["area"]], rel=2e-3
    )


def test_regions_on_an_adapted_mesh():
    domain = unit_square(16)
    for _ in range(6):
        found = fem_strips.detect_function(field(domain, circle(0.3, 0.004, (0.2, 0.5))))
        domain = refined(domain, found.cell_tags.find(1))
    cap = 0.09 * np.arccos(2 / 3) - 0.2 * 0.05**0.5
    assert found.region_properties["area"][1:] == pytest.approx([0.09 * np.pi - cap], rel=0.002)


def test_the_regions_of_an_image_move_with_it():
    result = fem_strips.detect(square())
    placed = result.to_dolfinx(pixel_size=0.1, y_up=True)
    assert placed.region_properties["area"] == pytest.approx(result.region_properties["area"] / 100)
    assert areas(tagged(placed))[2] == pytest.approx(4.6, rel=0.1)
