"""Open the few narrow angles that gmsh leaves where the size of the cells changes fast."""

import numpy as np
from scipy.sparse import csr_array

from fem_strips.runtime.arrays import Floats, Ints

NARROW = np.radians(22)
ROUNDS = 3
# The places that a node tries, as shares of the way to its nearest neighbour.
TRIALS = np.append(0, np.outer([0.1, 0.25, 0.5], np.exp(2j * np.pi * np.arange(12) / 12)))


def widened(points: Floats, cells: Ints, fixed: Ints) -> Floats:
    """Each node of a narrow triangle, unless `fixed`, moves to widen its least angle."""
    z, rows = points @ [1, 1j], np.arange(len(cells)).repeat(3)
    around = csr_array((np.ones(cells.size, bool), (cells.ravel(), rows)))
    turn = np.sign(_least_angles(z[cells]))
    suspects = np.arange(len(cells))
    for _ in range(ROUNDS):
        is_narrow = _least_angles(z[cells[suspects]], turn[suspects]) < NARROW
        nodes = np.setdiff1d(cells[suspects[is_narrow]], fixed)
        for node in nodes:
            star = around.indices[around.indptr[node] : around.indptr[node + 1]]
            corners, moves = z[cells[star]], cells[star] == node
            shifts = TRIALS * np.abs(corners[~moves] - z[node]).min()
            angles = _least_angles(corners + shifts[:, None, None] * moves, turn[star])
            z[node] += shifts[angles.min(axis=1).argmax()]
        suspects = np.unique(around[nodes].indices)
    return np.column_stack([z.real, z.imag])


def _least_angles(corners: Floats, turn: Floats | float = 1.0) -> Floats:
    """Of (..., 3) complex corners. They are negative for a triangle that runs against `turn`."""
    ahead, behind = (np.roll(corners, k, axis=-1) - corners for k in (-1, 1))
    angles: Floats = (np.angle(behind * ahead.conj()) * np.asarray(turn)[..., None]).min(axis=-1)
    return angles
