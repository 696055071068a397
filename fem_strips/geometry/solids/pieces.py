"""Pieces of surfaces: from plates, in a volume's own coordinates, and as voxels."""

import numpy as np

from fem_strips.geometry.strips import SURFACE_PIECE, positions, records
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.bins import point
from fem_strips.runtime.kernels import kernel

DRAWN = 0.9  # The radius of a piece, in voxels.


def pieces_of_plates(plates: Array, radius: float, size: float) -> Array:
    """They cover each plate evenly, in a sunflower's spiral."""
    count = max(round(np.pi * (radius / size) ** 2), 1)
    spiral = radius * np.sqrt(np.arange(count) / count) * np.exp(2.4j * np.arange(count))
    normal = plates["normal"]
    # The offsets keep rounding errors from choosing among equal components.
    along = np.cross(normal, np.eye(3)[(np.abs(normal) + np.arange(3) / 91).argmin(axis=1)])
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    frame = np.stack([along, np.cross(normal, along)], axis=1)
    centres = positions(plates)[:, None] + np.column_stack([spiral.real, spiral.imag]) @ frame
    return records(
        SURFACE_PIECE,
        centres.reshape(-1, 3),
        normal=normal.repeat(count, axis=0),
        size=size,
        strength=plates["gradient"].repeat(count),
        covered=True,
    )


def in_order(pieces: Array, cell_size: float) -> Array:
    """An order that no partition changes."""
    ordered: Array = pieces[np.lexsort(np.rint(positions(pieces).T * 16 / cell_size))]
    return ordered


def in_voxels(pieces: Array, sides: Floats) -> Array:
    """In the coordinates in which voxels with these `sides` along x, y and z are unit cubes."""
    normal = pieces["normal"] * sides
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    centres, strength = positions(pieces) / sides, pieces["strength"]
    return records(SURFACE_PIECE, centres, normal=normal, size=1, strength=strength, covered=True)


def drawn(pieces: Array, shape: tuple[int, ...]) -> Bools:
    """The voxels that pieces `in_voxels` pass through, one voxel thin."""
    edges = np.zeros(shape, bool)
    _draw(positions(pieces), np.array(pieces["normal"]), edges)
    return edges


@kernel
def _draw(centres: Floats, normals: Floats, edges: Bools) -> None:
    at = np.empty(3, np.int64)
    for i in range(len(centres)):
        x, y, z = point(normals, i)
        up = 0 if abs(x) >= max(abs(y), abs(z)) else 1 if abs(y) >= abs(z) else 2
        a, b = (up + 1) % 3, (up + 2) % 3
        for k in range(4):  # The columns of voxels round it, along the axis that it faces most.
            at[a], at[b] = np.floor(centres[i, a]) + k // 2, np.floor(centres[i, b]) + k % 2
            da, db = at[a] - centres[i, a], at[b] - centres[i, b]
            rise = -(da * normals[i, a] + db * normals[i, b]) / normals[i, up]
            at[up] = np.floor(centres[i, up] + rise + 0.501)
            is_inside = min(at) >= 0 and at[0] < edges.shape[2] and at[1] < edges.shape[1]
            if is_inside and at[2] < edges.shape[0] and da * da + db * db <= DRAWN**2:
                edges[at[2], at[1], at[0]] = True
