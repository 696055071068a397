"""A coarse grid of squares over any plane mesh, for the far solve of docs/method.md.

The far solve smooths over hundreds of cells, and so needs no fine resolution. The cells' data are
averaged at the grid's nodes with bilinear weights, and the matrix-free operator then solves the
smoothing problem of `forms` on the grid.

The grid has a partition of its own, which is unrelated to the mesh's. So a rank deals with two
boxes of nodes: its block of that partition, and its window, which lies round its cells of the mesh.
"""

import math
from contextlib import ExitStack

import numpy as np

from fem_strips.fem.cells import Cells
from fem_strips.fem.operators.aggregates import AGGREGATE_SIDE
from fem_strips.fem.operators.matrix_free import MatrixFreeOperator
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.solver import PetscOptions, petsc_view
from fem_strips.runtime.arrays import Bools, Floats
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.compiling.kernels import bare_kernel
from fem_strips.runtime.mpi.partition import redistribute_boxes
from fem_strips.runtime.mpi.statistics import extremes

# The least side of a square, in typical cells, so that there are far fewer squares than cells.
SPACING_IN_TYPICAL_CELLS = 3.0
# The least side of a square, in sizes of the largest cell, so that every square holds cells.
SPACING_IN_LARGEST_CELLS = 1.5
# The cells' midpoints may overhang the grid by this fraction of a square before it gets another.
MAX_OVERHANG = 1e-3
# A rank's window reaches this many squares beyond its own cells.
WINDOW_MARGIN = 4
# A node has data if known cells give it more than this area, in squares.
MIN_KNOWN_AREA = 1e-3
# Up to this many aggregates, every rank factorises the coarse level and solves it exactly.
MAX_FACTORISED_AGGREGATES = 50_000
# CG stops at this relative residual, which leaves errors of about 2 % in the jumps of u.
RESIDUAL_TOLERANCE = 0.1
# With an exact coarse level, it stops after so many iterations at the latest. Reaching the residual
# takes over twice as many, which change a few edges in a hundred, but not the score on photographs.
MAX_ITERATIONS = 7
# The prefix of the solver's PETSc options. A user's options are for the mesh, and may not suit
# the far solve's α.
FAR_SOLVE_PREFIX = "fem_strips_far_"


class CoarseGrid:
    """A grid of squares that covers the `cells` of all ranks. All but `local` is collective.

    Attributes:
        spacing: The side of a square, in the mesh's units.
        shape: The rows and columns of nodes in this rank's window.
    """

    def __init__(self, cells: Cells) -> None:
        comm = cells.comm
        self._comm = comm
        self._cells = cells

        # Points and counts are in the order x, y. Shapes and boxes are in rows and columns.
        low, high = np.array([extremes(comm, ends) for ends in cells.box.T]).T
        self.spacing = _spacing(cells, box_area=np.prod(high - low))
        squares = np.ceil((high - low) / self.spacing - MAX_OVERHANG)
        squares = np.maximum(squares, 1).astype(int)
        origin = (low + high - squares * self.spacing) / 2
        nodes = squares + 1

        # The solve stops early, so its preconditioner must be the same on any number of ranks.
        # For that, the blocks consist of whole aggregates.
        self._grid = PixelGrid(comm, (nodes[1], nodes[0]), unit=AGGREGATE_SIDE)
        self._blocks = [self._grid.partition.held(rank) for rank in range(comm.size)]

        start = np.zeros(2, int)
        stop = np.zeros(2, int)
        if len(cells):
            first_square, last_square = ((cells.box - origin) / self.spacing).astype(int)
            last_node = last_square + 1
            start = np.clip(first_square - WINDOW_MARGIN, 0, nodes)
            stop = np.clip(last_node + WINDOW_MARGIN + 1, 0, nodes)
        window = slice(start[1], stop[1]), slice(start[0], stop[0])
        self._windows = comm.allgather(window)
        self._window_origin = origin + start * self.spacing
        self.shape = tuple((stop - start)[::-1])

    def local(self, points: Floats) -> Floats:
        """Convert (n, 2) points of the mesh to x and y in squares from the window's first node."""
        # Column by column, since NumPy is slow to broadcast along rows of two.
        x, y = points.T
        left, bottom = self._window_origin
        in_squares: Floats = np.column_stack([x - left, y - bottom]) / self.spacing
        return in_squares

    def means(self, values: Floats, known: Bools) -> Floats:
        """Average the cells' values at the nodes of this rank's block.

        Args:
            values: The data of the owned cells, shaped (cells, k).
            known: Whether each of those cells has data.

        Returns:
            An array (rows, columns, 2 + k) with each node's x and y, in squares, and then its
            means. All of them are NaN at a node that has no known cells round it.
        """
        cells = self._cells
        sums = np.zeros((*self.shape, 1 + values.shape[1]))
        for chunk in chunks(len(cells)):
            known_area = (cells.size[chunk] / self.spacing) ** 2 * known[chunk]
            _spread_to_nodes(self.local(cells.midpoints[chunk]), known_area, values[chunk], sums)
        sums = redistribute_boxes(self._comm, sums, self._windows, self._blocks, np.add)

        has_data = sums[:, :, :1] > MIN_KNOWN_AREA
        area = np.where(has_data, sums[:, :, :1], np.nan)
        x_and_y = np.moveaxis(np.mgrid[self._grid.window][::-1], 0, 2)
        coordinates = np.where(has_data, x_and_y, np.nan)
        return np.concatenate([coordinates, sums[:, :, 1:] / area], axis=2)

    def smoothed(self, f: Floats, v: Floats, alpha: float) -> tuple[Floats, int]:
        """Solve the smoothing problem on the grid roughly, for each channel of `f`.

        Args:
            f: The data on this rank's block, (rows, columns, channels), as `means` gives them.
            v: The diffusivity on this rank's window. A square gets the least value that any rank
                gives to its first node.
            alpha: The square of the smoothing length, which is measured in squares.

        Returns:
            u less the mean of f, on this rank's window and shaped (rows, columns, channels), and
            the number of CG iterations.
        """
        comm = self._comm
        v = redistribute_boxes(comm, v, self._windows, self._blocks, np.minimum, initial=1.0)
        v_of_squares = v[:-1, :-1]
        has_data = np.isfinite(f[:, :, 0])
        known = has_data[1:, 1:] & has_data[1:, :-1] & has_data[:-1, 1:] & has_data[:-1, :-1]

        channels = self._centred_channels(f, has_data)
        iterations = self._solve(channels, known.ravel(), v_of_squares.ravel(), alpha)

        owned = [self._grid.partition.owned(rank) for rank in range(comm.size)]
        u = redistribute_boxes(comm, np.moveaxis(channels, 0, 2), owned, self._windows)
        return u, iterations

    def _centred_channels(self, f: Floats, has_data: Bools) -> Floats:
        """Return f less its mean at the owned nodes, (channels, rows, columns), and 0 in holes.

        Without the mean, the solver's tolerance ignores an offset of the data.
        """
        partition = self._grid.partition
        owned_f = partition.owned_part(self._comm.rank, f)
        present = partition.owned_part(self._comm.rank, has_data)
        channels: Floats = np.moveaxis(np.nan_to_num(owned_f), 2, 0).copy()

        sums_and_count = np.append(channels.sum(axis=(1, 2)), present.sum())
        sums_and_count = self._comm.allreduce(sums_and_count)
        means = sums_and_count[:-1] / max(sums_and_count[-1], 1)
        channels -= means[:, None, None] * present
        return channels

    def _solve(self, channels: Floats, known: Bools, v: Floats, alpha: float) -> int:
        """Overwrite each channel's f with its u, and return the number of CG iterations."""
        options = {"ksp_rtol": RESIDUAL_TOLERANCE}
        coarse_options: PetscOptions = {}
        if math.prod(self._grid.shape) <= MAX_FACTORISED_AGGREGATES * AGGREGATE_SIDE**2:
            coarse_options = {"pc_type": "redundant", "redundant_pc_type": "lu"}
            options["ksp_max_it"] = MAX_ITERATIONS

        with ExitStack() as cleanup:
            operator = MatrixFreeOperator(self._grid)
            cleanup.callback(operator.destroy)
            operator.set_weights(known)
            operator.reset(alpha)
            operator.set_diffusivity(v)  # Before the set-up, since the coarse level must see v.
            solver = operator.create_solver(
                stiffness=alpha,
                grading=1.0,
                user_options=options,
                prefix=FAR_SOLVE_PREFIX,
                coarse_options=coarse_options,
            )
            cleanup.callback(solver.destroy)

            iterations = 0
            for channel in channels:
                load = operator.apply_mass(channel.ravel())
                channel[:] = 0
                with petsc_view(self._comm, load) as b, petsc_view(self._comm, channel) as x:
                    iterations += solver.approximate(b, x)
        return iterations


def _spacing(cells: Cells, box_area: float) -> float:
    """Choose the side of the squares, for cells whose bounding box has this area. Collective."""
    are_triangles = cells.corners.shape[1] == 3
    cell_count = cells.comm.allreduce(len(cells))
    # A triangle's size is that of the square which two such triangles would fill.
    square_count = cell_count / 2 if are_triangles else cell_count
    mean_size = (box_area / square_count) ** 0.5
    typical_size = max(cells.typical_size, mean_size)
    _, largest_size = extremes(cells.comm, cells.size)
    spacing: float = max(
        SPACING_IN_TYPICAL_CELLS * typical_size, SPACING_IN_LARGEST_CELLS * largest_size
    )
    return spacing


@bare_kernel
def _spread_to_nodes(points: Floats, weights: Floats, values: Floats, sums: Floats) -> None:
    """Share out each point's weight and weighted values bilinearly among its square's corners.

    Args:
        points: x and y in squares, shaped (n, 2).
        weights: A weight for each point. The values of a point without weight may be NaN.
        values: The points' values, shaped (n, k).
        sums: The array (rows, columns, 1 + k) that is added to. The weights come first.
    """
    for i in range(len(points)):
        if weights[i] <= 0:
            continue
        column = min(max(int(points[i, 0]), 0), sums.shape[1] - 2)
        row = min(max(int(points[i, 1]), 0), sums.shape[0] - 2)
        s = points[i, 0] - column
        t = points[i, 1] - row
        for corner in range(4):
            dy = corner // 2
            dx = corner % 2
            weight_in_x = s if dx else 1 - s
            weight_in_y = t if dy else 1 - t
            weight = weights[i] * weight_in_x * weight_in_y
            sums[row + dy, column + dx, 0] += weight
            for k in range(values.shape[1]):
                sums[row + dy, column + dx, k + 1] += weight * values[i, k]
