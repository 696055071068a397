"""Surfels: from plates, in a volume's own coordinates, and as voxels."""

import numpy as np

from fem_strips.geometry.strips import SURFEL, positions, records
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.bins import point
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.compiling.kernels import kernel

DRAWN = 0.9  # The radius of a surfel, in voxels.


def surfels_of_plates(plates: Array, radius: float, size: float) -> Array:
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
        SURFEL,
        centres.reshape(-1, 3),
        normal=normal.repeat(count, axis=0),
        size=size,
        strength=plates["gradient"].repeat(count),
        covered=True,
    )


def are_of_sheets(surfels: Array) -> bool:
    return "width" in (surfels.dtype.names or ())


def in_voxels(surfels: Array, voxel: Floats) -> Array:
    """In the coordinates in which a `voxel` of these lengths along x, y and z is a unit cube."""
    normal = surfels["normal"] * voxel
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    centres, strength = positions(surfels) / voxel, surfels["strength"]
    return records(SURFEL, centres, normal=normal, size=1, strength=strength, covered=True)


def section(surfels: Array, voxel: Floats, index: int) -> Floats:
    """(n, 2, 2): short lines where the surfels meet the slice of this `index`, in its pixels."""
    surfels = in_voxels(surfels, voxel)
    near = surfels[np.abs(surfels["z"] - index) < 0.5]
    along = near["normal"][:, None, 1::-1] * [[-1, 1], [1, -1]]
    lines: Floats = positions(near)[:, None, :2] + DRAWN * along
    return lines


def drawn(surfels: Array, box: tuple[slice, ...]) -> Bools:
    """The voxels of the `box` that surfels `in_voxels` pass through, one voxel thin."""
    edges = np.zeros(shape_of(box), bool)
    centres = positions(surfels) - [side.start for side in box[::-1]]
    _draw(centres, np.array(surfels["normal"]), edges)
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
