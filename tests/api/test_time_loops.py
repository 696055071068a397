"""Expressions, a detector that is kept, series, and the fields of files."""

from io import BytesIO

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, io, mesh
from fields import QUAD, TRIANGLE, area, circle, field, refined, unit_square
from PIL import Image
from support import agreement, square

import fem_strips
from fem_strips.runtime.mpi.failures import on_root

pytestmark = pytest.mark.collective
comm = MPI.COMM_WORLD


def test_an_expression_stands_for_a_function():
    f = field(domain := unit_square(40), circle(0.3, 0.03))
    x = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5, 0.5])
    cone = field(
        domain, lambda x: np.minimum(np.hypot(x[0] - 0.5, x[1] - 0.5), 0.3), ("Lagrange", 2)
    )
    for expression in (
        3 * f + 1,
        ufl.tanh((0.3 - ufl.sqrt(x**2)) / 0.03),
        ufl.as_matrix([[f, 0], [0, -f]]),
        ufl.grad(cone) ** 2,
    ):
        found = fem_strips.detect_function(expression)
        assert area(max(found.polylines, key=len)) == pytest.approx(0.09 * np.pi, rel=0.02)
        assert found.u.ufl_shape == expression.ufl_shape and len(found.facet_tags.values) > 0
    other = field(unit_square(4), circle(0.3, 0.03))
    for bad, cause in (
        (f * ufl.TestFunction(f.function_space), "test function"),
        (f * other, "one mesh"),
        (f * ufl.dx, "not Form"),
    ):
        with pytest.raises(ValueError, match=cause):
            fem_strips.detect_function(bad)


@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 1, (2,))])
def test_a_kept_detector_gives_what_a_new_one_gives(element):
    def ring(radius):
        values = circle(radius, 0.03)
        return field(domain, (lambda x: [values(x), x[0]]) if element[2:] else values, element)

    domain = refined(unit_square(30), lambda x: x[0] < 0.5)
    f = ring(0.2)
    with fem_strips.FunctionDetector(f.function_space, kappa=0.02) as detector:
        first = detector(f)
        for radius, options in (0.3, {}), (0.25, {"alpha": 0.004}), (0.35, {}):
            f.interpolate(ring(radius))
            fresh = fem_strips.detect_function(f, kappa=0.02, **options)
            for same in f, ring(radius), 1.5 * f:
                assert agreement(detector(same, **options).strips, fresh.strips, 1e-4) == 1
        assert first.region_properties["area"][1] == pytest.approx(0.04 * np.pi, rel=0.02)
        domain.geometry.x[:] *= 2
        assert area(detector(f).polylines[0]) == pytest.approx(np.pi * 0.7**2, rel=0.01)
        with pytest.raises(ValueError, match="another mesh"):
            detector(field(unit_square(4), circle(0.3, 0.1)))
        with pytest.raises(ValueError, match="shape"):
            detector(ufl.grad(f))
    with pytest.raises(ValueError, match="destroyed"):
        detector(f)


@pytest.mark.skipif(not hasattr(pyvista._vtk, "vtkXdmfReader"), reason="no XDMF reader in VTK")
def test_steps_make_one_series_and_a_restart_replaces_its_end(common_path):
    for t, n, radius in (0, 20, 0.2), (1, 20, 0.4), (2, 20, 0.4), (0.5, 24, 0.3):
        found = fem_strips.detect_function(field(unit_square(n), circle(radius, 0.04)))
        for name in "a: <b>.xdmf", "a: <b>.pvd":
            found.write(common_path / name, t=t)
    assert len(list(common_path.glob("*/*"))) == 6
    curves = pyvista.get_reader(common_path / "a: <b>.pvd")
    fields = pyvista.get_reader(common_path / "a: <b>.xdmf")
    assert curves.time_values == list(fields.time_values) == [0, 0.5]
    for reader in curves, fields:
        reader.set_active_time_value(0.5)
    assert curves.read()[0].bounds[1] == pytest.approx(0.8, abs=0.02)
    grid = fields.read()
    assert grid.n_cells == 2 * 24**2 and {"f", "u", "v", "region_tags"} <= set(grid.array_names)
    assert np.mean(grid["region_tags"] == 2) == pytest.approx(0.09 * np.pi, rel=0.05)
    assert (
        fem_strips.read_field(
            common_path / "a: <b>.xdmf", "u", 0
        ).function_space.dofmap.index_map.size_global
        == 441
    )
    for name, t, cause in ("a.bp", 0, "series"), ("a.xdmf", np.nan, "finite"):
        with pytest.raises(ValueError, match=cause):
            found.write(common_path / name, t=t)


def assert_holds(f, values):
    expected = fem.Function(f.function_space)
    expected.interpolate(values)
    np.testing.assert_allclose(f.x.array, expected.x.array, atol=1e-6)


@pytest.mark.parametrize("cell_type", [TRIANGLE, QUAD])
@pytest.mark.parametrize("name", ["run.xdmf", "text.xdmf", "run.pvd"])
@pytest.mark.parametrize("element", [("Lagrange", 1), ("DG", 0)])
@pytest.mark.parametrize("shape", [(), (2,), (2, 2)])
def test_what_dolfinx_writes_is_read(common_path, cell_type, name, element, shape):
    if name == "text.xdmf" and comm.size > 1:
        pytest.skip("DOLFINx writes text on one rank only")

    def at(t):
        return lambda x: [x[0] + (k + 2) * x[1] + t for k in range(np.prod(shape, dtype=int))]

    domain, path = mesh.create_unit_square(comm, 4, 3, cell_type), common_path / name
    f = fem.Function(fem.functionspace(domain, (*element, shape or None)), name='c <&"/é')
    encoding = [io.XDMFFile.Encoding.ASCII] * (name == "text.xdmf")
    with (io.VTKFile if "pvd" in name else io.XDMFFile)(comm, path, "w", *encoding) as file:
        file.write_mesh(domain) if "xdmf" in name else None
        for t in 0, 0.5, 2:
            f.interpolate(at(t))
            file.write_function(f, t)
    comm.barrier()
    last = fem_strips.read_field(path, f.name)
    assert (last.name, last.ufl_shape) == (f.name, shape)
    assert (
        last.function_space.dofmap.index_map.size_global
        == f.function_space.dofmap.index_map.size_global
    )
    assert_holds(last, at(2))
    assert_holds(fem_strips.read_field(path, step=1), at(0.5))


@pytest.mark.parametrize("element", [("Lagrange", 2), ("DG", 1)])
def test_a_vtu_file_keeps_its_jumps(common_path, element):
    f = field(unit_square(24), lambda x: x[0], element)
    if element[0] == "DG":
        f.interpolate(
            lambda x: x[0] + 2,
            mesh.locate_entities(f.function_space.mesh, 2, lambda x: x[1] > 0.49),
        )
    with io.VTKFile(comm, common_path / "a.pvd", "w") as file:
        file.write_function(f)
    comm.barrier()
    read = fem_strips.read_field(
        common_path / ("a000000.pvtu" if comm.size > 1 else "a_p0_000000.vtu"), "f"
    )
    assert read.function_space.mesh.topology.index_map(0).size_global == 25**2
    assert len(fem_strips.detect_function(read).polylines) == (element[0] == "DG")


def test_a_file_that_lacks_something_says_what(common_path):
    f, path = field(unit_square(8), circle(0.3, 0.1)), common_path / "run.xdmf"
    with io.XDMFFile(comm, path, "w") as file, io.VTKFile(comm, common_path / "v.pvd", "w") as vtk:
        file.write_mesh(f.function_space.mesh)
        for f.name, t in ("c", 0), ("c", 0.25), ("mu", 0):
            file.write_function(f, t)
        vtk.write_function(f)
    for arguments, cause in (
        (["phi"], "no field 'phi': its fields are 'c', 'mu'"),
        ([], "no single field"),
        (["c", 2], r"no step 2: its steps are 0 \(t = 0\), 1 \(t = 0.25\)"),
    ):
        with pytest.raises(ValueError, match=cause):
            fem_strips.read_field(path, *arguments)

    def halve(file):
        on_root(comm, lambda: file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]))

    halve(data := path.with_suffix(".h5"))
    with pytest.raises(ValueError, match=r"run\.h5' is cut short"):
        fem_strips.read_field(path, "c")
    on_root(comm, data.unlink)
    with pytest.raises(FileNotFoundError, match=r"run\.h5"):
        fem_strips.read_field(path, "c")
    for file in path, common_path / "v_p0_000000.vtu":
        halve(file)
        with pytest.raises(ValueError, match="cut short"):
            fem_strips.read_field(file, "mu")
    with pytest.raises(ValueError, match="cut short"):
        fem_strips.read_field(common_path / "v.pvd", "mu")


@pytest.mark.parametrize(("pixels", "origin"), [(200, 0), (200, 1 / 400), (201, 0)])
@pytest.mark.parametrize("y_up", [False, True])
def test_an_image_covers_a_mesh_of_its_size_and_labels_stay_whole(pixels, origin, y_up):
    labels = np.random.default_rng(0).choice([1, 5], (pixels, pixels))
    place = {
        "pixel_size": 1 / 200,
        "origin": (origin, origin),
        "y_up": y_up,
        "mesh": unit_square(37),
    }
    assert np.isfinite(fem_strips.image_to_function(labels, **place).x.array).all()
    f = fem_strips.image_to_function(labels, nearest=True, **place)
    x, y = (
        np.rint((f.function_space.tabulate_dof_coordinates()[:, :2] - origin) * 200 + 1e-4)
        .astype(int)
        .clip(0, pixels - 1)
        .T
    )
    assert np.array_equal(f.x.array, (labels[::-1] if y_up else labels)[y, x])


def test_a_result_shows_as_a_picture_and_prints_as_a_summary():
    # The list keeps the mesh alive. mpi4py hangs if one is freed while an assertion fails.
    results = [
        fem_strips.detect(square()),
        fem_strips.detect_function(field(unit_square(24, QUAD), circle(0.3, 0.04))),
    ]
    for result in results:
        assert "1 polylines" in str(result) and len(str(result)) < 100
        if comm.rank == 0:
            pixels = np.array(Image.open(BytesIO(result._repr_png_())).convert("RGB")).astype(int)
            is_reddish = pixels @ [1, -1, -1] > 50  # A line may be smeared over two pixels.
            assert 300 / comm.size < is_reddish.sum() < 5000
