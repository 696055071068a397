"""Cracks and membranes in three dimensions."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from drawn import distance
from fields import field
from scipy.spatial import KDTree

import fem_strips

comm, random = MPI.COMM_WORLD, np.random.default_rng
PROFILES = {  # Each is 0.06 wide at half its height.
    "cusp": lambda r: 0.5 ** (r / 0.03),
    "bell": lambda r: 0.5 ** ((r / 0.03) ** 2),
}


def penny(profile, normal=(0, 0, 1), radius=0.3):
    def damage(x):
        height = np.divide(normal, np.linalg.norm(normal)) @ (x - 0.5)
        out = np.sqrt((((x - 0.5) ** 2).sum(axis=0) - height**2).clip(0)) - radius
        return PROFILES[profile](np.hypot(height, out.clip(0)))

    return damage


def count(surfaces):
    return len(np.unique(surfaces.cell_data["surface"]))


@pytest.mark.parametrize(("profile", "normal"), [("cusp", (0, 0, 1)), ("bell", (1, -2, 4))])
def test_a_penny_crack_is_one_open_sheet(profile, normal):
    d = field(mesh.create_unit_cube(comm, 32, 32, 32), penny(profile, normal))
    found = fem_strips.detect_function(d, feature="bright")
    assert count(found.surfaces) == 1 and len(found.region_properties) == 1
    assert found.surfaces.area == pytest.approx(np.pi * 0.3**2, rel=0.1)
    assert np.median(found.surfaces["width"]) == pytest.approx(0.06, abs=1 / 32)
    cracked = found.facet_tags.find(2)
    assert comm.allreduce(len(cracked)) > 400
    middles = mesh.compute_midpoints(d.function_space.mesh, 2, cracked).reshape(-1, 3)
    assert (penny(profile, normal)(middles.T) > 0.05).all()


@pytest.mark.collective
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_sheet_through_the_body_parts_it():
    cube = mesh.create_unit_cube(comm, 16, 16, 16, mesh.CellType.hexahedron)
    d = field(cube, lambda x: np.exp(-abs(x[2] - 0.3 - 0.2 * x[0]) / 0.08))
    found = fem_strips.detect_function(d, feature="bright", value_range=(0, 1))
    assert found.region_properties["volume"] == pytest.approx([0.4, 0.6], rel=0.02)
    d.x.array[:] *= 0.05
    with pytest.warns(UserWarning, match="found no bright sheets"):
        fem_strips.detect_function(d, feature="bright", value_range=(0, 1))


def wavy(y, x):
    return 16 + 3 * np.sin(x / 6) + 2 * np.cos(y / 8)


@pytest.mark.collective
def test_a_wavy_sheet_in_noise(common_path):
    z, y, x = np.indices((32, 40, 44))
    scan = random(0).normal(100, 10, z.shape) - 30 * np.clip(1.5 - abs(z - wavy(y, x)), 0, 1)
    result = fem_strips.detect_volume(scan, feature="dark")
    found = result.surfaces.cell_centers().points
    y, x = np.mgrid[0:39:0.25, 0:43:0.25].reshape(2, -1)
    truth = np.column_stack([x, y, wavy(y, x)])
    precision, recall = (
        np.mean(KDTree(a).query(b)[0] < 1.5) for a, b in ((truth, found), (found, truth))
    )
    assert 2 * precision * recall / (precision + recall) >= 0.95
    assert np.median(result.surfaces["width"]) == pytest.approx(2, rel=0.3)
    assert len(result.region_properties) == 2

    alone = fem_strips.detect_volume(scan, feature="dark", comm=MPI.COMM_SELF)
    assert alone.surfaces.area == pytest.approx(result.surfaces.area, rel=0.002)
    result.save(path := common_path / f"{comm.rank}.npz")
    assert sorted(fem_strips.load(path).surfaces["width"]) == sorted(result.surfaces["width"])


@pytest.mark.collective
def test_a_crack_in_a_scan_leaves_its_ligament():
    z, _, x = np.indices((20, 30, 40))
    scan = random(0).normal(100, 5, z.shape) - 60 * ((abs(z - 9.5) < 1) & (x < 30))
    result = fem_strips.detect_volume(scan, (2, 2, 2), feature="dark")
    assert len(result.region_properties) == 1
    assert result.surfaces.area == pytest.approx(4 * 30 * 30, rel=0.1)
    tags = result.to_dolfinx().facet_tags
    assert comm.allreduce(len(tags.find(2))) == pytest.approx(30 * 30, rel=0.25)
    with pytest.warns(UserWarning, match="tetrahedra do not follow"):
        result.to_mesh()


@pytest.mark.filterwarnings("ignore:found no dark sheets")
@pytest.mark.parametrize("noise", [0.01, 10])
@pytest.mark.parametrize("kind", ["balls", "rods", "noise"])
def test_what_is_no_sheet(kind, noise):
    shape = 30, 36, 40
    z, y, x = np.indices(shape)
    balls = [distance(shape, at) < r for *at, r in ((8, 8, 8, 2), (20, 10, 28, 4), (15, 25, 14, 8))]
    rods = np.hypot(z - 8, y - 8) < 1.2, np.hypot(z - 20, (x - y) / 2**0.5) < 3
    drawn = {"balls": np.any(balls, axis=0), "rods": np.any(rods, axis=0), "noise": 0}[kind]
    scan = random(1).normal(100, noise, shape) - 60 * drawn
    assert fem_strips.detect_volume(scan, feature="dark").surfaces.n_cells == 0


@pytest.mark.filterwarnings("ignore:found no dark sheets")
def test_rods_in_strong_noise_are_no_sheets():
    z, y, x = np.indices((30, 36, 40))
    is_rod = np.hypot(z - 8, y - 8) < 2
    is_rod |= np.hypot(z - 20, (x - y) / 2**0.5) < 1.5
    is_rod |= np.hypot((z - 22) / 1.5, x - 33) < 1.5
    scan = random(4).normal(100, 15, z.shape) - 60 * is_rod
    assert fem_strips.detect_volume(scan, feature="dark").surfaces.n_cells == 0


@pytest.mark.collective
@pytest.mark.parametrize(
    ("normals", "parts", "area"),
    [([(1, 0, 0), (0, 1, 0)], 4, 2), ([(1, 0, 0), (0.6, 0.8, 0)], 4, 2.25), (np.eye(3), 8, 3)],
)
def test_sheets_that_cross_part_the_body(normals, parts, area):
    cube, middle = mesh.create_unit_cube(comm, 18, 18, 18), [[0.47], [0.52], [0.5]]
    d = field(cube, lambda x: np.exp(-abs(normals @ (x - middle)).min(axis=0) / 0.06))
    found = fem_strips.detect_function(d, feature="bright")
    assert len(found.region_properties) == parts
    assert found.surfaces.area == pytest.approx(area, rel=0.1)


@pytest.mark.collective
def test_three_thin_sheets_that_cross_part_a_scan_into_eight():
    offsets = np.indices((36, 36, 36)) - 17.3
    scan = 200 - 150 * np.exp(-(offsets**2)).max(axis=0) + random(0).normal(0, 4, (36, 36, 36))
    volumes = fem_strips.detect_volume(scan, feature="dark").region_properties["volume"]
    assert volumes == pytest.approx(np.full(8, 18**3), rel=0.1)
