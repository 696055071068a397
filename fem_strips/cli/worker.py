"""One image after another, from its file to its results."""

import time
from contextlib import ExitStack
from functools import partial

from mpi4py import MPI

import numpy as np

from fem_strips.cli.arguments import CHECKPOINT
from fem_strips.cli.inputs import opened
from fem_strips.cli.outputs import Outputs
from fem_strips.cli.plan import Task
from fem_strips.cli.progress import Kind, Progress
from fem_strips.cli.settings import Settings
from fem_strips.image_solver import ImageSolver, Solution
from fem_strips.images.loading import load_block
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.io.paraview import require_vtx
from fem_strips.memory import reuse_large_blocks
from fem_strips.parallel import failing_together


class Worker:
    """Keeps its solver while the size stays the same. Collective; the owner calls `close`."""

    def __init__(self, comm: MPI.Comm, settings: Settings, progress: Progress) -> None:
        self._comm, self._settings, self._progress = comm, settings, progress
        self._solver: ImageSolver | None = None
        if "vtx" in settings.endings:
            require_vtx()

    def process(self, task: Task) -> None:
        comm, settings, start = self._comm, self._settings, time.perf_counter()
        tell, stem = partial(self._tell, task), settings.folder / task.stem
        tell("step", "reading")
        reuse_large_blocks(8 * task.pixels // comm.size)
        with ExitStack() as files:
            with failing_together(comm):
                image = files.enter_context(opened(task.picture, settings))
            block = load_block(comm, image.source, task.scaling, image.value_range)
            if self._solver is None or self._solver.scaling != task.scaling:
                self.close()
                self._solver = ImageSolver(comm, task.scaling)

            state = checkpoint = None
            if settings.checkpoint:
                path = stem.with_name(stem.name + CHECKPOINT)
                checkpoint = Checkpoint(comm, path, settings.given, block, task.scaling.reduced)
                state, news = checkpoint.load()
                if news:
                    tell("note" if state else "warning", news)
            solves = len(state.history) if state else 0

            def report(record: np.void) -> None:
                nonlocal solves
                solves += 1
                tell(
                    "step", f"solve {solves}: {record['strips']} strips, J = {record['energy']:.6g}"
                )

            save = checkpoint.save if checkpoint else None
            solution = self._solver.solve(
                block, settings.options, settings.petsc_options, report, state, save
            )
            del block
            tell("step", "writing")
            Outputs(solution, image, task, settings).write()
        if checkpoint:
            checkpoint.remove()
        if solution.warning:
            tell("warning", solution.warning)
        tell("done", f"{_summary(solution, time.perf_counter() - start)} → {stem}.*")

    def _tell(self, task: Task, kind: Kind, text: str) -> None:
        if self._comm.rank == 0:
            page = "" if task.picture.page is None else f", page {task.picture.page}"
            self._progress.tell(kind, f"{task.picture.path.name}{page}: {text}")

    def close(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None


def _summary(solution: Solution, seconds: float) -> str:
    (rows, columns), (black, white) = solution.scaling.full, solution.value_range
    solves, ranks = len(solution.outcome.history), solution.grid.comm.size
    return (
        f"{columns}×{rows}, values {black:g} to {white:g}, {len(solution.outcome.strips)} strips "
        f"in {solves} solve{'s' * (solves > 1)}, {seconds:.1f} s on {ranks} rank{'s' * (ranks > 1)}"
    )
