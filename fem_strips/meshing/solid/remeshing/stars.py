"""A patch that can be edited, with the cells round each node, which are called its star."""

from typing import Any, NamedTuple

import numpy as np

from fem_strips.meshing.solid.lattice import VoxelLattice
from fem_strips.meshing.solid.patches import Patch
from fem_strips.meshing.solid.vectors import Vector, column, float32, minus, row, set_column, square
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import exact_subroutine, kernel

# The label of a cell that has been removed.
REMOVED = -1
# A node with more cells than these is left as it is.
MAX_STAR_CELLS = 272
# Loops that use SIMD run over a multiple of so many cells, and so need no second loop for the rest.
LANES = 8


class EditableMesh(NamedTuple):
    """The arrays of a `Patch`, with a linked list of the corners of cells at each node.

    Corner k of a cell has the number 4 cell + k.

    Attributes:
        box_sides: For each node, a bit for each side of the box that it lies on. Bits 0 to 2 are
            for the least x, y and z, and the next three for the greatest.
        is_on_seam: Marks the nodes that have cells in other patches, or beyond a periodic side.
        first_corner: For each node, the head of its list, or −1.
        next_corner: For each corner, the next one at the same node, or −1.
    """

    cells: Ints
    labels: Ints
    x: Floats
    quadrics: Floats
    sizes: Floats
    is_pending: Bools
    box_sides: Ints
    is_on_seam: Bools
    first_corner: Ints
    next_corner: Ints

    @classmethod
    def of(cls, patch: Patch, lattice: VoxelLattice) -> "EditableMesh":
        """Prepare to change a patch in place."""
        is_on_side = np.column_stack([patch.x == 0, patch.x == lattice.extent])
        box_sides = np.packbits(is_on_side, axis=1, bitorder="little").ravel()
        outer_sides = np.zeros_like(box_sides) if lattice.is_periodic else box_sides
        odd_hashes = scrambled(patch.ids) | 1  # A product of odd numbers never overflows to 0.
        is_on_seam = _have_unmatched_facets(patch.cells, outer_sides, odd_hashes)
        first_corner, next_corner = _link_corners(patch.cells, len(patch.x))
        return cls(
            cells=patch.cells,
            labels=patch.labels,
            x=patch.x,
            quadrics=patch.quadrics,
            sizes=patch.sizes,
            is_pending=patch.is_pending,
            box_sides=box_sides,
            is_on_seam=is_on_seam,
            first_corner=first_corner,
            next_corner=next_corner,
        )


# A buffer for the cells round one node. As a record, it has a layout that the compiler knows, which
# lets the loops over its cells use SIMD. Only as many cells are in use as `list_star` says.
type Star = Any
_STAR_RECORD = np.dtype(
    [
        # The corner of each cell at the node.
        ("corners", np.uint32, MAX_STAR_CELLS),
        # The three other nodes of each cell. With the node before them, the cell is positive.
        ("facets", np.uint32, (MAX_STAR_CELLS, 3)),
        # The vectors from the node to those three, in three rows for each.
        ("spokes", np.float32, (9, MAX_STAR_CELLS)),
        # What each cell adds to some sums.
        ("terms", np.float32, (11, MAX_STAR_CELLS)),
    ]
)


def empty_star() -> Star:
    return np.ones(1, _STAR_RECORD)[0]


@exact_subroutine
def list_star(mesh: EditableMesh, node: int, star: Star) -> int:
    """List the cells round a node. Return their number, or 0 if they are too many.

    Removed cells leave the node's linked list on the way.
    """
    count = 0
    previous = -1
    corner = mesh.first_corner[node]
    while corner >= 0:
        following = mesh.next_corner[np.uint64(corner)]
        cell = np.uint64(corner >> 2)
        if mesh.labels[cell] != REMOVED:
            if count == MAX_STAR_CELLS:
                return 0
            star.corners[count] = corner
            for k in range(3):
                # An exclusive or makes an even permutation of the four corners.
                star.facets[count, k] = mesh.cells[cell, (corner & 3) ^ (k + 1)]
            count += 1
            previous = corner
        elif previous < 0:
            mesh.first_corner[node] = following
        else:
            mesh.next_corner[previous] = following
        corner = following
    return count


@exact_subroutine
def measure_spokes(x: Floats, node: int, star: Star, count: int) -> None:
    """Fill in the `spokes` of a node's listed star, which then counts as measured."""
    centre = row(x, node)
    for n in range(count):
        for k in range(3):
            set_column(star.spokes, 3 * k, n, minus(row(x, star.facets[n, k]), centre))


@exact_subroutine
def cell_of(star: Star, n: int) -> int:
    """Return the number in the mesh of cell n of a listed star."""
    return int(star.corners[n] >> 2)


@exact_subroutine
def spoke_of(star: Star, n: int, k: int) -> Vector:
    """Return the vector from the node of a measured star to `star.facets[n, k]`."""
    return column(star.spokes, 3 * k, n)


@exact_subroutine
def shortest_spoke(star: Star, count: int) -> float:
    """Return the length of the shortest edge at the node of a measured star."""
    least = float32(np.inf)
    for n in range(count):
        for k in range(3):
            least = min(least, square(spoke_of(star, n, k)))
    return float(np.sqrt(least))


@exact_subroutine
def has_node(star: Star, n: int, node: int) -> bool:
    """Tell whether cell n of a star has this other node."""
    facets = star.facets
    return bool((facets[n, 0] == node) | (facets[n, 1] == node) | (facets[n, 2] == node))


@exact_subroutine
def padded(count: int) -> int:
    """Round a number of cells up to a multiple of `LANES`."""
    return (count + LANES - 1) // LANES * LANES


@exact_subroutine
def mark_neighbours_pending(mesh: EditableMesh, star: Star, count: int) -> None:
    """Mark the other nodes of a star's cells as pending."""
    for n in range(count):
        for k in range(3):
            mesh.is_pending[star.facets[n, k]] = True


@kernel
def _link_corners(cells: Ints, node_count: int) -> tuple[Ints, Ints]:
    """Make the `first_corner` and the `next_corner` of an `EditableMesh`."""
    first_corner = np.full(node_count, -1, np.int32)
    next_corner = np.empty(cells.size, np.int32)
    for corner, node in enumerate(cells.reshape(-1)):
        next_corner[corner] = first_corner[node]
        first_corner[node] = corner
    return first_corner, next_corner


@kernel
def _have_unmatched_facets(cells: Ints, box_sides: Ints, hashes: Ints) -> Bools:
    """Mark the nodes of the facets that have only one cell here, and are not on the box.

    Each facet toggles a hash of its three nodes at each of them, so a second cell takes it back.
    """
    toggled = np.zeros(len(hashes), np.int64)
    for cell in range(len(cells)):
        for k in range(4):
            a = cells[cell, k ^ 1]
            b = cells[cell, k ^ 2]
            c = cells[cell, k ^ 3]
            if box_sides[a] & box_sides[b] & box_sides[c] == 0:
                facet_hash = hashes[a] * hashes[b] * hashes[c]
                toggled[a] ^= facet_hash
                toggled[b] ^= facet_hash
                toggled[c] ^= facet_hash
    has_unmatched: Bools = toggled != 0
    return has_unmatched
