"""Tetrahedra follow the surfaces of volumes and of solid fields."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import tifffile
import ufl
from dolfinx import fem, mesh
from drawn import detect, distance, grains, imaged, shared
from fields import field, measure
from solids import Tetrahedra, assert_fills

import fem_strips
from fem_strips.grid.memory_budget import MemoryBudget

ALONE = {"comm": MPI.COMM_SELF}
LABELS = {"feature": "labels"}
BALL = 1 * (distance((24, 24, 24), (11, 12, 11.5)) < 8)


def least_angle(data):
    return Tetrahedra.of(data).least_angle


def volumes(data, count):
    tetrahedra = Tetrahedra.of(data)
    return np.bincount(tetrahedra.labels, tetrahedra.volumes, count + 1)[1:]


def cells(data):
    return data.mesh.topology.index_map(3).size_global


def test_a_cubic_array_of_spheres_has_rayleighs_conductivity():
    inside = (distance((128,) * 3, 63.5) < 48).reshape(32, 4, 32, 4, 32, 4).mean(axis=(1, 3, 5))
    data = detect(imaged(100 + 60 * inside, 0, 15), phases=2).to_mesh(2.67)
    of_cells = np.where(data.phase_tags.values == 2, 10, 1)
    assert Tetrahedra.of(data).conductivity(of_cells) == pytest.approx(1.5994, rel=0.006)
    assert measure(data, "dS", 1) == pytest.approx(4 * np.pi * 12**2, rel=0.01)


@pytest.mark.collective
@pytest.mark.parametrize("max_size", [None, 8])
def test_grains_on_any_number_of_ranks(max_size):
    labels = grains(9, (26, 44, 60))
    whole = detect(labels, **LABELS)
    alone = detect(labels, **LABELS, **ALONE).to_mesh(2, max_size, **ALONE)
    for data in whole.to_mesh(2, max_size), fem_strips.mesh_volume(labels, 2, max_size, **LABELS):
        assert_fills(data, (60, 44, 26))
        assert least_angle(data) > 15 and cells(data) == cells(alone)
        assert volumes(data, 9) == pytest.approx(whole.region_properties["volume"], rel=0.005)
        assert measure(data, "dS", 1) == pytest.approx(measure(alone, "dS", 1))
        # Ghost cells have their tags too, so a label jumps on just the tagged facets.
        label = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
        label.x.array[:] = data.cell_tags.values
        jumps = fem.assemble_scalar(fem.form(ufl.min_value(abs(ufl.jump(label)), 1) * ufl.dS))
        assert data.mesh.comm.allreduce(jumps) == pytest.approx(measure(data, "dS", 1))


@pytest.mark.filterwarnings("ignore:.*loose")
@pytest.mark.parametrize(
    ("name", "options", "only"), [("bone", {"phases": 2}, [2]), ("electrode", {}, None)]
)
def test_real_scans(name, options, only):
    result = detect(tifffile.imread(shared(f"scans/{name}.tif")[0])[:40, :40, :40], **options)
    data, regions = result.to_mesh(2, only=only), result.region_properties
    is_large = (regions["volume"] > 2000) & np.isin(regions["phase"], only or regions["phase"])
    assert least_angle(data) > 15
    assert volumes(data, len(regions))[is_large] == pytest.approx(
        regions["volume"][is_large], rel=0.01
    )


def test_cells_grow_away_from_a_small_ball():
    result = detect(distance((61, 64, 70), (25, 30, 40)) < 7)
    even, graded = result.to_mesh(2), result.to_mesh(2, max_size=16)
    assert cells(graded) < cells(even) / 3 and least_angle(graded) > 15
    assert_fills(graded, (70, 64, 61))
    assert measure(graded, "dS", 1) == pytest.approx(4 * np.pi * 49, rel=0.03)


@pytest.mark.parametrize("size", [1.7, 2.5, None, 3.5, 6])
def test_a_ball_is_smooth_and_takes_no_more_cells_than_its_size_asks(size):
    ball = distance((40, 40, 40), 19.5) < 13
    data = fem_strips.mesh_volume(ball, size)
    assert measure(data, "dS", 1) == pytest.approx(np.cbrt(36 * np.pi * ball.sum() ** 2), rel=0.025)
    if size is None:
        assert cells(data) < 1.25 * 12 * (40 / 3) ** 3


def test_unequal_spacing_and_a_saved_result(tmp_path):
    ball = distance((40, 40, 40), 19.5) < 14
    detect(imaged(100 * ball)[::2], spacing=(2e-6, 1e-6, 1e-6), phases=2).save(tmp_path / "a.npz")
    data = fem_strips.load(tmp_path / "a.npz").to_mesh()
    assert data.mesh.geometry.x.min(axis=0) == pytest.approx([-5e-7, -5e-7, -1e-6], abs=1e-15)
    assert 1e18 * volumes(data, 2)[1] == pytest.approx(4 / 3 * np.pi * 14**3, rel=0.02)
    assert 1e12 * measure(data, "dS", 1) == pytest.approx(4 * np.pi * 14**2, rel=0.02)


def test_the_regions_of_a_search_are_meshed():
    data = detect(imaged(80 + 60 * BALL), feature="edges").to_mesh(2)
    assert data.phase_tags is None and volumes(data, 2)[1] == pytest.approx(BALL.sum(), rel=0.03)


@pytest.mark.collective
def test_what_is_masked_is_left_out():
    mask = np.broadcast_to(distance((24, 24), 11.5) < 11, BALL.shape)
    data = fem_strips.mesh_volume(BALL, 2, mask=mask)
    assert measure(data, "dx") == pytest.approx(mask.sum(), rel=0.005) and least_angle(data) > 15
    assert measure(data, "ds", 9) == pytest.approx(2 * np.pi * 11 * 24, rel=0.04)
    assert measure(data, "ds", 7) == pytest.approx(mask[0].sum(), rel=0.02)


@pytest.mark.collective
def test_one_phase_alone_and_its_loose_pieces():
    solid = distance((30, 30, 30), (8, 8, 20)) < 5
    solid |= distance((30, 30, 30), (20, 9, 8)) < 5
    solid[:, 20:26] = True
    result = detect(solid)
    with pytest.warns(UserWarning, match="2 pieces hang loose"):
        data = result.to_mesh(2, only=[2])
    assert data.loose_pieces == 2 and set(data.phase_tags.values) <= {2}
    assert measure(data, "dx") == pytest.approx(solid.sum(), rel=0.005)
    slab = result.to_mesh(2, only=2, drop_loose=True)
    assert measure(slab, "dx") == pytest.approx(5400, rel=0.005)
    assert [measure(slab, "ds", tag) for tag in (3, 5, 9)] == pytest.approx(
        [180, 0, 1800], rel=0.01
    )


def test_a_single_voxel_keeps_its_volume_unless_it_is_given_up():
    labels = BALL.copy()
    labels[2, 2, 20] = 7
    result = detect(labels, **LABELS)
    assert volumes(result.to_mesh(4), 3)[1] == pytest.approx(1, rel=0.02)
    assert volumes(result.to_mesh(4, min_region=2), 3)[1] == 0


def test_a_saved_result_keeps_its_smooth_border_toward_missing_data(tmp_path):
    mask = np.broadcast_to(distance((24, 24), 11.5) < 11, BALL.shape)
    result = detect(BALL, mask=mask)
    result.save(tmp_path / "a.npz")
    loaded = fem_strips.load(tmp_path / "a.npz").to_mesh()
    assert measure(loaded, "ds", 9) == pytest.approx(measure(result.to_mesh(), "ds", 9), rel=1e-3)


def with_memory(monkeypatch, megabytes):
    def budget(comm, **_):
        return MemoryBudget(int(megabytes * 1e6), ranks=1)

    monkeypatch.setattr(MemoryBudget, "of", budget)


@pytest.mark.collective
def test_the_size_that_a_refusal_proposes_fits(monkeypatch):
    result = detect(BALL)
    with_memory(monkeypatch, 20)
    with pytest.raises(ValueError, match="would fit") as refusal:
        result.to_mesh(1)
    size = float(re.search(r"A size of (\S+) would fit", str(refusal.value))[1])
    assert size < 2.5 and 450 * cells(result.to_mesh(size)) < 20e6


@pytest.mark.collective
def test_the_estimate_counts_the_cells_of_thin_parts(monkeypatch):
    result = detect(np.random.default_rng(0).integers(0, 2, BALL.shape))
    count = cells(result.to_mesh())
    with_memory(monkeypatch, 5)
    with pytest.raises(
        ValueError, match=r"thin parts.*min_region.*% of the box would fit"
    ) as refusal:
        result.to_mesh()
    estimate = float(re.search(r"about (\S+) cells", str(refusal.value))[1])
    assert count < estimate < 1.6 * count


@pytest.mark.collective
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"size": 0.002}, r"about 2\.1e\+13 cells, which need .* of memory"),
        ({"size": 1e-300}, "of memory"),
        ({"size": 0}, "size must be positive"),
        ({"size": 3, "max_size": 2}, "max_size must be at least"),
        ({"only": [3]}, "only names the phase 3, but the phases are 1, 2"),
        ({"only": []}, "only must be a list"),
        ({"only": "2"}, "only must be a list"),
    ],
)
def test_what_is_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        fem_strips.mesh_volume(BALL, **arguments)


def droplet(domain, centre=0.5):
    return field(domain, lambda x: np.tanh((0.3 - np.linalg.norm(x - centre, axis=0)) / 0.05))


@pytest.mark.collective
@pytest.mark.parametrize("kind", [mesh.CellType.tetrahedron, mesh.CellType.hexahedron])
@pytest.mark.parametrize("options", [{}, {"level": 0}])
def test_a_field_in_a_box(kind, options):
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 20, 20, 20, kind)
    data = fem_strips.detect_function(droplet(domain), **options).to_mesh(0.08)
    assert_fills(data, (1, 1, 1))
    assert volumes(data, 2).min() == pytest.approx(4 / 3 * np.pi * 0.3**3, rel=0.04)
    assert measure(data, "dS", 1) == pytest.approx(4 * np.pi * 0.09, rel=0.03)
    assert least_angle(data) > 15


@pytest.mark.collective
def test_a_field_in_a_cylinder():
    domain = mesh.create_box(MPI.COMM_WORLD, [[-1, -1, -0.5], [1, 1, 0.5]], [24, 24, 12])
    x, y, _ = domain.geometry.x.T
    domain.geometry.x[:, :2] = 0.6 * np.c_[x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)]
    data = fem_strips.detect_function(droplet(domain, 0), level=0).to_mesh(0.08)
    assert measure(data, "dx") == pytest.approx(np.pi * 0.36, rel=0.005)
    assert [measure(data, "ds", tag) for tag in (3, 7, 9)] == pytest.approx(
        [0, np.pi * 0.36, np.pi * 1.2], rel=0.01
    )


@pytest.mark.collective
def test_a_field_with_an_inner_edge_is_refused():
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 8, 8, 8)
    kept = mesh.locate_entities(cube, 3, lambda x: (x[0] < 0.51) | (x[1] < 0.51))
    domain = mesh.create_submesh(cube, 3, kept)[0]
    found = fem_strips.detect_function(droplet(domain), level=0)
    with pytest.raises(ValueError, match=r"sharp edge at \(0.5, 0.5"):
        found.to_mesh(0.1)


@pytest.mark.collective
def test_dolfinx_can_work_on_the_mesh():
    """Degree 2 has a node on each edge, and those of all ranks must agree."""
    data = fem_strips.mesh_volume(BALL, 3)
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    data.mesh.topology.create_entities(1)
    nodes, edges, facets = (data.mesh.topology.index_map(k).size_global for k in range(3))
    assert nodes - edges + facets - cells(data) == 1
    assert V.dofmap.index_map.size_global == nodes + edges
    f = field(data.mesh, lambda x: x[0] * x[1], ("Lagrange", 2))
    assert (
        data.mesh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.jump(f) ** 2 * ufl.dS))) < 1e-15
    )
    finer = mesh.refine(data.mesh)[0]
    assert finer.topology.index_map(3).size_global == 8 * cells(data)


@pytest.mark.parametrize("size", [0.15, 1.2])
def test_the_outer_shape_of_a_field_is_kept_at_any_size(size):
    ball = mesh.create_box(MPI.COMM_SELF, [[-1] * 3, [1] * 3], [12] * 3)
    x = ball.geometry.x
    x *= (0.7 * np.abs(x).max(axis=1) / np.linalg.norm(x, axis=1).clip(1e-9))[:, None]
    found = fem_strips.detect_function(droplet(ball, 0), level=0)
    data = found.to_mesh(size)
    assert volumes(data, 2) == pytest.approx(found.region_properties["volume"], rel=0.002)
    assert measure(data, "ds") == pytest.approx(4 * np.pi * 0.49, rel=0.06)
