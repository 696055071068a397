"""Regions in the plane, carried from their polygons onto the cells of a mesh."""

import numpy as np
from dolfinx import fem

from fem_strips.fem.compat import corner_nodes, owned_cells
from fem_strips.fem.components import cell_means
from fem_strips.geometry.cell_shapes import signed_volumes
from fem_strips.regions.borders import Borders
from fem_strips.regions.polygons import labels_at, polygon_measures, region_count
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import RegionTable, label_sums
from fem_strips.runtime.arrays import Floats
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.failures import failing_together


def regions_on_cells(
    f: fem.Function, x: Floats, polygons: Borders, pixel_table: RegionTable | None = None
) -> Regions:
    """Give each local cell of f's mesh, ghosts included, the label at its midpoint. Collective.

    Args:
        f: The data, for the regions' means. Cells on which it is not finite get the label 0.
        x: The (nodes, 2) coordinates that the mesh had when the polygons were found.
        polygons: The whole borders, on every rank.
        pixel_table: The table of an image whose pixels had labels. Its phases and areas are kept.
    """
    domain = f.function_space.mesh
    with failing_together(domain.comm):
        corners = corner_nodes(domain)
        means = cell_means(f)
        midpoints = x[corners.T].mean(axis=0)
        labels = labels_at(polygons, midpoints)
        labels[~np.isfinite(means).all(axis=1)] = 0

        owned = slice(owned_cells(domain))
        areas = np.abs(signed_volumes(x, corners[owned]))
        own_sums = label_sums(region_count(polygons), labels[owned], means[owned], areas)
    sums = allreduce(domain.comm, own_sums)

    measures = polygon_measures(polygons)
    if pixel_table is None:
        return Regions(labels, polygons, RegionTable.of(measures, sums))
    measures = measures._replace(volume=pixel_table.regions["area"] * polygons.unit**2)
    return Regions(labels, polygons, RegionTable.of(measures, sums, pixel_table.phase_map))
