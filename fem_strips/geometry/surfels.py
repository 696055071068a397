"""Surface elements: sampling them from plates, and drawing them into the voxels of a volume.

Coordinates and normals are in the order x, y, z. Arrays of voxels are indexed by z, y, x.
"""

import numpy as np

from fem_strips.geometry.strips import SURFEL, positions, records
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.bins import point
from fem_strips.runtime.arrays.boxes import shape_of
from fem_strips.runtime.compiling.kernels import kernel

GOLDEN_ANGLE = 2.4  # In radians: the turn from one seed of a sunflower to the next.
# Added to the sizes of a normal's components, so that no rounding error chooses among equal ones.
AXIS_TIE_BREAKS = np.arange(3) / 91
DRAWN_RADIUS = 0.9  # Of a surface element, in voxels.
# Added to a coordinate before it is rounded down. It is a little over a half, so that a surface
# halfway between two voxels goes to the second.
VOXEL_ROUNDING = 0.501


def surfels_of_plates(plates: Array, radius: float, size: float) -> Array:
    """Cover each plate of this `radius` evenly with surface elements of this `size`.

    They lie on a sunflower's spiral, and take the plate's gradient as their strength.
    """
    count = max(round(np.pi * (radius / size) ** 2), 1)
    index = np.arange(count)
    spiral = radius * np.sqrt(index / count) * np.exp(1j * GOLDEN_ANGLE * index)
    in_plane = np.column_stack([spiral.real, spiral.imag])
    centres = positions(plates)[:, None] + in_plane @ _tangent_frames(plates["normal"])
    return records(
        SURFEL,
        centres.reshape(-1, 3),
        normal=plates["normal"].repeat(count, axis=0),
        size=size,
        strength=plates["gradient"].repeat(count),
        covered=True,
    )


def _tangent_frames(normals: Floats) -> Floats:
    """Return (n, 2, 3) orthonormal vectors that span the plane across each unit normal."""
    least_aligned_axis = (np.abs(normals) + AXIS_TIE_BREAKS).argmin(axis=1)
    first = np.cross(normals, np.eye(3)[least_aligned_axis])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    second = np.cross(normals, first)
    return np.stack([first, second], axis=1)


def are_of_sheets(elements: Array) -> bool:
    """Tell whether these records are the surface elements of thin sheets, which have a width."""
    return {"normal", "width"} <= set(elements.dtype.names or ())


def in_voxels(surfels: Array, voxel: Floats) -> Array:
    """Convert surface elements to the coordinates in which each voxel is a unit cube.

    Args:
        surfels: Elements in the volume's own lengths.
        voxel: The lengths of a voxel along x, y and z.

    Returns:
        SURFEL records of size 1, which all count as covered.
    """
    normals = surfels["normal"] * voxel
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    centres = positions(surfels) / voxel
    strength = surfels["strength"]
    return records(SURFEL, centres, normal=normals, size=1, strength=strength, covered=True)


def section(surfels: Array, voxel: Floats, index: int) -> Floats:
    """Return (n, 2, 2) short segments, in pixels, where surface elements meet a slice across z.

    Args:
        surfels: Elements in the volume's own lengths.
        voxel: The lengths of a voxel along x, y and z.
        index: The number of the slice.
    """
    surfels = in_voxels(surfels, voxel)
    in_slice = surfels[np.abs(surfels["z"] - index) < 0.5]
    normal_x, normal_y, _ = in_slice["normal"].T
    to_end = DRAWN_RADIUS * np.column_stack([-normal_y, normal_x])
    centres = positions(in_slice)[:, :2]
    return np.stack([centres + to_end, centres - to_end], axis=1)


def draw_surfels(surfels: Array, box: tuple[slice, ...]) -> Bools:
    """Mark the voxels that surface elements pass through, in a layer that is one voxel thick.

    Args:
        surfels: Elements in the coordinates of voxels, as `in_voxels` gives them.
        box: The slices along z, y and x of the part of the volume to return.
    """
    edges = np.zeros(shape_of(box), bool)
    origin = [side.start for side in box[::-1]]
    _draw_surfels(positions(surfels) - origin, np.array(surfels["normal"]), edges)
    return edges


@kernel
def _draw_surfels(centres: Floats, normals: Floats, edges: Bools) -> None:
    """Mark in `edges` where each element's plane cuts the four columns of voxels round its centre.

    The columns run along the axis that the element faces most.
    """
    voxel = np.empty(3, np.int64)
    for i in range(len(centres)):
        x, y, z = point(normals, i)
        if abs(x) >= max(abs(y), abs(z)):
            up = 0
        elif abs(y) >= abs(z):
            up = 1
        else:
            up = 2
        a = (up + 1) % 3
        b = (up + 2) % 3
        for column in range(4):
            voxel[a] = np.floor(centres[i, a]) + column // 2
            voxel[b] = np.floor(centres[i, b]) + column % 2
            da = voxel[a] - centres[i, a]
            db = voxel[b] - centres[i, b]
            rise = -(da * normals[i, a] + db * normals[i, b]) / normals[i, up]
            voxel[up] = np.floor(centres[i, up] + rise + VOXEL_ROUNDING)
            is_in_box = (
                min(voxel) >= 0
                and voxel[0] < edges.shape[2]
                and voxel[1] < edges.shape[1]
                and voxel[2] < edges.shape[0]
            )
            if is_in_box and da * da + db * db <= DRAWN_RADIUS**2:
                edges[voxel[2], voxel[1], voxel[0]] = True
