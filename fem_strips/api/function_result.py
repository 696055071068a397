"""The result for a finite element field."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from fem_strips.api.base_result import CurveResult, DomainOptions
from fem_strips.fem.compat import geometry_dofmap, owned_cells
from fem_strips.fem.components import cell_means
from fem_strips.fem.fields import tags_of
from fem_strips.fem.nodal import gather_fields
from fem_strips.geometry.cell_shapes import signed_volumes
from fem_strips.geometry.lines import Lines
from fem_strips.grid.summary import reading_in_words
from fem_strips.io.atomic import PathLike, require_writable
from fem_strips.io.write.series import add_step
from fem_strips.io.write.vtx import require_vtx, write_vtx
from fem_strips.io.write.xdmf import write_xdmf
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.facet_tags import facet_tags_of
from fem_strips.meshing.tagged_mesh import label_tags_of, phase_tags_of
from fem_strips.pipeline.fields.findings import FieldFindings
from fem_strips.regions.cracks import are_at_crack
from fem_strips.regions.tracking.snapshot import Snapshot, VolumeSamples
from fem_strips.runtime.arrays import Ints
from fem_strips.runtime.mpi.collectives import gather
from fem_strips.runtime.mpi.failures import failing_together, on_root

if TYPE_CHECKING:
    import pyvista


class FunctionResult(CurveResult):
    """The edges and the regions of a field, in the coordinates of its mesh.

    The methods are collective over the mesh, and so is the first use of `facet_tags`. The functions
    and the tags are distributed like the mesh, and all else is whole on every rank.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 30, 30)
        >>> x, y = ufl.SpatialCoordinate(square)
        >>> found = fem_strips.detect_function(ufl.tanh((x - 0.4) / 0.04))
        >>> found.write("front.xdmf")
        >>> print(np.unique(found.to_mesh(size=0.1).cell_tags.values))
        [1 2]
    """

    _DOMAIN_OPTIONS = ("boundary_tags",)
    _findings: FieldFindings

    @property
    def f(self) -> fem.Function:
        """A copy of the field."""
        return self._findings.fields.f

    @property
    def u(self) -> fem.Function:
        """The smoothed field, of degree 1, with as many components. It is NaN in holes."""
        return self._findings.fields.u

    @property
    def v(self) -> fem.Function:
        """The diffusivity, in DG0. It is κ on the cells K that strips cut, and 1 elsewhere."""
        return self._findings.fields.v

    @property
    def cell_tags(self) -> MeshTags:
        """Tags of 1 on the cells that strips cut and 0 on all others, ghost cells included."""
        return self._findings.fields.cell_tags

    @cached_property
    def region_tags(self) -> MeshTags:
        """The number of the region that each cell lies in, ghost cells included.

        The regions are numbered from 1. A cell on which f is not finite has 0.
        """
        labels = self._findings.regions().labels
        return tags_of(self._mesh, self._mesh.topology.dim, labels, "region_tags")

    @cached_property
    def phase_tags(self) -> MeshTags | None:
        """The phase of each cell, as `region_tags` has its label, or None if there are none."""
        if self._phase_map is None:
            return None
        return phase_tags_of(self._mesh, self._findings.regions().labels, self._phase_map)

    @cached_property
    def label_tags(self) -> MeshTags | None:
        """The label that the data have in each cell. A cell on which f is not finite has no tag.

        It is None unless the data were labels, and those are whole numbers that fit in 32 bits.
        """
        if self._phase_map is None:
            return None
        return label_tags_of(self._mesh, self._findings.regions().labels, self._phase_map)

    @cached_property
    def facet_tags(self) -> MeshTags:
        """Tags on the facets along the fronts and the outer boundary. The first use is collective.

        - 1: between two cells whose `region_tags` differ.
        - 2: along a crack, which is a front with the same region on both sides.
        - 3 and 4: at the least and greatest x. 5 and 6 are for y, and in space 7 and 8 for z.
        - 7, or in space 9: on the rest of the outer boundary, and round missing data.

        Other facets have no tag.
        """
        regions = self._findings.regions()
        crack_test = partial(are_at_crack, regions.borders)
        return facet_tags_of(self._mesh, self._findings.coordinates, regions.labels, crack_test)

    def write(self, path: PathLike, *, t: float | None = None) -> None:
        """Write the fields and cell tags as .xdmf or .bp (VTX), or the curves or surfaces as .vtp.

        With a time `t` this adds a step to a series: the fields to a .xdmf, or the curves to a
        .pvd. Steps that the series has from that time on are replaced.
        """
        comm = self._mesh.comm
        file = Path(path)
        suffix = file.suffix.lower()
        with failing_together(comm):
            _require_known_format(file, t)
        if suffix == ".bp":
            require_vtx()
        on_root(comm, lambda: require_writable(file.parent))
        write_file = self._write_fronts if suffix in (".vtp", ".pvd") else self._write_fields
        if t is None:
            write_file(file)
        else:
            add_step(comm, file, float(t), write_file)

    def to_pyvista(self) -> "pyvista.MultiBlock":
        """Give every rank the block `fields`, and `polylines` and `segments` or `surfaces`."""
        make_blocks = self._gather_blocks(self._region_and_phase_tags(), root=None)
        return make_blocks()

    def plot(self, screenshot: PathLike | None = None) -> None:
        """Show f beside the curves or surfaces, or save that as a PNG. The first rank draws."""
        from fem_strips.io.pictures.plotting import show

        tags = [] if self.phase_tags is None else self._region_and_phase_tags()
        make_blocks = self._gather_blocks(tags, root=0)
        on_root(self._mesh.comm, lambda: show(make_blocks(), screenshot))

    @property
    def _mesh(self) -> Mesh:
        return self._findings.fields.mesh

    @property
    def _corners(self) -> Ints:
        """The nodes of the geometry at the corners of each local cell."""
        corner_count = self.u.function_space.dofmap.list.shape[1]
        corners: Ints = geometry_dofmap(self._mesh)[:, :corner_count]
        return corners

    @property
    def _fronts(self) -> "Lines | pyvista.PolyData":
        """The curves, or in space the surfaces."""
        return self._findings.lines()

    def _mesh_domain(self, where: DomainOptions) -> MeshDomain:
        findings = self._findings
        domain = MeshDomain.of_field(
            self._mesh, findings.coordinates, findings.cell_size, where.get("boundary_tags")
        )
        return replace(domain, is_broken_at=findings.is_broken_at)

    def _snapshot(self) -> Snapshot:
        regions = self._findings.regions()
        x = self._findings.coordinates
        owned = slice(owned_cells(self._mesh))
        corners = self._corners[owned]
        cells = VolumeSamples(
            points=x[corners.T].mean(axis=0),
            volumes=np.abs(signed_volumes(x, corners)),
            labels=regions.labels[owned],
        )
        return Snapshot.of_mesh(self._mesh.comm, regions, cells)

    def _region_and_phase_tags(self) -> list[MeshTags]:
        if self.phase_tags is None:
            return [self.region_tags]
        return [self.region_tags, self.phase_tags]

    def _write_fields(self, file: Path) -> None:
        write = write_vtx if file.suffix.lower() == ".bp" else write_xdmf
        write(file, self._findings.fields, self._region_and_phase_tags())

    def _write_fronts(self, file: Path) -> None:
        from fem_strips.io.write.vtk import write_vtk

        on_root(self._mesh.comm, lambda: write_vtk(file, self._fronts))

    def _gather_blocks(
        self, tags: list[MeshTags], root: int | None
    ) -> Callable[[], "pyvista.MultiBlock"]:
        """Gather the mesh, the fields and these cell tags on `root`, or on every rank. Collective.

        Returns:
            A function that makes pyvista's blocks of them, and does not communicate.
        """
        from fem_strips.io.write.vtk import blocks_of, mesh_grid

        mesh = self._mesh
        whole = gather_fields(self._findings.fields, root)
        owned = slice(owned_cells(mesh))
        cell_data = {each.name: gather(mesh.comm, each.values[owned].copy(), root) for each in tags}
        return lambda: blocks_of(mesh_grid(mesh.topology.dim, whole, cell_data), self._fronts)

    def _in_words(self) -> list[str]:
        words = [self._strips_in_words()]
        if self._table_unless_searched is not None:
            words.append(self._table_unless_searched.in_words())
        return words + reading_in_words(self.reading, dimension=2)

    def __repr__(self) -> str:
        return self._one_line("FunctionResult")  # Users know its subclass by this name too.

    def _repr_png_(self) -> bytes | None:
        """Draw f or the phases on this rank's cells, with all curves, for Jupyter."""
        from fem_strips.io.pictures.preview import field_preview, phases_preview

        nodes = self._mesh.geometry.x[:, :2]
        if self.phase_tags is None:
            return field_preview(nodes, self._corners, cell_means(self.f), self.polylines)
        return phases_preview(nodes, self._corners, self.phase_tags.values, self.polylines)


def _require_known_format(file: Path, t: float | None) -> None:
    """Raise a ValueError unless the file's ending suits a single file, or a series with time t."""
    suffix = file.suffix.lower()
    if t is None:
        if suffix not in (".xdmf", ".bp", ".vtp"):
            raise ValueError(f"the name must end in .xdmf, .bp or .vtp, but is {file.name!r}")
        return
    if suffix not in (".xdmf", ".pvd"):
        raise ValueError(f"a series must end in .xdmf or .pvd, but is {file.name!r}")
    if not (isinstance(t, Real) and np.isfinite(t)):
        raise ValueError(f"t must be a finite number, not {t!r}")
