import sys

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
from _shapes import coverage, disc, discs, grains, half_plane
from dolfinx import mesh
from fields import areas, field, least_angle, measure, unit_square
from support import ROOT, photograph, python, square, succeeded

import fem_strips

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


@pytest.mark.parametrize("seed", range(3))
def test_forty_discs(seed):
    data = fem_strips.detect(discs(seed)).to_mesh(size=6)
    each = areas(data)[1:]
    assert len(each) == 41 and each.all() and each.sum() == pytest.approx(256**2)
    assert each[1:].sum() == pytest.approx(40 * np.pi * 10.5**2, rel=0.02)
    assert measure(data, "dS", 1) == pytest.approx(40 * np.pi * 21, rel=0.02)
    assert least_angle(data.mesh) >= 15


def wedge():
    below = coverage((80, 160), half_plane(20, 40, 0))
    return 40 + 100 * below + 100 * coverage((80, 160), half_plane(20, 40, 0.15))


@pytest.mark.parametrize("size", [2, 7, 40])
@pytest.mark.parametrize(
    "image",
    [
        grains(1, 128, 9)[0],
        wedge(),
        200 * coverage((60, 60), disc(30, 21, 22)),
        photograph(200, 250),
    ],
    ids=["grains", "wedge", "tangent", "photograph"],
)
def test_junctions_leave_no_slivers_and_regions_keep_their_areas(image, size):
    result = fem_strips.detect(image)
    data = result.to_mesh(size)
    assert least_angle(data.mesh) >= 15
    assert areas(data)[1:] == pytest.approx(result.region_properties["area"], rel=0.01, abs=6)
    rows, columns = image.shape
    sides = [measure(data, "ds", tag) for tag in (3, 4, 5, 6)]
    assert sides == pytest.approx([rows, rows, columns, columns])


def test_the_mesh_lies_where_it_is_put():
    image = square()[:34]
    data = fem_strips.detect(image).to_mesh(3, pixel_size=(1e-6, 2e-6), origin=(1, 0), y_up=True)
    assert areas(data)[1:] == pytest.approx(np.array([34 * 50 - 460, 460]) * 2e-12, rel=0.01)
    x, y, _ = mesh.compute_midpoints(data.mesh, 2, data.cell_tags.find(2)).T
    assert (abs(x - 1 - 23e-6) < 12e-6).all() and (abs(y - 27e-6) < 20e-6).all()
    assert np.allclose(mesh.compute_midpoints(data.mesh, 1, data.facet_tags.find(5))[:, 1], -1e-6)
    assert data.mesh.topology.index_map(2).size_local > 0


def test_a_crack_is_followed():
    def opening(x):
        z = (x[0] - 0.5 + 1j * (x[1] - 0.503)) * np.exp(-0.4j)
        return (np.sqrt(z - 0.25) * np.sqrt(z + 0.25)).imag

    data = fem_strips.detect_function(field(unit_square(100), opening)).to_mesh(size=0.05)
    assert areas(data) == pytest.approx([0, 1]) and least_angle(data.mesh) >= 15
    assert measure(data, "dS", 2) == pytest.approx(0.5, abs=0.06)
    x, y, _ = mesh.compute_midpoints(data.mesh, 1, data.facet_tags.find(2)).T
    assert (abs(half_plane(0.5, 0.503, 0.4)(x, y)) < 0.005).all()


@pytest.mark.filterwarnings("ignore:found no edges")
def test_a_constant_image_gives_a_plain_mesh_with_holes_where_data_are_missing():
    data = fem_strips.detect(np.ones((30, 60))).to_mesh(5)
    assert areas(data) == pytest.approx([0, 1800]) and least_angle(data.mesh) > 30
    assert 140 < data.mesh.topology.index_map(2).size_global < 240

    mask = coverage((60, 60), disc(30, 30, 15)) < 0.5
    data = fem_strips.detect(np.ones((60, 60)), mask=mask).to_mesh(5)
    assert areas(data) == pytest.approx([0, mask.sum()], rel=0.01) and least_angle(data.mesh) >= 15
    assert measure(data, "ds", 7) == pytest.approx(30 * np.pi, rel=0.03)
    with pytest.raises(ValueError, match="all data are missing"):
        fem_strips.detect(np.full((9, 9), np.nan)).to_mesh()


def test_a_users_gmsh_is_left_as_it_was():
    result = fem_strips.detect(square())
    plain = result.to_mesh(4).mesh.topology.index_map(2).size_global
    assert not gmsh.isInitialized()

    def nodes():
        gmsh.model.mesh.clear()
        gmsh.model.mesh.generate(2)
        return gmsh.model.mesh.getNodes()[1]

    gmsh.initialize(readConfigFiles=False)
    try:
        settings = {"General.Terminal": 0, "Mesh.RecombineAll": 1, "Mesh.ElementOrder": 2}
        for name, value in settings.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.add("later")
        gmsh.model.setCurrent("mine")
        before, models = nodes(), gmsh.model.list()
        assert result.to_mesh(4).mesh.topology.index_map(2).size_global == plain
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (models, "mine")
        assert settings == {name: gmsh.option.getNumber(name) for name in settings}
        assert np.array_equal(gmsh.model.mesh.getNodes()[1], before)
        assert np.array_equal(nodes(), before)
    finally:
        gmsh.finalize()


PROCESS = """
import ctypes, locale, resource, subprocess, fem_strips, gmsh, support

def state():
    status = [line for line in open("/proc/self/status") if line.startswith(("SigCgt", "SigIgn"))]
    threads = getattr(gmsh.lib, "omp_get_max_threads", int)()
    limit, of_a_child = resource.getrlimit(resource.RLIMIT_STACK), subprocess.check_output("env")
    return {*status, threads, limit, locale.setlocale(locale.LC_ALL), *of_a_child.splitlines()}

result = fem_strips.detect(support.square())
before = state()
result.to_mesh()
assert state() == before, state() ^ before
"""


@pytest.mark.skipif(comm.size > 1, reason="it starts a process of its own")
def test_the_process_is_left_as_it_was():
    succeeded(
        python("-c", PROCESS, cwd=ROOT / "tests", env={"LANG": "C.UTF-8", "OMP_NUM_THREADS": "2"})
    )


def test_what_cannot_be_meshed_is_refused_with_the_cause(monkeypatch):
    result = fem_strips.detect(square())
    with pytest.raises(ValueError, match=r"about 4.6e\+13 triangles and needs about .* PB"):
        result.to_mesh(1e-5)
    for size in 0, -1, np.nan, "6":
        with pytest.raises(ValueError, match="size must be positive"):
            result.to_mesh(size)
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match=r"fem-strips\[mesh\]"):
        result.to_mesh(6)
