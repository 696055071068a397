"""`image_to_function`: an image or a volume as a DOLFINx function, in the place that it has."""

import warnings
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import DTypeLike

from fem_strips.api.meshes import is_world_wanted
from fem_strips.fem.cells import require_supported_mesh
from fem_strips.fem.spaces import mark_as_image
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.placement import Placement
from fem_strips.grid.source import Source
from fem_strips.grid.world import World, place_in_world
from fem_strips.io.read.scans.raw import Raw
from fem_strips.io.read.source import ImageLike, open_source
from fem_strips.meshing.image_sampling import (
    pixels_as_cells,
    pixels_as_nodes,
    sampled_at_nodes,
    sampled_on_cells,
)
from fem_strips.runtime.mpi.communicator import comm_or_default
from fem_strips.runtime.mpi.failures import entered_together, failing_together, require_agreement


def image_to_function(
    image: ImageLike,
    *,
    mesh: Mesh | None = None,
    on: Literal["nodes", "cells"] = "nodes",
    nearest: bool = False,
    world: bool = False,
    origin: tuple[float, ...] | None = None,
    pixel_size: float | tuple[float, float] = 1.0,
    y_up: bool = False,
    channel_axis: int | None = None,
    spacing: tuple[float, float, float] | None = None,
    series: int | str | None = None,
    shape: tuple[int, int, int] | None = None,
    dtype: DTypeLike | None = None,
    offset: int | None = None,
    comm: MPI.Comm | None = None,
) -> fem.Function:
    """Turn an image or a volume into a function of degree 1, or of degree 0 on cells. Collective.

    It has a component for each channel. The values stay as they are, and missing ones become NaN.
    Each rank reads only the box round its own cells.

    Args:
        image: As for `detect` or `detect_volume`.
        mesh: The mesh of the function. What lies outside the image gets NaN. By default there is a
            new mesh of quadrilaterals or hexahedra, whose nodes or cells are the pixels. It has the
            ghost cells that `dS` needs.
        on: With "nodes", the pixels are interpolated linearly at the nodes. With "cells", each cell
            gets the mean of the pixels that it covers, each weighted by the part that is covered.
        nearest: Take the pixel that is nearest to each node or to each cell's centre instead, so
            that labels stay whole.
        world: Whether to take the size and the place from the file, as `to_mesh` does.
        origin: Where the centre of the first pixel lies, or with `y_up` that of the last row's.
            By default it is at 0.
        pixel_size: For an image, one length, or a width and a height.
        y_up: For an image, whether y grows from the last row to the first, so that a viewer shows
            the picture upright. Otherwise it grows with the row, as in the results of `detect`.
        channel_axis: For an image, as in `detect`.
        spacing: For a volume, the steps between slices, rows and columns. By default they are those
            that the file states, or else 1.
        series: For a volume, as in `detect_volume`.
        shape: For a raw volume, as in `detect_volume`.
        dtype: For a raw volume, as in `detect_volume`.
        offset: For a raw volume, as in `detect_volume`.
        comm: For the new mesh; by default all ranks.

    Raises:
        ValueError: If the data and the mesh differ in their dimension, if an argument does not
            apply to the data, or if the mesh lies wholly outside a volume.

    Example:
        >>> f = fem_strips.image_to_function(np.eye(3), pixel_size=0.5)
        >>> print(f.function_space.mesh.geometry.x.max(), f.x.array.sum())
        1.0 3.0
    """
    if mesh is None:
        comm = comm_or_default(comm)
    elif isinstance(mesh, Mesh):
        require_supported_mesh(mesh)
        comm = mesh.comm
    else:
        raise ValueError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    in_world = is_world_wanted(comm, world)
    with failing_together(comm):
        if on not in ("nodes", "cells"):
            raise ValueError(f'on must be "nodes" or "cells", not {on!r}')
        raw = Raw.of(shape, dtype, offset)
        for_volumes: dict[str, Any] = {"spacing": spacing, "series": series, "raw": raw}
        dimension = _dimension_of(image, channel_axis, mesh, for_volumes)
        is_placed_as_image = np.any(np.not_equal(pixel_size, 1)) or y_up
        if dimension == 3 and (is_placed_as_image or channel_axis is not None):
            raise ValueError(
                "pixel_size, y_up and channel_axis are for images, and a volume takes a spacing"
            )

    opening = open_source(image, channel_axis=channel_axis, dimension=dimension, **for_volumes)
    with entered_together(comm, opening) as source:
        budget = MemoryBudget.of(comm)
        with failing_together(comm):
            budget.require_for_decoding(source.decode_bytes)
            if dimension == 3:
                place = _place_of_volume(source, origin, in_world)
            else:
                place = _place_of_image(source, pixel_size, origin, y_up, in_world)
        settings = source.layout.shape, place.matrix.tolist(), on, bool(nearest)
        require_agreement(comm, "the image and its place", settings)

        if mesh is None:
            on_own_mesh = pixels_as_nodes if on == "nodes" else pixels_as_cells
            f = on_own_mesh(comm, source, place)
        else:
            on_given_mesh = sampled_at_nodes if on == "nodes" else sampled_on_cells
            f = on_given_mesh(mesh, source, place, nearest)
    for warning in source.declared.warnings:
        warnings.warn(warning, stacklevel=2)
    return mark_as_image(f)


def _dimension_of(
    image: ImageLike, channel_axis: int | None, mesh: Mesh | None, for_volumes: dict[str, Any]
) -> int:
    """Tell whether the data are an image or a volume. Not collective.

    Some arrays could be either. The mesh or an argument for volumes then decides, and without those
    they are images. Data that are neither get their error when they are opened.
    """
    has_volume_arguments = any(value is not None for value in for_volumes.values())
    if mesh is None:
        is_volume = has_volume_arguments or _opens_only_as(3, image, channel_axis)
        return 3 if is_volume else 2

    dimension = int(mesh.topology.dim)
    if dimension == 2 and has_volume_arguments:
        raise ValueError(
            "spacing, series and shape are for volumes, but the mesh is 2-D; "
            "an image takes a pixel_size"
        )
    if dimension == 2 and _opens_only_as(3, image, channel_axis):
        raise ValueError(
            "the mesh is 2-D, but the data are a volume; "
            "for an image with many channels, give its channel_axis"
        )
    if dimension == 3 and not has_volume_arguments and _opens_only_as(2, image, channel_axis):
        raise ValueError("the mesh is 3-D, but the data are an image")
    return dimension


def _opens_only_as(dimension: int, image: ImageLike, channel_axis: int | None) -> bool:
    """Tell whether the data can be read in this `dimension`, and not in the other."""

    def opens_as(tried: int) -> bool:
        try:
            with open_source(image, channel_axis=channel_axis, dimension=tried):
                return True
        except (ValueError, IsADirectoryError):
            return False

    other_dimension = 2 if dimension == 3 else 3
    return not opens_as(other_dimension) and opens_as(dimension)


def _place_of_volume(source: Source, origin: Any, in_world: bool) -> World:
    """Return the map from (column, row, slice) to the mesh, as the user's arguments ask."""
    assert source.spacing is not None
    if in_world and origin is not None:
        raise ValueError("world takes the origin from the file, so give only one of them")
    start = np.zeros(3) if origin is None else np.array(origin, float)
    if start.shape != (3,) or not np.isfinite(start).all():
        raise ValueError(f"origin must be three finite numbers, x, y and z, not {origin!r}")
    place = World.scaling(np.array(source.spacing[::-1]), start)
    return place.then(World.of_source(source)) if in_world else place


def _place_of_image(
    source: Source, pixel_size: Any, origin: Any, y_up: bool, in_world: bool
) -> World:
    """Return the map from (column, row) to the mesh, as the user's arguments ask."""
    size = source.layout.size
    origin = (0, 0) if origin is None else origin
    placement = Placement.of(size, pixel_size, origin, y_up)
    world = None
    if in_world:
        placement, world = place_in_world(size, source.declared.facts(), pixel_size, origin, y_up)
    place = World.scaling(placement.step, placement.offset)
    return place if world is None else place.then(world)
