"""Fields as XDMF or VTX, written by all ranks at once, and curves as VTK lines."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, io, mesh

from fem_strips.contours.lines import Lines
from fem_strips.fem.compat import for_vtx
from fem_strips.fem.nodal import at_nodes
from fem_strips.io.atomic import PathLike, replacing, require_writable
from fem_strips.parallel import on_root


def write_for_paraview(
    path: PathLike,
    f: fem.Function,
    u: fem.Function,
    v: fem.Function,
    tags: mesh.MeshTags,
    lines: Lines,
) -> None:
    """Write what the suffix of `path` asks for. Collective."""
    path, domain = Path(path), u.function_space.mesh
    comm, suffix = domain.comm, path.suffix.lower()
    if suffix not in (".xdmf", ".bp", ".vtp"):
        raise ValueError(f"the name must end in .xdmf, .bp or .vtp, but is {path.name!r}")
    if suffix == ".bp":
        require_vtx()
    on_root(comm, lambda: require_writable(path.parent))
    if suffix == ".vtp":
        on_root(comm, lambda: write_vtk_lines(path, lines))
        return
    f, u = at_nodes(f), at_nodes(u)
    if suffix == ".xdmf":
        with _staged(comm, path) as staged, io.XDMFFile(comm, staged, "w") as file:
            file.write_mesh(domain)
            for field in f, u, v:
                file.write_function(field)
            file.write_meshtags(tags, domain.geometry)
    else:
        marks = fem.Function(v.function_space, name=tags.name)
        marks.x.array[:] = v.x.array < 1
        fields = for_vtx([f, u, v, marks])
        with _staged(comm, path) as staged, io.VTXWriter(comm, staged, fields) as file:
            file.write(0.0)


def require_vtx() -> None:
    if not dolfinx.has_adios2:
        raise ValueError("VTX needs a DOLFINx that was built with ADIOS2: write XDMF instead")


def _put_on_one_grid(xdmf: Path) -> None:
    """Make the fields attributes of the mesh, so that a viewer has them all in one data set.

    DOLFINx gives each a grid of its own, through XInclude, on which VTK's Xdmf reader crashes.
    The tags keep theirs, for `read_meshtags`.
    """
    tree = ElementTree.parse(xdmf)
    (domain,) = tree.getroot()
    main, *fields, tags = domain
    ElementTree.SubElement(main, "Time", Value="0")  # pyvista's reader needs one.
    for field in fields:
        main.extend(field.iter("Attribute"))
        domain.remove(field)
    tags[:] = [*tags.iter("Topology"), *main.iter("Geometry"), *tags.iter("Attribute")]
    ElementTree.indent(tree)
    tree.write(xdmf, encoding="utf-8", xml_declaration=True)


def data_file(xdmf: Path) -> Path:
    """The HDF5 file of an XDMF file, whose reference to it can hold no colon."""
    name = "".join(c if c.isprintable() and c not in ":%" else _quoted(c) for c in xdmf.stem)
    return xdmf.with_name(f"{name}.h5")


def _quoted(character: str) -> str:
    return quote(character, errors="surrogateescape")


def write_vtk_lines(path: PathLike, lines: Lines) -> None:
    """Polylines and then segments, with the cell data `strength` and `is_segment`. Serial."""
    from fem_strips.io.plotting import line_data

    strengths = np.concatenate([lines.polyline_strengths, lines.segment_strengths])
    data = line_data([*lines.polylines, *lines.segments], strengths)
    if len(strengths):
        data.cell_data["is_segment"] = np.arange(len(strengths)) >= len(lines.polylines)
    with replacing(path) as temporary:
        data.save(temporary)


@contextmanager
def _staged(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """A path in a hidden folder. What the block writes there moves beside `path`."""
    folder = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".partial-", dir=path.parent)))
    staged = folder / data_file(path).with_suffix(path.suffix.lower()).name

    def publish() -> None:
        if staged.is_dir() and path.is_dir():  # VTX is a folder, and cannot replace a full one.
            if not any(path.glob("md.*")) and any(path.iterdir()):
                raise FileExistsError(f"{str(path)!r} is a folder that holds other files")
            path.rename(folder / "old")
        if not staged.is_dir():
            _put_on_one_grid(staged)
            staged.with_suffix(".h5").replace(data_file(path))
        staged.replace(path)
        shutil.rmtree(folder)

    try:
        yield staged
        comm.barrier()
        on_root(comm, publish)
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
        raise
