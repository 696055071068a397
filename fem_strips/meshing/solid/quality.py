"""Moves nodes without spoiling cells, and to better them. The result does not depend on the ranks.

The quality of a cell is the least sine of its dihedral angles, and is negative if it is inverted.
"""

import math
from functools import cached_property

import numpy as np

from fem_strips.meshing.solid.rasters import cross, difference, dot
from fem_strips.regions.graphs.keys import scrambled
from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.runtime.arrays import Bools, Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, kernel
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.shared_items import SharedItems

# The angle that is aimed at, the rounds for it, and how far a border may give way, in cubes.
STAGES = (21.0, 24, 0.08), (18.0, 30, 0.15), (16.0, 200, 0.3)
STEPS, DIRECTIONS = (0.12, 0.05, 0.02), 8  # What a node tries in a round.


def sine(degrees: float) -> float:
    return math.sin(math.radians(degrees))


class MovingMesh:
    """It moves the `x` of its network. Nodes on a wall stay in it. All is collective."""

    def __init__(self, network: MeshGraph) -> None:
        self.network, self.x, self.cells = network, network.x, network.corners
        self.is_free = (self.x != network.box[0]) & (self.x != network.box[1])  # Along each axis.
        self.stars = _stars(self.cells, len(self.x))

    @cached_property
    def qualities(self) -> Floats:
        return _qualities(self.x, self.cells, np.arange(len(self.cells), dtype=np.int32))

    def cells_at(self, nodes: Ints) -> Ints:
        return _cells_at(*self.stars, nodes, len(self.cells))

    def _any(self, marked: Bools) -> bool:
        self.network.reduce_copies(marked, np.maximum)
        return bool(allreduce(self.network.comm, np.array([np.count_nonzero(marked)]))[0])

    def move(self, shifts: Floats, least: float) -> Bools:
        """As far as no cell falls below this angle, or further below it. Gives the nodes moved."""
        before, distances = self.x.copy(), np.einsum("nk,nk->n", shifts, shifts).astype(np.float32)
        floors, changed = np.minimum(self.qualities, sine(least)) - 1e-6, np.flatnonzero(distances)
        self.x[changed] += shifts[changed]
        while True:
            cells = self.cells_at(changed)
            self.qualities[cells] = _qualities(self.x, self.cells, cells)
            spoilt = self.cells[cells[self.qualities[cells] < floors[cells]]]
            goes_back = np.zeros(len(distances), bool)
            goes_back[spoilt[np.arange(len(spoilt)), distances[spoilt].argmax(axis=1)]] = True
            if not self._any(goes_back):
                return np.asarray(distances > 0)
            changed = np.flatnonzero(goes_back)
            self.x[changed], distances[changed] = before[changed], 0

    def improve(self, on_borders: Bools, cube: float) -> None:
        """By a pattern search. In each round, nodes move of which no two share a cell."""
        anchors, random = self.x.copy(), np.random.default_rng(0)
        for angle, rounds, leeway in STAGES:
            tethers = np.where(on_borders, leeway * cube, np.inf)
            for _ in range(rounds):
                is_poor = np.zeros(len(self.x), bool)
                is_poor[self.cells[self.qualities < sine(angle)]] = True
                ways = random.normal(size=(len(STEPS), DIRECTIONS, 3))
                ways *= (
                    cube
                    * np.reshape(STEPS, (-1, 1, 1))
                    / np.linalg.norm(ways, axis=2, keepdims=True)
                )
                if not self._any(is_poor):
                    break
                nodes = self._apart(is_poor, int(random.integers(2**40)))
                self._try(nodes, ways.reshape(-1, 3), anchors, tethers)

    def _apart(self, marked: Bools, seed: int) -> Ints:
        nodes, turns = np.flatnonzero(marked), np.zeros(len(marked), np.int64)
        turns[nodes] = scrambled(self.network.ids[nodes] + seed) >> 1 & 2**62 - 1 | 1
        waits = np.zeros(len(marked), bool)
        waits[nodes] = _have_greater_neighbours(*self.stars, self.cells, nodes, turns)
        self.network.reduce_copies(waits, np.maximum)
        return nodes[~waits[nodes]]

    def _try(self, nodes: Ints, ways: Floats, anchors: Floats, tethers: Floats) -> None:
        network, ways = self.network, np.vstack([np.zeros(3), ways])
        is_shared = network.is_shared[nodes]
        starts, around = self.stars
        mesh = self.x, self.cells, starts, around, self.qualities
        scores = _scores(*mesh, nodes, is_shared, ways, self.is_free, anchors, tethers)
        copies = SharedItems(network.comm, network.ids[nodes[is_shared], None])
        scores[is_shared] = copies.reduce(scores[is_shared], np.minimum)
        self.x[nodes] += ways[scores.argmax(axis=1)] * self.is_free[nodes]
        cells = self.cells_at(nodes)
        self.qualities[cells] = _qualities(self.x, self.cells, cells)


@inline
def _quality(x: Floats, cells: Ints, cell: int) -> float:
    a, b, c, d = cells[cell, 0], cells[cell, 1], cells[cell, 2], cells[cell, 3]
    ab, ac, ad = difference(x, b, a), difference(x, c, a), difference(x, d, a)
    bc, bd, cd = difference(x, c, b), difference(x, d, b), difference(x, d, c)
    na, nb, nc, nd = cross(bc, bd), cross(ac, ad), cross(ab, ad), cross(ab, ac)
    # The faces opposite the corners. At an edge, the sine is 6 V l over those of the other two.
    fa, fb, fc, fd = dot(na, na), dot(nb, nb), dot(nc, nc), dot(nd, nd)
    at_a = min(dot(ab, ab) * fa * fb, dot(ac, ac) * fa * fc, dot(ad, ad) * fa * fd)
    least = min(at_a, dot(bc, bc) * fb * fc, dot(bd, bd) * fb * fd, dot(cd, cd) * fc * fd)
    return float(dot(nd, ad) * np.sqrt(least / (fa * fb * fc * fd))) if least > 0 else 0.0


@kernel
def _qualities(x: Floats, cells: Ints, which: Ints) -> Floats:
    qualities = np.empty(len(which), np.float32)
    for n, cell in enumerate(which):
        qualities[n] = _quality(x, cells, cell)
    return qualities


@kernel
def _stars(cells: Ints, count: int) -> tuple[Ints, Ints]:
    """Where each node's cells start in a list, and that list."""
    starts = np.zeros(count + 2, np.int64)
    for node in cells.ravel():
        starts[node + 2] += 1
    starts, around = starts.cumsum(), np.empty(cells.size, np.int32)
    for k, node in enumerate(cells.ravel()):
        around[starts[node + 1]] = k >> 2
        starts[node + 1] += 1
    return starts, around


@kernel
def _cells_at(starts: Ints, around: Ints, nodes: Ints, count: int) -> Ints:
    is_found, found, n = np.zeros(count, np.bool_), np.empty(count, np.int32), 0
    for node in nodes:
        for cell in around[starts[node] : starts[node + 1]]:
            if not is_found[cell]:
                is_found[cell], found[n] = True, cell
                n += 1
    return found[:n].copy()


@kernel
def _have_greater_neighbours(
    starts: Ints, around: Ints, cells: Ints, nodes: Ints, turns: Ints
) -> Bools:
    found = np.zeros(len(nodes), np.bool_)
    for n, node in enumerate(nodes):
        for cell in around[starts[node] : starts[node + 1]]:
            for k in range(4):
                found[n] |= turns[cells[cell, k]] > turns[node]
            if found[n]:
                break
    return found


@kernel
def _scores(
    x: Floats,
    cells: Ints,
    starts: Ints,
    around: Ints,
    qualities: Floats,
    nodes: Ints,
    is_shared: Bools,
    ways: Floats,
    is_free: Bools,
    anchors: Floats,
    tethers: Floats,
) -> Floats:
    """The least quality round each node for each way; only roughly for one that is not the best."""
    scores, home = np.full((len(nodes), len(ways)), -1, np.float32), np.empty(3)
    for n, node in enumerate(nodes):
        star, best = around[starts[node] : starts[node + 1]], np.float32(-1)
        home[:], worst = x[node], star[qualities[star].argmin()]
        for w in range(len(ways)):
            square = 0.0
            for k in range(3):
                x[node, k] = home[k] + ways[w, k] * is_free[node, k]
                square += (x[node, k] - anchors[node, k]) ** 2
            if w == 0 or square <= tethers[node] ** 2:
                score = np.float32(_quality(x, cells, worst))
                for cell in star:
                    if score <= best:
                        break
                    score = min(score, np.float32(_quality(x, cells, cell)))
                scores[n, w], best = score, best if is_shared[n] else max(best, score)
        x[node] = home
    return scores
