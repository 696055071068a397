"""The mesh on which a field is searched, if its own would hide what it holds.

The search sees a field at the corners of cells, and takes cells to be about as wide as long. So a
field of degree k gets each edge divided into k, and stretched cells get their nodes moved until
they are even. The results are then carried back.
"""

from functools import cached_property

import numpy as np

from fem_strips.fem.cell_polynomials import CellField
from fem_strips.fem.cells import Cells
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.fem.components import Function, Space, function_from_cells
from fem_strips.fem.placed_nodes import Nodes
from fem_strips.fem.spaces import space_like
from fem_strips.geometry.cell_shapes import SHAPES, signed_volumes
from fem_strips.geometry.stretch import Stretch, evening, widths_of
from fem_strips.regions.graphs.division import division_of
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.costs import phase
from fem_strips.runtime.mpi.collectives import allgather
from fem_strips.runtime.mpi.shared_items import global_numbering
from fem_strips.runtime.mpi.statistics import mean, quantiles

STRETCHED, SOME = 3.5, 0.05  # A mesh is evened if that share of its cells is so long for its width.
SAMPLE = 20_000  # About so many cells tell that.
GLANCE = 500  # If none of so many random cells is stretched, the sample is spared.
POWERS = 1.0, 0.6, 0.3  # Round a curved wall the cells fold if they are made wholly even.
GAIN = 0.8  # Evening must leave less than this share of the logarithm of the stretch.
CRUSHED, FEW = 0.4, 0.005  # An edge may get less than that share of its length in so few cells.
OVERLAP = 0.1  # Of the smallest cell: two whose midpoints are nearer lie on each other.
UNSEEN = 0.06  # Of the span: a field is divided if its corners miss it by more.


def least_width(cells: Cells) -> float | None:
    """If the cells are stretched, that of the thinner ones. Collective."""
    count = cells.comm.allreduce(len(cells))
    glance = np.flatnonzero(np.random.default_rng(0).random(len(cells)) * count < GLANCE)
    if _stretched_among(cells, glance)[0] == 0:
        return None
    share, widths = _stretched_among(cells, np.s_[:: count // SAMPLE + 1])
    return None if share < SOME else quantiles(cells.comm, widths, 2 * SOME)[0]


def _stretched_among(cells: Cells, chosen: Ints | slice) -> tuple[float, Floats]:
    """The share of the chosen cells that are stretched, and their least widths. Collective."""
    widths = widths_of(cells.nodes[cells.corners[chosen], : cells.dimension])
    return mean(cells.comm, widths[:, 0] > STRETCHED * widths[:, -1]), widths[:, -1].copy()


def parts_for(f: Function, span: float) -> int:
    """Into how many each edge must be divided, for corners to show f. Collective."""
    if (degree := f.function_space.ufl_element().degree) < 2:
        return 1
    field = CellField.of(f)
    corners = field.reference_corners
    division = division_of(SHAPES[corners.shape[::-1]], degree)
    missed = field.f.missed(division.points(corners), division.weights / division.weights[0, 0])
    return degree if f.function_space.mesh.comm.allreduce(missed > UNSEEN * span) else 1


class SearchMesh:
    """For the fields of one space. Everything is collective."""

    @phase("mesh")
    def __init__(self, f: Function, cells: Cells, parts: int, evens: bool) -> None:
        comm, field = cells.comm, CellField.of(f, all_cells=True)
        own, _ = MeshGraph.of(comm, field.geometry.values, field.corners, field.ids)
        self._division = division = division_of(own.shape, parts)
        self._points = division.points(field.reference_corners)
        ids, first, nodes = np.unique(division.ids(own, np.s_[:]), True, True)
        self._nodes = nodes.reshape(-1, len(self._points))
        self.true = field.geometry.at(self._points).reshape(-1, cells.dimension)[first]
        self.cells = self._nodes[:, division.cells].reshape(-1, own.shape.corners)
        shared = np.flatnonzero(division.are_shared(own, np.s_[:]).ravel()[first])
        graph = Nodes(cells.comm, *global_numbering(comm, len(ids), shared, ids[shared, None]))

        self._comm, self.stretch = cells.comm, None
        at_walls = np.flatnonzero(own.walls) * len(division.cells) + division.middle
        for power in POWERS * evens:
            if (even := self._evened(graph, power, at_walls)) is not None:
                self.stretch = Stretch(
                    comm, self.true, even * cells.typical_size / parts, self.cells
                )
                break
        self.domain = graph.mesh(self.stretch.even if self.stretch else self.true, self.cells)
        self.space = space_like(f.function_space, self.domain)

    def _evened(self, graph: Nodes, power: float, at_walls: Ints) -> Floats | None:
        """Places at which the typical cell has the size 1; or None if they are no good."""
        from scipy.spatial import KDTree

        comm, corners, d = self._comm, self.true[self.cells], self.true.shape[1]
        links = self.cells[:, SHAPES[d, self.cells.shape[1]].edges]
        ways = np.diff(self.true[links], axis=2)[:, :, 0] @ evening(corners, power)
        even = graph.fitted(links.reshape(-1, 2), ways.reshape(-1, d))
        growth = signed_volumes(even, self.cells) / signed_volumes(self.true, self.cells)
        lengths = np.linalg.norm(np.diff(even[links], axis=2)[:, :, 0], axis=2)
        is_crushed = (lengths < CRUSHED * np.linalg.norm(ways, axis=2)).any(axis=1)
        if comm.allreduce(not (growth > 0).all()) or mean(comm, is_crushed) > FEW:
            return None
        before, after = widths_of(corners), widths_of(even[self.cells])
        was, is_now = (mean(comm, np.log(each[:, 0] / each[:, -1])) for each in (before, after))
        least, typical = quantiles(comm, after[:, -1].copy(), 0, 0.5)
        middles = allgather(comm, even[self.cells[at_walls]].mean(axis=1))
        if is_now > GAIN * was or KDTree(middles).query_pairs(OVERLAP * least):
            return None
        # Rounded, so that the solver's error neither parts the faces of a slit nor breaks ties.
        places: Floats = np.round(even / typical * 2**16) / 2**16
        return places

    def lifted(self, f: Function) -> Function:
        """f on this mesh."""
        polynomials = CellField.of(f, all_cells=True).f
        if polynomials.element.degree == 0:
            return function_from_cells(self.space, polynomials.values[polynomials.dofs], "f")
        values = polynomials.at(self._points)[:, self._division.cells]
        return function_from_cells(self.space, values.reshape(-1, *values.shape[2:]), "f")

    def lowered(self, u: Function, space: Space) -> Function:
        """A function of degree 1 on this mesh, at the nodes of the field's."""
        dofs = np.empty(len(self.true), np.int32)
        dofs[self.cells] = u.function_space.dofmap.list
        blocks = u.x.array.reshape(-1, u.function_space.dofmap.index_map_bs)
        return function_from_cells(
            space, blocks[dofs[self._nodes[:, : self.cells.shape[1]]]], u.name
        )

    def by_parents(self, values: Array) -> Array:
        """From values on these cells: a row for each of the field's, with its middle one first."""
        rows = values.reshape(-1, len(self._division.cells))
        return np.roll(rows, -self._division.middle, axis=1)

    @cached_property
    def true_nodes(self) -> Floats:
        """The true places, in the order of the geometry of `domain`."""
        places = np.empty_like(self.true)
        places[geometry_dofmap(self.domain)] = self.true[self.cells]
        return places
