"""Fields as XDMF, written by all ranks at once."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import fem, io, mesh

from fem_strips.fem.fields import Fields
from fem_strips.fem.nodal import at_nodes
from fem_strips.io.write.staging import staged
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.runtime.mpi.failures import on_root


def write_xdmf(path: Path, fields: Fields, tags: Sequence[mesh.MeshTags] = ()) -> None:
    """Collective. Further `tags` of the cells are fields for viewers, and tags for DOLFINx."""
    functions = [at_nodes(fields.f), at_nodes(fields.u), fields.v, *map(fields.as_function, tags)]
    _write(path, fields.mesh, functions, [fields.cell_tags, *tags])


def write_mesh_xdmf(path: Path, data: TaggedMesh) -> None:
    """Write a mesh with all the tags that it has. Collective."""
    tags = data.cell_tags, data.facet_tags, data.phase_tags, data.label_tags, data.boundary_tags
    _write(path, data.mesh, [], [each for each in tags if each is not None])


def _write(
    path: Path, domain: mesh.Mesh, functions: list[fem.Function], tags: list[mesh.MeshTags]
) -> None:
    stem = escaped(path.stem, ":")  # In a reference, a colon ends the file's name.

    def publish(written: Path) -> None:
        _put_on_one_grid(written, len(functions))
        data, referred = written.with_suffix(".h5"), path.with_name(f"{stem}.h5")
        if referred.stem != path.stem:  # Viewers follow the reference, and DOLFINx the file's name.
            _second_name(data).replace(referred)
        data.replace(path.with_suffix(".h5"))
        written.replace(path)

    with (
        staged(domain.comm, path.with_name(f"{stem}.xdmf"), publish) as new,
        _naming_failure(path),
        _without_locks(domain.comm, new.parent / "hints"),
        io.XDMFFile(domain.comm, new, "w") as file,
    ):
        file.write_mesh(domain)
        for function in functions:
            file.write_function(function)
        for marks in tags:
            file.write_meshtags(marks, domain.geometry)


@contextmanager
def _naming_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # DOLFINx raises nothing else for a full disk.
        raise OSError(f"cannot write {os.fspath(path)!r}: {error}") from error


@contextmanager
def _without_locks(comm: MPI.Comm, hints: Path) -> Iterator[None]:
    """Turn off ROMIO's data sieving, which aborts where a file system has no locks.

    Where locks are local to a node it can lose data. DOLFINx passes no hints, so they go in a file.
    ROMIO reads that once in a process: it then stays in force, and comes too late after other I/O.
    """
    if comm.size == 1 or "ROMIO_HINTS" in os.environ:
        yield
        return
    of_the_site = ""
    with suppress(OSError):
        of_the_site = Path("/etc/romio-hints").read_text()
    on_root(comm, lambda: hints.write_text(f"romio_ds_write disable\n{of_the_site}"))
    os.environ["ROMIO_HINTS"] = str(hints)
    try:
        yield
    finally:
        del os.environ["ROMIO_HINTS"]


def _put_on_one_grid(xdmf: Path, count: int) -> None:
    """Make the `count` fields attributes of the mesh, so that a viewer has one data set.

    DOLFINx gives each a grid of its own, through XInclude, on which VTK's Xdmf reader crashes.
    The tags keep theirs, for `read_meshtags`.
    """
    tree = ElementTree.parse(xdmf)
    (domain,) = tree.getroot()
    main, *others = domain
    ElementTree.SubElement(main, "Time", Value="0")  # pyvista's reader needs one.
    for field in others[:count]:
        main.extend(field.iter("Attribute"))
        domain.remove(field)
    for tags in others[count:]:
        tags[:] = [*tags.iter("Topology"), *main.iter("Geometry"), *tags.iter("Attribute")]
    for item in set(tree.iter("DataItem")):
        item.text = f"./{item.text}"  # VTK strips spaces and accents from the start of a name.
    ElementTree.indent(tree)
    tree.write(xdmf, encoding="utf-8", xml_declaration=True)


def _second_name(file: Path) -> Path:
    twin = file.with_name("twin")
    try:
        twin.hardlink_to(file)
    except OSError:  # Not every file system has links.
        shutil.copyfile(file, twin)
    return twin


def escaped(name: str, special: str) -> str:
    """With percent codes for the `special` characters, and for those that XML cannot hold."""
    return "".join(
        c if c.isprintable() and c not in special else quote(c, errors="surrogateescape")
        for c in name
    )
