"""Find the edges of an image, or the surfaces in a volume, in an array or in a file."""

import warnings
from contextlib import AbstractContextManager, closing
from typing import Unpack

from mpi4py import MPI

import numpy as np

from fem_strips.api.grid_input import (
    ImageOptions,
    VolumeOptions,
    opened_on_all_ranks,
    plan_on_all_ranks,
    split_options,
)
from fem_strips.api.mesh_data import MeshData, as_mesh_data
from fem_strips.api.meshes import checked_mesh_options, is_world_wanted, mesh_with_progress
from fem_strips.api.result import Result
from fem_strips.api.volume_result import VolumeResult
from fem_strips.grid.layout import Layout
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.source import Source
from fem_strips.grid.world import World
from fem_strips.io.read.source import ImageLike
from fem_strips.meshing.domain import MeshDomain
from fem_strips.meshing.options import MeshArguments, Only
from fem_strips.meshing.sizes import Size
from fem_strips.method.request import Request
from fem_strips.pipeline.advice import one_warning
from fem_strips.pipeline.grids.adapter import run_on_grid
from fem_strips.pipeline.grids.findings import GridFindings
from fem_strips.pipeline.grids.gathering import gather_findings
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.pipeline.grids.run_plan import RunPlan
from fem_strips.pipeline.grids.warnings import padding_warning
from fem_strips.pipeline.grids.workspace import GridWorkspace
from fem_strips.runtime.memory import on_huge_pages
from fem_strips.runtime.mpi.communicator import comm_or_default
from fem_strips.runtime.mpi.failures import failing_together


def detect(
    image: ImageLike,
    *,
    channel_axis: int | None = None,
    scale: float | None = None,
    comm: MPI.Comm | None = None,
    ignore_memory_limit: bool = False,
    **options: Unpack[ImageOptions],
) -> Result:
    """Find the edges and the regions of an image.

    Collective: every rank of `comm` passes the same arguments. The image f is smoothed to u by
    u − α ∇·(v ∇u) = f. The diffusivity v is 1, except on the edges, where it is κ. The method
    covers those with strips, which are short, thin rectangles.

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
            background; those are then the regions.
        phases: The number of materials, up to 12, or "auto". The regions are their connected
            pieces.
        scribbles: Strokes on the phases, from which these are learned. They are an array that has
            the phase's number or 0, or a file: a label image, or colours on a transparent or blank
            background. Or the `classifier` of an earlier result.
        coarseness: For phases, scribbles, grains, a network or particles. Above 1 it gives fewer
            regions.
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
        weight: How much each pixel counts, as (rows, cols) from 0 to 1, or as a picture from black
            to white. Where it is 0 the image is filled in from around, whatever it holds there.
        page: Which page of a TIFF, from 0.
        repair: False keeps `refined` from repairing hot pixels and impulse noise, from passing
            over JPEG's blocks, from treating extreme values specially, and from taking flat
            pieces of whole numbers for labels.
        petsc_options: Options for the KSP, without their prefix `fem_strips_`.
        callback: Called on every rank after each solve, with its record of the history.

    Returns:
        The edges and the regions, whole on every rank. Its `to_mesh` meshes the regions.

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
    comm = comm_or_default(comm)
    opening = opened_on_all_ranks(comm, image, options, dimension=2, channel_axis=channel_axis)
    with opening as (source, request):
        plan = _plan_single_run(comm, source, request, ignore_memory_limit, scale=scale)
        return Result(_detect_once(comm, source, request, plan))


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
        series: Which volume, if the file or the folder holds several: its number from 0, the
            name of a data set, or a name with an index, as in "data[:, 1, :, :]". Without it, the
            error lists them.
        shape: The slices, rows and columns of a raw file.
        dtype: The type of a raw file's values, such as "uint16", or ">i2" for big-endian ones.
        offset: The bytes that come before them.
        mask: An array or a path like `volume`, which is 0 where data are missing. If both files
            state their place, it is laid where it belongs.
        weight: Likewise, how much each voxel counts, from 0 to 1.

    Raises:
        ValueError: For a bad volume or option, or one that exists only in two dimensions.
        RuntimeError: If a solve does not converge.

    Example:
        >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 7
        >>> scan = fem_strips.detect_volume(ball, spacing=(2, 1, 1))
        >>> round(scan.region_properties["volume"][1] / ball.sum(), 1).item()
        2.0
    """
    comm = comm_or_default(comm)
    opening = opened_on_all_ranks(comm, volume, options, dimension=3, spacing=spacing)
    with opening as (source, request):
        plan = _plan_single_run(comm, source, request, ignore_memory_limit)
        return VolumeResult(_detect_once(comm, source, request, plan))


def mesh_volume(
    volume: ImageLike,
    size: Size = None,
    max_size: float | None = None,
    only: Only = None,
    *,
    only_labels: Only = None,
    min_region: float | None = None,
    drop_loose: bool | str = False,
    periodic: bool = False,
    split: bool = False,
    world: bool = False,
    spacing: tuple[float, float, float] | None = None,
    comm: MPI.Comm | None = None,
    ignore_memory_limit: bool = False,
    **options: Unpack[VolumeOptions],
) -> MeshData:
    """Go from a scan to its tetrahedra, without collecting anything on one rank. Collective.

    It gives what `detect_volume` and then `to_mesh` give, and takes the arguments of both. Since
    it has no result to print, it warns of any padding that it leaves out.

    Example:
        >>> ball = np.linalg.norm(np.indices((20, 20, 20)) - 9.5, axis=0) < 7
        >>> mesh, cell_tags, facet_tags = fem_strips.mesh_volume(ball, size=2, only=[2])
        >>> print(np.unique(facet_tags.values))
        [9]
    """
    comm = comm_or_default(comm)
    opening = opened_on_all_ranks(comm, volume, options, dimension=3, spacing=spacing)
    with opening as (source, request):
        in_world = is_world_wanted(comm, world)
        with failing_together(comm):
            scanner = World.of_source(source) if in_world else None
        assert source.spacing is not None
        domain = MeshDomain.of_volume(comm, source.layout.size, source.spacing, scanner)
        arguments = MeshArguments(
            size=size,
            max_size=max_size,
            only=only,
            only_labels=only_labels,
            min_region=min_region,
            drop_loose=drop_loose,
            periodic=periodic,
            split=split,
            ignore_memory_limit=ignore_memory_limit,
        )
        mesh_options = checked_mesh_options(domain, arguments)
        plan = _plan_single_run(comm, source, request, ignore_memory_limit)
        with on_huge_pages(plan.bytes_per_rank):
            outcome = _run_and_free_solver(comm, source, request, plan)
    about_padding = padding_warning(outcome.source, outcome.reading)
    if warning := one_warning(outcome.warning, about_padding):
        warnings.warn(warning, stacklevel=2)

    regions = outcome.regions
    has_sheets = outcome.has_thin_features
    del outcome  # The mesh needs the memory of the data.
    tagged = mesh_with_progress(domain, lambda: regions, mesh_options, has_thin_features=has_sheets)
    return as_mesh_data(tagged)


class Detector(AbstractContextManager["Detector"]):
    """Keeps the mesh and the solver between images of one `shape`. See `detect` for the options.

    Construction, calls and `destroy` are collective. Use it in a `with` block, or call `destroy`.
    With `scribbles` it also keeps the features of its last image, so a correction is quick.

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
        comm = comm_or_default(comm)
        self._comm = comm
        self._channel_axis = channel_axis
        self._scale = scale
        self._options = options
        self._budget = MemoryBudget.of(comm, is_binding=not ignore_memory_limit)
        with failing_together(comm):
            layout = Layout.of(tuple(shape), channel_axis)
            _, request = split_options(options, dimension=2)
            # The memory is planned for a stand-in, which itself takes none.
            blank_image = Source.of(np.broadcast_to(False, layout.shape), channel_axis)
        self._size = layout.size

        plan = plan_on_all_ranks(comm, self._budget, blank_image, request, scale)
        workspace = GridWorkspace(comm)
        with on_huge_pages(plan.bytes_per_rank):
            workspace.prepare(plan.scaling.reduced, spacing=None)
        self._workspace: GridWorkspace | None = workspace

    def __call__(self, image: ImageLike, **options: Unpack[ImageOptions]) -> Result:
        """Find the edges of one image. `options` replace the detector's own for this call."""
        if self._workspace is None:
            raise ValueError("this Detector has been destroyed")
        opening = opened_on_all_ranks(
            self._comm, image, self._options | options, dimension=2, channel_axis=self._channel_axis
        )
        with opening as (source, request):
            plan = self._plan_for(source, request)
            with on_huge_pages(plan.bytes_per_rank):
                outcome = run_on_grid(self._workspace, source, plan.scaling, request, root=None)
                findings = gather_findings(outcome)
        if outcome.warning:
            warnings.warn(outcome.warning, stacklevel=2)
        return Result(findings)

    def _plan_for(self, source: Source, request: Request) -> RunPlan:
        """Raise a ValueError unless the image fits in memory, and has this detector's size."""
        layout = source.layout
        plan = plan_on_all_ranks(self._comm, self._budget, source, request, self._scale)
        if layout.size != self._size:
            raise ValueError(
                f"this Detector is for {self._size} rows and columns, "
                f"but the image has the shape {layout.shape}"
            )
        return plan

    def destroy(self) -> None:
        """Free the mesh, the matrix and the solver."""
        if self._workspace is not None:
            self._workspace.close()
        self._workspace = None

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def _plan_single_run(
    comm: MPI.Comm,
    source: Source,
    request: Request,
    ignore_memory_limit: bool,
    *,
    scale: float | None = None,
) -> RunPlan:
    """Work out the grid's size after `scale`, and the memory that a run on it needs. Collective.

    Raises:
        ValueError: If that is more than the ranks have now, unless the limit is ignored.
    """
    budget = MemoryBudget.of(comm, is_binding=not ignore_memory_limit)
    return plan_on_all_ranks(comm, budget, source, request, scale)


def _run_and_free_solver(
    comm: MPI.Comm, source: Source, request: Request, plan: RunPlan
) -> GridOutcome:
    """Find the edges or the regions, and return this rank's part of them. Collective.

    The mesh of pixels and its solver are built for this run alone. They are freed before it
    returns, so that the result can have their memory.
    """
    with closing(GridWorkspace(comm)) as workspace:
        return run_on_grid(workspace, source, plan.scaling, request, root=None)


def _detect_once(comm: MPI.Comm, source: Source, request: Request, plan: RunPlan) -> GridFindings:
    """Find the edges or the regions, and give every rank the whole of them. Collective.

    A warning names the line that called the public function, which must call this one directly.
    """
    with on_huge_pages(plan.bytes_per_rank):
        outcome = _run_and_free_solver(comm, source, request, plan)
        findings = gather_findings(outcome)
    if outcome.warning:
        warnings.warn(outcome.warning, stacklevel=3)
    return findings
