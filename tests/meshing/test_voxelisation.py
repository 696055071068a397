"""The voxels of a solid field have the connections of its regions, however thin those are."""

import re
from dataclasses import replace
from itertools import combinations, product

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from fields import field
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import euler_number

import fem_strips
from fem_strips.meshing.solid.sampling.topology import topology_of
from fem_strips.meshing.solid.sampling.voxelisation import voxelise

TETRAHEDRA, HEXAHEDRA = mesh.CellType.tetrahedron, mesh.CellType.hexahedron
MAX_VOXELS = 2_000_000
AT_CORNERS = np.ones((3, 3, 3))
# The nodes that the edges of a box's tetrahedra join to the middle one.
TETRAHEDRA_AT_NODE = np.ptp(np.indices((3, 3, 3)), axis=0) < 2
# A level this near to the nodes' values leaves only a film or a thread round those nodes.
TINY = 1e-5


def cube(n, kind=TETRAHEDRA, comm=MPI.COMM_SELF):
    return mesh.create_unit_cube(comm, n, n, n, kind)


def borders_of(f, **options):
    """Return the whole borders of a field's regions, and the number of those."""
    regions = fem_strips.detect_function(f, **options)._findings.regions()
    return regions.borders.gathered(), len(regions.table.regions)


def droplet(x, radius=0.3, centre=0.5):
    return radius - np.linalg.norm(x.T - centre, axis=1)


def noise(n, width, seed):
    """Return a smooth random function on the unit cube, with a standard deviation of 1."""
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(n + 1,) * 3), width)
    return lambda x: ndimage.map_coordinates(values / values.std(), n * x, order=1, mode="nearest")


def zero_level_of(values):
    """Return the borders of a field that has these values at the [x, y, z] nodes of a cube."""
    n = len(values) - 1
    return borders_of(field(cube(n), lambda x: values[*np.rint(n * x).astype(int)]), level=0)


def round_nodes(is_marked):
    """Return the borders of a region that barely holds the marked [x, y, z] nodes of a cube."""
    return zero_level_of(np.where(is_marked, TINY, -1))


def contacts(labels, steps):
    """Return the pairs of different labels that are one of these steps apart."""
    padded = np.pad(labels, 1, constant_values=-1)
    pairs = set()
    for step in steps:
        beside = np.roll(padded, step, axis=(0, 1, 2))
        differs = (padded < beside) & (padded >= 0)
        pairs |= set(zip(padded[differs].tolist(), beside[differs].tolist(), strict=True))
    return pairs


def voxels_of(borders, count, size=1.0, max_voxels=MAX_VOXELS):
    """Voxelise the borders of a field whose cells are taken to be cubes of the typical size."""
    return voxelise(borders, count, borders.unit**3, size, max_voxels)


def checked(borders, count, size=1.0, max_voxels=MAX_VOXELS):
    """Return the labels of the voxels, once all that is promised of any field has been checked."""
    labels, corners = voxels_of(borders, count, size, max_voxels)
    sides = np.ptp(corners, axis=0) / labels.shape[::-1]
    assert labels.dtype == np.int32 and labels.size <= max_voxels
    assert sides.max() <= min(1.000001 * size, 1.400001 * sides.min())

    regions = set(borders.sides.ravel().tolist()) - {0}
    assert set(np.unique(labels).tolist()) - {0} == regions
    boxes = ndimage.find_objects(labels)
    assert all(ndimage.label(labels[boxes[k - 1]] == k)[1] == 1 for k in regions)

    is_on = np.abs(borders.points - corners[:, None]) < 1e-9
    is_on_box = np.zeros(len(borders.elements), bool)
    for end, axis in product((0, -1), range(3)):
        corners_on = is_on[end, :, axis][borders.elements]
        is_on_box |= corners_on.all(axis=1)
        reaching = set(labels.take(end, axis=2 - axis).ravel().tolist()) - {0}
        assert reaching >= set(borders.sides[corners_on.all(axis=1), 1].tolist())
        assert reaching <= set(borders.sides[corners_on.any(axis=1)].ravel().tolist())

    at_point = [set() for _ in borders.points]
    for triangle, pair in zip(borders.elements.tolist(), borders.sides.tolist(), strict=True):
        for point in triangle:
            at_point[point].update(pair)
    meeting = {pair for there in at_point for pair in combinations(sorted(there), 2)}
    steps = list(product((-1, 0, 1), repeat=3))
    across_faces = [step for step in steps if np.count_nonzero(step) == 1]
    assert contacts(labels, steps) <= meeting
    assert contacts(labels, across_faces) >= set(map(tuple, borders.sides[~is_on_box].tolist()))
    return labels


def label_of_least_volume(borders, count):
    return borders.volumes(count).argmin() + 1


@pytest.mark.parametrize("kind", [TETRAHEDRA, HEXAHEDRA])
def test_a_droplet_is_sampled_no_finer_than_its_cells(kind):
    borders, count = borders_of(field(cube(16, kind), lambda x: droplet(x, 0.25, 0.4)), level=0)
    assert checked(borders, count).size <= 17**3
    labels = checked(borders, count, 0.05)
    centres = (np.indices((20, 20, 20)).reshape(3, -1) + 0.5) / 20
    depths = droplet(centres, 0.25, 0.4)
    is_inside = labels.ravel() == label_of_least_volume(borders, count)
    assert depths[is_inside].min() > -0.01 and depths[~is_inside].max() < 0.01


def test_the_axes_are_those_of_a_volume_and_a_slab_gets_near_cubes():
    slab = mesh.create_box(MPI.COMM_SELF, [[1, 2, 3], [3, 3, 3.07]], [16, 8, 1])
    borders, count = borders_of(field(slab, lambda x: x[0] - 1.5), level=0)
    labels = checked(borders, count)
    assert voxels_of(borders, count).corners.tolist() == [[1, 2, 3], [3, 3, 3.07]]
    x = 1 + 2 * (np.arange(labels.shape[2]) + 0.5) / labels.shape[2]
    assert ((labels == label_of_least_volume(borders, count)) == (x < 1.5)).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("width", "level"), [(0.6, 0.8), (1, 0), (1, 1.5)])
def test_levels_of_random_fields(width, level, seed):
    checked(*borders_of(field(cube(8), noise(8, width, seed)), level=level))


def test_the_voxels_follow_the_cells_and_not_their_subdivision():
    shell = field(cube(6, HEXAHEDRA), droplet)
    borders, count = borders_of(shell, level=[0, 0.04])
    assert count == 3
    assert checked(borders, count, 1 / 3).size <= 8 * 6**3


def test_the_voxels_follow_the_fine_cells_of_a_graded_mesh():
    domain = cube(16)
    f = field(domain, lambda x: droplet(x, 0.15))
    offsets = domain.geometry.x - 0.5
    domain.geometry.x[:] = 0.5 + offsets * np.interp(np.abs(offsets), [0.2, 0.5], [0.2, 1])
    borders, count = borders_of(f, level=0)
    labels = checked(borders, count)
    assert np.count_nonzero(labels == label_of_least_volume(borders, count)) >= 4


@pytest.mark.parametrize("size", [0.5, 0.25, 0.125])
def test_the_size_is_a_whole_number_of_voxels(size):
    labels = checked(*borders_of(field(cube(8), noise(8, 0.6, 0)), level=0.8), size)
    assert len(labels) * size % 1 == 0


def test_loops_are_counted_though_subdivided_cells_have_hanging_nodes():
    rod = field(cube(8, HEXAHEDRA), lambda x: 0.3 - np.hypot(x[0] - 0.5, x[1] - 0.5))
    borders, count = borders_of(rod, level=0)
    numbers = topology_of(borders, count).euler_numbers
    assert numbers[borders.volumes(count).argsort()].tolist() == [1, 0]


def test_a_level_on_hexahedra_that_passes_through_nodes():
    checked(*borders_of(field(cube(5, HEXAHEDRA), lambda x: noise(5, 1, 0)(x).round()), level=0))


@pytest.mark.parametrize("kind", [TETRAHEDRA, HEXAHEDRA])
@pytest.mark.parametrize("size", [1, 0.11])
@pytest.mark.parametrize(
    "values",
    [
        lambda x: 1 + np.floor(5 * x).sum(axis=0) % 2,
        lambda x: 1.0 + np.random.default_rng(0).integers(3, size=x.shape[1]),
    ],
    ids=["checkerboard", "random"],
)
def test_labels_on_cells(kind, size, values):
    checked(*borders_of(field(cube(5, kind), values, ("DG", 0)), feature="labels"), size)


def test_a_cylinder_has_a_margin_only_where_it_is_curved():
    domain = mesh.create_box(MPI.COMM_SELF, [[-1, -1, 0], [1, 1, 1]], [10, 10, 10])
    x, y, _ = domain.geometry.x.T
    domain.geometry.x[:, :2] = 0.5 + np.c_[x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)] / 2
    labels = checked(*borders_of(field(domain, noise(10, 1.5, 0)), level=0.5))
    assert labels[0].any() and labels[-1].any()
    assert not labels[:, [0, -1]].any() and not labels[:, :, [0, -1]].any()


def test_specks_and_a_closed_film_stay_where_they_are():
    is_marked = np.zeros((11, 11, 11), bool)
    is_marked[2:9, 2:9, 2:9] = True
    is_marked[3:8, 3:8, 3:8] = False
    is_marked[5, 5, 5] = is_marked[0, 0, 0] = is_marked[10, 4, 4] = True
    borders, count = round_nodes(is_marked)
    labels = checked(borders, count)
    assert count == 6
    thin = np.flatnonzero(borders.volumes(count) < 0.05) + 1
    centres = (np.argwhere(np.isin(labels, thin))[:, ::-1] + 0.5) / len(labels)
    nodes = KDTree(np.argwhere(is_marked) / 10)
    assert nodes.query(centres, p=np.inf)[0].max() < 0.05 + 1 / len(labels)


def test_a_thread_that_closes_a_loop_is_not_cut():
    def bracket(x):
        """Two plates, joined by a thick post and by a slanting thread."""
        plates = np.abs(x[2] - 0.5) - 0.3
        post = 0.15 - np.hypot(x[0], x[1])
        thread = TINY - np.hypot(x[0] - x[2], x[1] - 0.7)
        return np.max([plates, post, thread], axis=0)

    borders, count = borders_of(field(cube(10), bracket), level=0)
    labels = checked(borders, count)
    is_solid = labels == labels[0, 0, 0]
    assert euler_number(is_solid, connectivity=1) == 0
    third = len(labels) // 3
    assert ndimage.label(is_solid[:, third:])[1] == 1


@pytest.mark.parametrize("size", [1, 0.047])
@pytest.mark.parametrize(
    "height",
    [lambda x, y, z: x - 5, lambda x, y, z: x - y, lambda x, y, z: x - 1 - (y + z) // 3],
    ids=["upright", "diagonal", "stepped"],
)
def test_a_gap_within_one_region_stays_open(height, size):
    x, y, z = np.indices((11, 11, 11))
    is_beyond = height(x, y, z) > 0
    is_film = ndimage.binary_dilation(is_beyond, TETRAHEDRA_AT_NODE) & ~is_beyond
    borders, count = round_nodes(is_film & (z <= 7))
    labels = checked(borders, count, size)
    is_solid = labels != label_of_least_volume(borders, count)
    assert count == 2
    assert ndimage.label(is_solid[: int(0.6 * len(labels))], AT_CORNERS)[1] == 2


@pytest.mark.parametrize("seed", range(6))
def test_a_crumpled_gap_of_uneven_width_stays_open(seed):
    random = np.random.default_rng(seed)
    x, y, z = np.indices((11, 11, 11)) - 5
    angle = random.uniform(0, 2 * np.pi)
    is_beyond = np.cos(angle) * x + np.sin(angle) * y + np.sin(y / 2 + z / 3) > 0
    is_film = ndimage.binary_dilation(is_beyond, TETRAHEDRA_AT_NODE) & ~is_beyond & (z <= 2)
    values = np.where(is_film, 10 ** random.uniform(-6, -1, x.shape), -1)
    borders, count = zero_level_of(values)
    labels = checked(borders, count, random.uniform(0.04, 0.09))
    is_solid = labels != label_of_least_volume(borders, count)
    parts = ndimage.label(is_solid[: len(labels) // 2], AT_CORNERS)[0]
    assert count == 2
    assert np.count_nonzero(np.bincount(parts.ravel())[1:] > 100) == 2


@pytest.mark.parametrize("normal", [(1, 0), (1, -1)])
def test_the_folds_of_a_film_do_not_touch(normal):
    x, y, z = np.indices((11, 11, 11))
    height = normal[0] * (x - 5) + normal[1] * (y - 5)
    borders, count = round_nodes((np.abs(height) == 1) | ((height == 0) & (z == 10)))
    labels = checked(borders, count)
    is_film = labels == label_of_least_volume(borders, count)
    assert ndimage.label(is_film[: int(0.7 * len(labels))], AT_CORNERS)[1] == 2


@pytest.mark.parametrize(("overlap", "regions"), [(-TINY, 3), (TINY, 2)])
def test_droplets_that_barely_touch_or_barely_do_not(overlap, regions):
    def pair(x):
        return np.maximum(*(droplet(x, 0.2 + overlap, [at, 0.5, 0.5]) for at in (0.3, 0.7)))

    assert checked(*borders_of(field(cube(10), pair), level=0)).max() == regions


def test_a_label_without_borders_is_absent():
    borders, _ = borders_of(field(cube(6), droplet), level=0)
    assert np.unique(checked(replace(borders, sides=2 * borders.sides), 5)).tolist() == [2, 4]


@pytest.mark.parametrize("decimals", [0, 9])
def test_the_order_and_the_rounding_errors_of_the_borders_do_not_matter(decimals):
    f = field(cube(8), lambda x: (2 * noise(8, 0.8, 1)(x)).round(decimals))
    borders, count = borders_of(f, level=1)
    random = np.random.default_rng(0)
    points = random.permutation(len(borders.points))
    triangles = random.permutation(len(borders.elements))
    shuffled = replace(
        borders,
        points=borders.points[points] + 1e-15 * random.normal(size=borders.points.shape),
        elements=np.roll(points.argsort()[borders.elements[triangles]], 1, axis=1),
        sides=borders.sides[triangles],
    )
    assert np.array_equal(checked(shuffled, count), checked(borders, count))


@pytest.mark.collective
def test_the_ranks_do_not_matter():
    found = [
        voxels_of(*borders_of(field(cube(8, comm=comm), noise(8, 1, 0)), level=0.5))
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    ]
    assert np.array_equal(found[0].labels, found[1].labels)


def test_fewer_voxels_serve_where_they_must_and_can():
    borders, count = borders_of(field(cube(16), droplet), level=0)
    assert checked(borders, count, max_voxels=100).size > 27


def test_what_needs_too_many_voxels_is_refused():
    is_marked = np.zeros((11, 11, 11), bool)
    is_marked[1, 5, 5] = True
    borders, count = round_nodes(is_marked)
    speck = label_of_least_volume(borders, count)
    words = rf"region {speck} .* near \(0.1, 0.5, 0.5\).* 8 voxels.*min_region.*region_tags"
    with pytest.raises(ValueError, match=words):
        voxels_of(borders, count, 1, 8)
    with pytest.raises(ValueError, match=r"a size of 0\.01 needs more than 200 voxels"):
        voxels_of(borders, count, 0.01, 200)


def test_refinement_is_given_up_long_before_the_memory_is_full(monkeypatch):
    """A hollow speck that is a millionth of the box would need 1e18 voxels."""
    monkeypatch.setattr("fem_strips.meshing.solid.sampling.voxel_sizes.VOXEL_ALLOWANCE", 200_000)
    is_marked = np.zeros((9, 9, 9), bool)
    is_marked[3:6, 3:6, 3:6] = True
    is_marked[4, 4, 4] = False
    borders, count = round_nodes(is_marked)
    offsets = borders.points - 0.5
    is_inside = np.abs(offsets).max(axis=1, keepdims=True) < 0.49
    shrunk = replace(borders, points=0.5 + np.where(is_inside, 1e-5, 1) * offsets)
    with pytest.raises(ValueError, match="too thin or too small") as refusal:
        voxels_of(shrunk, count, max_voxels=10**12)
    tried = re.search(r"on ([\d,]+) voxels", str(refusal.value))[1]
    assert int(tried.replace(",", "")) <= 200_000
