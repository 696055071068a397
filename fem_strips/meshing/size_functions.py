"""A DOLFINx `Function` or a UFL expression as the option `size`, in the plane and in space.

Every rank gets all cells of its mesh with their polynomials. It can then evaluate the Function at
any points, exactly and without communication.
"""

from itertools import product
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from fem_strips.fem.cell_polynomials import CellField, Polynomials
from fem_strips.fem.cells import require_supported_mesh
from fem_strips.fem.expressions import mesh_of, nodal_copy
from fem_strips.meshing.cell_search import CellSearch
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.sizes import require_positive_sizes
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import allgather, bounding_box, rank_offsets
from fem_strips.runtime.mpi.failures import failing_together

# An expression is interpolated with up to this degree, or with that of the functions in it.
EXPRESSION_DEGREE = 2


class GatheredFunction(NamedTuple):
    """A scalar Function that one rank holds whole. Outside its mesh, it has the nearest value.

    Attributes:
        f: Its polynomial on each cell.
        search: Finds the cell at a position.
        landmarks: For each cell, the position at which f is about least in it.
    """

    f: Polynomials
    search: CellSearch
    landmarks: Floats

    def at(self, x: Floats) -> Floats:
        """Evaluate at positions shaped (dimension, n). Not collective."""
        values = np.empty(x.shape[1])
        for chunk in chunks(len(values)):
            found = self.search.nearest(x.T[chunk])
            values[chunk] = self.f.at_own_points(found.cells, found.in_reference)[:, 0, 0]
        return values


def is_on_a_mesh(size: Any) -> bool:
    """Tell whether the option `size` is a Function or a UFL expression. Both are callable."""
    return isinstance(size, ufl.core.expr.Expr)


def gathered_size(size: Any, domain: MeshDomain) -> GatheredFunction:
    """Check a Function or a UFL expression, and give it to every rank as a whole. Collective.

    Raises:
        ValueError: If it is no real scalar, if it is not positive and finite somewhere, or if its
            mesh does not suit the `domain`.
    """
    comm = _checked_mesh(size, domain).comm
    field = CellField.of(nodal_copy(size, EXPRESSION_DEGREE), all_cells=True)
    nodes = field.geometry.values
    if domain.world is not None:
        nodes = domain.world.inverse.points(nodes)
    box = bounding_box(comm, nodes)
    with failing_together(domain.comm):
        _require_cover(box, domain)
        landmarks = _checked_landmarks(field)

    f = _allgathered(comm, field.f)
    geometry = _allgathered(comm, field.geometry)
    # Where f jumps, the value is that of the cell found first. So the cells are put in an order
    # that does not depend on the ranks.
    corner_count = len(field.reference_corners)
    corner_sums = geometry.values[geometry.dofs[:, :corner_count]].sum(axis=1)
    order = np.lexsort(corner_sums.T)
    f = f._replace(dofs=f.dofs[order])
    geometry = geometry._replace(dofs=geometry.dofs[order])
    return GatheredFunction(f, CellSearch.of(geometry), allgather(comm, landmarks))


def _checked_mesh(size: Any, domain: MeshDomain) -> mesh.Mesh:
    """Return the mesh of a Function or an expression, unless it cannot be a size. Collective."""
    with failing_together(domain.comm):
        if size.ufl_shape:
            raise ValueError(f"size must be a scalar, but it has the shape {size.ufl_shape}")
        own_mesh = mesh_of(size, name="size")
        if own_mesh.topology.dim != domain.dimension:
            raise ValueError(
                f"size must lie on a mesh in {domain.dimension}-D, not in {own_mesh.topology.dim}-D"
            )
        if own_mesh.comm.size > 1 and own_mesh.comm.Compare(domain.comm) == MPI.UNEQUAL:
            raise ValueError(
                "size must lie on a mesh of the ranks that make the new one, or of one"
            )
        if isinstance(size, fem.Function) and np.iscomplexobj(size.x.array):
            raise ValueError("size must be real, but it is complex")
    try:
        require_supported_mesh(own_mesh)
    except ValueError as error:
        raise ValueError(f"size lies on an unsuitable mesh: {error}") from error
    return own_mesh


def _require_cover(box: Floats, domain: MeshDomain) -> None:
    """Refuse a mesh whose bounding `box` falls short of the domain's by over a pixel or a cell.

    The box is in the coordinates that the new mesh has before any move to the world. The mesh of an
    image's own Function ends at the centres of the outer pixels, and so must pass.
    """
    needed = domain.box
    margin = np.full(domain.dimension, domain.cell_volume ** (1 / domain.dimension))
    if domain.placement is not None:
        needed = np.sort(domain.placement.points(domain.box - 0.5), axis=0)
        margin = np.abs(domain.placement.step)
    elif domain.spacing is not None:
        margin = np.array(domain.spacing[::-1])
    if (box[0] <= needed[0] + margin).all() and (box[1] >= needed[1] - margin).all():
        return

    def in_words(box: Floats) -> str:
        corners = np.array(list(product(*box.T)))
        if domain.world is not None:
            corners = domain.world.points(corners)
        return " × ".join(f"[{x.min():g}, {x.max():g}]" for x in corners.T)

    raise ValueError(
        f"the mesh of size must cover the new one, but it spans {in_words(box)}, and the new one "
        f"{in_words(needed)}"
    )


def _checked_landmarks(field: CellField) -> Floats:
    """Find where f is about least in each cell, and refuse it unless it is positive and finite."""
    element = field.f.element
    # Finer than the nodes, since a polynomial may swing below 0 between positive values.
    divisions = max(2 * element.embedded_superdegree, 1)
    lattice = basix.create_lattice(element.cell_type, divisions, basix.LatticeType.equispaced, True)
    # The midpoint comes first, so that it stands for a cell on which f is constant.
    points = np.vstack([field.reference_corners.mean(axis=0), lattice])
    landmarks = []
    for chunk in chunks(len(field.f.dofs)):
        with np.errstate(invalid="ignore"):
            values = field.f.at(points, chunk)[..., 0]
        positions = field.geometry.at(points, chunk)
        require_positive_sizes(positions.reshape(-1, points.shape[1]), values.ravel())
        least = values.astype(np.float32).argmin(axis=1)  # Rounding errors must not decide.
        landmarks.append(positions[np.arange(len(least)), least])
    return np.concatenate(landmarks)


def _allgathered(comm: MPI.Comm, polynomials: Polynomials) -> Polynomials:
    """Give every rank the polynomials on the cells of all. Collective."""
    offset = rank_offsets(comm, len(polynomials.values))[comm.rank]
    return polynomials._replace(
        values=allgather(comm, polynomials.values),
        dofs=allgather(comm, polynomials.dofs.astype(np.int64) + offset),
    )
