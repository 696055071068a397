"""The labels or the levels of an image or a volume."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fem_strips.features.given.levels import level_labelling, unreached
from fem_strips.features.given.recognition import labels_in_grid
from fem_strips.features.given.values import phases_of_values
from fem_strips.grid.source import Source
from fem_strips.method.request import Request
from fem_strips.regions.borders import Borders
from fem_strips.regions.graphs.components import node_pieces
from fem_strips.regions.graphs.grid_graph import GridGraph
from fem_strips.regions.labelling.smooth_voxels import MARGIN, smooth_labelling
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import Phases, RegionTable, label_sums
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.collectives import allgather, allreduce, global_max
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.partition import Partition, moved_between
from fem_strips.runtime.mpi.statistics import extremes


class GivenInGrid(NamedTuple):
    regions: Regions  # With the labels of this rank's block.
    warning: str | None


def lattice_of(comm: MPI.Comm, partition: Partition, block: Floats) -> GridGraph:
    present = np.isfinite(block[..., 0])
    return GridGraph(comm, partition.size, partition.held(comm.rank), present)


@phase("regions")
def given_in_grid(
    comm: MPI.Comm, source: Source, partition: Partition, block: Floats, request: Request
) -> GivenInGrid | None:
    """From the values that this rank holds; None if they are to be searched. Collective."""
    lattice, values = lattice_of(comm, partition, block), block.reshape(-1, block.shape[-1])
    borders, warning, voxel = None, None, np.array(source.spacing or (1.0, 1.0))[::-1]
    if levels := request.levels:
        if values.shape[1] > 1:
            raise ValueError(f"level needs one channel, but the image has {values.shape[1]}")
        labelling, phases, warning = level_labelling(lattice, values[:, 0], levels)
        labels, borders = labelling.labels, labelling.borders()
        warning = "; ".join(filter(None, [unreached(levels, *extremes(comm, values)), warning]))
    elif (found := _labelled(lattice, source, values, request)) is not None:
        labels, of_regions = node_pieces(lattice, found[0], lattice.parts(found[0]))
        phases = Phases(of_regions, found[1])
        del found
    else:
        return None

    regions = regions_in_grid(comm, partition, voxel, lattice, labels, values, phases, borders)
    return GivenInGrid(regions, warning or None)


def regions_in_grid(
    comm: MPI.Comm,
    partition: Partition,
    voxel: Floats,
    lattice: GridGraph,
    labels: Ints,
    values: Floats,
    phases: Phases | None,
    borders: Borders | None,
) -> Regions:
    """Without `borders`, smooth ones are made that keep each region's voxels. Collective."""
    comm, counts_voxels = lattice.comm, borders is None
    count = global_max(comm, labels)
    sums = allreduce(comm, label_sums(count, [(labels * lattice.is_own, values, None)]))
    labels = labels.reshape(lattice.lengths)
    if borders is None:
        borders = smooth_labelling(lattice, _with_margin(comm, partition, labels), sums[:, 0])[1]
    _sample_between_centres(borders, lattice.size)
    borders.points[:] *= voxel
    measures = borders.measures(comm, count, lattice.origin)
    if counts_voxels:
        measures = measures._replace(volume=sums[:, 0] * voxel.prod())
    return Regions(labels, RegionTable.of(measures, sums, phases), borders)


def _sample_between_centres(borders: Borders, size: tuple[int, ...]) -> None:
    """Strips lie on the mesh of the voxels' centres, which ends short of the walls."""
    axes = zip(borders.points.T, size[::-1], strict=True)
    is_outside = np.any([(x < 0) | (x > n - 1) for x, n in axes], axis=0)
    samples = np.flatnonzero(borders.is_sample)
    borders.is_sample[samples] = ~is_outside[borders.elements.take(samples, axis=0).T].any(axis=0)


def _labelled(
    lattice: GridGraph, source: Source, values: Floats, request: Request
) -> tuple[Ints, int] | None:
    """The phases, and their number."""
    with failing_together(
        lattice.comm,
    ):
        kind = source.kind
    if request.gives_regions or (kind == "b" and not request.tunes_search):
        fractions = values[np.isfinite(values) & (values != np.rint(values))]
        if len(examples := allgather(lattice.comm, fractions[:1])):
            raise ValueError(
                f"feature='labels' needs whole numbers, but the data hold {examples[0]:g}; for a "
                "probability or a level set, give a level"
            )
        phases, table = phases_of_values(lattice.comm, values)
    elif (pieces := labels_in_grid(lattice, values)) is None:
        return None
    elif pieces.are_close or (pieces.are_whole and not request.tunes_search):
        phases, table = pieces[:2]
    else:
        return None
    if np.abs(table).max(initial=0) >= 2**53 and kind != "f":
        raise ValueError("labels from 2⁵³ on cannot be told apart: number them anew")
    return phases, len(table)


def _with_margin(comm: MPI.Comm, partition: Partition, labels: Ints) -> Ints:
    """Beyond the walls, the outer labels go on."""

    def grown(box: Box) -> Box:
        sides = zip(box, partition.size, strict=True)
        return tuple(slice(max(s.start - MARGIN, 0), min(s.stop + MARGIN, n)) for s, n in sides)

    held = [partition.held(rank) for rank in range(comm.size)]
    wider = labels if comm.size == 1 else moved_between(comm, labels, held, list(map(grown, held)))
    sides = zip(held[comm.rank], grown(held[comm.rank]), strict=True)
    lacking = [(MARGIN - a.start + b.start, MARGIN + a.stop - b.stop) for a, b in sides]
    return np.pad(wider, lacking, "edge")
