"""Find the edges of an image, in an array or in a file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, Self, Unpack

from mpi4py import MPI

import numpy as np

from fem_strips.api.bands import Bands
from fem_strips.api.gathering import gather
from fem_strips.api.outcome import ImageOutcome
from fem_strips.api.pipeline import ImagePipeline
from fem_strips.api.result import Result
from fem_strips.image.budget import Budget, bytes_needed
from fem_strips.image.levels import checked_range
from fem_strips.image.scaling import Scaling
from fem_strips.image.source import Layout, Source
from fem_strips.io.read.source import ImageLike, open_source
from fem_strips.method.request import Request, RunOptions
from fem_strips.runtime.memory import on_huge_pages
from fem_strips.runtime.parallel import (
    entered_together,
    failing_together,
    or_world,
    require_agreement,
)
from fem_strips.runtime.petsc_names import call_for_matrix


class ImageOptions(RunOptions, total=False):
    value_range: tuple[float, float] | None
    mask: ImageLike | None
    page: int | None
    repair: bool | None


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
            or the centres of thin "dark" or "bright" lines, with their widths.
        alpha: The smoothing, which reaches about √α far.
        beta: The price of an edge for each unit of its length.
        epsilon: Half the length of a strip, or the radius of a ball.
        delta: The least distance between parallel strips, which is less than ε. The published
            methods also keep that far from the border.
        kappa: The diffusivity on strips, between 0 and 1.
        width: The width of a strip. By default it cuts just the cells that its centre line crosses.
        n_max: Add at most this many strips between two solves, until none is left.
        rule: How β gives a threshold: "finite" (the default), or the paper's "asymptotic".
        threshold: The least |∇u| of a strip, in place of the rule's.
        segment_tolerance: How far a curve may stray from its segment.
        segment_min_length: The least length of a segment.
        value_range: The values of black and white. By default they are those that the file
            declares, or else are told from the values.
        mask: (rows, cols), False where data are missing; or a file that is black there.
        page: Which page of a TIFF, from 0.
        repair: False keeps `refined` from repairing hot pixels and impulse noise, from passing
            over JPEG's blocks, and from treating labels and extreme values specially.
        petsc_options: Options for the KSP, without their prefix `fem_strips_`.
        callback: Called on every rank after each solve, with its record of the history.

    Raises:
        ValueError: For a bad image or option.
        RuntimeError: If a solve does not converge.

    Example:
        >>> image = np.zeros((24, 32))
        >>> image[:, 16:] = 1
        >>> result = detect(image)
        >>> print(result.segments[:, :, 0].round(1))
        [[15.5 15.5]]
    """
    comm = or_world(comm)
    with _opened(comm, image, channel_axis, options) as (source, request):
        plan = source.layout, source.decode_bytes, scale, request, ignore_memory_limit
        scaling, memory = _planned(comm, *plan)
        with on_huge_pages(memory):
            with closing(ImagePipeline(comm, scaling.reduced)) as pipeline:
                outcome = pipeline.run(source, scaling, request)
            del pipeline  # Its memory can serve the result.
            return _gathered(outcome)


class Detector:
    """Keeps the mesh and the solver between images of one `shape`. See `detect` for the options.

    Construction, calls and `destroy` are collective. Use it in a `with` block, or call `destroy`.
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
        self._channel_axis, self._options = channel_axis, options
        with failing_together(comm):
            layout = Layout.of(tuple(shape), channel_axis)
            _, request = _sorted_out(options)
        self._scaling, self._memory = _planned(comm, layout, 0, scale, request, ignore_memory_limit)
        with on_huge_pages(self._memory):
            self._pipeline: ImagePipeline | None = ImagePipeline(comm, self._scaling.reduced)

    def __call__(self, image: ImageLike, **options: Unpack[ImageOptions]) -> Result:
        """The edges of one image. `options` replace the detector's own for this call."""
        if self._pipeline is None:
            raise ValueError("this Detector has been destroyed")
        options = self._options | options
        with _opened(self._comm, image, self._channel_axis, options) as (source, request):
            if source.layout.size != self._scaling.full:
                raise ValueError(
                    f"this Detector is for {self._scaling.full} rows and columns, "
                    f"but the image has the shape {source.layout.shape}"
                )
            with on_huge_pages(self._memory):
                return _gathered(self._pipeline.run(source, self._scaling, request))

    def destroy(self) -> None:
        """Free the mesh, the matrix and the solver."""
        if self._pipeline is not None:
            self._pipeline.close()
        self._pipeline = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def _sorted_out(options: ImageOptions) -> tuple[dict[str, Any], Request]:
    """The checked options for reading the image, and those for the run."""
    rest: Any = dict(options)
    reading = {name: rest.pop(name, None) for name in ("page", "mask", "value_range")}
    reading["value_range"], mask = checked_range(reading["value_range"]), reading["mask"]
    if not isinstance(mask, str | os.PathLike | None) and np.ndim(mask) != 2:
        raise ValueError(
            f"the mask must have rows and columns only, not the shape {np.shape(mask)}"
        )
    if (repair := rest.pop("repair", None)) not in (None, True, False):
        raise ValueError(f"repair must be True or False, not {repair!r}")
    return reading, replace(Request.of(rest), repair=repair is None or bool(repair))


@contextmanager
def _opened(
    comm: MPI.Comm, image: ImageLike, channel_axis: int | None, options: ImageOptions
) -> Iterator[tuple[Source, Request]]:
    """Collective. It compares the ranks' arguments, but not their pixels."""
    with failing_together(comm):
        reading, request = _sorted_out(options)
    with entered_together(comm, open_source(image, channel_axis=channel_axis, **reading)) as source:
        # The folder may differ, since each node may have a copy of its own.
        name = os.path.basename(image) if isinstance(image, str | os.PathLike) else None
        work = name, reading["page"], source.layout.shape, source.value_range, request.shared
        require_agreement(comm, "the image and the options", work)
        yield source, request


def _planned(
    comm: MPI.Comm,
    layout: Layout,
    decode_bytes: int,
    scale: float | None,
    request: Request,
    ignores_limit: bool,
) -> tuple[Scaling, int]:
    """The scaling, and the bytes that a rank needs. Refuses what cannot fit. Collective."""
    with failing_together(comm):
        scaling = Scaling.of(layout.size, scale)
    require_agreement(comm, "the image's size and scale", scaling)
    has_matrix = call_for_matrix(request.petsc_options)
    needed, budget = bytes_needed(scaling.reduced, layout.channels, has_matrix), Budget.of(comm)
    with failing_together(comm):
        if not ignores_limit:
            budget.require(
                scaling.reduced, needed, decode_bytes, "scale", "ignore_memory_limit=True"
            )
    return scaling, needed // comm.size


def _gathered(outcome: ImageOutcome) -> Result:
    result = gather(outcome, Bands(outcome), outcome.lines(root=None), root=None)
    assert result is not None
    if outcome.warning:
        warnings.warn(outcome.warning, stacklevel=3)
    return result
