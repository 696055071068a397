"""One image after another, from its file to its results."""

import time
from functools import partial

from mpi4py import MPI

from fem_strips.api.outcome import ImageOutcome
from fem_strips.api.outputs import Outputs
from fem_strips.api.pipeline import ImagePipeline
from fem_strips.api.reading import in_words
from fem_strips.cli.arguments import CHECKPOINT
from fem_strips.cli.inputs import opened
from fem_strips.cli.plan import Task
from fem_strips.cli.progress import Kind, Progress
from fem_strips.cli.record import remove_record, write_record
from fem_strips.cli.settings import Settings
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.io.write.vtx import require_vtx
from fem_strips.method.request import Request
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.memory import on_huge_pages
from fem_strips.runtime.parallel import entered_together, on_root


class Worker:
    """Keeps its pipeline while the size stays the same. Collective; the owner calls `close`."""

    def __init__(self, comm: MPI.Comm, settings: Settings, progress: Progress) -> None:
        self._comm, self._settings, self._progress = comm, settings, progress
        self._pipeline: ImagePipeline | None = None
        if "vtx" in settings.endings:
            require_vtx()

    def process(self, task: Task) -> None:
        comm, settings, start = self._comm, self._settings, time.perf_counter()
        tell, stem = partial(self._tell, task), settings.folder / task.stem

        def report(history: Array) -> None:
            strips, energy = history[-1]["strips"], history[-1]["energy"]
            tell("step", f"solve {len(history)}: {strips} strips, J = {energy:.6g}")

        request = Request(settings.options, settings.petsc_options, report, settings.repair)
        checkpoint = None
        if settings.checkpoint:
            path = settings.folder / (task.stem + CHECKPOINT)
            checkpoint = Checkpoint(comm, path, settings.given, tell)
        tell("step", "reading")
        with (
            on_huge_pages(task.memory // comm.size),
            entered_together(comm, opened(task.picture, settings)) as source,
        ):
            pipeline = self._pipeline_for(task.scaling.reduced)
            outcome = pipeline.run(source, task.scaling, request, checkpoint)
            tell("step", "writing")
            on_root(comm, lambda: remove_record(task.stem, settings))
            outputs = Outputs(outcome, task.picture.path.name, settings.mesh_size)
            outputs.write(settings.paths(task.stem))
            del outputs
            on_root(comm, lambda: write_record(task.picture, task.stem, settings, outcome))
        if checkpoint:
            checkpoint.remove()
        if outcome.warning:
            tell("warning", outcome.warning)
        if "geo" in settings.endings and outcome.reading["epsg"] is None:
            tell("warning", "its reference system has no EPSG code, so only the GeoTIFF carries it")
        tell("done", f"{_summary(outcome, time.perf_counter() - start)} → {stem}.*")

    def _pipeline_for(self, size: tuple[int, int]) -> ImagePipeline:
        if self._pipeline is None or self._pipeline.size != size:
            self.close()
            self._pipeline = ImagePipeline(self._comm, size)
        return self._pipeline

    def _tell(self, task: Task, kind: Kind, text: str) -> None:
        if self._comm.rank == 0:
            page = "" if task.picture.page is None else f", page {task.picture.page}"
            self._progress.tell(kind, f"{task.picture.path.name}{page}: {text}")

    def close(self) -> None:
        if self._pipeline is not None:
            self._pipeline.close()
        self._pipeline = None


def _summary(outcome: ImageOutcome, seconds: float) -> str:
    (rows, columns), (black, white) = outcome.scaling.full, outcome.block.value_range
    history, ranks = outcome.on_mesh.history, outcome.comm.size
    read = ", ".join([f"values {black:g} to {white:g}", *in_words(outcome.reading)])
    return (
        f"{columns}×{rows}, {read}, {history['strips'][-1]} strips in "
        f"{len(history)} solve{'s' * (len(history) > 1)}, "
        f"{seconds:.1f} s on {ranks} rank{'s' * (ranks > 1)}"
    )
