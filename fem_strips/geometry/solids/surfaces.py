"""Triangles between regions, and on open surfaces such as cracks, in cells of either kind.

Each link that a surface crosses has a vertex. So has each cell round it, at the mean of its links'.
The triangles join that to those on each face, so neighbouring cells always fit, also where three
regions meet.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fem_strips.geometry.regions.graph import pair_keys, sums_by
from fem_strips.geometry.regions.table import region_table
from fem_strips.geometry.solids.networks import EDGES, FACES, parts_of
from fem_strips.geometry.solids.surface_distance import SurfaceDistance
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.union_find import components

FRINGE = 2.5  # So many cells beside a border, a cut within one region is only that border's fringe.
LEAST_OPEN = 150  # An open surface of fewer triangles is a speck.


class Surfaces(NamedTuple):
    points: Floats
    triangles: Ints  # Between two regions, their normals point into the second.
    regions: Ints  # (n, 2): those on the two sides of each, the lesser first.
    surface: Ints  # Triangles that hang together and have the same regions share a number.

    def normals(self) -> Floats:
        """As long as the triangles are large."""
        a, b, c = self.points[self.triangles.T]
        normals: Floats = np.cross(b - a, c - a) / 2
        return normals

    def properties(self, volume: Floats, walls: Floats, mean: Floats, centre: Floats) -> Array:
        """A record for each region. `walls` is the area of its part of the outer boundary."""
        is_border = self.regions[:, 0] != self.regions[:, 1]
        areas = np.linalg.norm(self.normals(), axis=1) * is_border
        area = np.bincount(self.regions.ravel(), areas.repeat(2), len(volume) + 1)[1:] + walls
        return region_table(mean, centre, volume=volume, area=area)


def surfaces_of(distances: SurfaceDistance, labels: Ints) -> Surfaces:
    links, points = _crossed_links(distances, labels)
    keys, is_end = pair_keys(links), np.zeros(len(labels), bool)
    is_end[links] = True
    cells = [part[is_end[part].any(axis=1)] for part in distances.network.cells()]
    corners = np.concatenate([part[(labels[part] > 0).all(axis=1)] for part in cells])
    edges, faces = EDGES[corners.shape[1]], FACES[corners.shape[1]]
    wanted = np.column_stack([pair_keys(corners[:, edge]) for edge in edges])
    link = keys.searchsorted(wanted).astype(np.int32)
    link[np.append(keys, -1)[link] != wanted] = -1
    del wanted

    cell, edge = np.nonzero(link >= 0)
    middles = sums_by(cell, points[link[cell, edge]], len(corners))
    middles = middles / np.maximum(np.bincount(cell, minlength=len(corners)), 1)[:, None]
    found = [_on_face(corners, labels, link, face, len(links)) for face in faces]
    triangles, at_face, on_face = map(np.concatenate, zip(*found, strict=True))
    # A face with more than two vertices has one more, which the cells on its two sides share.
    _, first, which = np.unique(at_face, return_index=True, return_inverse=True)
    is_on = on_face[first] >= 0
    hubs = (points[on_face[first]] * is_on[..., None]).sum(axis=1) / is_on.sum(axis=1)[:, None]
    triangles[triangles[:, 2] < 0, 2] = len(links) + len(corners) + which

    regions = labels[links[triangles[:, 1]]]
    turned = _face_backward(distances, corners, links, triangles) != (regions[:, 0] > regions[:, 1])
    regions.sort(axis=1)
    pair = np.unique(pair_keys(regions), return_inverse=True)[1]
    patch = np.unique(
        pair_keys(np.column_stack([triangles[:, 0], pair + len(links) + len(corners)])),
        return_inverse=True,
    )[1]
    joined = np.column_stack([np.tile(len(links) + patch, 2), triangles[:, 1:3].T.ravel()])
    joined = joined[(joined[:, 1] < len(links))]
    surface = components(len(links) + len(patch), joined)[triangles[:, 1]]

    kept = (regions[:, 0] != regions[:, 1]) | (np.bincount(surface)[surface] >= LEAST_OPEN)
    triangles = np.where(turned[:, None], triangles[:, [0, 2, 1]], triangles[:, :3])[kept]
    used, triangles = np.unique(triangles, return_inverse=True)
    surface = np.unique(surface[kept], return_inverse=True)[1].astype(np.int32)
    points = np.concatenate([points, middles, hubs])[used]
    return Surfaces(points, triangles.reshape(-1, 3), regions[kept], surface)


def _crossed_links(distances: SurfaceDistance, labels: Ints) -> tuple[Ints, Floats]:
    """In the order of their keys, each with its vertex."""
    parts = distances.network.links()
    links = np.concatenate(
        [
            ends[(labels[ends[:, 0]] != labels[ends[:, 1]]) | distances.are_cut(ends)]
            for ends in parts
        ]
    )
    links = links[pair_keys(links).argsort()]
    points, kept = distances.crossings(links), labels[links[:, 0]] != labels[links[:, 1]]
    to_border = KDTree(points[kept]).query(points[~kept])[0]
    kept[~kept] = to_border > FRINGE * distances.size[distances.nearest[links[~kept, 0]]]
    return links[kept], points[kept]


def _on_face(
    corners: Ints, labels: Ints, link: Ints, face: Ints, before: int
) -> tuple[Ints, Ints, Ints]:
    """The triangles at one face of every cell; and for those with a hub, its key and its links.

    A triangle has its cell's vertex, a link's, another link's or −1 for the hub, and a corner of
    the face that is no end of its first link.
    """
    edges = EDGES[corners.shape[1]]
    own = np.flatnonzero(np.isin(edges, face).all(axis=1))
    aside = np.array([np.setdiff1d(face, edges[k])[0] for k in own])
    on_face = link[:, own]
    count = (on_face >= 0).sum(axis=1)
    cell, k = np.nonzero((on_face >= 0) & (count >= 2)[:, None])
    first, partner = on_face[cell, k], np.where(count[cell] == 2, on_face.max(axis=1)[cell], -1)

    # Where two regions lie crosswise, the corners of the greater label are cut off one by one.
    full = np.flatnonzero(count[cell] == 4)
    at = labels[corners[cell[full]]]
    is_saddle = (at[:, face] == at[:, face[::-1]]).all(axis=1) & (at[:, face[0]] != at[:, face[1]])
    full, at = full[is_saddle], at[is_saddle]
    peak = edges[own][np.arange(len(own)), at[:, edges[own]].argmax(axis=2)]
    shares_peak = peak == peak[np.arange(len(full)), k[full], None]
    partner[full] = np.where(shares_peak, on_face[cell[full]], -1).max(axis=1)
    triangles = np.column_stack([before + cell, first, partner, corners[cell, aside[k]]])
    around = np.sort(on_face[cell[partner < 0]], axis=1)
    return triangles[first != partner], pair_keys(around[:, -2:]), around


def _face_backward(
    distances: SurfaceDistance, corners: Ints, links: Ints, triangles: Ints
) -> Array:
    """Whether each faces its link's first end. The cell decides, so no vertex can upset it."""
    backward = np.empty(len(triangles), bool)
    for part in parts_of(np.arange(len(triangles))):
        cell, link, _, aside = triangles[part].T
        start, end = distances.network.points(links[link].T)
        middle = distances.network.points(corners[cell - len(links)]).mean(axis=1)
        turn = np.cross(start - middle, distances.network.points(aside) - middle)
        backward[part] = np.einsum("nk,nk->n", turn, end - start) < 0
    return backward
