"""The values of a distributed function at any points, from whichever rank has them.

A rank sends each of its questions to the ranks whose bounding boxes are near enough. They answer
for their own cells, and the answer with the least cost wins.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem

from fem_strips.fem.cell_polynomials import CellField
from fem_strips.meshing.cell_search import CellPoints, CellSearch
from fem_strips.meshing.transfer.exits import exits_of
from fem_strips.meshing.transfer.own_cells import NUDGE, OwnCells
from fem_strips.runtime.arrays import Array, Floats, Ints
from fem_strips.runtime.arrays.chunks import chunks
from fem_strips.runtime.mpi.collectives import local_box
from fem_strips.runtime.mpi.halo import Halo
from fem_strips.runtime.mpi.statistics import extremes

# How far a facet that is not flat may bulge, as a fraction of its cell's diameter.
MAX_BULGE = 0.125
# Two cells are equally near if their distances differ by less than about this fraction of a cell.
TIE_TOLERANCE = 1e-9


class FunctionSampler:
    """Evaluates a Lagrange or DG function f. Its construction and all its methods are collective.

    The methods take (n, d) positions, and return n records with these fields:

    - `cost` is ∞ where there is no answer.
    - `value` has the components of f.
    - `inside` is a position just inside the cell that gave the value, beside the point evaluated.
    - `diameter` is that of the cell.
    """

    def __init__(self, f: fem.Function) -> None:
        domain = f.function_space.mesh
        self._comm = domain.comm
        self._f = CellField.of(f, all_cells=True).f
        self._cells = OwnCells.of(domain)
        self._search = CellSearch.of(self._cells.geometry)
        self._box = local_box(self._cells.geometry.values)
        _, self._greatest_diameter = extremes(self._comm, self._cells.diameters)
        self._record = np.dtype(
            [
                ("cost", float),
                ("value", float, (self._f.values.shape[1],)),
                ("inside", float, (self._cells.dimension,)),
                ("diameter", float),
            ]
        )

    def inside(self, points: Floats, probes: Floats) -> Array:
        """Evaluate at each point the polynomial of the cell that holds the probe beside it."""
        return self._ask(self._answer_inside, [probes, points], reach=0)

    def nearest(self, points: Floats, sides: Floats, reach: float) -> Array:
        """Evaluate at the nearest point of the mesh. The `cost` is about the distance to that.

        Args:
            points: The positions. One may get no answer if its distance exceeds the `reach` by more
                than a cell.
            sides: Among cells that are equally near, the one nearest to this position wins.
            reach: The same on all ranks.
        """
        reach += self._greatest_diameter
        return self._ask(partial(self._answer_nearest, reach=reach), [points, sides], reach)

    def before_exit(self, starts: Floats, ends: Floats, points: Floats) -> Array:
        """Evaluate in the cell from which each segment first leaves the mesh, if it does.

        The value is that at the cell's nearest point to the entry of `points`.
        """
        _, longest = extremes(self._comm, np.linalg.norm(ends - starts, axis=1))
        return self._ask(self._answer_before_exit, [starts, ends, points], reach=longest)

    def _ask(self, answer: Callable[..., Array], question: list[Floats], reach: float) -> Array:
        """Put each row of the `question` to the ranks within `reach` of its first position."""
        count = len(question[0])
        halo = Halo(self._comm, question[0], reach, self._box)
        answers = answer(*map(halo.extend, question))
        best = answers[:count]
        _keep_cheapest(best, *halo.send_back(answers[count:]))
        return best

    def _answer_inside(self, probes: Floats, points: Floats) -> Array:
        """Answer `inside` from this rank's cells."""
        answers = self._no_answers(len(points))
        for chunk in chunks(len(points)):
            indices, found = self._search.containing(probes[chunk])
            indices += chunk.start
            found.in_reference[:] += self._search.newton_steps(found, points[indices])
            answers[indices] = self._answers(found, cost=0)
        answers["inside"] = probes  # These are inside their cells already.
        return answers

    def _answer_nearest(self, points: Floats, sides: Floats, reach: float) -> Array:
        """Answer `nearest` from this rank's cells."""
        answers = self._no_answers(len(points))
        least, greatest = self._box
        is_in_range = (points >= least - reach) & (points <= greatest + reach)
        within_reach = np.flatnonzero(is_in_range.all(axis=1))
        margin = NUDGE if self._search.is_affine else MAX_BULGE
        for chunk in chunks(len(within_reach)):
            # The search gives one of the nearest cells. Those that touch it there are as near.
            first = self._search.nearest(points[within_reach[chunk]])
            margins = margin * self._cells.diameters[first.cells]
            rows, candidates = self._search.cells_near(first.in_simplices, margins)
            indices = within_reach[chunk][rows]

            found = self._search.nearest_in(candidates, points[indices])
            distances = self._search.distances(found, points[indices])
            tie_breakers = np.linalg.norm(self._cells.centres[candidates] - sides[indices], axis=1)
            costs = distances + TIE_TOLERANCE * tie_breakers
            _keep_cheapest(answers, indices, self._answers(found, costs))
        return answers

    def _answer_before_exit(self, starts: Floats, ends: Floats, points: Floats) -> Array:
        """Answer `before_exit` from this rank's cells. The earliest exit costs least."""
        answers = self._no_answers(len(points))
        exits = exits_of(self._cells, starts, ends)
        found = self._search.nearest_in(exits.cells, points[exits.segments])
        _keep_cheapest(answers, exits.segments, self._answers(found, exits.fractions))
        return answers

    def _no_answers(self, count: int) -> Array:
        answers = np.zeros(count, self._record)
        answers["cost"] = np.inf
        return answers

    def _answers(self, found: CellPoints, cost: Floats | float) -> Array:
        """Evaluate f at points in this rank's cells, and make a record for each."""
        answers = np.empty(len(found.cells), self._record)
        answers["cost"] = cost
        answers["value"] = self._f.at_own_points(found.cells, found.in_reference)[..., 0]
        inward = self._cells.centres.take(found.cells, axis=0) - found.in_simplices
        answers["inside"] = found.in_simplices + NUDGE * inward
        answers["diameter"] = self._cells.diameters[found.cells]
        return answers


def _keep_cheapest(best: Array, indices: Ints, offers: Array) -> None:
    """Replace the records of `best` at these `indices` by the cheapest of any cheaper `offers`."""
    by_cost = offers["cost"].argsort()
    _, first_of_each = np.unique(indices[by_cost], return_index=True)
    cheapest = by_cost[first_of_each]
    better = cheapest[offers["cost"][cheapest] < best["cost"][indices[cheapest]]]
    best[indices[better]] = offers[better]
