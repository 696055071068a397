"""Each file is opened by another library than the one that wrote it."""

import sys
from collections import Counter
from functools import cache

from mpi4py import MPI

import meshio
import nibabel
import numpy as np
import pytest
import pyvista
from dolfinx import io, mesh
from drawn import distance
from fields import circle, field, measure, unit_square

import fem_strips
from fem_strips.api.mesh_data import MeshData
from fem_strips.fem.fields import tags_of

try:
    from dolfinx.io.gmsh import read_from_msh
except ImportError:  # Its name in DOLFINx 0.9.
    from dolfinx.io.gmshio import read_from_msh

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
def test_msh_has_named_groups_and_an_entity_for_each_region(kind, common_path):
    data = made(kind)
    data.write(common_path / "new/a.msh")
    file = meshio.read(common_path / "new/a.msh", "gmsh")

    volumes = expected(data)
    walls = enumerate(FIRST_BOX_SIDE[: 2 * data.mesh.topology.dim], 3)
    groups = {name: measure(data, "ds", tag) for tag, name in walls}
    # The solids are made from a mask, whose labels are 0 and 1.
    names = ("phase_1", "phase_2") if kind == "triangles" else ("label_0", "label_1")
    groups |= {names[0]: volumes["phase_1"], names[1]: volumes["phase_2"]}
    groups["interface"] = measure(data, "dS", 1)
    if kind == "triangles":
        groups |= {"boundary_11": 0.3, "x_min": 0.7}
    found = {name: size_of(file, name) for name in file.field_data}
    assert found == pytest.approx(groups, rel=1e-9, abs=0)
    assert [file.field_data[name][0] for name in ("x_max", names[1])] == [4, 2]

    regions = {
        f"region_{entities[0]}": sizes(file.points, block).sum()
        for block, entities in zip(file.cells, file.cell_data["gmsh:geometrical"], strict=True)
        if block.type == SHAPES[kind]
    }
    of_regions = {name: volume for name, volume in volumes.items() if name.startswith("region")}
    assert regions == pytest.approx(of_regions, rel=1e-9, abs=0)


def with_missing_data():
    volume = np.zeros((10, 12, 14))
    volume[:, :, 7:] = 1
    volume[3:6, 3:6, 2:5] = np.nan
    return fem_strips.detect_volume(volume, level=0.5).to_dolfinx()


def without_phases(kind):
    return MeshData(*made(kind))


def with_label_values(data, values):
    """The same mesh, as if its phases had been labels with these values."""
    phases = data.phase_tags.values
    labelled = MeshData(*data)
    labelled.phase_tags = data.phase_tags
    labels = np.array(values)[phases - 1]
    labelled.label_tags = tags_of(data.mesh, data.cell_tags.dim, labels, "label_tags", phases > 0)
    return labelled


def with_a_crack(split):
    image = np.full((30, 40), 200, np.uint8)
    image[14:17, 10:30] = 40
    return fem_strips.detect(image, feature="dark").to_mesh(4, split=split)


def pores_in_a_mirrored_world(folder):
    volume = distance((10, 12, 14), (4.5, 5.5, 2)) < 4
    affine = np.array([[0, 0.5, 0, 20], [0.5, 0, 0, -7], [0, 0, 1, 100], [0, 0, 0, 1]])
    if comm.rank == 0:
        nibabel.Nifti1Image(volume.astype(np.uint8), affine).to_filename(folder / "a.nii")
    comm.barrier()
    return fem_strips.detect_volume(folder / "a.nii", level=0.5).to_mesh(only=[2], world=True)


MSH_CASES = {
    "triangles": lambda _: made("triangles"),
    "tetrahedra": lambda _: made("tetrahedra"),
    "hexahedra": lambda _: made("hexahedra"),
    "triangles without phases": lambda _: without_phases("triangles"),
    "tetrahedra without phases": lambda _: without_phases("tetrahedra"),
    "labels": lambda _: with_label_values(made("tetrahedra"), [-5, 0]),
    "missing data": lambda _: with_label_values(with_missing_data(), [0, 10]),
    "closed crack": lambda _: with_a_crack(split=False),
    "split crack": lambda _: with_a_crack(split=True),
    "only and world": pores_in_a_mirrored_world,
}


def sizes_by_value(domain, tags):
    """The total size of the cells or facets with each value, over all ranks."""
    owned = tags.indices < domain.topology.index_map(tags.dim).size_local
    domain.topology.create_connectivity(tags.dim, domain.topology.dim)
    corners = domain.geometry.x[mesh.entities_to_geometry(domain, tags.dim, tags.indices[owned])]
    if corners.shape[1] == tags.dim + 1:
        spans = (corners[:, 1:] - corners[:, :1]) / np.arange(1, tags.dim + 1)[:, None]
    else:
        spans = corners[:, 2 ** np.arange(tags.dim)] - corners[:, :1]
    each = np.concatenate(comm.allgather(np.sqrt(np.linalg.det(spans @ spans.swapaxes(1, 2)))))
    values = np.concatenate(comm.allgather(tags.values[owned]))
    return {value: each[values == value].sum() for value in set(values.tolist())}


@pytest.mark.parametrize("case", MSH_CASES)
def test_dolfinx_reads_msh(case, common_path):
    data = MSH_CASES[case](common_path)
    data.write(common_path / "a.msh")
    dimension = data.mesh.topology.dim
    domain, cell_tags, facet_tags, *_ = read_from_msh(common_path / "a.msh", comm, gdim=dimension)

    volumes = sizes_by_value(data.mesh, data.phase_tags or data.cell_tags)
    areas = sizes_by_value(data.mesh, data.facet_tags)
    if data.boundary_tags is not None:
        areas |= {111: 0.3, 3: 0.7}
    assert sizes_by_value(domain, cell_tags) == pytest.approx(volumes, rel=1e-9, abs=0)
    assert sizes_by_value(domain, facet_tags) == pytest.approx(areas, rel=1e-9, abs=0)
    assert domain.topology.index_map(0).size_global == data.mesh.topology.index_map(0).size_global
    assert (2 in areas) == ("crack" in case)


def test_msh_without_phases_names_the_regions(common_path):
    without_phases("triangles").write(common_path / "a.msh")
    groups = meshio.read(common_path / "a.msh", "gmsh").field_data
    of_cells = {name: number for name, (number, dimension) in groups.items() if dimension == 2}
    assert of_cells == {"region_1": 1, "region_2": 2, "region_3": 3}


def test_the_users_labels_reach_every_file(common_path):
    data = with_label_values(with_missing_data(), [-5, 0])
    for ending in ".xdmf", ".vtu", ".msh", ".inp":
        data.write(common_path / f"a{ending}")
    counts = {-5: 840 - 27, 0: 840}

    with io.XDMFFile(comm, common_path / "a.xdmf", "r") as file:
        domain = file.read_mesh()
        label_tags = file.read_meshtags(domain, "label_tags")
    assert sizes_by_value(domain, label_tags) == pytest.approx(counts)

    of_cells, of_facets = meshio.read(common_path / "a.vtu").cell_data["label_tags"]
    assert Counter(of_cells.tolist()) == counts | {-1: 27}
    assert (of_facets == -1).all()

    msh = meshio.read(common_path / "a.msh", "gmsh")
    inp = meshio.read(common_path / "a.inp")
    for file in msh, inp:
        assert {value: size_of(file, f"label_{value}") for value in counts} == pytest.approx(counts)
    assert [msh.field_data[name][0] for name in ("phase_0", "label_-5", "label_0")] == [0, 1, 2]
    assert {"region_1", "phase_1"} <= inp.cell_sets.keys()


@pytest.mark.parametrize(
    ("ending", "name"), [(".msh", "label_1"), (".inp", "phase_2"), (".stl", "region_3")]
)
def test_files_need_no_gmsh(ending, name, common_path, monkeypatch):
    data = made("tetrahedra")
    monkeypatch.setitem(sys.modules, "gmsh", None)
    data.write(common_path / f"a{ending}")
    assert name in (common_path / f"a{ending}").read_text()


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


def test_hexahedra_face_outward_at_missing_data(common_path):
    with_missing_data().write(common_path / "a.vtu")
    file = meshio.read(common_path / "a.vtu")
    is_outer = file.cell_data["facet_tags"][1] > 2
    corners = file.points[file.cells[1].data[is_outer].astype(int)]
    enclosed = np.linalg.det(corners[:, :3]).sum() / 3
    assert enclosed == pytest.approx(10 * 12 * 14 - 27)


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
    assert [file.field_data[name][0] for name in names] == [102, 101, 3]
    with pytest.raises(ValueError, match=r"whole numbers of 32 bits, not -\d+\.5"):
        found.to_mesh(boundary_tags=mesh.meshtags(square, 1, facets, values - 0.5))
