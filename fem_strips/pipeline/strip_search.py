"""The route of the paper: from values on a mesh to strips.

`search_strips` settles the parameters, chooses the search for the method and the feature, and runs
the loop of `method/loop.py` with it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from fem_strips.features.calibration import calibrate
from fem_strips.features.colour import colour_matrix_for
from fem_strips.features.edges.search import EdgeSearch
from fem_strips.features.one_pass import OnePassSearch
from fem_strips.features.straight.search import StraightEdges
from fem_strips.features.surfaces.search import RidgeSurfaces
from fem_strips.features.task import SearchData, Task, WeightedData
from fem_strips.features.thin.search import ThinLines
from fem_strips.features.thin.sheets import ThinSheets
from fem_strips.fem.cells import Cells
from fem_strips.fem.profiles import profiles
from fem_strips.fem.smoother import Channel, Smoother
from fem_strips.geometry.lines import LineLengths, Tracer
from fem_strips.geometry.strips import normals, positions, sort_by_position
from fem_strips.geometry.surfels import are_of_sheets
from fem_strips.method.loop import Loop, LoopState, Search
from fem_strips.method.options import DEFAULT_METHOD
from fem_strips.method.parameters import Parameters, complete_parameters
from fem_strips.method.published import SteepCells
from fem_strips.method.request import Request
from fem_strips.method.schedule import Schedule
from fem_strips.pipeline.findings import PlacedStrips, no_edgels
from fem_strips.runtime.arrays import Array, Bools, Floats
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import gather
from fem_strips.runtime.mpi.failures import failing_together
from fem_strips.runtime.mpi.statistics import extremes

# Unless one of these options is given, `refined` scales its lengths with the local cell size.
ABSOLUTE_LENGTHS = {"alpha", "epsilon", "delta", "width"}


@dataclass(frozen=True)
class StripSolution:
    """What the loop ends with, in the coordinates of its mesh.

    Attributes:
        comm: The ranks that hold the other parts.
        parameters: The values that were used.
        solver: PETSc's names for the `ksp` and the `pc`.
        strips: This rank's part of the strips.
        K: Which of this rank's cells the strips cut.
        u: The (channels, dofs) smoothed data.
        is_smooth: Whether the data are a continuous field without noise.
    """

    comm: MPI.Comm
    parameters: Parameters
    solver: dict[str, str]
    strips: PlacedStrips
    K: Bools
    u: Floats
    is_smooth: bool

    def own_surfels(self) -> Array:
        """Return this rank's surface elements that lie under plates, sorted by position."""
        return sort_by_position(self.covered_edgels(), self.parameters.cell_size)

    def surfels(self, root: int | None = None) -> Array:
        """Gather all ranks' `own_surfels`, on `root` or on every rank. Collective."""
        return sort_by_position(
            gather(self.comm, self.covered_edgels(), root), self.parameters.cell_size
        )

    def sheets(self) -> Array:
        """Give every rank the surface elements of thin sheets, such as cracks in space. Collective.

        After any other search, and so always in the plane, the array is empty.
        """
        return self.surfels() if are_of_sheets(self.strips.edgels) else no_edgels()

    def tracer(self, boundary: Floats, image_shape: tuple[int, ...] | None = None) -> Tracer:
        """Set up the tracing of curves through the `covered_edgels`.

        Args:
            boundary: The (n, 2, 2) ends of the outer facets. A curve of `refined` that ends just
                short of one is led on to it.
            image_shape: The rows and columns of the image that was searched, if it was one.
        """
        parameters = self.parameters
        if parameters.method != "refined":
            boundary = boundary[:0]  # The published methods' curves end where their strips do.
        lengths = line_lengths(parameters)
        return Tracer(lengths, boundary, parameters.feature, self.is_smooth, image_shape)

    def covered_edgels(self) -> Array:
        """Return this rank's edge or surface elements that a strip covers. The others are weak."""
        edgels = self.strips.edgels
        covered: Array = edgels[edgels["covered"]]
        return covered


def line_lengths(parameters: Parameters) -> LineLengths:
    """Derive the lengths by which edge elements become curves and segments."""
    epsilon = parameters.epsilon
    blur = min(parameters.alpha**0.5, 2 * epsilon)  # The smoothing widens the gaps at junctions.
    return LineLengths(
        cell_size=parameters.cell_size,
        gap=1.5 * epsilon + blur,
        min_curve_length=epsilon,
        segment_tolerance=parameters.segment_tolerance,
        min_segment_length=parameters.segment_min_length,
    )


def search_strips(
    smoother: Smoother,
    cells: Cells,
    data: SearchData,
    request: Request,
    state: LoopState | None = None,
    save: Callable[[LoopState], None] | None = None,
) -> StripSolution:
    """Smooth f into u, and place strips of low diffusivity where u is steep. Collective.

    The default method, "refined", chooses α and the threshold from the data, and offers strips on
    the ridges of |∇u|. The others are the paper's, and offer a strip on every steep cell.

    Args:
        smoother: Solves u − α div(v∇u) = f on the data's mesh. f is loaded into it here.
        cells: This rank's cells of that mesh.
        data: The values f.
        request: What the user asks for.
        state: The checkpoint of an earlier run, to go on from.
        save: Is given the state after each solve.
    """
    options = request.options
    is_refined = options.get("method", DEFAULT_METHOD) == "refined"
    if is_refined and not options.keys() & ABSOLUTE_LENGTHS:
        cells = cells.with_scale()
    # `refined` works on brightness and two channels of colour, in place of red, green and blue.
    mixing = colour_matrix_for(options.get("feature")) if is_refined and data.is_rgb else None

    # A weight would blur the ridges that `refined` looks for, so only its last solve has one.
    if data.weighted is None or is_refined:
        f = _mixed_values(data, mixing)
        channels = smoother.load(f, request.petsc_options, cells.scale)
    else:
        f = data.weighted.values()
        channels = smoother.load(f, request.petsc_options, cells.scale, data.weighted.weight)
    if is_refined:
        parameters = calibrate(smoother, f, channels, options, cells, data)
    else:
        parameters = complete_parameters(options, cells.typical_size, data.span, cells.dimension)
    del f  # A search that needs it makes it again, which saves memory in between.

    smallest_cell, largest_cell = _cell_size_range(cells)
    smoother.reset(parameters.alpha, smallest_cell, largest_cell)
    margin = 0 if is_refined else parameters.delta
    loop = Loop(smoother, cells, channels, margin)  # This makes the first solve.
    search: Search
    if is_refined:
        nodal_values = partial(_nodal_values, smoother, channels, data, mixing)
        task = Task.of(loop, parameters, options, data, nodal_values)
        search = _search_for(task)
        is_smooth = task.is_smooth
    else:
        search = SteepCells(loop, parameters)
        is_smooth = False

    def after_solve(state: LoopState) -> None:
        if save is not None:
            save(state)
        with failing_together(cells.comm):
            if request.report is not None:
                request.report(state.history)

    state = state or LoopState()
    loop.run(search, Schedule.of(parameters, options), state, after_solve)

    edgels = search.edgels(state.strips.own, loop.nearby)
    if data.weighted is not None and is_refined:
        f = _mixed_values(data.weighted, mixing)
        channels = smoother.load(f, request.petsc_options, cells.scale, data.weighted.weight)
        smoother.reset(parameters.alpha, smallest_cell, largest_cell)
        smoother.operator.set_diffusivity(np.where(loop.K, parameters.kappa, 1.0))
        smoother.solve(channels)
    u = _smoothed_values(channels, mixing)
    if cells.dimension == 2:
        _measure_rises(edgels, smoother, cells, u, data.span)
    return StripSolution(
        comm=cells.comm,
        parameters=search.parameters,
        solver=smoother.solver_description,
        strips=PlacedStrips(state.strips.sorted_part(cells.comm), edgels, state.history),
        K=loop.K & smoother.has_data,
        u=u,
        is_smooth=is_smooth,
    )


def _search_for(task: Task) -> Search:
    """Choose the search of `refined` for the feature and the dimension. Collective."""
    feature = task.parameters.feature
    if task.parameters.dimension == 3:
        return OnePassSearch(task, RidgeSurfaces(task) if feature == "edges" else ThinSheets(task))
    if feature == "edges":
        return EdgeSearch(task)
    return OnePassSearch(task, StraightEdges(task) if feature == "straight" else ThinLines(task))


def _mixed_values(data: SearchData | WeightedData, mixing: Floats | None) -> Floats:
    """Make the (channels, dofs) values of f, multiplied by the colour matrix `mixing` if any."""
    f = data.values()
    if mixing is not None:
        _mix(f, mixing)
    return f


def _mix(values: Floats, matrix: Floats) -> None:
    """Multiply the (channels, dofs) `values` by a colour `matrix`, in place."""
    for part in chunks(values.shape[1]):
        values[:, part] = matrix @ values[:, part]


def _nodal_values(
    smoother: Smoother, channels: list[Channel], data: SearchData, mixing: Floats | None
) -> Floats:
    """Make the (channels, nodes) values of f at the nodes of u.

    If f lies in another space, it is projected. That is collective, and leaves out its mean.
    """
    if smoother.has_nodal_data:
        return _mixed_values(data, mixing)
    return np.array([smoother.projected(channel) for channel in channels])


def _smoothed_values(channels: list[Channel], mixing: Floats | None) -> Floats:
    """Collect the (channels, dofs) values of u, and undo the colour matrix `mixing` if any."""
    u = np.empty((len(channels), len(channels[0].u)))
    for row, channel in zip(u, channels, strict=True):
        np.add(channel.u, channel.mean, out=row)
    if mixing is not None:
        _mix(u, np.linalg.inv(mixing))
    return u


def _measure_rises(edgels: Array, smoother: Smoother, cells: Cells, u: Floats, span: float) -> None:
    """Set the `rise` of the covered edge elements, from the mean of u's channels. Collective.

    It is taken between the points one cell to either side, and is 0 if one of those has no data.
    """
    covered = edgels[edgels["covered"]]
    steps = normals(covered["angle"]) * cells.typical_size * covered["scale"][:, None]
    channel_weights = np.full((len(covered), len(u)), 1 / (len(u) * span))
    lines = np.column_stack([positions(covered), steps, channel_weights])
    dofs = smoother.midpoints.corners
    right, _, left = profiles(cells, dofs, smoother.has_data, u, lines, reach=1).T
    edgels["rise"][edgels["covered"]] = np.nan_to_num(left - right)


def _cell_size_range(cells: Cells) -> tuple[float, float]:
    """Return the least and the greatest cell size as the smoothing sees them. Collective.

    If the lengths scale with the cells, every cell is like a typical one.
    """
    if cells.scale is not None:
        return cells.typical_size, cells.typical_size
    return extremes(cells.comm, cells.size)
