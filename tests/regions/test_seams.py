"""The regions between an image's curves show no trace of the tiles, or of the ranks."""

from mpi4py import MPI

import numpy as np
import pytest
import tifffile
from drawn import etched, grains, imaged, overlaps, shaded
from support import command, photograph, succeeded

import fem_strips
from fem_strips.api import detector
from fem_strips.geometry.curves import in_tiles
from fem_strips.geometry.lines import Lines
from fem_strips.grid import source
from fem_strips.grid.source import Source
from fem_strips.pipeline.grids.searched_image import WEAK_PIXEL, SearchedImage
from fem_strips.regions.closing import seams
from fem_strips.runtime.mpi.communicator import SERIAL

SIDE = 100  # Of the tiles. The drawings have 3 × 3 of them.
SHAPE = 3 * SIDE, 3 * SIDE


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(seams, "MAX_TILE_SIDE", SIDE)
    monkeypatch.setattr(in_tiles, "MAX_TILE_SIDE", SIDE)
    monkeypatch.setattr(source, "BAND_PIXELS", 10_000)


def line(start, end):
    """Points a pixel apart. With whole coordinates, many of them lie on common circles."""
    return np.linspace(start, end, 1 + int(np.abs(np.subtract(end, start)).max()))


def regions_between(curves, u=None, comm=SERIAL):
    """Each rank gives a run of the curves."""
    own = [curves[k] for k in np.array_split(np.arange(len(curves)), comm.size)[comm.rank]]
    lines = Lines(own, np.full(len(own), 4.0), np.empty((0, 2, 2)), np.empty(0))
    u = Source.of(np.zeros(SHAPE) if u is None else u)
    return SearchedImage(u, u, {}, has_saliences=True).regions(comm, lines, np.empty(0, WEAK_PIXEL))


def assert_closed(borders):
    """At each point, as many elements of each region arrive as leave."""
    balance = np.zeros((len(borders.points), borders.sides.max() + 1), int)
    for end in range(2):
        for side in range(2):
            np.add.at(
                balance, (borders.elements[:, end], borders.sides[:, side]), (-1) ** (end + side)
            )
    assert not balance.any()
    assert len(np.unique(np.sort(borders.elements), axis=0)) == len(borders.elements)


def mean_overlap(found, truth):
    return np.average(overlaps(found, truth), weights=np.bincount(truth.ravel())[1:])


def assert_same_borders(a, b):
    for name in "points", "elements", "sides":
        assert np.array_equal(getattr(a, name), getattr(b, name))


def test_a_blank_picture_is_one_region_with_no_border_but_its_frame(small_tiles):
    regions = regions_between([])
    assert (regions.labels == 1).all()
    assert regions.table.regions[["area", "perimeter"]].tolist() == [(90_000, 1200)]


@pytest.mark.parametrize("x", [99, 99.5, 100])
@pytest.mark.parametrize(("gap", "count"), [(12, 2), (20, 1)])
def test_a_gap_where_four_tiles_meet_is_closed_only_if_it_is_narrow(small_tiles, x, gap, count):
    regions = regions_between([line((x, 0), (x, 94)), line((x, 94 + gap), (x, 299))])
    assert len(regions.table.regions) == count
    assert regions.table.volumes.min() == pytest.approx(
        300 * (x + 0.5 if count == 2 else 300), 1e-3
    )
    assert_closed(regions.borders)


@pytest.mark.parametrize(("length", "edge_count"), [(4, 0), (6, 6)])
def test_a_crack_across_a_seam_is_judged_by_its_whole_length(small_tiles, length, edge_count):
    crack = line((97, 50), (97 + length, 50))
    assert regions_between([crack]).borders.is_crack.sum() == edge_count


def drawing_with_holes(seed):
    """Broken lines along and across the seams, a large ring, and missing pixels on the seams."""
    rng = np.random.default_rng(seed)
    curves = []
    for place in 40, 96, 100, 199.5, 260:
        cuts = np.sort(rng.choice(np.arange(20, 280, 30), 3, replace=False))
        for start, end in zip([0, *cuts + rng.integers(3, 30, 3)], [*cuts, 299], strict=True):
            curves += [line((place, start), (place, end)), line((start, place), (end, place))]
    angles = np.linspace(0, 2 * np.pi, 800)
    ring = 150 + 125 * np.column_stack([np.cos(angles), np.sin(angles)])
    ring[-1] = ring[0]
    u = np.zeros(SHAPE)
    u[120:180, 190:215] = u[:30, 100:130] = u[99:101, 150:152] = u[200, 110:160] = np.nan
    return [*curves, ring], u


@pytest.mark.parametrize("seed", range(3))
def test_points_on_common_circles_leave_no_region_open(small_tiles, seed):
    assert_closed(regions_between(*drawing_with_holes(seed)).borders)


@pytest.mark.parametrize("seed", range(3))
def test_a_drawing_with_holes_has_the_regions_of_one_tile(monkeypatch, seed):
    curves, u = drawing_with_holes(seed)
    # The mere order of the points would choose between gaps that are exactly as wide.
    rng = np.random.default_rng(0)
    curves[:-1] = [curve + rng.normal(0, 1e-3, curve.shape) for curve in curves[:-1]]
    whole = regions_between(curves, u)
    monkeypatch.setattr(seams, "MAX_TILE_SIDE", SIDE)
    tiled = regions_between(curves, u)
    assert len(tiled.table.regions) == len(whole.table.regions) > 10
    assert mean_overlap(tiled.labels, whole.labels) > 0.999
    assert tiled.table.volumes.sum() == pytest.approx(whole.table.volumes.sum())


def test_tiles_without_data_have_no_regions(small_tiles):
    u = np.full(SHAPE, np.nan)
    assert not regions_between([], u).labels.any()
    u[80:120, 5:25] = 0
    assert np.array_equal(regions_between([], u).labels, u == 0)


@pytest.mark.collective
def test_the_curves_may_come_from_any_rank(small_tiles):
    shared = regions_between(*drawing_with_holes(0), MPI.COMM_WORLD)
    assert_same_borders(shared.borders.gathered(), regions_between(*drawing_with_holes(0)).borders)


def test_a_photograph_has_the_regions_of_one_tile_and_can_be_meshed(monkeypatch):
    image = photograph(*SHAPE, colour=True)
    whole = fem_strips.detect(image).regions
    monkeypatch.setattr(seams, "MAX_TILE_SIDE", SIDE)
    result = fem_strips.detect(image)
    assert whole.max() > 20
    assert mean_overlap(result.regions, whole) > 0.99
    tags = result.to_mesh(size=8).cell_tags
    assert np.array_equal(np.unique(tags.values), result.region_properties["label"])


def with_missing_pixels(image):
    image = image.astype(float)
    image[np.random.default_rng(0).random(image.shape[:2]) < 0.1] = np.nan
    image[80:120, 60:90] = np.nan
    return image


@pytest.mark.collective
@pytest.mark.parametrize(
    ("image", "options"),
    [
        (photograph(150, 220, colour=True), {}),
        (photograph(60, 80), {}),  # Some ranks get no tile.
        (with_missing_pixels(photograph(150, 220)), {}),
        (photograph(150, 220), {"scale": 0.6}),
        (photograph(150, 220), {"feature": "straight"}),
        (photograph(150, 220), {"method": "algorithm2"}),
        (imaged(etched(grains(12, (150, 220)))), {"feature": "dark"}),
    ],
)
def test_the_ranks_together_make_what_a_result_makes_alone(
    monkeypatch, small_tiles, image, options
):
    together = []
    gather_findings = detector.gather_findings

    def gather_regions_too(outcome):
        together.extend([outcome.whole_labels(), outcome.whole_borders, outcome.regions.table])
        return gather_findings(outcome)

    monkeypatch.setattr(detector, "gather_findings", gather_regions_too)
    alone = fem_strips.detect(image, **options)._findings.regions()
    labels, borders, table = together
    assert labels.max() > 1
    assert np.array_equal(labels, alone.labels)
    assert_same_borders(borders, alone.borders)
    for name in table.regions.dtype.names:
        np.testing.assert_allclose(table.regions[name], alone.table.regions[name], rtol=1e-9)


def test_the_command_writes_the_regions_that_its_saved_result_derives(tmp_path):
    truth = grains(14, (70, seams.MAX_TILE_SIDE + 100))
    np.save(tmp_path / "a.npy", imaged(shaded(truth), noise=1))
    succeeded(command("detect", "a.npy", "--formats", "regions,npz", cwd=tmp_path, ranks=2))
    written = tifffile.imread(tmp_path / "out/a.regions.tif")
    assert np.array_equal(written, fem_strips.load(tmp_path / "out/a.result.npz").regions)
    assert overlaps(written, truth).min() > 0.9
