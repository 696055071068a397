from mpi4py import MPI

import numpy as np
import pytest
import shapely
import ufl
from dolfinx import fem
from fields import (
    areas,
    circle,
    conductance,
    field,
    from_arrays,
    least_angle,
    measure,
    notched,
    total,
    unit_square,
)
from scipy.spatial import Delaunay

import fem_strips

comm = MPI.COMM_WORLD
DROPLET = circle(0.12, 0.03, (0.75, 0.2))


def pieces_less_holes(domain):
    """Euler's characteristic."""
    domain.topology.create_entities(1)
    vertices, edges, cells = (domain.topology.index_map(d).size_global for d in range(3))
    return vertices - edges + cells


@pytest.mark.parametrize("options", [{}, {"level": 0}], ids=["search", "level"])
@pytest.mark.parametrize(
    ("width", "shape"),
    [
        *((width, {}) for width in (1e-2, 1e-3, 3e-5, 1e-8, 0)),
        (1e-3, {"bend": 0.1}),
        (0, {"bend": 0.1}),
        (1e-4, {"stagger": 0.4}),
        (0, {"stagger": 0.4}),
        (1e-4, {"wedge": True}),
    ],
    ids=str,
)
def test_a_notch_stays_however_narrow(width, shape, options):
    domain = notched(50, width, **shape)
    data = fem_strips.detect_function(field(domain, DROPLET), **options).to_mesh(0.06)
    assert conductance(data.mesh) == pytest.approx(conductance(domain), rel=0.03)
    assert measure(data, "ds") == pytest.approx(total(1 * ufl.ds(domain)), rel=1e-3)
    assert measure(data, "ds", 7) == pytest.approx(measure(data, "ds") - 4, abs=1.1 * width + 1e-9)
    assert least_angle(data.mesh) >= 15 and pieces_less_holes(data.mesh) == 1
    assert data.mesh.topology.index_map(2).size_global < 2500


@pytest.mark.parametrize("options", [{}, {"level": 0}], ids=["search", "level"])
@pytest.mark.parametrize("width", [1e-2, 1e-3, 0])
@pytest.mark.collective
def test_a_notch_parts_the_regions_of_a_front_that_crosses_it(width, options):
    front = field(notched(50, width), lambda x: np.tanh((x[0] - 0.27 + 0.2 * (x[1] - 0.5)) / 0.03))
    data = fem_strips.detect_function(front, **options).to_mesh(0.06)
    expected = np.array([0.11, 0.16, 0.73]) - width * np.array([0.135, 0.135, 0.22])
    assert np.sort(areas(data)[1:]) == pytest.approx(expected, rel=0.01)
    assert least_angle(data.mesh) >= 15 and pieces_less_holes(data.mesh) == 1


@pytest.mark.parametrize("radius", [1e-3, 1e-6])
def test_a_pinhole_stays(radius):
    ring = np.exp(2j * np.pi * np.arange(12) / 12)
    rings = (
        0.31 + 0.71j + np.outer(np.geomspace(radius, 0.012, 4 * round(-np.log10(radius)) - 6), ring)
    )
    z = np.append(rings, np.add.outer(np.linspace(0, 1, 51), 1j * np.linspace(0, 1, 51)))
    points = np.column_stack([z.real, z.imag])
    cells = Delaunay(points - (0.31, 0.71)).simplices
    domain = from_arrays(points, cells[(cells >= 12).any(axis=1)])
    data = fem_strips.detect_function(field(domain, DROPLET)).to_mesh(0.1)
    assert measure(data, "ds", 7) == pytest.approx(24 * radius * np.sin(np.pi / 12))
    assert least_angle(data.mesh) >= 15 and pieces_less_holes(data.mesh) == 0


def damaged(*cracks, n=100):
    lines = shapely.multilinestrings(cracks)
    d = field(
        unit_square(n), lambda x: np.exp(-shapely.distance(shapely.points(x[:2].T), lines) / 0.025)
    )
    return fem_strips.detect_function(d, feature="bright")


@pytest.mark.collective
def test_a_split_crack_has_a_node_on_each_face_and_one_at_its_tip():
    found = damaged([(0, 0.5), (0.5, 0.5)])
    assert conductance(found.to_mesh().mesh) == pytest.approx(1)
    data = found.to_mesh(split=True)
    assert conductance(data.mesh) == pytest.approx(0.5**0.5, rel=0.03)
    assert measure(data, "ds", 2) == pytest.approx(1, rel=0.03) and measure(data, "dS", 2) == 0
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    dofs = fem.locate_dofs_topological(V, 1, data.facet_tags.find(2))
    x = V.tabulate_dof_coordinates()[dofs[dofs < V.dofmap.index_map.size_local], 0]
    _, copies = np.unique(np.concatenate(comm.allgather(x.round(9))), return_counts=True)
    assert copies.tolist() == [2] * (len(copies) - 1) + [1]


@pytest.mark.parametrize(
    ("cracks", "characteristic"),
    [
        ([[(0, 0.5), (0.5, 0.5)], [(0.5, 0.5), (0.8, 0.75)], [(0.5, 0.5), (0.8, 0.25)]], 1),
        ([[(0.2, 0.3), (0.8, 0.7)], [(0.3, 0.8), (0.7, 0.2)]], 0),
    ],
    ids=["fork", "crossing"],
)
@pytest.mark.collective
def test_forks_and_crossings_open_all_the_way(cracks, characteristic):
    data = damaged(*cracks).to_mesh(0.04, split=True)
    assert measure(data, "ds", 2) == pytest.approx(
        2 * shapely.multilinestrings(cracks).length, rel=0.05
    )
    assert pieces_less_holes(data.mesh) == characteristic and least_angle(data.mesh) >= 15


@pytest.mark.collective
def test_a_crack_from_wall_to_wall_parts_the_mesh():
    found = damaged([(0, 0.3), (1, 0.5)], n=60)
    with pytest.warns(UserWarning, match=r"1 piece hangs loose .* (39|40)\.\d+% of the area"):
        data = found.to_mesh(split=True)
    assert pieces_less_holes(data.mesh) == 2 and data.loose_pieces == 1
    assert measure(data, "ds", 2) == pytest.approx(2 * 1.04**0.5, rel=0.01)
    assert areas(found.to_mesh(split=True, drop_loose=True)).sum() == pytest.approx(0.6, rel=0.01)


def test_split_says_when_there_is_no_crack():
    found = fem_strips.detect_function(field(unit_square(40), DROPLET))
    with pytest.warns(UserWarning, match="split found no crack"):
        data = found.to_mesh(split=True)
    assert measure(data, "dS", 1) == pytest.approx(0.24 * np.pi, rel=0.03)


@pytest.mark.parametrize("options", [{}, {"level": 0}], ids=["search", "level"])
@pytest.mark.parametrize(("width", "wedge"), [(1e-3, False), (3e-4, False), (3e-3, True)])
def test_a_curve_over_a_thin_notch_leaves_no_sliver(width, wedge, options):
    domain = notched(50, width, stagger=0.3, wedge=wedge)
    for x in 0.25, 0.28:
        ring = field(domain, circle(0.2, 0.03, (x, 0.6)))
        data = fem_strips.detect_function(ring, **options).to_mesh(0.05)
        assert least_angle(data.mesh) >= 15 and pieces_less_holes(data.mesh) == 1


@pytest.mark.parametrize("end", [(0.85, 0.5), (0.8, 0.25)])
@pytest.mark.parametrize("mouth", [0.004, 0.012])
def test_a_crack_opens_from_the_tip_of_a_notch(mouth, end):
    crack = shapely.LineString([(0.5, 0.5), end])
    d = field(
        notched(70, mouth, wedge=True),
        lambda x: np.exp(-shapely.distance(shapely.points(x[:2].T), crack) / 0.025),
    )
    data = fem_strips.detect_function(d, feature="bright").to_mesh(split=True)
    assert pieces_less_holes(data.mesh) == 1 and measure(data, "ds", 2) > 1.9 * crack.length
