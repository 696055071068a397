"""Measures of a mesh of tetrahedra, worked out from its plain arrays. All are collective."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pytest
from fields import measure
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from fem_strips.fem.compat import geometry_dofmap, owned_cells


class Tetrahedra(NamedTuple):
    """The cells of all ranks."""

    nodes: np.ndarray
    corners: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, data):
        domain = data.mesh
        dofmap = geometry_dofmap(domain)[: owned_cells(domain)]
        nodes = np.asarray(domain.geometry.input_global_indices)[dofmap]
        own = nodes, domain.geometry.x[dofmap], data.cell_tags.values[: len(dofmap)]
        return cls(*(np.concatenate(domain.comm.allgather(each)) for each in own))

    @property
    def volumes(self):
        return np.linalg.det(self.corners[:, 1:] - self.corners[:, :1]) / 6

    @property
    def mean_sides(self):
        sides = [self.corners[:, a] - self.corners[:, b] for a, b in combinations(range(4), 2)]
        return np.linalg.norm(sides, axis=2).mean(axis=0)

    @property
    def gradients(self):
        """Those of the four hat functions, shaped (4, cells, 3)."""
        last = np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1]).transpose(2, 0, 1)
        return np.array([-last.sum(axis=0), *last])

    @property
    def least_angle(self):
        normals = self.gradients
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        cosine = max((-a * b).sum(axis=1).max() for a, b in combinations(normals, 2))
        return np.degrees(np.arccos(cosine))

    def inner_facets(self):
        """Return the two cells at each, and the positions of its corners."""
        sides = list(combinations(range(4), 3))
        facets = np.sort(self.nodes[:, sides], axis=2).reshape(-1, 3)
        order = np.lexsort(facets.T)
        is_twin = (facets[order[1:]] == facets[order[:-1]]).all(axis=1)
        first, second = order[:-1][is_twin], order[1:][is_twin]
        return first // 4, second // 4, self.corners[:, sides].reshape(-1, 3, 3)[first]

    def component_labels(self):
        """List the label of each set of cells that have one label and hang together by facets."""
        a, b, _ = self.inner_facets()
        is_within = self.labels[a] == self.labels[b]
        joins = np.ones(is_within.sum()), (a[is_within], b[is_within])
        _, component = connected_components(sparse.coo_array(joins, (len(self.labels),) * 2))
        return sorted(self.labels[np.unique(component, return_index=True)[1]].tolist())

    def contacts(self):
        """Find the pairs of labels that share a node."""
        return _pairs_in_rows(self.nodes.ravel(), self.labels.repeat(4))

    def energy(self, conductivities, fixed_value):
        """Solve for a temperature. `fixed_value` gives it at some points, and NaN at the rest."""
        gradients = self.gradients
        local = np.einsum("anx,bnx,n->nab", gradients, gradients, conductivities * self.volumes)
        entries = self.nodes.repeat(4, axis=1).ravel(), np.tile(self.nodes, 4).ravel()
        A = sparse.csr_array((local.ravel(), entries))
        x = np.zeros((A.shape[0], 3))
        x[self.nodes] = self.corners
        T = fixed_value(x)
        free = np.isnan(T) & (A.diagonal() > 0)
        T = np.nan_to_num(T)
        jacobi = sparse.diags_array(1 / A.diagonal()[free])
        T[free] = cg(A[free][:, free], -(A @ T)[free], rtol=1e-9, M=jacobi)[0]
        return T @ A @ T

    def conductivity(self, of_cells=1.0, axis=0, extent=None):
        """Return that of the box with this `extent` along x, y and z, by default the mesh's own."""
        low = self.corners[..., axis].min()
        high = self.corners[..., axis].max()

        def at_ends(x):
            return np.where(np.isin(x[:, axis], [low, high]), x[:, axis], np.nan)

        extent = np.ptp(self.corners, axis=(0, 1)) if extent is None else extent
        return self.energy(of_cells, at_ends) / np.prod(extent)


def assert_keeps_connections(data, regions):
    """Each region is one set of cells, and touches only what its voxels touch."""
    tetrahedra = Tetrahedra.of(data)
    assert tetrahedra.component_labels() == list(range(1, regions.max() + 1))
    assert tetrahedra.contacts() <= voxel_contacts(regions)


def assert_same_cells(data, other):
    """The two meshes may be distributed differently."""
    first, second = (np.sort(Tetrahedra.of(each).corners, axis=None) for each in (data, other))
    assert np.array_equal(first, second)


def voxel_contacts(regions):
    """Find the pairs of labels whose voxels touch, if only at a corner."""
    cubes = np.lib.stride_tricks.sliding_window_view(regions, (2, 2, 2)).reshape(-1, 8)
    return _pairs_in_rows(np.arange(len(cubes)).repeat(8), cubes.ravel())


def _pairs_in_rows(rows, labels):
    has_label = sparse.csr_array((np.ones(len(rows)), (rows, labels)))
    a, b = sparse.triu(has_label.T @ has_label, 1).nonzero()
    return set(zip(a.tolist(), b.tolist(), strict=True))


def assert_fills(data, extent):
    """A facet without a second cell would add to the boundary."""
    x, y, z = extent
    sides = [measure(data, "ds", tag) for tag in range(3, 9)]
    assert Tetrahedra.of(data).volumes.min() > 0
    assert measure(data, "dx") == pytest.approx(x * y * z)
    assert sides == pytest.approx(np.repeat([y * z, x * z, x * y], 2))
    assert measure(data, "ds") == pytest.approx(sum(sides))
