"""The curves of a large image show no trace of the tiles, or of the ranks."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

from fem_strips.geometry import lines
from fem_strips.geometry.curves import in_tiles
from fem_strips.geometry.curves.curve import NO_JUNCTIONS, Curve
from fem_strips.geometry.lines import LineLengths, Tracer
from fem_strips.geometry.strips import EDGEL, positions, records
from fem_strips.grid.tiles import Tiles
from fem_strips.runtime.mpi.communicator import SERIAL

SIDE = 100  # Of the tiles. The drawings have 4 × 4 of them.
SHAPE = 4 * SIDE, 4 * SIDE
LENGTHS = LineLengths(1.0, gap=6.5, min_curve_length=3, segment_tolerance=1, min_segment_length=8)
COMM = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(in_tiles, "MAX_TILE_SIDE", SIDE)


def tracer_for(feature):
    return Tracer(LENGTHS, np.empty((0, 2, 2)), feature, image_shape=SHAPE)


def arc(centre, radius, start=0.0, turn=2 * np.pi, rise=1.0):
    """Edge elements a pixel apart. With a positive `rise`, the inside is the higher side."""
    phase = start + np.linspace(0, turn, int(radius * turn), endpoint=False)
    points = centre + radius * np.column_stack([np.cos(phase), np.sin(phase)])
    half_turns, angle = np.divmod(phase + np.pi / 2, np.pi)
    values = {"strength": 2 + np.sin(3 * phase), "rise": rise * (-1) ** half_turns}
    return records(EDGEL, points, angle=angle, half_length=0.65, width=2, **values)


def arcs(seed):
    """Arcs that cross, end on each other, or close."""
    rng = np.random.default_rng(seed)
    drawn = []
    for _ in range(40):
        turn = min(rng.uniform(0.5, 8), 2 * np.pi)
        drawn.append(arc(rng.uniform(60, 340, 2), rng.uniform(5, 60), rng.uniform(0, 6), turn))
    return np.concatenate(drawn)


def long_edgels(seed):
    """Whole segments, of which some meet in corners and some are flanks of one line."""
    rng = np.random.default_rng(seed)
    corners = 200 + rng.normal(0, 15, (200, 2)).cumsum(axis=0)
    chords = np.diff(corners, axis=0)
    edgels = records(
        EDGEL,
        corners[:-1] + chords / 2,
        angle=np.arctan2(chords[:, 1], chords[:, 0]) % np.pi,
        half_length=0.48 * np.linalg.norm(chords, axis=1),
        strength=rng.uniform(1, 3, len(chords)),
    )
    flanks = edgels[::3].copy()
    flanks["y"] += 1
    return np.concatenate([edgels, flanks])


def links_of(found):
    """Each polyline as the set of its links, with its strength. A loop may start anywhere."""
    return {
        frozenset(map(tuple, np.hstack([points[:-1], points[1:]]).round(6))): strength
        for points, strength in zip(found.polylines, found.polyline_strengths, strict=True)
    }


def test_a_circle_through_many_tiles_is_one_closed_polyline_with_its_inside_on_the_left():
    edgels = arc([200.3, 199.1], 170)
    (polyline,) = tracer_for("edges").lines(edgels).polylines
    assert len(polyline) == len(edgels) + 1
    assert np.array_equal(polyline[0], polyline[-1])
    x, y = polyline.T
    area = (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2
    assert area == pytest.approx(np.pi * 170**2, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_tiles_give_the_polylines_of_the_whole_picture(seed):
    tracer = tracer_for("edges")
    whole = links_of(replace(tracer, image_shape=None).lines(arcs(seed)))
    assert len(whole) > 40
    assert links_of(tracer.lines(arcs(seed))) == pytest.approx(whole, rel=0.02)


def test_the_tiles_give_the_thin_lines_of_the_whole_picture():
    tracer = tracer_for("dark")
    whole = replace(tracer, image_shape=None).lines(arcs(0))
    tiled = tracer.lines(arcs(0))
    assert len(tiled.polylines) == len(whole.polylines) > 100
    assert sorted(map(len, tiled.polylines)) == sorted(map(len, whole.polylines))
    assert (tiled.polyline_widths == 2).all()


def test_a_curve_on_which_two_tiles_disagree_stays_in_two_parts_without_a_gap():
    def trace(edgels):
        points = positions(edgels)
        points[:, 1] += 0.01 * edgels["x"].min()  # This differs from tile to tile.
        return [Curve(points, *np.ones((3, len(points))), NO_JUNCTIONS)]

    edgels = records(EDGEL, np.column_stack([np.arange(200.0), np.full(200, 50)]))
    tiles = Tiles.squares(SERIAL, (100, 200), SIDE, margin=10)
    left, right = in_tiles.trace_in_tiles(tiles, edgels, trace)
    assert left.points[[0, -1], 0].tolist() == [0, 100]
    assert right.points[[0, -1], 0].tolist() == [99, 199]


@pytest.mark.collective
@pytest.mark.parametrize("count", [0, 1, None])
@pytest.mark.parametrize("feature", ["edges", "dark", "straight"])
def test_the_ranks_share_the_polylines_that_one_makes_alone(feature, count):
    edgels = (long_edgels(0) if feature == "straight" else arcs(0))[:count]
    tracer = tracer_for(feature)
    alone = tracer.lines(edgels)
    own = tracer.own_polylines(COMM, edgels[COMM.rank :: COMM.size])
    of_ranks = COMM.allgather(own)

    polylines = [points for part in of_ranks for points in part.polylines]
    assert len(polylines) == len(alone.polylines)
    assert all(map(np.array_equal, polylines, alone.polylines))
    strengths = np.concatenate([part.polyline_strengths for part in of_ranks])
    assert np.array_equal(strengths, alone.polyline_strengths)
    assert (own.polyline_widths is not None) == (feature == "dark")
    assert all(len(part.polylines) <= 1 + 1.5 * len(polylines) / COMM.size for part in of_ranks)


@pytest.mark.collective
def test_a_failure_in_one_tile_reaches_all_ranks(monkeypatch):
    def trace_curves(edgels, **_):
        if len(edgels):
            raise MemoryError
        return []

    monkeypatch.setattr(lines, "trace_curves", trace_curves)
    edgels = arc([30, 30], 5)[COMM.rank :: COMM.size]
    with pytest.raises(MemoryError):
        tracer_for("edges").own_polylines(COMM, edgels)
