"""The body-centred cubic lattice that is cut, with cubes that may double away from the borders."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from fem_strips.regions.graphs.mesh_graph import MeshGraph
from fem_strips.runtime.arrays import Floats, Ints
from fem_strips.runtime.compiling.kernels import inline, kernel
from fem_strips.runtime.mpi.collectives import allreduce
from fem_strips.runtime.mpi.communicator import Comm
from fem_strips.runtime.mpi.partition import GridPartition

CELLS_IN_A_CUBE = 12
FLATTEST = 1.4  # In a thin slab, a cube is at most so many times as wide as it is thick.
LEEWAY = 0.07  # The size may change by this share, so that larger cubes fill a side.
CLEARANCE = 0.9  # Between a border and a larger cube, in small ones.


@dataclass(frozen=True)
class CubicLattice:
    """All is along x, y and z."""

    corners: Floats  # Of the box.
    counts: Ints  # Of the smallest cubes.
    doublings: int

    @classmethod
    def of(cls, corners: Floats, size: float, max_size: float) -> "CubicLattice":
        extent = corners[1] - corners[0]
        size = min(size, FLATTEST * extent.min())
        wanted = (extent / size).clip(1, 2**20)
        doublings = int(math.log2(min(max_size / size, wanted.min()) * (1 + 1e-9)))
        counts = np.rint(wanted)
        for width in 2 ** np.arange(1, doublings + 1):
            near = np.rint(wanted / width) * width
            counts = np.where(np.abs(near / wanted - 1) <= LEEWAY, near, counts)
        return cls(corners, counts.astype(np.int64), doublings)

    @property
    def step(self) -> Floats:
        step: Floats = (self.corners[1] - self.corners[0]) / self.counts
        return step

    def block(self, comm: Comm) -> Ints:
        """The first and the last node of the small cubes at which this rank's cubes start."""
        box = GridPartition.of(tuple((self.counts[::-1] + 1).tolist()), comm.size).cells(comm.rank)
        return np.array([(side.start, side.stop) for side in box[::-1]]).T.copy()

    def reach(self, comm: Comm) -> Floats:
        """The corners of a box round all that this rank's cells can come to cover."""
        around = self.block(comm) + np.array([[-1], [1 + 2 * 2**self.doublings]])
        corners: Floats = self.corners[0] + around * self.step
        return corners

    def levels(self, comm: Comm, on_borders: Floats, spacing: Floats) -> Ints:
        """How often the cube at each block of eight small ones has doubled. Collective.

        The points `on_borders` lie that `spacing` apart. Cubes that touch differ by one doubling.
        """
        from scipy.ndimage import minimum_filter  # Only here, since it is slow to import.

        places, margin = (
            (on_borders - self.corners[0]) / self.step,
            CLEARANCE + spacing / self.step / 2,
        )
        is_near, last = np.zeros((self.counts + 1) // 2, bool), (self.counts - 1) // 2
        for shift in product(*(np.linspace(-m, m, 2 + int(m)) for m in margin)):
            is_near[*((places + shift) // 2).astype(np.int32).clip(0, last).T] = True
        whole = tuple(slice(n // 2) for n in self.counts)
        fits = np.zeros_like(is_near)
        fits[whole] = ~allreduce(comm, is_near.view(np.uint8).astype(np.int16))[whole].astype(bool)
        levels = fits.astype(np.int8)
        for level in range(2, self.doublings + 1):
            is_free = np.pad(
                minimum_filter(fits, 3, mode="nearest"), [(0, n % 2) for n in fits.shape]
            )
            fits = is_free.reshape(*np.ravel([(n // 2, 2) for n in is_free.shape])).all(
                axis=(1, 3, 5)
            )
            levels += fits[np.ix_(*(np.arange(n) >> level - 1 for n in levels.shape))]
        return levels

    def network(self, comm: Comm, levels: Ints | None) -> MeshGraph:
        """This rank's tetrahedra. The mean of two nodes' ids is free for a node between them."""
        (first, last), width = self.block(comm), 2**self.doublings
        lengths = 2 * (np.minimum(last + 2 * width, self.counts) - first) + 1
        strides = np.array([1, lengths[0], lengths[0] * lengths[1]])
        levels = np.zeros((0, 0, 0), np.int8) if levels is None else levels
        arguments = levels, self.counts, first, last, strides
        cells = np.empty((_fill(np.empty((0, 4), np.int32), *arguments), 4), np.int32)
        _fill(cells, *arguments)
        is_used = np.zeros(lengths.prod(), bool)
        is_used[cells] = True
        cells = (is_used.cumsum(dtype=np.int32) - 1)[cells]
        halves = np.column_stack(np.unravel_index(np.flatnonzero(is_used), lengths[::-1]))[:, ::-1]
        halves = halves + 2 * first
        x = np.where(
            halves < 2 * self.counts, self.corners[0] + halves * self.step / 2, self.corners[1]
        )
        ids = 2 * np.ravel_multi_index(tuple(halves.T[::-1]), 4 * self.counts[::-1] + 1)
        after_first = (halves <= 2 * first + 3 * width) & (first > 0)
        before_last = (halves >= 2 * last - 2 * width) & (last < self.counts)
        is_shared = (after_first | before_last).any(axis=1)
        return MeshGraph(comm, x, cells, ids, is_shared, np.zeros(0, np.uint8), self.corners)


@inline
def _level(levels: Ints, counts: Ints, a: int, p: int, q: int, r: int) -> int:
    """Of the cube at p along axis a, and at q and r along the next two. Outside it is 99."""
    x, y, z = (p, q, r) if a == 0 else (r, p, q) if a == 1 else (q, r, p)
    if min(x, y, z) < 0 or x >= counts[0] or y >= counts[1] or z >= counts[2]:
        return 99
    return int(levels[x >> 1, y >> 1, z >> 1]) if len(levels) else 0


@inline
def _put(cells: Ints, n: int, a: int, b: int, c: int, d: int, is_mirrored: bool) -> int:
    if len(cells):
        cells[n, 0], cells[n, 1] = a, b
        cells[n, 2], cells[n, 3] = (d, c) if is_mirrored else (c, d)
    return n + 1


@kernel
def _fill(cells: Ints, levels: Ints, counts: Ints, first: Ints, last: Ints, strides: Ints) -> int:
    """Nodes are numbered by their place in half steps. With no rows, the cells are only counted."""
    n, at = 0, np.empty(3, np.int64)
    for z in range(first[2], last[2]):
        for y in range(first[1], last[1]):
            for x in range(first[0], last[0]):
                level = _level(levels, counts, 0, x, y, z)
                if (x | y | z) & (1 << level) - 1 == 0:
                    at[0], at[1], at[2], centre = x, y, z, 0
                    for a in range(3):
                        centre += (2 * (at[a] - first[a]) + (1 << level)) * strides[a]
                    for face in range(6):
                        n = _fill_face(cells, n, levels, counts, strides, at, level, centre, face)
    return n


@inline
def _fill_face(
    cells: Ints,
    n: int,
    levels: Ints,
    counts: Ints,
    strides: Ints,
    at: Ints,
    level: int,
    centre: int,
    face: int,
) -> int:
    """Each edge of a cube's face spans a cell with the centres of the cubes on its two sides.

    Toward smaller cubes or a wall, the face's own centre stands for the second.
    """
    a, is_low, width = face >> 1, face & 1 == 0, 1 << level
    p, q, r = at[a], at[(a + 1) % 3], at[(a + 2) % 3]
    out, u, v = (
        width * strides[a] * (-1 if is_low else 1),
        width * strides[(a + 1) % 3],
        width * strides[(a + 2) % 3],
    )
    middle, ahead = centre + out, p - 1 if is_low else p + width
    beyond = _level(levels, counts, a, ahead, q, r)
    if level < beyond < 99:  # The diagonal runs to the centre of the larger cube's face.
        if (q ^ r) & width:
            u, v = v, -u
        n = _put(cells, n, centre, middle - u - v, middle + u - v, middle + u + v, is_low)
        return _put(cells, n, centre, middle - u - v, middle + u + v, middle - u + v, is_low)
    if beyond == level and is_low:
        return n
    apex = middle + out if beyond == level else middle
    for dq, dr in (width, 0), (0, width), (-1, 0), (0, -1):
        beside = _level(levels, counts, a, p, q + dq, r + dr)
        if min(beyond, beside, _level(levels, counts, a, ahead, q + dq, r + dr)) < level:
            n = _put(cells, n, centre, apex, middle + u - v, middle + u, is_low)
            n = _put(cells, n, centre, apex, middle + u, middle + u + v, is_low)
        else:
            n = _put(cells, n, centre, apex, middle + u - v, middle + u + v, is_low)
        u, v = v, -u
    return n
