"""Find the edges of an image, or the surfaces in a volume, in an array or in a file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike

from fem_strips.api.mesh_data import MeshData, handed_over
from fem_strips.api.meshes import checked_wishes, checked_world, meshed
from fem_strips.api.result import Result
from fem_strips.api.volume_result import VolumeResult
from fem_strips.grid.levels import checked_range
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import Layout, Source
from fem_strips.grid.world import World
from fem_strips.io.read.scans.raw import Raw
from fem_strips.io.read.source import ImageLike, open_source
from fem_strips.meshing.solid.sources import box_of
from fem_strips.meshing.wishes import Only, usual_size
from fem_strips.method.options import require_for_solids
from fem_strips.method.request import Request, RunOptions
from fem_strips.pipeline.gathering import gathered
from fem_strips.pipeline.grid_pipeline import GridPipeline
from fem_strips.pipeline.outcome import Outcome
from fem_strips.runtime.memory import on_huge_pages
from fem_strips.runtime.mpi.communicator import or_world
from fem_strips.runtime.mpi.failures import entered_together, failing_together, require_agreement
from fem_strips.runtime.stack.petsc_options import call_for_matrix

FOR_IMAGES = "scale", "page", "channel_axis"


class GridOptions(RunOptions, total=False):
    mask: ImageLike | None


class VolumeOptions(GridOptions, total=False):
    series: int | str | None
    shape: tuple[int, int, int] | None
    dtype: DTypeLike | None
    offset: int | None


class ImageOptions(GridOptions, total=False):
    page: int | None


def detect(
    image: ImageLike,
    *,
    channel_axis: int | None = None,
    scale: float | None = None,
    comm: MPI.Comm | None = None,
    ignore_memory_limit: bool = False,
    **options: Unpack[ImageOptions],
) -> Result:
    """Find the edges of an image. Collective: every rank of `comm` passes the same arguments.

    Lengths are in pixels and gradients in grey levels from 0 to 255, whatever the dtype. An option
    that is left out, or None, takes its default.

    Args:
        image: The path of a file, of which each rank reads what it needs, a Pillow image, or
            an array. That is (rows, cols), or has a last axis for grey and alpha, RGB or RGBA. NaN,
            infinity, masked values and a photograph's transparent pixels are missing data.
        channel_axis: The axis of the channels, if there are others than those, or they lie
            elsewhere. None of them is then alpha.
        scale: Work on a copy reduced by this factor. Results come in the original's coordinates.
        comm: By default all ranks.
        ignore_memory_limit: Try an image that is estimated not to fit.
        method: "refined" (the default), or as published "algorithm1", "algorithm2" or "balls".
        feature: What `refined` finds: "edges" (the default); "straight" edges, as whole segments;
            or the centres of thin "dark" or "bright" lines, with their widths. "labels" says that
            the image is a segmentation, whose regions are the connected pieces of each value.
            "grains" tile the image, the lines of a "network" part cells, and "particles" lie on a
            ground; those are then the regions.
        phases: The number of materials, up to 12. The regions are their connected pieces.
        coarseness: For phases, grains, a network or particles. Above 1 it gives fewer regions.
        level: A number, or a rising list of them. The regions are the pieces between these values
            of the image, and the curves have the higher side on their left, with y pointing up.
        alpha: The smoothing, which reaches about √α far.
        beta: The price of an edge for each unit of its length.
        epsilon: Half the length of a strip, or the radius of a ball.
        delta: The least distance between parallel strips, which is less than ε. The published
            methods also keep that far from the border.
        kappa: The diffusivity on strips, between 0 and 1.
        width: The width of a strip. By default it cuts just the cells that its centre line crosses.
        n_max: Add at most this many strips between two solves, until none is left.
        rule: How β gives a threshold: "finite" (the default), or the paper's "asymptotic".
        threshold: The least gradient of u at a strip, in place of the rule's.
        segment_tolerance: How far a curve may stray from its segment.
        segment_min_length: The least length of a segment.
        value_range: The values of black and white. By default they are those that the file
            declares, or else are told from the values.
        mask: (rows, cols), False where data are missing; or a file that is black there.
        page: Which page of a TIFF, from 0.
        repair: False keeps `refined` from repairing hot pixels and impulse noise, from passing
            over JPEG's blocks, from treating extreme values specially, and from taking flat
            pieces of whole numbers for labels.
        petsc_options: Options for the KSP, without their prefix `fem_strips_`.
        callback: Called on every rank after each solve, with its record of the history.

    Raises:
        ValueError: For a bad image or option.
        RuntimeError: If a solve does not converge.

    Example:
        >>> image = np.zeros((24, 32))
        >>> image[:, 16:] = 1
        >>> result = fem_strips.detect(image)
        >>> print(result.segments[:, :, 0].round(1))
        [[15.5 15.5]]
    """
    comm = or_world(comm)
    with _opened(comm, image, options, channel_axis=channel_axis) as (source, request):
        return Result(**_run_once(comm, source, request, scale, ignore_memory_limit))


def detect_volume(
    volume: ImageLike,
    spacing: tuple[float, float, float] | None = None,
    *,
    comm: MPI.Comm | None = None,
    ignore_memory_limit: bool = False,
    **options: Unpack[VolumeOptions],
) -> VolumeResult:
    """Find the surfaces in a scan. Collective: every rank of `comm` passes the same arguments.

    The options are those of `detect`. Lengths are in the units of the spacing.

    Args:
        volume: A (slices, rows, cols) array, in which NaN and masked values are missing data. Or
            a path: of DICOM, NIfTI, NRRD, MetaImage, MRC, HDF5, Zarr, .npy or raw values, of a
            TIFF of many pages, or of a folder of slices. Each rank then reads its own block.
        spacing: The distances between slices, rows and columns. By default they are those that the
            file states, or else 1.
        series: Which volume, if the file or the folder holds several: its number from 0, or the
            name of a data set. Without it, the error lists them.
        shape: The slices, rows and columns of a raw file.
        dtype: The type of a raw file's values, such as "uint16", or ">i2" for big-endian ones.
        offset: The bytes that come before them.
        mask: An array or a path like `volume`, which is 0 where data are missing. If both files
            state their place, it is laid where it belongs.

    Raises:
        ValueError: For a bad volume or option, or one that exists only in two dimensions.
        RuntimeError: If a solve does not converge.

    Example:
        >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 7
        >>> scan = fem_strips.detect_volume(ball, spacing=(2, 1, 1))
        >>> round(scan.region_properties["volume"][1] / ball.sum(), 1).item()
        2.0
    """
    comm = or_world(comm)
    with _opened(comm, volume, options, dimension=3, spacing=spacing) as (source, request):
        return VolumeResult(**_run_once(comm, source, request, None, ignore_memory_limit))


def mesh_volume(
    volume: ImageLike,
    size: float | None = None,
    max_size: float | None = None,
    only: Only = None,
    *,
    drop_loose: bool = False,
    periodic: bool = False,
    split: bool = False,
    world: bool = False,
    spacing: tuple[float, float, float] | None = None,
    comm: MPI.Comm | None = None,
    ignore_memory_limit: bool = False,
    **options: Unpack[VolumeOptions],
) -> MeshData:
    """From a scan to its tetrahedra, without collecting anything on one rank. Collective.

    It gives what `detect_volume` and then `to_mesh` give, and takes the arguments of both.

    Example:
        >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 7
        >>> mesh, cell_tags, facet_tags = fem_strips.mesh_volume(ball, size=2, only=[2])
        >>> print(np.unique(facet_tags.values))
        [9]
    """
    comm = or_world(comm)
    with _opened(comm, volume, options, dimension=3, spacing=spacing) as (source, request):
        steps, layout = source.spacing or (1.0,) * 3, source.layout
        switches = {"drop_loose": drop_loose, "ignore_memory_limit": bool(ignore_memory_limit)}
        switches |= {"periodic": periodic, "split": split}
        corners = box_of(layout.size, steps)
        wishes = checked_wishes(comm, corners, usual_size(steps), size, max_size, only, **switches)
        place = checked_world(comm, world, lambda: World.of_source(source))
        budget = MemoryBudget.of(comm, not ignore_memory_limit)
        scaling, memory = _planned(comm, budget, layout, source.decode_bytes, None, request)
        with on_huge_pages(memory), closing(GridPipeline(comm)) as pipeline:
            outcome = pipeline.run(source, scaling, request)
    if outcome.warning:
        warnings.warn(outcome.warning, stacklevel=2)
    solid = outcome.solid(place)
    del outcome
    return handed_over(meshed(comm, solid, wishes))


class Detector(AbstractContextManager["Detector"]):
    """Keeps the mesh and the solver between images of one `shape`. See `detect` for the options.

    Construction, calls and `destroy` are collective. Use it in a `with` block, or call `destroy`.

    Example:
        >>> image = np.indices((24, 32))[1] // 16 / 2
        >>> with fem_strips.Detector(image.shape) as detector:
        ...     [len(detector(frame).segments) for frame in (image, 1 - image)]
        [1, 1]
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        *,
        channel_axis: int | None = None,
        scale: float | None = None,
        comm: MPI.Comm | None = None,
        ignore_memory_limit: bool = False,
        **options: Unpack[ImageOptions],
    ) -> None:
        self._comm = comm = or_world(comm)
        self._channel_axis, self._scale, self._options = channel_axis, scale, options
        self._budget = MemoryBudget.of(comm, not ignore_memory_limit)
        with failing_together(comm):
            layout = Layout.of(tuple(shape), channel_axis)
            _, request = _sorted_out(options, dimension=2)
        scaling, memory = _planned(comm, self._budget, layout, 0, scale, request)
        self._size, pipeline = layout.size, GridPipeline(comm)
        with on_huge_pages(memory):
            pipeline.prepare(scaling.reduced, None)
        self._pipeline: GridPipeline | None = pipeline

    def __call__(self, image: ImageLike, **options: Unpack[ImageOptions]) -> Result:
        """The edges of one image. `options` replace the detector's own for this call."""
        if self._pipeline is None:
            raise ValueError("this Detector has been destroyed")
        comm, options = self._comm, self._options | options
        with _opened(comm, image, options, channel_axis=self._channel_axis) as (source, request):
            scaling, memory = _planned(
                comm, self._budget, source.layout, source.decode_bytes, self._scale, request
            )
            if scaling.full != self._size:
                raise ValueError(
                    f"this Detector is for {self._size} rows and columns, "
                    f"but the image has the shape {source.layout.shape}"
                )
            with on_huge_pages(memory):
                return Result(**_whole(self._pipeline.run(source, scaling, request), stacklevel=3))

    def destroy(self) -> None:
        """Free the mesh, the matrix and the solver."""
        if self._pipeline is not None:
            self._pipeline.close()
        self._pipeline = None

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def _sorted_out(options: GridOptions, dimension: int) -> tuple[dict[str, Any], Request]:
    """The checked options for reading the data, and those for the run."""
    rest: Any = dict(options)
    if dimension == 3 and (lacking := sorted(rest.keys() & FOR_IMAGES)):
        raise ValueError(f"{lacking[0]} exists only in two dimensions, and not for a volume")
    page, mask = rest.pop("page", None), rest.pop("mask", None)
    reading = {"page": page, "mask": mask, "value_range": checked_range(rest.get("value_range"))}
    if dimension == 3:
        reading["series"] = rest.pop("series", None)
        reading["raw"] = Raw.of(*(rest.pop(name, None) for name in Raw._fields))
    if not isinstance(mask, str | os.PathLike | None) and np.ndim(mask) != dimension:
        axes = "slices, " * (dimension == 3) + "rows and columns"
        raise ValueError(f"the mask must have {axes} only, not the shape {np.shape(mask)}")
    request = Request.of(rest)
    if dimension == 3:
        require_for_solids(request.options)
    return reading, request


@contextmanager
def _opened(
    comm: MPI.Comm, data: ImageLike, options: GridOptions, dimension: int = 2, **axes: Any
) -> Iterator[tuple[Source, Request]]:
    """Collective. It compares the ranks' arguments, but not their values."""
    with failing_together(comm):
        reading, request = _sorted_out(options, dimension)
    with entered_together(
        comm, open_source(data, dimension=dimension, **axes, **reading)
    ) as source:
        # The folder may differ, since each node may have a copy of its own.
        name = os.path.basename(data) if isinstance(data, str | os.PathLike) else None
        part = reading["page"] if dimension == 2 else reading["series"]
        work = name, part, source.layout.shape, source.spacing, source.value_range
        kind = "image" if dimension == 2 else "volume"
        require_agreement(comm, f"the {kind} and the options", (*work, request.shared))
        yield source, request


def _planned(
    comm: MPI.Comm,
    budget: MemoryBudget,
    layout: Layout,
    decode_bytes: int,
    scale: float | None,
    request: Request,
) -> tuple[Scaling, int]:
    """The scaling, and the bytes that a rank needs. Refuses what cannot fit. Collective."""
    with failing_together(comm):
        scaling, has_matrix = Scaling.of(layout.size, scale), call_for_matrix(request.petsc_options)
        needed = budget.require(scaling.reduced, layout.channels, has_matrix, decode_bytes)
    require_agreement(comm, "the image's size and scale", scaling)
    return scaling, needed // comm.size


def _run_once(
    comm: MPI.Comm, source: Source, request: Request, scale: float | None, ignores_limit: bool
) -> dict[str, Any]:
    budget = MemoryBudget.of(comm, not ignores_limit)
    scaling, memory = _planned(comm, budget, source.layout, source.decode_bytes, scale, request)
    with on_huge_pages(memory):
        with closing(GridPipeline(comm)) as pipeline:  # Its memory can then serve the result.
            outcome = pipeline.run(source, scaling, request)
        return _whole(outcome, stacklevel=4)


def _whole(outcome: Outcome, stacklevel: int) -> dict[str, Any]:
    attributes = gathered(outcome, root=None)
    if outcome.warning:
        warnings.warn(outcome.warning, stacklevel=stacklevel)
    return attributes
