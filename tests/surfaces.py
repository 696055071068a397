"""Checks of triangles between regions, which use nothing of the package."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def triangles_of(surfaces):
    return surfaces.faces.reshape(-1, 4)[:, 1:]


def outward(triangles, sides, label):
    """Those of one region, turned so that their normals leave it."""
    return np.concatenate([triangles[sides[:, 0] == label], triangles[sides[:, 1] == label, ::-1]])


def rim_of_manifold(triangles):
    """The points on its rim. Fails unless each edge and each point has one fan of triangles."""
    here, ahead, behind = (
        np.roll(triangles, -k, axis=1).ravel().astype(np.int64) for k in range(3)
    )
    count = triangles.max(initial=0) + 1
    assert len(np.unique(here * count + ahead)) == len(here), "an edge runs one way twice"
    spokes, ends = np.unique([here * count + ahead, here * count + behind], return_inverse=True)
    graph = coo_array((np.ones(len(here)), ends.reshape(2, -1)), shape=(len(spokes),) * 2)
    assert connected_components(graph, directed=False)[0] == len(np.unique(here)), "a pinch"
    return np.unique(here[~np.isin(here * count + ahead, ahead * count + here)])


def enclosed(points, triangles):
    a, b, c = points[triangles.T]
    return (np.cross(a, b) * c).sum() / 6


def assert_closed_by_the_walls(surfaces, low, high):
    triangles, sides = triangles_of(surfaces), np.asarray(surfaces["regions"])
    for label in np.unique(sides):
        rim = surfaces.points[rim_of_manifold(outward(triangles, sides, label))]
        assert (np.isclose(rim, low) | np.isclose(rim, high)).any(axis=1).all()
