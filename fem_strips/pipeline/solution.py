"""From values on a mesh to strips: settles the parameters, and runs the loop with its search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_strips.features.calibration import calibrated
from fem_strips.features.colour import channels_for
from fem_strips.features.edges.search import Ridges
from fem_strips.features.one_pass import OnePassSearch
from fem_strips.features.straight.search import StraightEdges
from fem_strips.features.surfaces.search import RidgeSurfaces
from fem_strips.features.task import Data, Task
from fem_strips.features.thin.search import ThinLines
from fem_strips.features.thin.sheets import ThinSheets
from fem_strips.fem.cells import Cells
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.lines import LineLengths, Lines, lines_of
from fem_strips.geometry.strips import in_order
from fem_strips.method.loop import Loop, LoopState, Search
from fem_strips.method.options import DEFAULT_METHOD
from fem_strips.method.parameters import Parameters, complete
from fem_strips.method.published import SteepCells
from fem_strips.method.request import Request
from fem_strips.method.schedule import Schedule
from fem_strips.regions.regions import Regions
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import gather
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.statistics import extremes


@dataclass(frozen=True)
class Solution:
    """The strips and the u that a run ends with, in the coordinates of its mesh."""

    comm: MPI.Comm
    parameters: Parameters
    solver: dict[str, str]
    history: Array
    # This rank's part:
    strips: Array  # The ranks' parts, end to end, are in the order placed.
    edgels: Array
    K: Bools
    u: Floats  # (channels, dofs)
    given: Regions | None = None  # If they were given or found whole, and no search ran.
    is_smooth: bool = False  # Whether its fronts are those of a continuous field without noise.

    def summary(self) -> dict[str, Any]:
        """The attributes that every result has."""
        parameters = self.parameters.as_dict()
        return {"history": self.history, "parameters": parameters, "solver": self.solver}

    def own_surfels(self) -> Array:
        """This rank's under plates."""
        if self.given is not None:
            return self.edgels
        return in_order(self.edgels[self.edgels["covered"]], self.parameters.cell_size)

    def surfels(self, root: int | None = None) -> Array:
        """All ranks'. With a `root` the others get none. Collective."""
        edgels = gather(self.comm, self.edgels[self.edgels["covered"]], root)
        return in_order(edgels, self.parameters.cell_size)

    def lines(self, walls: Floats, root: int | None = None) -> Lines:
        """The lines through all ranks' edgels. With a `root` the others get none. Collective.

        Those of `refined` go on to the (n, 2, 2) `walls` if they end just short of them.
        """
        edgels = gather(self.comm, self.edgels[self.edgels["covered"]], root)
        walls = walls if self.parameters.method == "refined" else walls[:0]
        with failing_together(self.comm):
            return lines_of(
                edgels,
                line_lengths(self.parameters),
                walls,
                self.parameters.feature,
                self.is_smooth,
            )


def line_lengths(p: Parameters) -> LineLengths:
    gap = 1.5 * p.epsilon + min(p.alpha**0.5, 2 * p.epsilon)  # Smoothing blurs junctions.
    return LineLengths(p.cell_size, gap, p.epsilon, p.segment_tolerance, p.segment_min_length)


def run(
    smoother: Smoother,
    cells: Cells,
    data: Data,
    request: Request,
    state: LoopState | None = None,
    save: Callable[[LoopState], None] | None = None,
) -> Solution:
    """Find strips, going on from `state` if that is given. Collective."""
    given, span = request.options, data.span
    is_refined = given.get("method", DEFAULT_METHOD) == "refined"
    is_opponent = is_refined and data.is_rgb
    to_channels = channels_for(given.get("feature"))
    if is_refined and not given.keys() & {"alpha", "epsilon", "delta", "width"}:
        cells = cells.with_scale()

    def values() -> Floats:
        f = data.values()
        for part in chunks(f.shape[1]) if is_opponent else ():
            f[:, part] = to_channels @ f[:, part]
        return f

    def at_nodes() -> Floats:
        """Made again when needed, which saves memory in between."""
        if smoother.data_space is smoother.space:
            return values()
        return np.array([smoother.projected(channel) for channel in channels])

    f = values()
    channels = smoother.load(f, request.petsc_options, cells.scale)
    if is_refined:
        parameters = calibrated(smoother, f, channels, given, cells, span, data.most_contrast)
    else:
        parameters = complete(given, cells.typical_size, span, cells.dimension)
    del f

    sizes = extremes(cells.comm, cells.size) if cells.scale is None else [cells.typical_size] * 2
    smoother.reset(parameters.alpha, *sizes)
    loop = Loop(smoother, cells, channels, margin=0 if is_refined else parameters.delta)
    search: Search
    is_smooth = False
    if is_refined:
        task = Task.of(loop, parameters, given, data, at_nodes)
        search, is_smooth = _search_for(task), task.is_smooth
    else:
        search = SteepCells(loop, parameters)

    def report(state: LoopState) -> None:
        if save is not None:
            save(state)
        with failing_together(cells.comm):
            if request.report is not None:
                request.report(state.history)

    state = state or LoopState()
    loop.run(search, Schedule.of(parameters, given), state, report)
    u = np.empty((len(channels), len(channels[0].u)))
    for part in chunks(u.shape[1]):
        solved = [channel.u[part] + channel.mean for channel in channels]
        u[:, part] = np.linalg.inv(to_channels) @ solved if is_opponent else solved
    return Solution(
        comm=cells.comm,
        parameters=search.parameters,
        solver=smoother.solver_description,
        strips=state.strips.share(cells.comm),
        history=state.history,
        edgels=search.edgels(state.strips.own, loop.nearby),
        K=loop.K & smoother.known,
        u=u,
        is_smooth=is_smooth,
    )


def _search_for(task: Task) -> Search:
    """Collective."""
    feature = task.parameters.feature
    if task.parameters.dimension == 3:
        return OnePassSearch(task, RidgeSurfaces(task) if feature == "edges" else ThinSheets(task))
    if feature == "edges":
        return Ridges(task)
    return OnePassSearch(task, StraightEdges(task) if feature == "straight" else ThinLines(task))
