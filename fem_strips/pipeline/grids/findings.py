"""The findings for an image or a volume, as whole arrays. They need neither MPI nor DOLFINx."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fem_strips.geometry.lines import Lines
from fem_strips.grid.declared import Declared
from fem_strips.grid.repair.dropouts import with_narrow_gaps_filled
from fem_strips.grid.source import Background, Source
from fem_strips.pipeline.findings import Findings
from fem_strips.pipeline.grids.searched_image import SearchedImage, weak_pixels
from fem_strips.regions.in_grids import graph_of_block
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.lazy import Lazy
from fem_strips.runtime.mpi.communicator import SERIAL
from fem_strips.runtime.mpi.partition import GridPartition


@dataclass(frozen=True, eq=False)
class GridArrays:
    """The data f and the smoothed data u, in the shape and the units of the input.

    Attributes:
        shape: The rows and columns, or the slices, rows and columns.
        image: The data.
        smooth: The smoothed data, with NaN where data are missing.
        value_range: The values that were taken for black and white.
        channel_axis: The axis of an image's channels, if it was given or declared.
        spacing: The distances between a volume's slices, rows and columns.
        spacing_source: Where those come from.
    """

    shape: tuple[int, ...]
    image: Array
    smooth: Floats
    value_range: tuple[float, float]
    channel_axis: int | None = None
    spacing: tuple[float, ...] | None = None
    spacing_source: str | None = None

    @property
    def voxel(self) -> Floats:
        """The lengths of a volume's voxel along x, y and z. Those of a pixel are 1."""
        return np.array(self.spacing or (1.0, 1.0))[::-1]

    def f_source(self, reading: dict[str, Any]) -> Source:
        """Open an image's data again as the run has read them, which its `reading` tells."""
        background = None
        if "ground" in reading:
            background = Background(reading["ground"], reading.get("opaque", 1))
        no_data_value = reading.get("no_data", np.nan if reading.get("filled") else None)
        source = Source.of(self.image, self.channel_axis)
        return replace(
            source, declared=Declared(no_data_value=no_data_value), background=background
        )

    def u_source(self) -> Source:
        """Open the smoothed data."""
        return Source.of(self.smooth, self.channel_axis, dimension=len(self.shape))


class EdgeArrays(NamedTuple):
    """The edges as arrays. A volume has only the first."""

    edges: Bools
    strength: Floats | None = None
    cut: Bools | None = None  # The cells of K.


@dataclass(frozen=True, eq=False, kw_only=True)
class GridFindings(Findings):
    """`Findings` with the arrays of an image or a volume. The regions' labels are whole too."""

    arrays: GridArrays
    edge_arrays: Lazy[EdgeArrays]


def closed_up_image(
    arrays: GridArrays,
    reading: dict[str, Any],
    lines: Lines,
    drawn: EdgeArrays,
    has_saliences: bool,
) -> Regions:
    """Close up the curves that a search has found in an image, on this rank alone."""
    assert drawn.strength is not None
    image = SearchedImage(arrays.f_source(reading), arrays.u_source(), reading, has_saliences)
    return image.regions(SERIAL, lines, weak_pixels(drawn.edges, drawn.strength, top=0))


def closed_up_volume(arrays: GridArrays, reading: dict[str, Any], surfels: Array) -> Regions:
    """Close up the surface elements that a search has found in a volume, on this rank alone."""
    # Only here, since SciPy is slow to import.
    from fem_strips.regions.closing.surfels import close_volume_surfaces

    values = arrays.image[..., None]
    if "bridged" in reading:
        values = with_narrow_gaps_filled(values)
    graph = graph_of_block(SERIAL, GridPartition.of(arrays.shape, 1), values)
    return close_volume_surfaces(graph, values, surfels, arrays.voxel, shear_in(reading))


def shear_in(reading: dict[str, Any]) -> Floats | None:
    """Return the `Regions.shear` of the scan that a result's `reading` describes."""
    return np.array(reading["shear"]) if "shear" in reading else None
