"""What a user can ask of a mesh in the plane."""

from mpi4py import MPI

import numpy as np
import pytest
from _shapes import coverage, disc
from dolfinx import mesh
from drawn import blobs, detect, distance, imaged, shared
from fields import areas, circle, field, least_angle, measure, unit_square
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fem_strips
from fem_strips.meshing.facets import facet_nodes

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def count(data):
    return data.mesh.topology.index_map(2).size_global


def along(data, tag):
    """Rows of the ends of each facet on this wall, and of its phase, in rising order."""
    facets, x = data.facet_tags.find(tag), data.mesh.geometry.x[:, 1 if tag < 5 else 0]
    ends = np.sort(x[facet_nodes(data.mesh)[facets]], axis=1)
    links = data.mesh.topology.connectivity(1, 2)
    cells = links.array[links.offsets[facets]]
    phases = 0 * cells if data.phase_tags is None else data.phase_tags.values[cells]
    return np.unique(np.concatenate(comm.allgather(np.column_stack([ends, phases]))), axis=0)


def cell_of_discs(*discs, side=120):
    shifts = [(i * side, j * side) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    return sum(
        coverage((side, side), disc(x + i, y + j, r)) for x, y, r in discs for i, j in shifts
    )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("options", [{}, {"phases": 2}, {"level": 125}], ids=str)
@pytest.mark.parametrize(
    "discs", [[(8, 50, 25)], [(3, -6, 21), (60, 104, 19), (107, 60, 15)]], ids=["one", "three"]
)
def test_a_periodic_cell_has_the_same_nodes_and_phases_on_opposite_sides(discs, options):
    share = cell_of_discs(*discs)
    data = fem_strips.detect(imaged(50 + 150 * share), **options).to_mesh(4, 12, periodic=True)
    for tag in 3, 5:
        assert np.array_equal(along(data, tag), along(data, tag + 1))
    assert np.sort(areas(data))[:-1].sum() == pytest.approx(share.sum(), rel=0.02)
    assert least_angle(data.mesh) >= 15


@pytest.mark.parametrize(
    ("options", "words"),
    [({"phases": 2}, r"differ along (19|20)\.\d% of their"), ({}, "2 of the 2 curves that end")],
)
def test_a_picture_that_is_not_periodic_is_meshed_so_with_a_warning(options, words):
    result = fem_strips.detect(imaged(50 + 150 * coverage((100, 100), disc(0, 50, 20))), **options)
    with pytest.warns(UserWarning, match=f"not periodic: .*{words}"):
        data = result.to_mesh(periodic=True, pixel_size=(1e-6, 1e-6), origin=(3, 0), y_up=True)
    for tag in 3, 5:
        assert np.array_equal(along(data, tag)[:, :2], along(data, tag + 1)[:, :2])


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_pores_of_a_periodic_field():
    wave = field(unit_square(40), lambda x: np.sin(2 * np.pi * x[0] + 1) + np.cos(2 * np.pi * x[1]))
    data = fem_strips.detect_function(wave, level=0.5).to_mesh(0.05, only=1, periodic=True)
    for tag in 3, 5:
        assert np.array_equal(along(data, tag), along(data, tag + 1))
    assert 0 < measure(data, "ds", 3) < 0.9


def test_periodic_needs_opposite_walls():
    square = unit_square(20)
    square.geometry.x[:, :2] = square.geometry.x[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]]
    found = fem_strips.detect_function(field(square, circle(0.2, 0.05, (0.1, 0.7))))
    with pytest.raises(ValueError, match="periodic needs straight boundaries on opposite sides"):
        found.to_mesh(periodic=True)


def test_cells_grow_away_from_the_curves():
    result = fem_strips.detect(200 * coverage((256, 256), disc(128, 128, 25)))
    even, graded = result.to_mesh(3), result.to_mesh(size=3, max_size=30)
    assert count(graded) <= count(even) / 5 and least_angle(graded.mesh) >= 15
    assert areas(graded) == pytest.approx(areas(even))
    assert comm.allreduce(len(graded.facet_tags.find(1))) >= 2 * np.pi * 25 / 3
    assert comm.allreduce(graded.mesh.h(2, graded.cell_tags.indices).max(), MPI.MAX) < 1.5 * 30
    assert count(result.to_mesh(max_size=3)) == count(even)


def test_small_details_of_a_micrograph_refine_only_their_surroundings():
    image = fem_strips.read_image(shared("micrographs/superalloy/spot1_0d_1.png")[0])[:256, :256]
    data = fem_strips.detect(image, phases=2).to_mesh(6)
    assert count(data) < 3 * 256**2 / (6**2 * 3**0.5 / 4) and least_angle(data.mesh) >= 15


def test_only_the_pores_are_meshed():
    pores = blobs((90, 120), 5, 0.6)
    result = detect(pores, feature="labels")
    whole = result.to_mesh(4)
    with pytest.warns(UserWarning, match="loose from the largest"):
        data = result.to_mesh(4, only=[2])
    is_pore = np.append(0, result.region_properties["phase"]) == 2
    each = np.pad(areas(data), (0, len(is_pore) - len(areas(data))))
    assert each == pytest.approx(areas(whole) * is_pore) and (data.phase_tags.values == 2).all()
    assert measure(data, "ds", 7) == pytest.approx(measure(whole, "dS", 1))
    assert measure(data, "ds", 3) == pytest.approx(pores[:, 0].sum(), abs=3)
    assert data.loose_pieces == is_pore.sum() - 1 > 0
    assert areas(result.to_mesh(4, only=2, drop_loose=True)).sum() == pytest.approx(each.max())


def test_only_names_regions_where_there_are_no_phases():
    result = fem_strips.detect(200 * coverage((60, 60), disc(30, 30, 15)))
    data = result.to_mesh(only=[2])
    assert set(data.facet_tags.values) <= {7} and data.phase_tags is None
    assert areas(data) == pytest.approx([0, 0, np.pi * 15**2], rel=0.01)
    with pytest.raises(ValueError, match="only names the region 3, but the regions are 1, 2"):
        result.to_mesh(only=[3])


def test_split_is_refused_in_space():
    ball = distance((10, 10, 10), (5, 5, 5)) < 3
    solid = field(mesh.create_unit_cube(comm, 3, 3, 3), lambda x: x[0] - 0.4)
    for make in (
        lambda **wish: fem_strips.mesh_volume(ball, **wish),
        fem_strips.detect_volume(ball).to_mesh,
        fem_strips.detect_function(solid, level=0).to_mesh,
    ):
        with pytest.raises(ValueError, match=r"^split exists only for a mesh in the plane"):
            make(split=True)


def test_the_memory_guard_counts_the_curves(monkeypatch):
    plain, busy = (detect(blobs((128, 128), size, 0.5), feature="labels") for size in (30, 1.5))
    monkeypatch.setattr("fem_strips.meshing.plane.memory.process_memory", lambda: 5_000_000)
    assert count(plain.to_mesh()) > 1000
    with pytest.raises(ValueError, match="triangles, most of them along its curves, and needs"):
        busy.to_mesh()


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=12)
@given(
    arrays(float, (7, 9), elements=st.sampled_from([0, 0.3, 0.5, 0.52, 1, 4]), fill=st.nothing()),
    st.sampled_from([0.7, 3, 20]),
    st.booleans(),
)
def test_any_picture_is_covered_by_good_triangles(values, size, periodic):
    data = detect(values, level=[0.5, 0.9]).to_mesh(size, periodic=periodic)
    assert areas(data).sum() == pytest.approx(63) and least_angle(data.mesh) >= 15
    if periodic:
        assert np.array_equal(along(data, 3)[:, :2], along(data, 4)[:, :2])


@pytest.mark.filterwarnings("error::UserWarning")
def test_pieces_hang_together_through_the_sides_of_a_periodic_cell():
    share = cell_of_discs((8, 50, 25))
    data = detect(share, level=0.5).to_mesh(only=2, periodic=True, drop_loose=True)
    assert data.loose_pieces == 0 and areas(data).sum() == pytest.approx(share.sum(), rel=0.01)


def test_a_crack_that_opens_only_one_side_is_not_periodic():
    image = np.full((60, 80), 200.0)
    image[29:32, :40] = 40
    with pytest.warns(UserWarning, match="a crack opens one side, but not the opposite one"):
        fem_strips.detect(image, feature="dark").to_mesh(periodic=True, split=True)
