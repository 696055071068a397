"""The command `detect --field`."""

import json
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from dolfinx import io
from fields import circle, field, unit_square
from support import command, only_error, succeeded

import fem_strips

RADII = {0.0: 0.3, 0.5: 0.25, 2.0: 0.2}
SERIAL = MPI.COMM_SELF


def write_run(path, name):
    domain = unit_square(48, comm=SERIAL)
    with io.XDMFFile(SERIAL, path, "w") as file:
        file.write_mesh(domain)
        for t, radius in RADII.items():
            c = field(domain, circle(radius, 0.03))
            c.name = name
            file.write_function(c, t)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_run_gives_one_series_and_its_lengths_and_areas(tmp_path, ranks):
    write_run(tmp_path / "run.xdmf", "c")
    flags = ["detect", "run.xdmf", "--field", "c", "--skip-existing"]
    assert "3 steps" in succeeded(command(*flags, cwd=tmp_path, ranks=ranks)).stdout
    fronts = table(tmp_path / "out/run.c.fronts.csv")
    radii = np.array([*RADII.values()])
    assert fronts[["time", "curves", "regions"]].tolist() == [(t, 1, 2) for t in RADII]
    assert fronts["length"] == pytest.approx(2 * np.pi * radii, rel=0.01)
    assert fronts["area"] == pytest.approx(np.pi * radii**2, rel=0.02)
    assert table(tmp_path / "out/run.c.regions.csv")["area"][1::2].tolist() == [*fronts["area"]]
    reads_xdmf = hasattr(pyvista._vtk, "vtkXdmfReader")
    for ending in [".pvd", ".xdmf"] if reads_xdmf else [".pvd"]:
        assert pyvista.get_reader(tmp_path / f"out/run.c{ending}").time_values == [*RADII]
    labels = fem_strips.read_field(tmp_path / "out/run.c.xdmf", "region_tags", comm=SERIAL)
    assert (labels.x.array == 2).mean() == pytest.approx(np.pi * 0.04, rel=0.05)
    assert "skipped" in succeeded(command(*flags, cwd=tmp_path)).stdout


def test_a_rerun_replaces_the_earlier_one_unless_it_fails_at_its_first_step(tmp_path):
    def contents():
        files = (tmp_path / "out").rglob("*")
        return {file: file.read_bytes() for file in files if file.is_file()}

    write_run(tmp_path / "run.xdmf", "c")
    flags = ["detect", "run.xdmf", "--field", "c"]
    succeeded(command(*flags, "--track", cwd=tmp_path))
    earlier = contents()

    failed = command(*flags, "--petsc-options", "ksp_max_it=0", cwd=tmp_path)
    assert "did not converge" in only_error(failed)
    assert contents() == earlier

    succeeded(command(*flags, cwd=tmp_path))
    deleted_names = {file.name for file in earlier.keys() - contents().keys()}
    assert deleted_names == {"run.c.tracks.csv", "run.c.events.csv"}


@pytest.mark.parametrize("name", ["1e3", '=φ <a> & "b", c', "../up"])
def test_a_fields_name_stays_text(tmp_path, name):
    grid = pyvista.ImageData(dimensions=(30, 30, 1), spacing=(1 / 29,) * 3).triangulate()
    grid.point_data["NAME"] = circle(0.3, 0.04)(grid.points.T)
    file = tmp_path / "a.vtu"
    grid.save(file, binary=False)
    file.write_text(file.read_text().replace('"NAME"', quoteattr(name)))  # VTK would not escape it.
    succeeded(command("detect", "a.vtu", "--field", name, cwd=tmp_path))
    assert {path.name for path in tmp_path.iterdir()} == {"a.vtu", "out"}
    (record,) = tmp_path.glob("out/*.json")
    (series,) = tmp_path.glob("out/*.xdmf")
    assert json.loads(record.read_text())["input"]["field"] == name
    assert fem_strips.read_field(series, "f", comm=SERIAL).x.array.max() > 0.99


@pytest.mark.parametrize("ranks", [1, 2])
def test_what_is_missing_is_named(tmp_path, ranks):
    def error(*flags):
        return only_error(command("detect", "run.xdmf", *flags, cwd=tmp_path, ranks=ranks))

    write_run(tmp_path / "run.xdmf", "phase")
    assert "'phase'" in error("--field", "c")
    assert "--field" in error()
    assert "--scale is for images" in error("--field", "phase", "--scale", "0.5")
    data = tmp_path / "run.h5"
    data.write_bytes(data.read_bytes()[:3000])
    assert "run.h5" in error("--field", "phase")
    assert not list(tmp_path.glob("out/*"))
