"""The sampling of the sizes that a user asks for, from which `graded_sizes` are made.

The sizes are first probed about once in each pixel, and along the borders, so that no narrow band
is missed. A quadtree then adds samples wherever the cells are to be smaller than the probes are
apart. A user's function is asked about large arrays, and only about points of the wanted regions.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.plane.graded_sizes import GradedSizes, PlaneSizes, SizeSamples
from fem_strips.meshing.plane.memory import require_memory_for_area
from fem_strips.meshing.plane.squares import Squares
from fem_strips.meshing.sizes import SizeField
from fem_strips.regions.borders import Borders
from fem_strips.regions.polygons import labels_at
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks

PROBES_PER_CHUNK = 1 << 20
# A field gets no more probes than this. On a graded mesh, its typical cell may be minute.
MAX_FIELD_PROBES = 1 << 24
# The least size, as a fraction of the longer side of the box. gmsh fails on far smaller cells.
MIN_RELATIVE_SIZE = 1e-7


class _Sampler(NamedTuple):
    """Asks for the sizes in the regions that are to be meshed."""

    borders: Borders
    box: Floats
    field: SizeField

    def at(self, points: Floats) -> SizeSamples:
        """Return a sample for each of the (n, 2) points. Outside those regions, its size is ∞."""
        # Where borders overlap a little, a sum of their steps may be no label.
        labels = labels_at(self.borders, points).clip(0, len(self.field.of_labels) - 1)
        return self._with_labels(points, labels)

    def along_borders(self) -> SizeSamples:
        """Return a sample for each side of each element of the borders, at its first point."""
        starts = self.borders.points[self.borders.elements[:, 0]]
        return self._with_labels(starts.repeat(2, axis=0), self.borders.sides.ravel())

    def _with_labels(self, points: Floats, labels: Ints) -> SizeSamples:
        is_asked = self.field.is_wanted[labels]
        sizes = np.full(len(points), np.inf)
        sizes[is_asked] = self.field.at(points[is_asked], labels[is_asked])
        return SizeSamples(points, sizes)


def plane_sizes(borders: Borders, table: RegionTable, options: MeshOptions) -> PlaneSizes:
    """Work out the sizes of the triangles, for the regions that have these whole borders.

    Raises:
        ValueError: If a size is not positive and finite, or so small that the mesh cannot be made.
    """
    field = options.size_field(table)
    box = np.array([borders.points.min(axis=0), borders.points.max(axis=0)])
    extent = box[1] - box[0]
    if field.is_uniform or field.grown is not None:
        largest = field.grown or field.of_labels.max()
        return PlaneSizes(field.of_labels, field.grown, math.prod((extent / largest).tolist()))

    sampler = _Sampler(borders, box, field)
    spacing = _probe_spacing(borders, field, extent)
    samples = _probed(sampler, spacing, options)
    graded, relative_area = _refined(sampler, samples, spacing, options)
    return PlaneSizes(field.of_labels.clip(max=graded.largest), None, relative_area, graded)


def _probe_spacing(borders: Borders, field: SizeField, extent: Floats) -> float:
    """Choose the distance between the probes."""
    spacing = borders.unit
    if field.function is None:  # What is narrower than its size is found along its borders.
        spacing = max(spacing, float(field.of_labels.min()))
    if borders.is_of_field:
        spacing = max(spacing, math.sqrt(extent.prod() / MAX_FIELD_PROBES))
    return spacing


def _lattice(box: Floats, spacing: float) -> Iterator[Floats]:
    """Yield the (n, 2) centres of the cells of a lattice that fills a box, a chunk at a time."""
    extent = box[1] - box[0]
    counts = np.round(extent / spacing).astype(int).clip(1)
    columns, rows = counts.tolist()
    for chunk in chunks(columns * rows, PROBES_PER_CHUNK):
        row, column = np.divmod(np.arange(chunk.start, chunk.stop), columns)
        yield box[0] + (np.column_stack([column, row]) + 0.5) * extent / counts


def _probed(sampler: _Sampler, spacing: float, options: MeshOptions) -> SizeSamples:
    """Sample the borders, the landmarks of a function, and a lattice with this `spacing`."""
    box = sampler.box
    parts = [_thinned(sampler.along_borders(), box)]
    if sampler.field.landmarks is not None:
        parts.append(_thinned(sampler.at(sampler.field.landmarks), box))
    relative_area = 0.0
    for points in _lattice(box, spacing):
        samples = sampler.at(points)
        # A size below the spacing may hold at that very point alone.
        relative_area += np.sum((spacing / samples.sizes.clip(spacing)) ** 2)
        require_memory_for_area(relative_area, options, is_lower_bound=True)
        parts.append(_thinned(samples, box))
    return _thinned(SizeSamples.concatenated(parts), box)


def _thinned(samples: SizeSamples, box: Floats) -> SizeSamples:
    """Keep about one of the samples that have a finite size, in each square of that size.

    Each goes to the largest square of a quadtree that is no larger than its size. A square keeps
    the least of those sizes, at its centre.

    Raises:
        ValueError: If a size is too small for the box.
    """
    samples = samples.selected(np.isfinite(samples.sizes))
    root_side = Squares.covering(box).side
    _require_resolvable(samples.sizes, root_side)
    sizes = samples.sizes.clip(max=root_side)
    levels = np.ceil(np.log2(root_side / sizes))
    sides = root_side / 2 ** levels[:, None]
    centres = ((samples.points - box[0]) // sides + 0.5) * sides
    # No two squares of a quadtree have the same centre, whatever their levels.
    order = np.lexsort([sizes, *centres.T])
    is_first = np.diff(centres[order], axis=0, prepend=np.nan).any(axis=1)
    kept = order[is_first]
    return SizeSamples(box[0] + centres[kept], sizes[kept])


def _require_resolvable(sizes: Floats, width: float) -> None:
    """Refuse a size that is too small a fraction of the domain's `width`."""
    if sizes.min(initial=np.inf) < MIN_RELATIVE_SIZE * width:
        raise ValueError(
            f"size falls to {sizes.min() / width:.2g} of the width of the domain, but triangles "
            f"cannot be smaller than {MIN_RELATIVE_SIZE:g} of it"
        )


def _refined(
    sampler: _Sampler, samples: SizeSamples, spacing: float, options: MeshOptions
) -> tuple[GradedSizes, float]:
    """Add samples wherever the cells are to be smaller than the `spacing` of those so far.

    Returns:
        The graded sizes, and the area of the box in squares of those sizes.

    Raises:
        ValueError: As soon as it is clear that the mesh cannot fit in memory.
    """
    box = sampler.box
    largest = float(samples.sizes.max())
    graded = GradedSizes(samples, box, largest, options.periodic)
    relative_area = 0.0
    squares = Squares.covering(box)
    while len(squares.centres):
        sizes = graded.at(squares.centres)
        is_leaf = squares.side <= sizes
        relative_area += np.sum((squares.side / sizes[is_leaf]) ** 2)
        squares = squares.selected(~is_leaf)
        require_memory_for_area(relative_area + len(squares.centres), options, is_lower_bound=True)

        squares = squares.quartered()
        if squares.side < spacing and len(squares.centres):
            new_samples = sampler.at(squares.centres)
            # A square whose four quarters all have a tiny size will have it throughout.
            coarsest = new_samples.sizes.reshape(-1, 4).max(axis=1)
            area_to_come = np.sum((2 * squares.side / coarsest) ** 2)
            require_memory_for_area(relative_area + area_to_come, options, is_lower_bound=True)
            samples = SizeSamples.concatenated([samples, _thinned(new_samples, box)])
            graded = GradedSizes(samples, box, largest, options.periodic)
        squares = squares.meeting(box)
    return graded, relative_area
