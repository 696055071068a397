"""Find the edges of an array."""

import warnings
from typing import Any, Self, Unpack

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fem_strips.gathering import gather
from fem_strips.image_solver import ImageSolver
from fem_strips.images.budget import Budget
from fem_strips.images.levels import checked_range
from fem_strips.images.loading import load_block
from fem_strips.images.scaling import Scaling
from fem_strips.images.source import Layout, Source
from fem_strips.methods.run import RunOptions, checked_run_options
from fem_strips.parallel import failing_together, or_world, require_agreement
from fem_strips.result import Result


class ImageOptions(RunOptions, total=False):
    value_range: tuple[float, float] | None
    mask: ArrayLike | None


def detect(
    image: ArrayLike,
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
        image: (rows, cols), or with a last axis for grey and alpha, RGB or RGBA. NaN, infinity
            and transparent pixels are missing data.
        channel_axis: The axis of the channels, if there are others than those, or they lie
            elsewhere. None of them is then alpha.
        scale: Work on a copy reduced by this factor. Results come in the original's coordinates.
        comm: By default all ranks.
        ignore_memory_limit: Try an image that is estimated not to fit.
        method: "refined" (the default), or as published "algorithm1", "algorithm2" or "balls".
        alpha: The smoothing, which reaches about √α far.
        beta: The price of an edge for each unit of its length.
        epsilon: Half the length of a strip, or the radius of a ball.
        delta: The least distance between parallel strips, and from the border. Less than ε.
        kappa: The diffusivity on strips, between 0 and 1.
        width: The width of a strip. By default it cuts just the cells that its centre line crosses.
        n_max: Add at most this many strips between two solves, until none is left.
        rule: How β gives a threshold: "finite" (the default), or the paper's "asymptotic".
        threshold: The least |∇u| of a strip, in place of the rule's.
        segment_tolerance: How far a curve may stray from its segment.
        segment_min_length: The least length of a segment.
        value_range: The values of black and white. By default they are told from the values.
        mask: (rows, cols), False where data are missing.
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
    with failing_together(comm := or_world(comm)):
        image = np.asanyarray(image)
        shape = Source.of(image, channel_axis).layout.shape
    with Detector(
        shape,
        channel_axis=channel_axis,
        scale=scale,
        comm=comm,
        ignore_memory_limit=ignore_memory_limit,
        **options,
    ) as detector:
        return detector(image)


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
            scaling = Scaling.of(layout.size, scale)
            _sorted_out(options)
        require_agreement(comm, "the image's size and scale", scaling)
        budget = Budget.of(comm)
        if not ignore_memory_limit:
            budget.require(scaling.reduced, layout.channels, "scale", "ignore_memory_limit=True")
        self._solver: ImageSolver | None = ImageSolver(comm, scaling)

    def __call__(self, image: ArrayLike, **options: Unpack[ImageOptions]) -> Result:
        """The edges of one image. `options` replace the detector's own for this call."""
        comm, solver = self._comm, self._solver
        if solver is None:
            raise ValueError("this Detector has been destroyed")
        with failing_together(comm):
            value_range, mask, model, petsc_options, callback = _sorted_out(self._options | options)
            image = np.asanyarray(image)
            source = Source.of(image, self._channel_axis).masked(mask)
            if source.layout.size != solver.scaling.full:
                raise ValueError(
                    f"this Detector is for {solver.scaling.full} rows and columns, "
                    f"but the image has the shape {image.shape}"
                )
        require_agreement(comm, "the image's shape and options", (image.shape, model, value_range))
        block = load_block(comm, source, solver.scaling, value_range)
        solution = solver.solve(block, model, petsc_options, callback)
        result = gather(solution, source, image, self._channel_axis)
        if solution.warning:
            warnings.warn(solution.warning, stacklevel=2)
        return result

    def destroy(self) -> None:
        """Free the mesh, the matrix and the solver."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def _sorted_out(options: ImageOptions) -> tuple[Any, ...]:
    """The checked value range, mask, model options, PETSc options and callback."""
    rest: Any = dict(options)
    value_range, mask = checked_range(rest.pop("value_range", None)), rest.pop("mask", None)
    if mask is not None and np.ndim(mask) != 2:
        raise ValueError(
            f"the mask must have rows and columns only, not the shape {np.shape(mask)}"
        )
    return value_range, None if mask is None else Source.of(mask), *checked_run_options(rest)
