"""Regions that are followed through time."""

from mpi4py import MPI

import numpy as np
import pytest
from _linear import steps
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from fields import QUAD, field, unit_square
from scipy import ndimage
from ufl import TestFunctions, TrialFunctions, dx, grad, inner, split

import fem_strips

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
WITH_AND_WITHOUT_LEVEL = [{}, {"level": 0}]


def droplets(*centres_and_radii, width=0.015):
    def values(x):
        depths = [
            radius - np.linalg.norm(x[: len(centre)].T - centre, axis=1)
            for *centre, radius in centres_and_radii
        ]
        return np.tanh(np.max(depths, axis=0) / width)

    return values


def row_at(rows, centre):
    """Return the row of the droplet that is nearest to `centre`."""
    rows = rows[rows["mean"] > 0]
    centres = np.column_stack([rows[axis] for axis in "xyz"[: len(centre)]])
    return rows[np.linalg.norm(centres - centre, axis=1).argmin()]


def kinds(tracker):
    return tracker.events["kind"].tolist()


@pytest.mark.parametrize("options", WITH_AND_WITHOUT_LEVEL)
@pytest.mark.parametrize("step_count", [4, 8])  # With four, a droplet jumps by its whole width.
def test_two_droplets_pass_each_other_on_changing_meshes(options, step_count):
    velocities = np.array([[0.6, 0.03], [-0.6, 0.03]])
    tracker = fem_strips.Tracker()
    tracks = set()
    for k, t in enumerate(np.linspace(0, 1, step_count)):
        centres = np.array([[0.2, 0.36], [0.8, 0.61]]) + t * velocities
        square = unit_square(56) if k % 2 else unit_square(67, QUAD)
        f = field(square, droplets(*np.column_stack([centres, [0.08, 0.08]])))
        rows = tracker.update(fem_strips.detect_function(f, **options), t=t)
        found = np.array([row_at(rows, centre) for centre in centres])
        tracks.add(tuple(found["track"]))
        if k == 0:
            assert np.isnan(found["velocity"]).all()
        else:
            assert np.linalg.norm(found["velocity"] - velocities, axis=1).max() < 0.05 * 0.6
    assert len(tracks) == 1
    assert kinds(tracker) == []


@pytest.mark.parametrize("options", WITH_AND_WITHOUT_LEVEL)
def test_a_merge_is_recorded_once_and_backward_it_is_a_split(options):
    square = unit_square(64)
    results = []
    for distance in np.linspace(0.4, 0.05, 12):
        f = field(square, droplets((0.35, 0.5, 0.14), (0.35 + distance, 0.5, 0.1)))
        results.append(fem_strips.detect_function(f, **options))

    forward = fem_strips.Tracker()
    first, *_, last = [forward.update(found) for found in results]
    large = row_at(first, (0.35, 0.5))["track"]
    small = row_at(first, (0.75, 0.5))["track"]
    assert forward.events[["kind", "before", "after"]].tolist() == [
        ("merge", tuple(sorted([large, small])), (large,))
    ]
    assert row_at(last, (0.35, 0.5))["track"] == large

    backward = fem_strips.Tracker()
    for found in results[::-1]:
        backward.update(found)
    assert backward.events[["kind", "before", "after"]].tolist() == [("split", (2,), (2, 3))]
    assert backward.events["t"] == 12 - forward.events["t"]


def test_equal_droplets_merge_alike_on_any_number_of_ranks():
    tracker = fem_strips.Tracker()
    square = unit_square(40, QUAD)
    for t, offset in enumerate([0.15, 0.09]):
        f = field(square, droplets((0.5 - offset, 0.5, 0.12), (0.5 + offset, 0.5, 0.12)))
        rows = tracker.update(fem_strips.detect_function(f, level=0), t=t)
    assert tracker.events.tolist() == [(1, "merge", (2, 3), (2,))]
    assert rows["velocity"][1] == pytest.approx([0, 0], abs=1e-6)


def cahn_hilliard(n, width):
    """Yield the concentration after every fourth step."""
    W = fem.functionspace(unit_square(n), mixed_element([element("Lagrange", "triangle", 1)] * 2))
    state = fem.Function(W)
    waves = np.random.default_rng(0).uniform(-30, 30, (60, 3))
    state.sub(0).interpolate(
        lambda x: -0.3 + 0.03 * np.cos(waves[:, :2] @ x[:2] + waves[:, 2:]).sum(axis=0)
    )
    c, mu = TrialFunctions(W)
    p, q = TestFunctions(W)
    last, _ = split(state)
    transport = c * p + 5e-4 * inner(grad(mu), grad(p))
    potential = (mu - 2 * c) * q - width**2 * inner(grad(c), grad(q))
    L = last * p + (last**3 - 3 * last) * q
    for step in steps((transport + potential) * dx, L * dx, state, 200):
        if step >= 24 and step % 4 == 0:
            yield state.sub(0).collapse()


def labelled_nodes(c, n):
    """Label the droplets on the grid of nodes, with the neighbours that the triangles give."""
    column, row = np.rint(c.function_space.tabulate_dof_coordinates()[:, :2] * n).astype(int).T
    is_inside = np.zeros((n + 1, n + 1), int)
    is_inside[row, column] = c.x.array > 0
    return ndimage.label(comm.allreduce(is_inside), [[1, 1, 0], [1, 1, 1], [0, 1, 1]])[0]


def test_the_events_of_a_cahn_hilliard_run_account_for_every_track():
    n = 48
    tracker = fem_strips.Tracker()
    alive = None
    merge_count = 0
    birth_count = 0
    for t, c in enumerate(cahn_hilliard(n, width=0.02)):
        rows = tracker.update(fem_strips.detect_function(c, level=0), t=t)
        labels = labelled_nodes(c, n)
        if alive is None:
            alive = set(rows["track"])
            last_labels = labels
        for event in tracker.events[tracker.events["t"] == t]:
            assert alive >= set(event["before"])
            alive = alive - set(event["before"]) | set(event["after"])
        assert sorted(alive) == sorted(rows["track"])

        pairs = np.unique(np.stack([last_labels, labels])[:, last_labels * labels > 0], axis=1)
        merge_count += np.count_nonzero(np.bincount(pairs[1]) > 1)
        birth_count += labels.max() - len(set(pairs[1]))
        last_labels = labels
    assert kinds(tracker).count("merge") == merge_count > 0
    assert kinds(tracker).count("birth") == birth_count
    assert "split" not in kinds(tracker)


@pytest.mark.parametrize("options", WITH_AND_WITHOUT_LEVEL)
def test_balls_move_and_merge_in_a_solid(options):
    tracker = fem_strips.Tracker()
    for t, (n, x) in enumerate([(20, 0.77), (22, 0.74), (20, 0.5)]):
        balls = droplets((0.25, 0.5, 0.5, 0.19), (x, 0.5, 0.5, 0.15), width=0.04)
        f = field(mesh.create_unit_cube(comm, n, n, n), balls)
        rows = tracker.update(fem_strips.detect_function(f, **options), t=t)
        if t == 1:
            velocity = row_at(rows, (x, 0.5, 0.5))["velocity"]
            assert velocity == pytest.approx([-0.03, 0, 0], abs=0.003)
    assert tracker.events[["t", "kind"]].tolist() == [(2, "merge")]


@pytest.mark.parametrize("options", [{}, {"phases": 2}, {"feature": "particles"}])
def test_a_series_of_images_has_a_birth_and_a_death(options):
    rows, columns = np.indices((70, 120))
    random = np.random.default_rng(0)
    tracker = fem_strips.Tracker()
    for t in range(4):
        centres = [(20 + 5 * t, 20), (100, 50) if t < 2 else (20, 52)]
        depth = np.max([9 - np.hypot(columns - x, rows - y) for x, y in centres], axis=0)
        image = depth.clip(-0.5, 0.5) + random.normal(0, 0.03, depth.shape)
        found = tracker.update(fem_strips.detect(image, **options))
    assert tracker.events.tolist() == [(2, "birth", (), (4,)), (2, "death", (3,), ())]
    assert row_at(found, (35, 20))["velocity"] == pytest.approx([5, 0], abs=0.25)


def test_a_scan_has_velocities_in_the_units_of_its_spacing():
    slices, rows, columns = np.indices((24, 20, 20))
    tracker = fem_strips.Tracker()
    for t in range(3):
        ball = np.linalg.norm([slices - 8 - 3 * t, rows - 10, columns - 10], axis=0) < 5
        found = tracker.update(fem_strips.detect_volume(ball, spacing=(2, 1, 1)), t=t / 2)
    assert found["velocity"][1] == pytest.approx([0, 0, 12], abs=0.1)
    assert kinds(tracker) == []


def test_a_step_that_does_not_fit_is_refused_and_changes_nothing():
    def found_on(domain):
        return fem_strips.detect_function(field(domain, lambda x: x[0] - 0.4), level=0)

    found = found_on(unit_square(4))
    image = fem_strips.detect(np.eye(8) > 0)
    bad_steps = [
        (found, 1, "later than the last"),
        (found, np.nan, "finite number"),
        (found.f, 2, "result of a detector"),
        (image, 2, "follows a field in 2 dimensions"),
        (found_on(mesh.create_unit_cube(comm, 3, 3, 3)), 2, "not a field in 3 dimensions"),
    ]
    if comm.size > 1:
        bad_steps.append((found_on(unit_square(4, comm=MPI.COMM_SELF)), 2, "another communicator"))
        bad_steps.append((found, 2 + comm.rank, "all ranks must agree"))
    tracker = fem_strips.Tracker()
    tracker.update(found, t=1)
    for result, t, cause in bad_steps:
        with pytest.raises(ValueError, match=cause):
            tracker.update(result, t=t)
    assert tracker.update(found, t=2)["track"].tolist() == [1, 2]

    of_images = fem_strips.Tracker()
    of_images.update(image)
    with pytest.raises(ValueError, match=r"shape \(8, 8\) .* not .* shape \(9, 9\)"):
        of_images.update(fem_strips.detect(np.eye(9) > 0))
