"""The contacts between regions, and between phases."""

from mpi4py import MPI

import numpy as np
import pytest
import tifffile
from dolfinx import mesh
from drawn import detect, distance, grains, imaged, places, shaded, shared
from fields import field, unit_square
from skimage.measure import marching_cubes, mesh_surface_area
from support import command, succeeded

import fem_strips

ALONE = {"comm": MPI.COMM_SELF}


def as_dict(contacts):
    return {(a, b): size for a, b, size in contacts.tolist()}


def nested_balls(spacing):
    """Make the labels 30 within a radius of 9, 20 within 14, and 10 in the rest of a box of 36."""
    shape = tuple(round(36 / step) for step in spacing)
    radius = np.linalg.norm(places(shape) * spacing - 17.3, axis=-1)
    return np.select([radius < 9, radius < 14], [30, 20], 10)


def face_counts(labels):
    """Count the faces between each two labels, with 0 round the array."""
    padded = np.pad(labels, 1)
    pairs = []
    for axis in range(labels.ndim):
        along = np.moveaxis(padded, axis, 0)
        pairs.append(np.column_stack([along[:-1].ravel(), along[1:].ravel()]))
    pairs = np.sort(np.concatenate(pairs), axis=1)
    distinct, counts = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0, return_counts=True)
    return dict(zip(map(tuple, distinct.tolist()), counts, strict=True))


def assert_measures_the_borders(result):
    """Compare the contacts with sums over all elements, those on the outer boundary included."""
    borders = result._findings.regions().borders
    corners = borders.points[borders.elements]
    sides = corners[:, 1:] - corners[:, :1]
    is_plane = borders.dimension == 2
    normals = sides[:, 0] if is_plane else np.cross(sides[:, 0], sides[:, 1]) / 2
    expected = {}
    sizes = np.linalg.norm(normals, axis=1)
    for (a, b), size in zip(np.sort(borders.sides).tolist(), sizes, strict=True):
        if a != b and size > 0:
            expected[a, b] = expected.get((a, b), 0) + size

    contacts = result.region_contacts
    assert contacts.dtype.names == ("a", "b", "length" if is_plane else "area")
    assert contacts[["a", "b"]].tolist() == sorted(expected)
    assert as_dict(contacts) == pytest.approx(expected)
    for region in result.region_properties:
        rows = [size for pair, size in as_dict(contacts).items() if region["label"] in pair]
        assert sum(rows) == pytest.approx(region["perimeter" if is_plane else "area"])
    assert (result.phase_contacts is None) == (result.phase_properties is None)


@pytest.mark.collective
@pytest.mark.parametrize("spacing", [(1, 1, 1), (1.5, 0.75, 0.5)])
def test_nested_balls(spacing):
    contacts = as_dict(detect(nested_balls(spacing), spacing=spacing).phase_contacts)
    exact = {(0, 1): 6 * 36**2, (1, 2): 4 * np.pi * 14**2, (2, 3): 4 * np.pi * 9**2}
    assert contacts == pytest.approx(exact, rel=0.03)


@pytest.mark.collective
def test_nested_discs_in_pixels_and_in_other_units():
    result = detect(nested_balls((1, 1)))
    exact = {(0, 1): 4 * 36, (1, 2): 2 * np.pi * 14, (2, 3): 2 * np.pi * 9}
    assert as_dict(result.phase_contacts) == pytest.approx(exact, rel=0.03)

    oblong = detect(nested_balls((0.5, 1))).to_dolfinx(pixel_size=(1e-6, 0.5e-6), y_up=True)
    in_metres = {pair: 1e-6 * length for pair, length in exact.items()}
    assert as_dict(oblong.phase_contacts) == pytest.approx(in_metres, rel=0.03)


@pytest.mark.collective
@pytest.mark.parametrize("shape", [(50, 60), (20, 24, 28)])
@pytest.mark.parametrize(
    "options",
    [{"feature": "labels"}, {"level": [90, 150]}, {"phases": 3}, {"feature": "grains"}, {}],
)
@pytest.mark.filterwarnings("ignore:in places the data pass two levels")
def test_every_route_in_a_grid(shape, options, tmp_path):
    labels = grains(7, shape)
    data = labels % 4 if "labels" in options.values() else imaged(shaded(labels), noise=2)
    options = options | {"mask": distance(shape, 3) > 6}
    result = detect(data, **options)
    assert len(result.region_properties) > 2
    assert_measures_the_borders(result)
    alone = detect(data, **options, **ALONE)
    assert as_dict(alone.region_contacts) == pytest.approx(as_dict(result.region_contacts))

    alone.save(tmp_path / "a.npz")
    loaded = fem_strips.load(tmp_path / "a.npz")
    assert np.array_equal(loaded.region_contacts, alone.region_contacts)


@pytest.mark.collective
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("element", "options"),
    [
        (("DG", 0), {"feature": "labels"}),
        (("Lagrange", 1), {"level": 0.5}),
        (("Lagrange", 1), {"phases": 2}),
        (("Lagrange", 1), {}),
    ],
)
def test_every_route_in_a_field_far_from_the_origin(dimension, element, options):
    domain = (
        unit_square(40) if dimension == 2 else mesh.create_unit_cube(MPI.COMM_WORLD, 16, 16, 16)
    )

    def ball(x):
        radius = np.linalg.norm(x[:dimension] - 0.49, axis=0)
        inside = np.clip(0.5 + (0.3 - radius) / 0.1, 0, 1)
        return np.rint(inside) if element[1] == 0 else inside

    f = field(domain, ball, element)
    domain.geometry.x[:, 0] += 1e4
    found = fem_strips.detect_function(f, **options)
    assert_measures_the_borders(found)
    sphere = 2 * np.pi * 0.3 if dimension == 2 else 4 * np.pi * 0.3**2
    exact = {(0, 1): 2 * dimension, (1, 2): sphere}
    assert as_dict(found.region_contacts) == pytest.approx(exact, rel=0.08)


@pytest.mark.collective
def test_a_crack_is_no_contact():
    def crack(x):
        return np.exp(-np.hypot(np.maximum(x[0] - 0.6, 0), x[1] - 0.5) / 0.025)

    found = fem_strips.detect_function(field(unit_square(80), crack), feature="bright")
    assert len(found.polylines) == 1
    assert as_dict(found.region_contacts) == pytest.approx({(0, 1): 4})


def test_two_particles_of_one_phase_touch_only_as_regions():
    discs = (distance((60, 90), (30, 31)) < 15) | (distance((60, 90), (30, 58)) < 15)
    result = detect(imaged(50 + 120.0 * discs), feature="particles")
    regions = as_dict(result.region_contacts)
    assert list(regions) == [(0, 1), (1, 2), (1, 3), (2, 3)]
    expected = {(0, 1): regions[0, 1], (1, 2): regions[1, 2] + regions[1, 3]}
    assert as_dict(result.phase_contacts) == pytest.approx(expected)


@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1)])
def test_missing_data_count_as_the_outside(spacing):
    labels = nested_balls(spacing)
    contacts = as_dict(detect(labels, mask=labels != 30, feature="labels").phase_contacts)
    assert list(contacts) == [(0, 1), (0, 2), (1, 2)]
    core = 2 * np.pi * 9 if len(spacing) == 2 else 4 * np.pi * 9**2
    assert contacts[0, 2] == pytest.approx(core, rel=0.2)


@pytest.mark.filterwarnings("ignore::DeprecationWarning:skimage")
@pytest.mark.parametrize("name", ["electrode", "cathode"])
def test_a_real_scan_agrees_with_its_voxels_and_with_marching_cubes(name):
    (path,) = shared(f"scans/{name}.tif")
    scan = fem_strips.detect_volume(path)
    assert set(as_dict(scan.region_contacts)) == set(face_counts(scan.regions))

    # Over all directions, stairs have 3/2 of the area of the surface that they follow.
    contacts = as_dict(scan.phase_contacts)
    for (a, b), count in face_counts(scan.phases).items():
        assert contacts[a, b] == pytest.approx(count / 1.5 if a else count, rel=0.15)

    is_first = tifffile.imread(path) == scan.phase_properties["value"][0]
    points, triangles, *_ = marching_cubes(is_first, 0.5)
    inner_area = sum(area for (a, _), area in contacts.items() if a == 1)
    assert inner_area == pytest.approx(mesh_surface_area(points, triangles), rel=0.15)


@pytest.mark.parametrize(
    ("shape", "flags", "options"),
    [
        ((40, 50), [], {}),
        ((40, 50), ["--no-repair"], {"repair": False}),
        ((12, 14, 16), ["--volume"], {}),
    ],
)
def test_the_command_writes_the_contacts(shape, flags, options, tmp_path):
    labels = 80 * (grains(6, shape) % 3)
    np.save(tmp_path / "a.npy", labels)
    succeeded(command("detect", "a.npy", *flags, "--formats", "regions", cwd=tmp_path, ranks=3))
    result = detect(labels, **options)
    for name in "region_contacts", "phase_contacts":
        path = tmp_path / f"out/a.{name}.csv"
        expected = getattr(result, name)
        if expected is None:
            assert not path.exists()
            continue
        written = np.genfromtxt(path, delimiter=",", names=True)
        assert written.dtype.names == expected.dtype.names
        assert as_dict(written) == pytest.approx(as_dict(expected))
