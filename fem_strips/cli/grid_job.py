"""The job for an image or a volume. It runs the pipeline, and writes the files of the outcome."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from fem_strips.cli.inputs import Input, open_input
from fem_strips.cli.job_context import JobContext
from fem_strips.cli.outputs.files import GridFiles
from fem_strips.cli.outputs.meshes import mesh_of_outcome
from fem_strips.cli.outputs.summary import mesh_summary, record_details, solve_summary, summary_of
from fem_strips.cli.publishing import Staging
from fem_strips.cli.settings import Settings
from fem_strips.features.scribbles.classifier import Classifier
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import Source
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.io.write.meshes import write_mesh
from fem_strips.pipeline.grids.adapter import run_on_grid
from fem_strips.pipeline.grids.outcome import GridOutcome
from fem_strips.pipeline.grids.workspace import GridWorkspace
from fem_strips.pipeline.routes import RegionSolution
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.costs import timed
from fem_strips.runtime.memory import on_huge_pages, release_free_memory
from fem_strips.runtime.mpi.failures import entered_together, on_root


def run_grid_job(context: JobContext, workspace: GridWorkspace) -> str:
    """Process an image or a volume, write its files, and sum it up in words. Collective."""
    comm = context.comm
    job = context.job
    settings = context.settings
    with (
        entered_together(comm, open_input(job.input, settings)) as source,
        on_huge_pages(job.memory // comm.size),
    ):
        outcome = _run_pipeline(context, workspace, source)
        if settings.is_volume:  # The regions need this memory.
            workspace.close()
            release_free_memory()

        with Staging.opened(comm, settings.folder, job.stem) as staging:
            paths = context.paths_in(staging.folder)
            _write_files(context, outcome, paths)
            summaries = [summary_of(outcome)]
            if settings.mesh_formats:
                on_root(comm, staging.publish_if_first_run)  # Meshing may still fail.
                summaries.append(_write_mesh_files(context, outcome, paths))
            details = record_details(outcome)
            deleted_endings = on_root(comm, lambda: staging.publish(context.record_with(details)))

    if deleted_endings:
        names = ", ".join(job.stem + ending for ending in deleted_endings)
        context.tell("note", f"deleted {names}, which were of other data or options")
    if outcome.warning:
        context.tell("warning", outcome.warning)
    if "geo" in settings.endings and outcome.reading["epsg"] is None:
        context.tell(
            "warning", "its reference system has no EPSG code, so only the GeoTIFF carries it"
        )
    return ", ".join(summaries)


def _run_pipeline(context: JobContext, workspace: GridWorkspace, source: Source) -> GridOutcome:
    """Run the pipeline as the flags say, and report each solve. Collective."""
    settings = context.settings
    scaling = context.job.scaling
    assert scaling is not None

    def report_solve(history: Array) -> None:
        context.tell("step", solve_summary(history, settings.dimension))

    request = replace(settings.request, report=report_solve)
    if context.classifier is not None:
        request = replace(request, scribbles=context.classifier)
    checkpoint = _checkpoint(context, source) if settings.checkpoint else None
    return run_on_grid(workspace, source, scaling, request, root=0, checkpoint=checkpoint)


def learn_from_scribbles(comm: MPI.Comm, data: Input, settings: Settings) -> Classifier:
    """Learn the phases from the input that the scribbles belong to. Collective."""
    with (
        entered_together(comm, open_input(data, settings)) as source,
        closing(GridWorkspace(comm)) as workspace,
    ):
        scaling = Scaling.of(source.layout.size, scale=None)
        solution = run_on_grid(workspace, source, scaling, settings.request, root=0).solution
    assert isinstance(solution, RegionSolution) and solution.classifier is not None
    return solution.classifier


def _checkpoint(context: JobContext, source: Source) -> Checkpoint:
    """Set up the job's checkpoint. It must match the spacing too, even if a file states that."""
    options = context.settings.given
    if source.spacing:
        options = options | {"spacing": list(source.spacing)}
    return Checkpoint(context.comm, context.checkpoint_path, options, context.tell)


def _write_files(context: JobContext, outcome: GridOutcome, paths: dict[str, Path]) -> None:
    """Write all files but those of the mesh. Collective."""
    settings = context.settings
    context.tell("step", "writing")
    paths = {name: path for name, path in paths.items() if name not in settings.mesh_formats}
    files = GridFiles(outcome, title=context.job.input.path.name, in_world=settings.world)
    with context.telling_warnings():
        files.write(paths)


def _write_mesh_files(context: JobContext, outcome: GridOutcome, paths: dict[str, Path]) -> str:
    """Mesh the regions, write the mesh in each format, and describe it in words. Collective."""
    settings = context.settings
    options = settings.mesh_options(outcome.source.spacing)
    tagged = mesh_of_outcome(
        outcome,
        options,
        in_world=settings.world,
        report_step=lambda step: context.tell("step", step),
    )
    for warning in tagged.warnings:
        context.tell("warning", warning.replace("drop_loose", "--drop-loose"))

    context.tell("step", "writing the mesh")
    release_free_memory()  # The file's pages can take the place of the mesher's.
    with timed("writing"):
        for name in sorted(settings.mesh_formats):
            write_mesh(paths[name], tagged)
    return mesh_summary(tagged, options)
