"""Fields as VTX, written by all ranks at once."""

from collections.abc import Sequence
from pathlib import Path

import dolfinx
from dolfinx import io, mesh

from fem_strips.fem.compat import for_vtx
from fem_strips.fem.fields import Fields
from fem_strips.fem.nodal import at_nodes
from fem_strips.io.write.staging import staged


def require_vtx() -> None:
    if not dolfinx.has_adios2:
        raise ValueError("VTX needs a DOLFINx that was built with ADIOS2: write XDMF instead")


def write_vtx(path: Path, fields: Fields, tags: Sequence[mesh.MeshTags] = ()) -> None:
    """Collective."""
    comm = fields.mesh.comm
    on_cells = map(fields.as_function, [fields.cell_tags, *tags])
    functions = for_vtx([at_nodes(fields.f), at_nodes(fields.u), fields.v, *on_cells])

    def publish(written: Path) -> None:
        if path.is_dir():  # VTX is a folder, and cannot replace a full one.
            if not any(path.glob("md.*")) and any(path.iterdir()):
                raise FileExistsError(f"{str(path)!r} is a folder that holds other files")
            path.rename(written.with_name("old"))
        written.replace(path)

    with (
        staged(comm, path.with_name("new.bp"), publish) as new,
        io.VTXWriter(comm, new, functions) as file,
    ):
        file.write(0.0)
