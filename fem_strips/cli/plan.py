"""What is to be done, and by which ranks. It is worked out from headers, on one rank."""

import heapq
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from fem_strips.cli.inputs import Picture, files_in, opened, pictures_in
from fem_strips.cli.naming import stems
from fem_strips.cli.record import is_done
from fem_strips.cli.settings import Settings
from fem_strips.cli.terminal import describe
from fem_strips.image.budget import Budget, bytes_needed
from fem_strips.image.scaling import Scaling
from fem_strips.runtime.petsc_names import call_for_matrix

# One rank may take an image that is this many times a rank's fair share of all.
IMBALANCE = 1.25


@dataclass(frozen=True)
class Task:
    picture: Picture
    stem: str
    scaling: Scaling
    memory: int

    @property
    def pixels(self) -> int:
        return self.scaling.reduced[0] * self.scaling.reduced[1]


@dataclass
class Plan:
    split: list[Task] = field(default_factory=list)  # All ranks work on each of these.
    own: list[list[Task]] = field(default_factory=list)  # For each rank.
    skipped: int = 0
    failures: list[str] = field(default_factory=list)
    unread: dict[Path, str | None] = field(default_factory=dict)  # As `files_in` gives them.

    @property
    def count(self) -> int:
        return len(self.split) + sum(map(len, self.own))


def failure(name: Path | Picture, error: Exception) -> str:
    """A message that names the file once."""
    cause = describe(error)
    return cause if str(name) in cause or repr(str(name)) in cause else f"{name}: {cause}"


def make_plan(paths: list[Path], settings: Settings, budget: Budget) -> Plan:
    plan, files, pictures, tasks = Plan(), {}, [], []
    if "mesh" in settings.endings:
        _meshing().require_gmsh()
    for path in paths:
        try:
            images, others = files_in(path)
            files.update({file.resolve(): file for file in images})
            plan.unread |= others
        except (OSError, ValueError) as error:
            plan.failures.append(failure(path, error))
    for file in files.values():
        try:
            pictures += pictures_in(file)
        except (OSError, ValueError) as error:
            plan.failures.append(failure(file, error))
    inputs = [*files, settings.mask] if settings.mask else files
    for picture, stem in stems(
        pictures, inputs, settings.folder, settings.endings.values()
    ).items():
        try:
            if settings.skip_existing and is_done(picture, stem, settings):
                plan.skipped += 1
            else:
                tasks.append(_task(picture, stem, settings, budget))
        except (OSError, ValueError) as error:
            plan.failures.append(failure(picture, error))
    plan.split, plan.own = share_out(tasks, budget)
    return plan


def _task(picture: Picture, stem: str, settings: Settings, budget: Budget) -> Task:
    with opened(picture, settings) as source:
        layout, decode_bytes = source.layout, source.decode_bytes
    if "geo" in settings.endings and source.declared.georeference is None:
        raise ValueError("the format geo needs a GeoTIFF whose pixels lie on a grid of the map")
    scaling = Scaling.of(layout.size, settings.scale)
    has_matrix = call_for_matrix(settings.petsc_options)
    needed = bytes_needed(scaling.reduced, layout.channels, has_matrix)
    if not settings.ignore_memory_limit:
        budget.require(scaling.reduced, needed, decode_bytes, "--scale", "--ignore-memory-limit")
    if "mesh" in settings.endings:
        _meshing().checked_size(settings.mesh_size, 1.0, np.array(layout.size))
    return Task(picture, stem, scaling, needed + decode_bytes)


def _meshing() -> Any:
    """It brings SciPy and Shapely, which most runs do without."""
    return import_module("fem_strips.geometry.regions.triangles")


def share_out(tasks: list[Task], budget: Budget) -> tuple[list[Task], list[list[Task]]]:
    """The tasks that all ranks split, and each rank's own. Equal sizes come together."""

    def fits(task: Task) -> bool:
        return task.memory <= budget.per_rank

    rest = sorted(tasks, key=lambda task: (fits(task), -task.pixels, task.scaling.full))
    pixels, first = sum(task.pixels for task in rest), 0
    for task in rest:
        is_fair = task.pixels * budget.ranks <= IMBALANCE * pixels
        if fits(task) and is_fair and len(rest) - first >= budget.ranks > 1:
            break
        pixels, first = pixels - task.pixels, first + 1
    own: list[list[Task]] = [[] for _ in range(budget.ranks)]
    loads = [(0, rank) for rank in range(budget.ranks)]
    for task in rest[first:]:
        load, rank = loads[0]
        own[rank].append(task)
        heapq.heapreplace(loads, (load + task.pixels, rank))
    return rest[:first], own
