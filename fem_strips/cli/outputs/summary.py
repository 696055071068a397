"""Describes an outcome: in words for the lines of progress, and as entries for the JSON record."""

from typing import Any, NamedTuple

from fem_strips.cli.terminal import counted
from fem_strips.grid.source import Source
from fem_strips.grid.summary import (
    MIN_TEXTURE_STRENGTH,
    advice_on_texture,
    lengths_in_words,
    reading_in_words,
)
from fem_strips.meshing.options import MeshOptions
from fem_strips.meshing.tagged_mesh import TaggedMesh
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.runtime.arrays import Array

# What the loop places, in each dimension.
_STRIP_NAMES = {2: "strips", 3: "plates"}

# What a mesh consists of, in each dimension.
_CELL_NAMES = {2: "triangles", 3: "tetrahedra"}


class _PhysicalSpacing(NamedTuple):
    """The side lengths of a pixel or a voxel."""

    lengths: tuple[float, ...]
    unit: str | None
    stated_by: str | None  # The format of a file, or whether the lengths were given or assumed.


def solve_summary(history: Array, dimension: int) -> str:
    """Describe the latest solve of a run, as in "solve 2: 350 strips, J = 1.2e+06"."""
    latest = history[-1]
    strips = f"{latest['strips']} {_STRIP_NAMES[dimension]}"
    return f"solve {len(history)}: {strips}, J = {latest['energy']:.6g}"


def summary_of(outcome: GridOutcome) -> str:
    """Describe the data, how they were read and what was found, with any advice. Collective."""
    dimension = len(outcome.scaling.full)
    black, white = outcome.block.value_range
    facts = [
        _size_in_words(outcome),
        f"values {black:g} to {white:g}",
        *reading_in_words(outcome.reading, dimension),
        _findings_in_words(outcome, dimension),
    ]
    return "; ".join([", ".join(facts), *_texture_advice(outcome)])


def mesh_summary(tagged: TaggedMesh, options: MeshOptions) -> str:
    """Count the cells of a mesh, and the connected components that were left out of it."""
    topology = tagged.mesh.topology
    cell_count = topology.index_map(topology.dim).size_global
    summary = f"{cell_count} {_CELL_NAMES[topology.dim]}"
    if options.drop_loose and tagged.loose_pieces > 0:
        summary += f", without {tagged.loose_pieces} loose pieces"
    return summary


def record_details(outcome: GridOutcome) -> dict[str, Any]:
    """Return what the record of an image or a volume has beyond that of every job. Collective."""
    history = outcome.history
    columns = history.dtype.names or ()
    parameters = outcome.parameters.as_dict()
    if parameters["feature"] == "edges":  # The record's format leaves the default feature out.
        del parameters["feature"]
    details: dict[str, Any] = {
        "history": [dict(zip(columns, row, strict=True)) for row in history.tolist()],
        "parameters": parameters,
        "solver": outcome.solution.solver,
    }
    # A search gives no phases, and its regions are not worth closing up to learn that.
    if not outcome.was_searched and outcome.regions.table.phases is not None:
        details["phases"] = len(outcome.regions.table.phases)
    details["shape"] = outcome.source.layout.shape
    details["digest"] = f"{outcome.digest():016x}"
    details["reading"] = outcome.reading
    details["value_range"] = outcome.block.value_range

    spacing = _physical_spacing(outcome.source)
    if spacing is not None:
        details["spacing" if outcome.is_volume else "pixel_size"] = spacing.lengths
        details["unit"] = spacing.unit
        details["spacing_source"] = spacing.stated_by
    return details


def _physical_spacing(source: Source) -> _PhysicalSpacing | None:
    """Return the spacing of a volume, or the size of an image's pixels if its file states one."""
    declared = source.declared
    if source.spacing:
        return _PhysicalSpacing(source.spacing, declared.unit, source.spacing_source)
    if declared.pixel_size and declared.lengths_stated_by:
        return _PhysicalSpacing(declared.pixel_size, declared.unit, declared.lengths_stated_by)
    return None


def _size_in_words(outcome: GridOutcome) -> str:
    """Give an image's width and height, or a volume's slices, rows and columns, and any spacing."""
    shape = outcome.scaling.full
    sides = shape if outcome.is_volume else shape[::-1]
    words = "×".join(str(side) for side in sides)
    spacing = _physical_spacing(outcome.source)
    if spacing is None:
        return words
    lengths = lengths_in_words(spacing.lengths, spacing.unit, spacing.stated_by)
    return f"{words} at a spacing of {lengths}"


def _findings_in_words(outcome: GridOutcome, dimension: int) -> str:
    """Count the strips and the solves of a search, or the regions of any other route."""
    if not outcome.was_searched:
        return outcome.regions.table.in_words()
    history = outcome.history
    strips = f"{history['strips'][-1]} {_STRIP_NAMES[dimension]}"
    return f"{strips} in {counted(len(history), 'solve')}"


def _texture_advice(outcome: GridOutcome) -> list[str]:
    """Suggest flags for regions if the default search has dropped many edges. Collective."""
    parameters = outcome.parameters
    if outcome.is_volume or parameters.method != "refined" or parameters.feature != "edges":
        return []
    edgels = outcome.solution.strips.edgels
    is_kept = edgels["covered"]
    is_nearly_kept = ~is_kept & (edgels["strength"] > MIN_TEXTURE_STRENGTH)
    dropped_count = outcome.comm.allreduce(int(is_nearly_kept.sum()))
    kept_count = outcome.comm.allreduce(int(is_kept.sum()))
    rows, columns = outcome.scaling.reduced
    return advice_on_texture(dropped_count, kept_count, rows * columns, flags=True)
