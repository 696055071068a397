"""The angles and the volumes of triangles and tetrahedra."""

from itertools import combinations

import numpy as np

from fem_strips.fem.compat import geometry_dofmap


def cell_corners(domain):
    """Return the (cells, corners, 3) positions of the corners of a mesh's cells."""
    return domain.geometry.x[geometry_dofmap(domain)]


def triangle_angles(domain):
    """Return the (cells, 3) angles of a plane mesh of triangles, in degrees."""
    corners = cell_corners(domain)[:, :, :2] @ [1, 1j]
    to_previous = np.roll(corners, 1, axis=1) - corners
    to_next = np.roll(corners, -1, axis=1) - corners
    return np.abs(np.angle(to_previous / to_next, deg=True))


def least_angle_and_volumes(corners):
    """Return the least dihedral angle of (cells, 4, 3) tetrahedra, and their signed volumes."""
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.linalg.det(edges) / 6
    if not volumes.all():
        return 0.0, volumes
    # The gradients of the barycentric coordinates are normal to the facets.
    normals = np.linalg.inv(edges).transpose(2, 0, 1)
    normals = np.array([-normals.sum(axis=0), *normals])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    cosine = max((-a * b).sum(axis=1).max() for a, b in combinations(normals, 2))
    return np.degrees(np.arccos(min(cosine, 1))), volumes
