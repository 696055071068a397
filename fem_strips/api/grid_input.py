"""Opens an image or a volume on all ranks, with its options, and checks that it fits in memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike

from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.source import Source
from fem_strips.grid.value_range import checked_range
from fem_strips.io.read.scans.raw import Raw
from fem_strips.io.read.source import ImageLike, open_source
from fem_strips.method.options import require_valid_in_3d
from fem_strips.method.request import Request, RunOptions
from fem_strips.pipeline.grids.run_plan import RunPlan, plan_run
from fem_strips.runtime.mpi.failures import entered_together, failing_together, require_agreement

# These keywords are refused for a volume with a reason, and not as unknown.
ONLY_FOR_IMAGES = {"scale", "page", "channel_axis"}


class GridOptions(RunOptions, total=False):
    """The keywords that the detectors for images and for volumes have in common."""

    mask: ImageLike | None
    weight: ImageLike | None


class ImageOptions(GridOptions, total=False):
    """The keywords of `detect`, which describes them."""

    page: int | None


class VolumeOptions(GridOptions, total=False):
    """The keywords of `detect_volume`, which describes them."""

    series: int | str | None
    shape: tuple[int, int, int] | None
    dtype: DTypeLike | None
    offset: int | None


def split_options(options: GridOptions, dimension: int) -> tuple[dict[str, Any], Request]:
    """Check a user's keywords, and split them into those for `open_source` and those for the run.

    Raises:
        ValueError: For a bad value, or an option that does not exist in this dimension.
        TypeError: For an unknown keyword.
    """
    rest: Any = dict(options)  # The keywords for reading are popped from it.
    misplaced = sorted(rest.keys() & ONLY_FOR_IMAGES)
    if dimension == 3 and misplaced:
        raise ValueError(f"{misplaced[0]} exists only in two dimensions, and not for a volume")

    for_reading = {
        "page": rest.pop("page", None),
        "mask": rest.pop("mask", None),
        "weight": rest.pop("weight", None),
        "value_range": checked_range(rest.get("value_range")),  # The run must know of it too.
    }
    if dimension == 3:
        for_reading["series"] = rest.pop("series", None)
        for_reading["raw"] = Raw.of(
            rest.pop("shape", None), rest.pop("dtype", None), rest.pop("offset", None)
        )
    for name in "mask", "weight":
        _require_dimension(name, for_reading[name], dimension)

    request = Request.of(rest)
    if dimension == 3:
        require_valid_in_3d(request.options)
    return for_reading, request


def _require_dimension(name: str, given: ImageLike | None, dimension: int) -> None:
    """Raise a ValueError if the mask or the weight is an array of another dimension.

    A file is checked when it is opened.
    """
    if given is None or isinstance(given, str | os.PathLike) or np.ndim(given) == dimension:
        return
    axes = "rows and columns" if dimension == 2 else "slices, rows and columns"
    raise ValueError(f"the {name} must have {axes} only, not the shape {np.shape(given)}")


@contextmanager
def opened_on_all_ranks(
    comm: MPI.Comm,
    data: ImageLike,
    options: GridOptions,
    *,
    dimension: int,
    channel_axis: int | None = None,
    spacing: tuple[float, float, float] | None = None,
) -> Iterator[tuple[Source, Request]]:
    """Open the data, and give them with the checked options of the run. Collective.

    The ranks must agree on their arguments. The values of arrays are not compared.

    Yields:
        The source, from which any box of pixels can be read until the `with` block ends, and the
        request, which holds the options that are not about reading.
    """
    with failing_together(comm):
        for_reading, request = split_options(options, dimension)
    opening = open_source(
        data, dimension=dimension, channel_axis=channel_axis, spacing=spacing, **for_reading
    )
    with entered_together(comm, opening) as source:
        # The folder may differ, since each node may have a copy of its own.
        name = os.path.basename(data) if isinstance(data, str | os.PathLike) else None
        page_or_series = for_reading["page" if dimension == 2 else "series"]
        settings = (
            name,
            page_or_series,
            source.layout.shape,
            source.spacing,
            source.value_range,
            source.has_weight,
            request.settings_to_agree_on,
        )
        kind = "image" if dimension == 2 else "volume"
        require_agreement(comm, f"the {kind} and the options", settings)
        yield source, request


def plan_on_all_ranks(
    comm: MPI.Comm, budget: MemoryBudget, source: Source, request: Request, scale: float | None
) -> RunPlan:
    """Plan the size and the memory of a run, and see that the ranks agree on them. Collective."""
    with failing_together(comm):
        plan = plan_run(budget, source, request, scale)
    require_agreement(comm, "the image's size and scale", plan.scaling)
    return plan
