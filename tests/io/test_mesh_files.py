"""Each file is opened by another library than the one that wrote it."""

import resource
import signal
from functools import cache

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import io, mesh
from drawn import distance
from fields import circle, field, measure, unit_square

import fem_strips

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD
SHAPES = {"triangles": "triangle", "tetrahedra": "tetra", "hexahedra": "hexahedron"}
FIRST_BOX_SIDE = [f"{axis}_{end}" for axis in "xyz" for end in ("min", "max")]


@cache
def made(kind):
    """Two bodies of the second phase in the first. The triangles have an inlet, with the tag 11."""
    if kind != "triangles":
        balls = [distance((10, 12, 20), (4.5, 5.5, x)) < 3.5 for x in (4, 14)]
        result = fem_strips.detect_volume(balls[0] | balls[1], spacing=(2e-5,) * 3)
        return result.to_mesh(4e-5) if kind == "tetrahedra" else result.to_dolfinx()
    square = unit_square(20)
    inlet = mesh.locate_entities_boundary(square, 1, lambda x: (x[0] < 1e-9) & (x[1] < 0.31))
    droplets = field(square, lambda x: sum(circle(0.15, 0.05, (c, c))(x) for c in (0.3, 0.7)))
    found = fem_strips.detect_function(droplets, level=-1)
    return found.to_mesh(0.1, boundary_tags=mesh.meshtags(square, 1, inlet, 11))


def sizes(points, block, rows=slice(None)):
    """Signed for cells."""
    corners = points[block.data[rows].astype(int)]
    if block.type in ("hexahedron", "quad"):
        spans = corners[:, [1, 3, 4][: block.dim]] - corners[:, :1]
    else:
        spans = (corners[:, 1:] - corners[:, :1]) / np.arange(1, block.dim + 1)[:, None]
    if block.dim == 3 or (block.dim == 2 and not points[:, 2:].any()):
        return np.linalg.det(spans[:, :, : block.dim])
    return np.sqrt(np.linalg.det(spans @ spans.transpose(0, 2, 1)))


def size_of(file, name):
    parts = zip(file.cells, file.cell_sets[name], strict=False)
    return sum(sizes(file.points, block, rows).sum() for block, rows in parts if len(rows))


def expected(data):
    regions = [measure(data, "dx", label) for label in (1, 2, 3)]
    named = {f"region_{label}": size for label, size in enumerate(regions, 1)}
    return named | {"phase_1": regions[0], "phase_2": sum(regions[1:])}


@pytest.mark.parametrize("kind", SHAPES)
def test_msh_has_a_named_group_for_each_tag(kind, common_path):
    data, path = made(kind), common_path / "new/a.msh"
    data.write(path)
    walls = enumerate(FIRST_BOX_SIDE[: 2 * data.mesh.topology.dim], 3)
    groups = expected(data) | {name: measure(data, "ds", tag) for tag, name in walls}
    groups |= {"interface": measure(data, "dS", 1)} | (
        {"boundary_11": 0.3} if kind == "triangles" else {}
    )
    file = meshio.read(path, "gmsh")
    assert {name: size_of(file, name) for name in file.field_data} == pytest.approx(
        groups, rel=1e-9, abs=0
    )
    assert [file.field_data[name][0] for name in ("region_3", "x_max", "phase_2")] == [3, 4, 102]


@pytest.mark.parametrize("kind", SHAPES)
def test_inp_has_sets_of_cells_and_of_nodes(kind, common_path):
    data, path = made(kind), common_path / "a.inp"
    data.write(path)
    groups, file = expected(data), meshio.read(path)
    assert {block.type for block in file.cells} == {SHAPES[kind]}
    assert {name: size_of(file, name) for name in groups} == pytest.approx(groups, rel=1e-9, abs=0)
    x = file.points[:, 0]
    assert (
        sorted(file.point_sets["x_max"]) == np.flatnonzero(np.isclose(x, x.max(), atol=0)).tolist()
    )
    text = path.read_text()
    assert "partial" not in text
    numbers = text.partition("*NODE")[2].partition("*")[0].replace(",", " ").split()
    assert max(map(len, numbers)) <= 20  # CalculiX reads no more.


@pytest.mark.parametrize("kind", SHAPES)
def test_vtu_has_the_cells_and_the_tagged_facets(kind, common_path):
    data, path = made(kind), common_path / "a.VTU"
    data.write(path)
    groups, border, file = expected(data), measure(data, "dS", 1), meshio.read(path, "vtu")
    (cells, facets), tags = file.cells, file.cell_data
    assert (sizes(file.points, cells) > 0).all() and (tags["facet_tags"][0] == -1).all()
    for name, block, array, value, size in (
        ("region_2", cells, "cell_tags", 2, groups["region_2"]),
        ("phase_2", cells, "phase_tags", 2, groups["phase_2"]),
        ("interface", facets, "facet_tags", 1, border),
    ):
        rows = tags[array][block is facets] == value
        assert sizes(file.points, block, rows).sum() == pytest.approx(size, rel=1e-9, abs=0), name


def test_xdmf_has_all_tags(common_path):
    made("triangles").write(common_path / "a.xdmf")
    with io.XDMFFile(MPI.COMM_SELF, common_path / "a.xdmf", "r") as file:
        domain = file.read_mesh()
        domain.topology.create_entities(1)
        names = "cell_tags", "phase_tags", "facet_tags", "boundary_tags"
        found = [set(file.read_meshtags(domain, name).values) for name in names]
    assert found == [{1, 2, 3}, {1, 2}, {1, 3, 4, 5, 6}, {11}]
    if hasattr(pyvista._vtk, "vtkXdmfReader"):
        cells = domain.topology.index_map(2).size_local
        assert pyvista.read(common_path / "a.xdmf")[0].n_cells == cells


@pytest.mark.parametrize("kind", ["tetrahedra", "hexahedra"])
def test_stl_has_closed_surfaces_that_face_outward(kind, common_path):
    data, path = made(kind), common_path / "a.stl"
    data.write(path)
    volumes, surface = expected(data), pyvista.read(path)
    assert surface.n_open_edges == 0
    # The interfaces face into the greater label.
    enclosed = np.linalg.det(surface.points[surface.regular_faces].astype(float)).sum() / 6
    assert enclosed == pytest.approx(volumes["phase_1"], rel=1e-5, abs=0)
    solids = [line.split()[1] for line in path.read_text().splitlines() if line.startswith("solid")]
    assert solids == ["interface", *FIRST_BOX_SIDE]


def test_stl_of_hexahedra_faces_outward_at_missing_data(common_path):
    volume = np.zeros((10, 12, 14))
    volume[:, :, 7:] = 1
    volume[3:6, 3:6, 2:5] = np.nan
    data = fem_strips.detect_volume(volume, level=0.5).to_dolfinx()
    data.write(common_path / "a.stl")

    surface = pyvista.read(common_path / "a.stl")
    triangles = surface.points[surface.regular_faces].astype(float)
    is_on_interface = (triangles[:, :, 0] == 6.5).all(axis=1)
    enclosed = np.linalg.det(triangles[~is_on_interface]).sum() / 6
    assert enclosed == pytest.approx(np.isfinite(volume).sum())


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_facets_of_a_flat_crack_all_face_one_side(axis, common_path):
    z, _, x = np.indices((24, 24, 24))
    sheet = 100 - 80 * np.exp(-((z - 11.4) ** 2) / 1.5) * (x < 15)
    volume = np.moveaxis(sheet, 0, 2 - axis) + np.random.default_rng(0).normal(0, 2, sheet.shape)
    fem_strips.detect_volume(volume, feature="dark").to_dolfinx().write(common_path / "a.vtu")

    file = meshio.read(common_path / "a.vtu")
    is_crack = file.cell_data["facet_tags"][1] == 2
    corners = file.points[file.cells[1].data[is_crack].astype(int)]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    assert normals[:, axis].min() > -1e-9
    assert normals[:, axis].sum() == pytest.approx(24 * 15, rel=0.1)


def test_an_unknown_ending_is_refused_before_anything_is_made(common_path):
    with pytest.raises(ValueError, match=r"must end in .xdmf, .vtu, .msh, .inp or .stl, but is 'a"):
        made("triangles").write(common_path / "new/a.obj")
    with pytest.raises(ValueError, match="surfaces of a solid"):
        made("triangles").write(common_path / "new/a.stl")
    assert not (common_path / "new").exists()


@pytest.mark.skipif(comm.size > 1, reason="the limit would also hold for MPI's own files")
@pytest.mark.parametrize("ending", [".vtu", ".msh", ".inp", ".stl", ".xdmf"])
def test_a_failed_write_leaves_the_earlier_file(ending, tmp_path):
    data, path = made("tetrahedra"), tmp_path / f"a{ending}"
    path.write_text("earlier")
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write"):
            data.write(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


def test_any_whole_numbers_can_tag_a_boundary(common_path):
    square = unit_square(8)
    found = fem_strips.detect_function(field(square, lambda x: x[0] - 0.4), level=0)
    facets = mesh.locate_entities_boundary(square, 1, lambda x: x[1] < 1e-9)
    values = np.where(mesh.compute_midpoints(square, 1, facets)[:, 0] < 0.25, -1.0, -97.0)
    data = found.to_mesh(boundary_tags=mesh.meshtags(square, 1, facets, values))
    data.write(common_path / "a.xdmf")
    data.write(common_path / "a.MSH")
    file = meshio.read(common_path / "a.MSH", "gmsh")
    names = "boundary_-1", "boundary_-97", "x_min"
    assert [size_of(file, name) for name in names] == pytest.approx([0.25, 0.75, 1])
    with pytest.raises(ValueError, match=r"whole numbers of 32 bits, not -\d+\.5"):
        found.to_mesh(boundary_tags=mesh.meshtags(square, 1, facets, values - 0.5))
