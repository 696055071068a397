"""What a user should know about a run on a grid, above all why it found nothing."""

from mpi4py import MPI

import numpy as np

from fem_strips.grid.block import Block
from fem_strips.grid.source import Source
from fem_strips.method.options import THIN_LINES
from fem_strips.method.parameters import Parameters
from fem_strips.pipeline.solution import Solution
from fem_strips.runtime.mpi.statistics import extremes, mean

SOUGHT = {"edges": "edges", "straight": "segments", "dark": "dark lines", "bright": "bright lines"}
MOST_STRETCH = 6.5
FOR_A_LEVEL_SET = "if these data are a level set or a phase field, give a level"


def sought(parameters: Parameters) -> str:
    words = SOUGHT[parameters.feature]
    return words.replace("lines", "sheets") if parameters.dimension == 3 else words


def for_thin_ones(p: Parameters) -> str:
    other, most = "bright" if p.feature == "dark" else "dark", 12 if p.dimension == 2 else 6
    return (
        f"one must be up to about {most} cells wide, and stand out as {p.feature} from both of its "
        f'sides; a larger alpha finds wider ones, and feature="{other}" the opposite kind'
    )


def warning_for(source: Source, block: Block, solution: Solution) -> str | None:
    """Collective."""
    parts, spacing = [*source.declared.warnings, block.warning], source.spacing or (1.0,)
    if (ratio := max(spacing) / min(spacing)) > MOST_STRETCH:
        parts.append(
            f"its voxels are {ratio:.3g} times as long as wide, so the surfaces may have holes"
        )
    if not (block.warning or solution.history["strips"][-1]):
        parts.append(_why_empty(solution.comm, block, solution.parameters))
    return "; ".join(filter(None, parts)) or None


def _why_empty(comm: MPI.Comm, block: Block, parameters: Parameters) -> str | None:
    (low, high), (black, white) = extremes(comm, block.values), block.value_range
    empty, is_image = f"found no {sought(parameters)}", len(block.partition.size) == 2
    if missing := mean(comm, np.isnan(block.values)):
        what = "pixels are missing (NaN, transparent" if is_image else "voxels are missing (NaN"
        return f"{empty}; about {missing:.0%} of the {what} or masked), and their rim is no edge"
    delta, keeps_off = parameters.delta, parameters.method != "refined"
    is_small = min(block.partition.size) <= 2 * delta / parameters.cell_size + 2
    if low < high and keeps_off and is_small:
        return f"{empty}; the image is too small to hold a strip {delta:g} from its border"
    if low < 0 < high and parameters.feature == "edges" and _is_smooth(comm, block, high - low):
        return f"{empty}; {FOR_A_LEVEL_SET}"
    if 0 < high - low < (white - black) / 4:
        return (
            f"{empty}; the values span only {low:g} to {high:g} of the range "
            f"{black:g} to {white:g}, which value_range can narrow"
        )
    if not is_image and parameters.feature in THIN_LINES:
        return f"{empty}; {for_thin_ones(parameters)}"
    return None


def _is_smooth(comm: MPI.Comm, block: Block, span: float) -> bool:
    return mean(comm, np.abs(np.diff(block.values, 2, axis=0))) < 0.01 * span
