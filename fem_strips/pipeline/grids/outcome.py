"""What the pipeline leaves on each rank for a grid. It is gathered into a result, or written."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.geometry.lines import Lines, Tracer
from fem_strips.geometry.strips import positions
from fem_strips.geometry.surfels import draw_surfels, in_voxels
from fem_strips.grid.block import Block
from fem_strips.grid.scaling import Scaling, resampled
from fem_strips.grid.source import Source
from fem_strips.io.pixel_sums import PixelSums, pixel_sums
from fem_strips.method.options import THIN_LINES
from fem_strips.method.parameters import Parameters
from fem_strips.pipeline.findings import no_edgels
from fem_strips.pipeline.grids.bands import Bands, EdgeBands
from fem_strips.pipeline.grids.findings import EdgeArrays, GridArrays
from fem_strips.pipeline.grids.searched_image import SearchedImage, weak_pixels
from fem_strips.pipeline.routes import RegionSolution
from fem_strips.pipeline.strip_search import StripSolution, line_lengths
from fem_strips.regions.borders import Borders
from fem_strips.regions.in_grids import cells_on_borders, graph_of_block
from fem_strips.regions.polygons import lines_along
from fem_strips.regions.regions import Regions
from fem_strips.regions.table import RegionTable
from fem_strips.runtime.arrays import Array, Bools, Floats, Ints
from fem_strips.runtime.arrays.boxes import Box
from fem_strips.runtime.lazy import Lazy
from fem_strips.runtime.mpi.collectives import gather, rank_offsets
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.halo import with_nearby
from fem_strips.runtime.mpi.partition import GridPartition, redistribute_boxes

# A surface element is drawn on no voxel that lies further from it than so many voxels.
SURFEL_REACH = 3


@dataclass(frozen=True)
class GridOutcome:
    """A solution with its data, distributed over the ranks. The source must still be open.

    With the option `scale`, the attributes are of the reduced grid, but the methods and properties
    answer for the original. Whatever is computed is collective.

    Attributes:
        comm: The ranks that hold the parts.
        root: The one rank that gets whole things, such as the `lines`, or None if all do.
        source: The data.
        scaling: How they were reduced.
        block: This rank's part of them.
        solution: What the route found.
        u: The smoothed data, in the shape and the units of the block's values.
        warning: What the user should know, if anything.
        known_sums: The checksums of the data, if the route has computed them.
    """

    comm: MPI.Comm
    root: int | None
    source: Source
    scaling: Scaling
    block: Block
    solution: StripSolution | RegionSolution
    u: Floats
    warning: str | None
    known_sums: PixelSums | None

    def digest(self) -> int:
        """Return the checksum by which a later run knows these data again."""
        return (self.known_sums or pixel_sums(self.comm, self.block)).digest

    @property
    def was_searched(self) -> bool:
        """Whether the route found strips. Otherwise it found regions."""
        return isinstance(self.solution, StripSolution)

    @property
    def is_volume(self) -> bool:
        return self.source.layout.is_volume

    @property
    def parameters(self) -> Parameters:
        return self.solution.parameters

    @property
    def reading(self) -> dict[str, Any]:
        """How the data were read, and what their file states."""
        reading = dict(self.block.reading)
        if self.source.background is not None:
            reading["ground"] = self.source.background.intensity
            reading["opaque"] = self.source.background.opaque
        return reading | self.source.declared.facts()

    @property
    def history(self) -> Array:
        return self.solution.strips.history

    @property
    def has_thin_features(self) -> bool:
        """Whether the curves are the centres of thin lines, or any thin sheet was found."""
        if not (self.was_searched and self.parameters.feature in THIN_LINES):
            return False
        if not self.is_volume:
            return True
        sheet_element_count = int(np.count_nonzero(self.solution.strips.edgels["covered"]))
        return bool(self.comm.allreduce(sheet_element_count) > 0)

    def own_strips(self) -> Array:
        """Return this rank's part of the strips."""
        return self.scaling.to_full(self.solution.strips.records)

    def sheets(self) -> Array:
        """Give every rank the surface elements of thin sheets, if such were searched for."""
        return self.solution.sheets() if isinstance(self.solution, StripSolution) else no_edgels()

    @cached_property
    def K(self) -> Bools:
        """Which of this rank's cells of the reduced grid are cut, row after row."""
        if isinstance(self.solution, StripSolution):
            return self.solution.K
        return cells_on_borders(self.regions.labels).ravel()

    @cached_property
    def regions(self) -> Regions:
        """The regions, with the labels of this rank's block of the original grid."""
        if isinstance(self.solution, RegionSolution):
            return self.solution.segmentation.regions
        if not self.is_volume:
            return self._regions_between_curves()
        # Only here, since SciPy is slow to import.
        from fem_strips.regions.closing.surfels import close_volume_surfaces

        graph = graph_of_block(self.comm, self.block.partition, self.block.values)
        surfels = self.solution.own_surfels()
        shear = self.source.declared.shear
        return close_volume_surfaces(graph, self.block.values, surfels, self._voxel, shear)

    @cached_property
    def whole_borders(self) -> Borders:
        """The borders of all ranks, on `root`."""
        return self.regions.borders.gathered(self.root)

    def lazy_lines(self) -> Lazy[Lines]:
        """Gather on `root` what a search's `lines` are traced from, once they are asked for."""
        assert isinstance(self.solution, StripSolution)
        edgels = gather(self.comm, self.solution.covered_edgels(), self.root)
        return Lazy(_traced_at_full_size, self._tracer, edgels, self.scaling)

    @cached_property
    def lines(self) -> Lines:
        """The polylines and segments of an image, on `root`."""
        if isinstance(self.solution, RegionSolution):
            polygons = self.whole_borders
            with failing_together(self.comm):
                return lines_between_centres(
                    polygons, self.regions.table, self.scaling.full, self.parameters
                )
        lines = self.lazy_lines()
        with failing_together(self.comm):
            return lines()

    @property
    def _tracer(self) -> Tracer:
        """What traces the curves of a search, in the reduced image."""
        assert isinstance(self.solution, StripSolution)
        frame = self.scaling.placement.pixels(_frame(self.scaling.full))
        return self.solution.tracer(frame, self.scaling.reduced)

    def _own_polylines(self) -> Lines:
        """Trace this rank's share of the polylines of a search."""
        assert isinstance(self.solution, StripSolution)
        if self.comm.size == 1:
            return self.lines  # Other files may need them too.
        lines = self._tracer.own_polylines(self.comm, self.solution.covered_edgels())
        with failing_together(self.comm):
            return _at_full_size(lines, self.scaling)

    def _regions_between_curves(self) -> Regions:
        """Close up the curves of an image. The labels are drawn in rows, and go to the blocks."""
        comm = self.comm
        lines = self._own_polylines()
        drawn = zip(self.bands.rows, self.drawing.edges_and_strength(), strict=True)
        with failing_together(comm):
            weak = np.concatenate([weak_pixels(*band, top=rows.start) for rows, band in drawn])

        u = Source(self.source.layout, self.smooth)
        has_saliences = self.parameters.method == "refined"
        image = SearchedImage(self.source, u, self.reading, has_saliences)
        regions = image.regions(comm, lines, weak)

        row_cuts = rank_offsets(comm, len(regions.labels))
        columns = slice(0, self.scaling.full[1])
        rows_of_ranks: list[Box] = [(slice(*cuts), columns) for cuts in pairwise(row_cuts)]
        blocks = [self._full_partition.held(rank) for rank in range(comm.size)]
        labels = redistribute_boxes(comm, regions.labels, rows_of_ranks, blocks)
        return replace(regions, labels=labels)

    @property
    def _full_partition(self) -> GridPartition:
        """The division of the original grid among the ranks."""
        return GridPartition.of(self.scaling.full, self.comm.size)

    @property
    def _voxel(self) -> Floats:
        """The lengths of a volume's voxel along x, y and z."""
        return np.array(self.source.spacing)[::-1]

    # What follows hands the arrays over in bands of whole rows or slices.

    @cached_property
    def bands(self) -> Bands:
        """The runs of whole rows in which the ranks hand their parts of the arrays over."""
        return Bands(self.comm, self.scaling.full)

    @cached_property
    def drawing(self) -> EdgeBands:
        """Draws the edges of an image."""
        return EdgeBands(self.bands, self.scaling.to_full(self.solution.strips.edgels))

    def label_bands(self) -> Iterator[Ints]:
        """Yield the labels of the regions in each of this rank's bands."""
        labels = self.regions.labels
        if self.is_volume:  # Its regions run on through dropouts, so that a mesh does.
            labels = self.block.without_dropouts(labels, 0)
        return self._in_bands(labels)

    def edge_bands(self) -> Iterator[Bools]:
        """Yield the edges, or the voxels on the surfaces, in each of this rank's bands."""
        if not self.is_volume:
            return self.drawing.edges()
        held = self.block.partition.held(self.comm.rank)
        corners = np.array([(side.start, side.stop) for side in held[::-1]], float).T
        edgels = self.solution.strips.edgels
        surfels = in_voxels(edgels[edgels["covered"]], self._voxel)
        surfels = with_nearby(self.comm, surfels, positions(surfels), SURFEL_REACH, corners)
        has_data = self.block.without_dropouts(~np.isnan(self.block.values[..., 0]), False)
        return self._in_bands(draw_surfels(surfels, held) & has_data)

    def _in_bands(self, block: Array) -> Iterator[Array]:
        partition = self._full_partition
        return (partition.fetch_rows(self.comm, block, rows) for rows in self.bands.rows)

    def smooth(self, *box: slice) -> Floats:
        """Fetch a box of the smoothed data u, at the original size. Axes left out are whole.

        It has all channels of the source, alpha included. Nothing is solved here.
        """
        partition = self.block.partition
        layout = self.source.layout
        box += tuple(slice(0, length) for length in layout.size[len(box) :])
        if self.scaling.is_identity:
            u = partition.fetch_box(self.comm, self.u, box)
            if u.shape[-1] == layout.channels and not layout.has_alpha:
                return u
        else:
            down, reduced_rows = self.scaling.enlarging(0, box[0])
            across, reduced_columns = self.scaling.enlarging(1, box[1])
            reduced = partition.fetch_box(self.comm, self.u, (reduced_rows, reduced_columns))
            u = resampled(reduced, down, across)
        # Start from the data, which have alpha and all channels, and write u over their colours.
        smooth = self.source.read(*box)
        colour = smooth[..., : layout.channels]
        has_data = np.isfinite(colour).any(axis=-1, keepdims=True)
        if self.source.has_weight:
            has_data |= self.source.weights(*box)[..., None] == 0
        np.copyto(colour, u, where=has_data & np.isfinite(u))
        return smooth

    def _cut_bands(self) -> Iterator[Bools]:
        """Yield the cells of K in each of this rank's bands of an image."""
        as_pixels = np.zeros(self.u.shape[:2], bool)  # Each cell travels as its first pixel.
        as_pixels[:-1, :-1] = self.K.reshape(as_pixels[:-1, :-1].shape)
        reduced_columns = self.scaling.reduced_cells(1)
        for rows in self.bands.rows:
            reduced_rows = self.scaling.reduced_cells(0)[rows]
            needed = slice(0, 0)
            if len(reduced_rows):
                needed = slice(int(reduced_rows[0]), int(reduced_rows[-1]) + 1)
            band = self.block.partition.fetch_rows(self.comm, as_pixels, needed)
            yield band[reduced_rows - needed.start][:, reduced_columns]

    # What follows gathers whole arrays. On the ranks other than `root`, they have no rows.

    @property
    def _whole_shape(self) -> tuple[int, ...]:
        """The shape of a gathered array on this rank. It has no rows unless the rank gets it."""
        rows, *rest = self.scaling.full
        is_receiver = self.root is None or self.root == self.comm.rank
        received_rows = rows if is_receiver else 0
        return received_rows, *rest

    def _gathered(self, bands: Iterator[Array], shape: tuple[int, ...], dtype: type) -> Array:
        """Fill a new array with what all ranks yield for their bands."""
        with failing_together(self.comm):
            whole: Array = np.empty(shape, dtype)
        self.bands.fill([whole], ([band] for band in bands), self.root)
        return whole

    def whole_labels(self) -> Ints:
        """Gather the region of each pixel or voxel, on `root`."""
        if self.comm.size == 1:
            return self.regions.labels.astype(np.int32, copy=False)
        return self._gathered(self._in_bands(self.regions.labels), self._whole_shape, np.int32)

    def whole_edge_arrays(self) -> EdgeArrays:
        """Draw the edges, and gather them on `root`."""
        shape = self._whole_shape
        if self.is_volume:
            return EdgeArrays(self._gathered(self.edge_bands(), shape, bool))
        with failing_together(self.comm):
            edges = np.empty(shape, bool)
            strength = np.empty(shape, np.float32)
        self.bands.fill([edges, strength], self.drawing.edges_and_strength(), self.root)
        cell_shape = max(shape[0] - 1, 0), shape[1] - 1
        return EdgeArrays(edges, strength, self._gathered(self._cut_bands(), cell_shape, bool))

    def whole_arrays(self) -> GridArrays:
        """Gather the data and their smoothed form u on `root`, with the axes of the input."""
        source = self.source
        shape = self._whole_shape
        if self.is_volume:
            values = self.block.without_dropouts(self.block.values, np.nan)
            image = self._gathered(self._in_bands(values), shape, float)
        else:
            with failing_together(self.comm):
                image = source.array() if shape[0] else np.empty(shape)

        stored_shape = list(source.layout.shape)
        row_axis = 1 if source.layout.channel_axis == 0 else 0
        stored_shape[row_axis] = shape[0]
        with failing_together(self.comm):
            smooth = np.empty(stored_shape)
        smooth_bands = ([self.smooth(rows)] for rows in self.bands.rows)
        self.bands.fill([source.layout.channels_last(smooth)], smooth_bands, self.root)
        channel_axis = source.given_channel_axis
        return GridArrays(
            self.scaling.full,
            image,
            smooth,
            self.block.value_range,
            channel_axis=None if channel_axis is None else int(channel_axis),
            spacing=source.spacing,
            spacing_source=source.spacing_source,
        )


def lines_between_centres(
    polygons: Borders, table: RegionTable, shape: tuple[int, ...], parameters: Parameters
) -> Lines:
    """Trace an image's borders as curves. Like a search's, they end at the outer pixel centres."""
    last_centre = np.array(shape[::-1]) - 1
    is_inside = ((polygons.points >= 0) & (polygons.points <= last_centre)).all(axis=1)
    is_wanted = is_inside[polygons.elements].all(axis=1)
    return lines_along(polygons, table, line_lengths(parameters), is_wanted)


def _traced_at_full_size(tracer: Tracer, edgels: Array, scaling: Scaling) -> Lines:
    """Trace all lines of a reduced image, and move them to where they lie in the original."""
    return _at_full_size(tracer.lines(edgels), scaling)


def _at_full_size(lines: Lines, scaling: Scaling) -> Lines:
    """Move the lines that were found in a reduced image to where they lie in the original."""
    return lines if scaling.is_identity else lines.moved(scaling.placement.points)


def _frame(shape: tuple[int, ...]) -> Floats:
    """Return the (4, 2, 2) sides of the rectangle through the centres of the outer pixels."""
    rows, columns = shape
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [columns - 1, rows - 1]
    return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
