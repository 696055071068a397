"""What is to be done, and by which ranks. It is worked out from headers, on one rank."""

import heapq
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_strips.cli.inputs import Input, files_in, inputs_in, opened
from fem_strips.cli.naming import stems
from fem_strips.cli.record import is_done
from fem_strips.cli.settings import Settings
from fem_strips.cli.terminal import describe
from fem_strips.grid.memory_budget import MemoryBudget
from fem_strips.grid.scaling import Scaling
from fem_strips.grid.world import World, place_in_world
from fem_strips.io.read.field_file import steps_of
from fem_strips.meshing.gmsh_model import require_gmsh
from fem_strips.meshing.plane.memory import require_memory_for_triangles
from fem_strips.runtime.stack.petsc_options import options_need_matrix

# One rank may take a job that is this many times a rank's fair share of all.
IMBALANCE = 1.25


@dataclass(frozen=True)
class Job:
    input: Input
    stem: str
    scaling: Scaling | None = None  # A field has none, and is always split.
    memory: int = 0

    @property
    def nodes(self) -> int:
        return math.prod(self.scaling.reduced) if self.scaling else 0


@dataclass
class Plan:
    split: list[Job] = field(default_factory=list)  # All ranks work on each of these.
    own: list[list[Job]] = field(default_factory=list)  # For each rank.
    skipped: list[Input] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    unread: dict[Path, str | None] = field(default_factory=dict)  # As `files_in` gives them.

    @property
    def count(self) -> int:
        return len(self.split) + sum(map(len, self.own))


def failure(name: Path | Input, error: Exception) -> str:
    """A message that names the file once."""
    cause = describe(error)
    return cause if str(name) in cause or repr(str(name)) in cause else f"{name}: {cause}"


def make_plan(paths: list[Path], settings: Settings, budget: MemoryBudget) -> Plan:
    plan, files, inputs, jobs = Plan(), {}, [], []
    if settings.mesh_formats - ({"mesh", "vtu"} if settings.dimension == 3 else set()):
        require_gmsh()

    @contextmanager
    def reported(name: Path | Input) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            plan.failures.append(failure(name, error))

    for path in paths:
        with reported(path):
            found, others = files_in(path, settings)
            files.update({file.resolve(): file for file in found})
            plan.unread |= others
    for file in files.values():
        with reported(file):
            inputs += inputs_in(file, settings)
    protect = [*files, settings.mask] if settings.mask else files
    for data, stem in stems(inputs, protect, settings.folder, settings.endings.values()).items():
        with reported(data):
            if settings.skip_existing and is_done(data, stem, settings):
                plan.skipped.append(data)
            else:
                jobs.append(_job(data, stem, settings, budget))
    plan.split, plan.own = share_out(jobs, budget)
    return plan


def _job(data: Input, stem: str, settings: Settings, budget: MemoryBudget) -> Job:
    if data.field is not None:
        steps_of(data.path, data.field)
        return Job(data, stem)
    with opened(data, settings) as source:
        layout, decode_bytes = source.layout, source.decode_bytes
    if "geo" in settings.endings and source.declared.georeference is None:
        raise ValueError("the format geo needs a GeoTIFF whose pixels lie on a grid of the map")
    if settings.world and layout.is_volume:
        World.of_source(source)
    elif settings.world:
        place_in_world(layout.size, source.declared.facts())
    scaling = Scaling.of(layout.size, settings.scale)
    has_matrix = options_need_matrix(settings.petsc_options)
    needed = budget.require(scaling.reduced, layout.channels, has_matrix, decode_bytes)
    if settings.mesh_formats and source.spacing:
        from fem_strips.meshing.solid.room import require_memory_for_tetrahedra
        from fem_strips.meshing.solid.sources import box_of

        corners = box_of(layout.size, source.spacing)
        needed = max(
            needed, require_memory_for_tetrahedra(budget, corners, settings.wishes(source.spacing))
        )
    elif settings.mesh_formats:
        require_memory_for_triangles(np.array(layout.size), settings.wishes(None))
    return Job(data, stem, scaling, needed + decode_bytes)


def share_out(jobs: list[Job], budget: MemoryBudget) -> tuple[list[Job], list[list[Job]]]:
    """The jobs that all ranks split, and each rank's own. Equal sizes come together."""

    def fits(job: Job) -> bool:
        return job.scaling is not None and job.memory <= budget.per_rank

    rest = sorted(jobs, key=lambda job: (fits(job), -job.nodes, str(job.scaling)))
    nodes, first = sum(job.nodes for job in rest), 0
    for job in rest:
        is_fair = job.nodes * budget.ranks <= IMBALANCE * nodes
        if fits(job) and is_fair and len(rest) - first >= budget.ranks > 1:
            break
        nodes, first = nodes - job.nodes, first + 1
    own: list[list[Job]] = [[] for _ in range(budget.ranks)]
    loads = [(0, rank) for rank in range(budget.ranks)]
    for job in rest[first:]:
        load, rank = loads[0]
        own[rank].append(job)
        heapq.heapreplace(loads, (load + job.nodes, rank))
    return rest[:first], own
