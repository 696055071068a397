"""Fronts of simple fields, with no option, against their exact values."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from _shapes import coverage, half_plane
from dolfinx import io, mesh
from fields import QUAD, TRIANGLE, area, circle, field, length, refined, unit_square
from support import ROOT

import fem_strips

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def curves(*arguments):
    return fem_strips.detect_function(field(*arguments)).polylines


@pytest.mark.parametrize("cell_type", [TRIANGLE, QUAD])
@pytest.mark.parametrize("slope", [0, 0.3, -0.5, 0.8, -0.8])
def test_a_straight_front_runs_from_wall_to_wall(slope, cell_type):
    def distance(x):
        return (x[1] - 0.51 - slope * (x[0] - 0.5)) / np.hypot(1, slope)

    (line,) = curves(unit_square(24, cell_type), lambda x: np.tanh(distance(x) / 0.04))
    assert sorted(line[[0, -1], 0]) == pytest.approx([0, 1], abs=1e-12)
    assert length(line) == pytest.approx(np.hypot(1, slope), rel=0.01)
    assert np.abs(distance(line.T)).max() < 0.2 / 24


@pytest.mark.parametrize("cells", [3, 5, 8])
@pytest.mark.parametrize("slope", [0, 0.3])
def test_a_front_crosses_a_narrow_channel(cells, slope):
    channel = mesh.create_rectangle(comm, [[0, 0], [1, cells / 50]], [50, cells])
    (line,) = curves(channel, lambda x: np.tanh((x[0] - 0.43 - slope * x[1]) / 0.03))
    assert length(line) == pytest.approx(cells / 50 * np.hypot(1, slope), rel=0.02)


@pytest.mark.parametrize(
    ("n", "width", "error"),
    [(24, 0.04, 0.02), (50, 0.04, 0.01), (50, 0.02, 0.01), (50, 1e-2, 0.01)],
)
@pytest.mark.parametrize("element", [("Lagrange", 1), ("Lagrange", 2), ("DG", 0)])
def test_a_small_circle_keeps_its_length(n, width, error, element):
    (line,) = curves(unit_square(n), circle(0.2, width), element)
    assert length(line) == pytest.approx(0.4 * np.pi, rel=error)
    assert area(line) == pytest.approx(0.04 * np.pi, rel=2 * error)


@pytest.mark.parametrize("n", [24, 64, 150])
@pytest.mark.parametrize(
    "layer",
    [lambda x: np.exp(-x[1] / 0.03), lambda x: np.expm1(20 * x[0]) * np.sin(np.pi * x[1]) / 5e8],
    ids=["flat", "bulging"],
)
def test_a_boundary_layer_is_no_front(n, layer):
    assert curves(unit_square(n), layer) == []


@pytest.mark.parametrize("kind", ["hoop", "xx", "von Mises"])
def test_a_stress_concentration_is_no_front(kind):
    def kirsch(x):
        z = x[0] - 0.5 + 1j * (x[1] - 0.5)
        q, cos, sin = 0.01 / abs(z) ** 2, np.cos(2 * np.angle(z)), np.sin(2 * np.angle(z))
        radial = (1 - q) / 2 + (1 - 4 * q + 3 * q**2) * cos / 2
        hoop, shear = (1 + q) / 2 - (1 + 3 * q**2) * cos / 2, -(1 + 2 * q - 3 * q**2) * sin / 2
        return {
            "hoop": hoop,
            "xx": (radial + hoop) / 2 + (radial - hoop) * cos / 2 - shear * sin,
            "von Mises": np.sqrt(radial**2 - radial * hoop + hoop**2 + 3 * shear**2),
        }[kind]

    with io.XDMFFile(comm, ROOT / "meshes" / "plate_with_hole.xdmf", "r") as file:
        assert curves(file.read_mesh(name="mesh"), kirsch) == []


@pytest.mark.parametrize("radius", [0.3, 0.23])
def test_a_front_stays_one_curve_as_the_mesh_is_refined_along_it(radius):
    domain = unit_square(16)
    for _ in range(8):
        found = fem_strips.detect_function(field(domain, circle(radius, 0.004)))
        (line,) = found.polylines
        domain = refined(domain, found.cell_tags.find(1))
    assert length(line) == pytest.approx(2 * np.pi * radius, rel=0.01)
    assert found.parameters["cell_size"] < 1 / 16 / 20


def test_fronts_among_small_and_among_large_cells_are_both_found():
    domain = unit_square(40)
    for _ in range(4):
        domain = refined(domain, lambda x: np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.08)
    small, large = circle(0.04, 0.002, (0.2, 0.2)), circle(0.2, 0.03, (0.65, 0.65))
    lengths = sorted(map(length, curves(domain, lambda x: small(x) + large(x))))
    assert lengths == pytest.approx([0.08 * np.pi, 0.4 * np.pi], rel=0.01)


@pytest.mark.parametrize("smooth", [0, 1, 3])
@pytest.mark.parametrize("centre", [0.2, 0.5])
def test_a_change_of_cell_size_is_no_kink(smooth, centre):
    domain = unit_square(32)
    for radius in 0.25, 0.15:
        domain = refined(domain, lambda x, r=radius: np.hypot(x[0] - centre, x[1] - 0.4) < r)
    u = field(
        domain, lambda x: abs(x[0] - 0.5) + smooth * (x[0] ** 2 + x[0] * x[1] + x[1] ** 2) / 2
    )
    (kink,) = fem_strips.detect_function(ufl.grad(u)).polylines
    assert length(kink) == pytest.approx(1, rel=0.01) and abs(kink[:, 0] - 0.5).max() < 0.01


@pytest.mark.parametrize("n", [64, 128])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1)])
@pytest.mark.parametrize("angle", [0, 0.5])
def test_a_slit_ends_at_its_tips(n, element, angle):
    def along(x):
        return (x[0] - 0.5 + 1j * (x[1] - 0.503)) * np.exp(-1j * angle)

    def opening(x):
        z = along(x)
        return (np.sqrt(z - 0.2) * np.sqrt(z + 0.2)).imag

    (line,) = curves(unit_square(n), opening, element)
    assert sorted(along(line[[0, -1]].T).real) == pytest.approx([-0.2, 0.2], abs=3 / n)


@pytest.mark.parametrize("degrees", [0, 17, 40, 90, 112])
@pytest.mark.parametrize("scale", [None, 0.5])
def test_an_edge_reaches_the_border_of_an_image(degrees, scale):
    image = 50 + 150 * coverage((60, 60), half_plane(30.3, 29.85, np.radians(degrees)))
    result = fem_strips.detect(image, scale=scale)
    (line,) = result.polylines
    assert abs(line[[0, -1]] - 29.5).max(axis=1) == pytest.approx(29.5)
    edges = result.edges if degrees > 45 else result.edges.T
    assert edges.any(axis=1).all()
