"""The features "dark" and "bright"."""

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from _shapes import band, coverage, disc, fibres, half_plane, polygon, rectangle
from dolfinx import mesh
from fields import field, length, measure, refined, unit_square
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from support import agreement

import fem_strips

pytestmark = pytest.mark.collective
SHAPE = 100, 100


def dark(image, **options):
    return fem_strips.detect(image, feature="dark", **options)


def drawn(*shapes, noise=0):
    share = np.max([coverage(SHAPE, shape) for shape in shapes], axis=0)
    return np.random.default_rng(0).normal(200 - 100 * share, noise)


def damage(domain, branches):
    crack = shapely.MultiLineString(branches)
    return field(domain, lambda x: np.exp(-shapely.distance(shapely.points(x[:2].T), crack) / 0.02))


def ends_of(found):
    return np.concatenate([line[[0, -1]] for line in found.polylines])


@pytest.mark.parametrize(("degrees", "noise"), [(0, 0), (25, 8), (45, 0)])
@pytest.mark.parametrize("width", [1, 2, 3, 6, 10, 12])
def test_a_line_gives_its_centre_and_its_width(width, degrees, noise):
    centre = half_plane(50, 50.3, np.radians(degrees))
    result = dark(drawn(band(centre, width), noise=noise))
    (line,) = result.polylines
    assert np.abs(centre(*line.T)).max() < 1 and np.ptp(line[:, 0]) > 98
    assert width == 1 or result.polyline_widths == pytest.approx([width], rel=0.15)


def test_bright_is_dark_in_the_negative():
    image = drawn(band(disc(50, 50, 30), 4))
    (ring,) = dark(image).polylines
    assert np.array_equal(ring[0], ring[-1]) and length(ring) == pytest.approx(60 * np.pi, rel=0.01)
    assert np.array_equal(fem_strips.detect(255 - image, feature="bright").edges, dark(image).edges)
    assert not fem_strips.detect(image, feature="bright").polylines


@pytest.mark.parametrize(("blur", "noise"), [(0, 0), (2, 5)])
def test_a_step_is_no_line(blur, noise):
    image = gaussian_filter(drawn(polygon(rectangle(50, 50, 60, 40, 0.4))), blur)
    result = dark(np.random.default_rng(0).normal(image, noise))
    assert not result.polylines and not result.edges.any() and len(result.polyline_widths) == 0


@pytest.mark.parametrize("shape", [(500, 500), (300, 300, 3)])
def test_noise_gives_nothing(shape):
    noise = np.random.default_rng(0).normal(128, 25, shape).clip(0, 255).astype(np.uint8)
    assert not dark(noise).edges.any()


def test_a_gap_is_bridged():
    image = drawn(band(half_plane(50, 50, 0.2), 3), noise=3)
    image[:, 48:52] = 200
    assert len(dark(image).polylines) == 1


def test_a_faint_thin_branch_joins_a_thick_stem():
    twig = coverage(SHAPE, polygon(rectangle(50, 57, 1.5, 66, 0.3)))
    image = np.minimum(drawn(band(half_plane(50, 25, 0), 9)), 200 - 25 * twig)
    result = dark(np.random.default_rng(0).normal(image, 2))
    assert np.sort(result.polyline_widths) == pytest.approx([1.7, 9, 9], rel=0.2)
    assert np.unique(ends_of(result), axis=0, return_counts=True)[1].max() == 3


@pytest.mark.parametrize("noise", [0, 4])
def test_a_pale_table_gives_one_segment_for_each_rule(noise):
    image = np.full((110, 130), 245.0)
    image[12:97:12, 10:119] = image[12:97, 10:119:12] = 200
    result = dark(np.random.default_rng(0).normal(image, noise))
    runs = np.abs(result.segments[:, 1] - result.segments[:, 0])
    assert np.allclose(sorted(runs.tolist(), key=max), [[0, 84]] * 10 + [[108, 0]] * 8, atol=2)
    assert noise or (len(result.polylines), result.regions.max()) == (8 * 9 + 10 * 7 - 4, 7 * 9 + 1)


def test_the_rim_of_a_mask_is_no_line():
    mask = coverage(SHAPE, disc(50, 50, 40)) > 0.5
    result = dark(np.where(mask, drawn(band(half_plane(50, 50, 0.5), 4), noise=3), 0), mask=mask)
    assert [length(line) for line in result.polylines] == pytest.approx([79], abs=4)


def test_widths_are_in_the_units_of_the_result():
    result = dark(drawn(band(half_plane(50, 50, 0.2), 16)), scale=0.5)
    assert result.polyline_widths == pytest.approx([16], rel=0.1)
    placed = result.to_dolfinx(pixel_size=0.01)
    assert placed.polyline_widths == pytest.approx(0.01 * result.polyline_widths)


def test_ranks_do_not_change_the_lines():
    image = fibres(0, size=160, count=8)
    shared, alone = (
        fem_strips.detect(image, feature="bright", comm=comm)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert agreement(shared.strips, alone.strips) >= 0.98
    assert len(alone.polylines) > 15 and abs(len(shared.polylines) - len(alone.polylines)) <= 1
    assert (shared.edges ^ alone.edges).sum() <= 0.02 * alone.edges.sum()


@pytest.mark.parametrize(
    ("fork", "tips"),
    [
        ((0.5, 0.5), [(0, 0.5), (0.8, 0.72), (0.85, 0.3)]),
        ((0.45, 0.52), [(0.15, 0.43), (0.8, 0.65), (0.75, 0.4)]),
        ((0.5, 0.5), [(0.1, 0.5), (0.9, 0.5), (0.72, 0.72)]),
    ],
)
def test_a_branched_crack_in_a_phase_field(fork, tips):
    found = fem_strips.detect_function(
        damage(unit_square(143), [(fork, tip) for tip in tips]), feature="bright"
    )
    exact = np.linalg.norm(np.subtract(tips, fork), axis=1).sum()
    assert len(found.polylines) == 3
    assert sum(map(length, found.polylines)) == pytest.approx(exact, rel=0.03)
    assert KDTree(ends_of(found)).query([fork, *tips])[0].max() < 2 * 0.007
    assert found.polyline_widths == pytest.approx([0.04 * np.log(2)] * 3, rel=0.25)
    assert measure(found.to_mesh(size=0.03), "dS", 2) == pytest.approx(exact, rel=0.03)
    tagged = mesh.compute_midpoints(found.f.function_space.mesh, 1, found.facet_tags.find(2))
    tagged = shapely.multipoints(np.concatenate(MPI.COMM_WORLD.allgather(tagged[:, :2])))
    crack = shapely.MultiLineString([(fork, tip) for tip in tips]).segmentize(0.003)
    assert shapely.hausdorff_distance(tagged, crack) < 2 * 0.007


def test_a_crack_on_a_mesh_that_is_refined_around_it():
    domain = unit_square(36)
    for reach in (0.2, 0.1):
        domain = refined(domain, lambda x, reach=reach: np.abs(x[1] - 0.5) < reach)
    found = fem_strips.detect_function(damage(domain, [[(0, 0.48), (0.7, 0.53)]]), feature="bright")
    assert len(found.polylines) == 1
    assert KDTree(ends_of(found)).query([(0, 0.48), (0.7, 0.53)])[0].max() < 2 / 144


@pytest.mark.parametrize(
    "cracks",
    [[[(0, 0.45), (0.7, 0.45)], [(0.3, 0.55), (1, 0.55)]], [[(0, 0.5), (0.92, 0.5)]]],
    ids=["in echelon", "short of a wall"],
)
def test_intact_material_is_not_bridged(cracks):
    found = fem_strips.detect_function(damage(unit_square(64), cracks), feature="bright")
    assert len(found.polylines) == len(cracks) and len(found.region_properties) == 1
    assert KDTree(ends_of(found)).query(cracks)[0].max() < 2 / 64


def test_the_corners_of_a_dark_square_are_no_lines():
    assert not dark(np.pad(np.zeros((80, 80)), 20, constant_values=1)).polylines


@pytest.mark.parametrize("noise", [0, 1e-5, 1e-4, 1e-3])  # It decides how the ties fall.
def test_thick_rules_cross_without_turning(noise):
    is_rule = np.isin(np.arange(112) % 14, (0, 13))
    is_rule[[0, -1]] = False
    result = dark(
        np.random.default_rng(0).normal(1, noise, (112, 112)) - (is_rule | is_rule[:, None])
    )
    assert len(result.segments) == 14 and len(result.polylines) == 14 * 8
    assert sum(map(length, result.polylines)) == pytest.approx(14 * 111, rel=0.03)
