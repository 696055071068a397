"""Works out which jobs there are, and which ranks do them. One rank does this, from the headers."""

import heapq
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_strips.cli.inputs import Input, files_in, inputs_in, open_input
from fem_strips.cli.naming import choose_stems
from fem_strips.cli.record import is_done
from fem_strips.cli.settings import Settings
from fem_strips.cli.terminal import describe_error
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.source import Source
from fem_strips.grid.world import World, place_in_world
from fem_strips.io.read.fields.formats import steps_of
from fem_strips.meshing.gmsh_model import require_gmsh
from fem_strips.meshing.plane.memory import require_memory_for_triangles
from fem_strips.pipeline.grids.run_plan import plan_run

# A rank may take a job alone if that has at most so many times the mean work of a rank.
MAX_IMBALANCE = 1.25


@dataclass(frozen=True)
class Job:
    """The work on one input.

    Attributes:
        input: The data.
        stem: What the names of its files begin with.
        scaling: The full and the reduced shape of a grid. A field has none.
        memory: The bytes that a grid is estimated to need, on all of its ranks together.
    """

    input: Input
    stem: str
    scaling: Scaling | None = None
    memory: int = 0

    @property
    def node_count(self) -> int:
        """The size of the grid that is solved on, as a measure of the work. For a field it is 0."""
        return math.prod(self.scaling.reduced) if self.scaling else 0


@dataclass
class Plan:
    """What is to become of each input.

    Attributes:
        shared_jobs: The jobs on which all ranks work together.
        jobs_of_ranks: For each rank, the jobs that it then does alone.
        skipped: The inputs that an earlier run has done.
        failures: A message for each input that was refused.
        unread: The files in folders that are no inputs, with the reasons of `ListedFiles`.
        drawn_on: The input that the scribbles belong to, if there are any.
    """

    shared_jobs: list[Job] = field(default_factory=list)
    jobs_of_ranks: list[list[Job]] = field(default_factory=list)
    skipped: list[Input] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    unread: dict[Path, str | None] = field(default_factory=dict)
    drawn_on: Input | None = None

    @property
    def job_count(self) -> int:
        return len(self.shared_jobs) + sum(len(jobs) for jobs in self.jobs_of_ranks)

    @contextmanager
    def noting_failure(self, subject: Path | Input) -> Iterator[None]:
        """Add a bad file or value in the block to the `failures`, so that it stops nothing else."""
        try:
            yield
        except (OSError, ValueError) as error:
            self.failures.append(failure_message(subject, error))


def failure_message(subject: Path | Input, error: Exception) -> str:
    """Describe an error, and name the file that it concerns unless the error does so itself."""
    cause = describe_error(error)
    name = str(subject)
    if name in cause or repr(name) in cause:
        return cause
    return f"{name}: {cause}"


def make_plan(paths: list[Path], settings: Settings, budget: MemoryBudget) -> Plan:
    """Plan the work on the files and folders of the command line."""
    if settings.mesh_formats and not settings.is_volume:  # Only triangles need gmsh.
        require_gmsh()
    plan = Plan()
    files = _list_files(paths, settings, plan)

    inputs = []
    for file in files:
        with plan.noting_failure(file):
            inputs += inputs_in(file, settings)
        if settings.scribbles is not None and plan.drawn_on is None:
            if plan.failures or not inputs:  # The strokes must not pass to the next input.
                plan.failures.append("the first input is needed, since the scribbles belong to it")
                return plan
            plan.drawn_on = inputs[0]

    further_files = [settings.mask, settings.weight, settings.scribbles]
    protected = files + [file for file in further_files if file is not None]
    stems = choose_stems(inputs, protected, settings.folder, settings.endings.values())
    jobs = []
    for data, stem in stems.items():
        with plan.noting_failure(data):
            if settings.skip_existing and is_done(data, stem, settings, plan.drawn_on):
                plan.skipped.append(data)
            else:
                jobs.append(_checked_job(data, stem, settings, budget))

    plan.shared_jobs, plan.jobs_of_ranks = distribute_jobs(jobs, budget)
    return plan


def _list_files(paths: list[Path], settings: Settings, plan: Plan) -> list[Path]:
    """List each file that holds inputs once. The `plan` gets the failures and the unread files."""
    file_at_resolved_path = {}
    for path in paths:
        with plan.noting_failure(path):
            listed = files_in(path, settings)
            file_at_resolved_path.update({file.resolve(): file for file in listed.to_read})
            plan.unread |= listed.unread
    if settings.scribbles is not None:  # Their file may lie in the inputs' folder.
        file_at_resolved_path.pop(settings.scribbles.resolve(), None)
    return list(file_at_resolved_path.values())


def _checked_job(data: Input, stem: str, settings: Settings, budget: MemoryBudget) -> Job:
    """Make the job for an input, or raise a ValueError if its header shows that it would fail."""
    if data.field is not None:
        steps_of(data.path, data.field)  # This raises if the file lacks the field.
        return Job(data, stem)

    with open_input(data, settings) as source:
        _require_stated_place(source, settings)
        run = plan_run(budget, source, settings.request, settings.scale)
        mesh_bytes = _require_mesh_memory(source, settings, budget) if settings.mesh_formats else 0
    memory = max(run.peak_bytes, mesh_bytes) + source.decode_bytes
    return Job(data, stem, run.scaling, memory)


def _require_stated_place(source: Source, settings: Settings) -> None:
    """Raise a ValueError if a file states too little for the format `geo` or for `--world`."""
    if "geo" in settings.endings and source.declared.georeference is None:
        raise ValueError("the format geo needs a GeoTIFF whose pixels lie on a grid of the map")
    if not settings.world:
        return
    if source.layout.is_volume:  # Both calls are made only for their errors.
        World.of_source(source)
    else:
        place_in_world(source.layout.size, source.declared.facts())


def _require_mesh_memory(source: Source, settings: Settings, budget: MemoryBudget) -> int:
    """Raise a ValueError if the mesh cannot fit.

    Returns:
        The bytes that tetrahedra need on all ranks together. For triangles it is 0: one rank makes
        them however many share the job.
    """
    shape = source.layout.size
    mesh_options = settings.mesh_options(source.spacing)
    if not source.spacing:
        require_memory_for_triangles(np.array(shape), mesh_options)
        return 0

    # Only here, so that a run without tetrahedra does not wait for these imports.
    from fem_strips.meshing.solid.memory import MeshEstimate, require_memory_for_tetrahedra
    from fem_strips.meshing.solid.sources import box_of

    estimate = MeshEstimate(box_of(shape, source.spacing), shape)
    return require_memory_for_tetrahedra(budget, estimate, mesh_options)


def distribute_jobs(jobs: list[Job], budget: MemoryBudget) -> tuple[list[Job], list[list[Job]]]:
    """Decide which jobs all ranks share, and deal the others out.

    The fields, and the grids that do not fit on one rank, are always shared. So is the largest of
    the other jobs, again and again, until the rest can be dealt out evenly.

    Returns:
        The shared jobs, and each rank's own. Grids of one shape follow each other, so that they can
        use the same mesh and solver.
    """

    def fits_one_rank(job: Job) -> bool:
        return job.scaling is not None and job.memory <= budget.per_rank

    # Those that must be shared come first, and then the others from the largest down.
    ordered = sorted(jobs, key=lambda job: (fits_one_rank(job), -job.node_count, str(job.scaling)))
    remaining_nodes = sum(job.node_count for job in ordered)
    shared_count = 0
    for job in ordered:
        is_balanced = job.node_count * budget.ranks <= MAX_IMBALANCE * remaining_nodes
        each_rank_gets_one = len(ordered) - shared_count >= budget.ranks
        if budget.ranks > 1 and fits_one_rank(job) and is_balanced and each_rank_gets_one:
            break
        remaining_nodes -= job.node_count
        shared_count += 1
    return ordered[:shared_count], _deal_out(ordered[shared_count:], budget.ranks)


def _deal_out(jobs: list[Job], rank_count: int) -> list[list[Job]]:
    """Give each job in turn to the rank that has the least work so far."""
    jobs_of_ranks: list[list[Job]] = [[] for _ in range(rank_count)]
    load_heap = [(0, rank) for rank in range(rank_count)]
    for job in jobs:
        load, rank = load_heap[0]
        jobs_of_ranks[rank].append(job)
        heapq.heapreplace(load_heap, (load + job.node_count, rank))
    return jobs_of_ranks
