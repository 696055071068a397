"""What a user should know about a run on a grid, such as why a search found nothing."""

from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.grid.block import Block
from fem_strips.grid.source import Source
from fem_strips.method.options import THIN_LINES
from fem_strips.method.parameters import Parameters
from fem_strips.pipeline.advice import (
    FOR_A_LEVEL_SET,
    for_faint_values,
    for_thin_features,
    found_nothing,
    one_warning,
)
from fem_strips.pipeline.strip_search import StripSolution
from fem_strips.runtime.mpi.statistics import extremes, mean

# Voxels that are more times as long as wide than this can leave holes in the surfaces.
MAX_ASPECT_RATIO = 6.5
# Data are smooth if their mean second difference is under this fraction of their span.
SMOOTH_FRACTION = 0.01


def search_warning(source: Source, block: Block, solution: StripSolution) -> str | None:
    """Collect the warnings about the file, its values and the search, if any. Collective."""
    parts = [*source.declared.warnings, block.warning]
    spacing = source.spacing or (1.0,)
    aspect_ratio = max(spacing) / min(spacing)
    if aspect_ratio > MAX_ASPECT_RATIO:
        parts.append(
            f"its voxels are {aspect_ratio:.3g} times as long as wide, so the surfaces may have "
            "holes"
        )
    has_strips = solution.strips.history["strips"][-1] > 0
    if not has_strips and not block.warning:
        cause = _cause_of_no_strips(solution.comm, block, solution.parameters)
        if cause is not None:
            parts.append(f"{found_nothing(solution.parameters)}; {cause}")
    return one_warning(*parts)


def padding_warning(source: Source, reading: dict[str, Any]) -> str | None:
    """Say how many voxels a mesh lacks, if padding is among the causes."""
    causes = reading.get("missing_by", ())
    if not any(cause.startswith("padding") for cause in causes):
        return None
    words = f"{reading['missing']} voxels missing ({' or '.join(causes)}) are left out of the mesh"
    if source.padding is None:  # The file itself has declared it.
        return words
    return f"{words}; if that is a blank background and no padding, pass repair=False"


def _cause_of_no_strips(comm: MPI.Comm, block: Block, parameters: Parameters) -> str | None:
    """Name the likely reason why a search found nothing, if there is one to act on. Collective."""
    is_image = parameters.dimension == 2
    missing_fraction = mean(comm, np.isnan(block.values))
    if missing_fraction:
        what = "pixels are missing (NaN, transparent" if is_image else "voxels are missing (NaN"
        return f"about {missing_fraction:.0%} of the {what} or masked), and their rim is no edge"

    low, high = extremes(comm, block.values)
    # The published methods keep δ away from the outer boundary.
    has_no_room = min(block.partition.size) <= 2 * parameters.delta / parameters.cell_size + 2
    if low < high and parameters.method != "refined" and has_no_room:
        return f"the image is too small to hold a strip {parameters.delta:g} from its border"
    if low < 0 < high and parameters.feature == "edges" and _is_smooth(comm, block, high - low):
        return FOR_A_LEVEL_SET
    if advice := for_faint_values(low, high, block.value_range):
        return advice
    if not is_image and parameters.feature in THIN_LINES:
        return for_thin_features(parameters)
    return None


def _is_smooth(comm: MPI.Comm, block: Block, span: float) -> bool:
    second_differences = np.abs(np.diff(block.values, 2, axis=0))
    return mean(comm, second_differences) < SMOOTH_FRACTION * span
