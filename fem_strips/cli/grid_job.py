"""An image or a volume, from its file to its results."""

from functools import partial
from pathlib import Path
from typing import Any

from fem_strips.cli.inputs import opened
from fem_strips.cli.job_context import JobContext, Report
from fem_strips.cli.outputs import Outputs
from fem_strips.grid.source import Source
from fem_strips.grid.summary import (
    MIN_TEXTURE_STRENGTH,
    advice_on_texture,
    lengths_in_words,
    reading_in_words,
)
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.io.write.meshes import write_mesh
from fem_strips.method.request import Request
from fem_strips.pipeline.grids.adapter import run_on_grid
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.pipeline.grids.workspace import GridWorkspace
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.costs import phase
from fem_strips.runtime.memory import on_huge_pages, release_free_memory
from fem_strips.runtime.mpi.failures import entered_together


def search_grid(context: JobContext, workspace: GridWorkspace) -> Report:
    """Collective."""
    comm, job, settings, _ = context
    placed = "strips" if settings.dimension == 2 else "plates"
    assert job.scaling is not None

    def report(history: Array) -> None:
        count, energy = history[-1]["strips"], history[-1]["energy"]
        context.tell("step", f"solve {len(history)}: {count} {placed}, J = {energy:.6g}")

    request = Request(
        settings.options,
        settings.petsc_options,
        report,
        settings.repair,
        bool(settings.value_range),
    )
    with entered_together(comm, opened(job.input, settings)) as source:
        spacing = {"spacing": list(source.spacing)} if source.spacing else {}
        checkpoint = None
        if context.checkpoint:
            checkpoint = Checkpoint(
                comm, context.checkpoint, settings.given | spacing, context.tell
            )
        with on_huge_pages(job.memory // comm.size):
            outcome = run_on_grid(
                workspace, source, job.scaling, request, root=0, checkpoint=checkpoint
            )
            if settings.dimension == 3:  # The regions need this memory.
                workspace.close()
                release_free_memory()
            context.tell("step", "writing")
            outputs = Outputs(outcome, job.input.path.name, settings.world)
            with context.telling_warnings():
                paths = context.begin_writing()
                of_mesh = [paths.pop(name) for name in sorted(settings.mesh_formats)]
                outputs.write(paths)
            meshed = _write_mesh(context, outputs, source.spacing, of_mesh) if of_mesh else ""
    if outcome.warning:
        context.tell("warning", outcome.warning)
    if "geo" in settings.endings and outcome.reading["epsg"] is None:
        lacking = "its reference system has no EPSG code, so only the GeoTIFF carries it"
        context.tell("warning", lacking)
    return _summary(outcome, placed) + meshed, _details(outcome) | _lengths(source)


def _write_mesh(
    context: JobContext, outputs: Outputs, spacing: tuple[float, ...] | None, paths: list[Path]
) -> str:
    """Gives the words for the job's last line. Collective."""
    wishes, d = context.settings.wishes(spacing), context.settings.dimension
    data = outputs.meshed(wishes, partial(context.tell, "step"))
    for words in data.warnings:
        context.tell("warning", words.replace("drop_loose", "--drop-loose"))
    context.tell("step", "writing the mesh")
    release_free_memory()  # The file's pages can take the place of the mesher's.
    with phase("writing"):
        for path in paths:
            write_mesh(path, data)
    cells = (
        f", {data.mesh.topology.index_map(d).size_global} {'triangles' if d == 2 else 'tetrahedra'}"
    )
    has_dropped = wishes.drop_loose and data.loose_pieces > 0
    return cells + f", without {data.loose_pieces} loose pieces" * has_dropped


def _summary(outcome: GridOutcome, placed: str) -> str:
    size, history = outcome.scaling.full, outcome.history
    shape = "×".join(map(str, size if len(size) == 3 else size[::-1]))
    if lengths := _lengths(outcome.source):
        shape += f" at a spacing of {lengths_in_words(*lengths.values())}"
    values = "values {:g} to {:g}".format(*outcome.block.value_range)
    solves = f"{len(history)} solve{'s' * (len(history) > 1)}"
    found = f"{history['strips'][-1]} {placed} in {solves}"
    if not outcome.was_searched:
        found = outcome.regions.table.in_words()
    return ", ".join(
        [shape, values, *reading_in_words(outcome.reading, len(size)), found]
    ) + "".join(f"; {words}" for words in _advice(outcome))


def _lengths(source: Source) -> dict[str, Any]:
    """An image that states none is counted in pixels."""
    stated = source.declared
    if source.spacing:
        steps, by = {"spacing": source.spacing}, source.spacing_source
    elif stated.pixel_size and stated.lengths_stated_by:
        steps, by = {"pixel_size": stated.pixel_size}, stated.lengths_stated_by
    else:
        return {}
    return {**steps, "unit": stated.unit, "spacing_source": by}


def _advice(outcome: GridOutcome) -> list[str]:
    """Collective."""
    solution, size = outcome.solution, outcome.scaling.reduced
    if len(size) == 3 or (solution.parameters.method, solution.parameters.feature) != (
        "refined",
        "edges",
    ):
        return []
    is_kept = solution.strips.edgels["covered"]
    is_dropped = ~is_kept & (solution.strips.edgels["strength"] > MIN_TEXTURE_STRENGTH)
    dropped, kept = (outcome.comm.allreduce(int(each.sum())) for each in (is_dropped, is_kept))
    return advice_on_texture(dropped, kept, size[0] * size[1], flags=True)


def _details(outcome: GridOutcome) -> dict[str, Any]:
    history = outcome.history
    details: dict[str, Any] = {
        "parameters": outcome.parameters.as_dict(),
        "solver": outcome.solution.solver,
    }
    if not outcome.was_searched and outcome.regions.table.phases is not None:
        details["phases"] = len(outcome.regions.table.phases)
    names = history.dtype.names or ()
    return details | {
        "history": [dict(zip(names, row, strict=True)) for row in history.tolist()],
        "shape": outcome.source.layout.shape,
        "reading": outcome.reading,
        "value_range": outcome.block.value_range,
    }
