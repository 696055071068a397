"""A tagged mesh as users get it, and the measure on the border between two of its parts."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import ufl
from dolfinx import mesh

from fem_strips.io.atomic import PathLike
from fem_strips.io.write.meshes import write_mesh
from fem_strips.meshing.interfaces import interface_measure
from fem_strips.meshing.tagged_mesh import TaggedMesh


class _MeshAndTags(NamedTuple):
    """The three attributes that a `MeshData` unpacks into. Its others are not in the tuple."""

    mesh: mesh.Mesh
    cell_tags: mesh.MeshTags
    facet_tags: mesh.MeshTags


class MeshData(_MeshAndTags):
    """A mesh with its tags, which unpacks into `mesh`, `cell_tags` and `facet_tags`.

    Attributes:
        phase_tags: The phase of each cell, or None if there are no phases.
        label_tags: The value that the data have in each cell, or None if they were no labels.
        boundary_tags: The tags that were given for the boundary of a field's mesh, or None.
        loose_pieces: The number of pieces beside the largest, whether they were dropped or not. If
            `drop_loose` names an axis, it is the number of those that do not span it.
    """

    phase_tags: mesh.MeshTags | None = None
    label_tags: mesh.MeshTags | None = None
    boundary_tags: mesh.MeshTags | None = None
    loose_pieces: int = 0

    def write(self, path: PathLike) -> None:
        """Write the mesh and its tags, in the format that the ending names. Collective.

        Args:
            path: It ends in .xdmf (DOLFINx), .vtu (VTK), .msh (gmsh) or .inp (Abaqus and CalculiX),
                or in .stl for the closed surfaces of a solid's regions.

        Raises:
            ValueError: For another ending. For .stl, also if the mesh lies in the plane, or so far
                from the origin that single precision cannot tell its nodes apart.
            OSError: If the file cannot be written. An earlier one then stays as it was.
        """
        tagged = TaggedMesh(
            mesh=self.mesh,
            cell_tags=self.cell_tags,
            facet_tags=self.facet_tags,
            phase_tags=self.phase_tags,
            label_tags=self.label_tags,
            boundary_tags=self.boundary_tags,
        )
        write_mesh(Path(path), tagged)


def as_mesh_data(tagged: TaggedMesh) -> MeshData:
    """Give a new mesh the form that users get, and issue its warnings.

    They name the line that called the public function, which must call this one directly.
    """
    for warning in tagged.warnings:
        warnings.warn(warning, stacklevel=3)
    data = MeshData(tagged.mesh, tagged.cell_tags, tagged.facet_tags)
    data.phase_tags = tagged.phase_tags
    data.label_tags = tagged.label_tags
    data.boundary_tags = tagged.boundary_tags
    data.loose_pieces = tagged.loose_pieces
    return data


def interface(
    tags: mesh.MeshTags,
    a: int | Iterable[int],
    b: int | Iterable[int],
    *,
    domain: mesh.Mesh | None = None,
) -> ufl.Measure:
    """Make a `dS` on the facets between the cells tagged `a` and `b`, with "+" on the side of `a`.

    Collective. All interfaces of one `tags` can stand in one form, but DOLFINx allows no other `dS`
    with tags beside them.

    Args:
        tags: Of cells, such as `cell_tags`, `phase_tags` or your own.
        a: A value of the tags, or a list of them.
        b: The value or the values on the "−" side.
        domain: The mesh of your own tags. Only an integrand that names no mesh, as 1, needs it.

    Raises:
        ValueError: If no cell has one of the values, or a distributed mesh has no ghost cells.

    Example:
        >>> disc = np.linalg.norm(np.indices((40, 40)) - 19.5, axis=0) < 10
        >>> data = fem_strips.detect(disc).to_mesh(size=3)
        >>> x, n = ufl.SpatialCoordinate(data.mesh), ufl.FacetNormal(data.mesh)
        >>> flux = ufl.dot(x, n)("+") * fem_strips.interface(data.phase_tags, 2, 1)
        >>> round(dolfinx.fem.assemble_scalar(dolfinx.fem.form(flux)) / disc.sum())
        2
    """
    measure, count = interface_measure(tags, a, b, domain)
    if count == 0:
        warnings.warn(f"the cells tagged {a} and {b} have no facet in common", stacklevel=2)
    return measure
