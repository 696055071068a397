"""A tensor mesh of (−1, 1)² that resolves the strip ω = (−ε, ε) × (−ε², ε²).

    python meshes/graded_strip.py [OUTPUT.xdmf] [--epsilon 0.1]

The strip's sides are mesh lines. Cells grow geometrically away from them, so their number grows
only like log² ε.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import io, mesh
from numpy.typing import NDArray

GROWTH = 1.3
FINEST = 1 / 8  # In units of ε², at the strip's corners, where ∇u is singular.
COARSEST = 0.05


def graded_strip(comm: MPI.Comm, epsilon: float) -> mesh.Mesh:
    """The mesh of quadrilaterals for a strip of half-length `epsilon`. Collective."""
    if not 0 < epsilon < 1:
        raise ValueError(f"epsilon must lie between 0 and 1, not {epsilon}")
    axes = [_axis(side, FINEST * epsilon**2) for side in (epsilon, epsilon**2)]
    nx, ny = (len(axis) - 1 for axis in axes)
    square = mesh.create_unit_square(comm, nx, ny, mesh.CellType.quadrilateral)
    x = square.geometry.x
    for i, axis in enumerate(axes):
        x[:, i] = axis[np.rint(x[:, i] * (len(axis) - 1)).astype(int)]
    return square


def _axis(side: float, finest: float) -> NDArray[np.float64]:
    """Points from −1 to 1 that crowd toward ±side, and include both."""
    inside = side * (1 - _graded(side, finest)[::-1])
    outside = 1 - (1 - side) * (1 - _graded(1 - side, finest))
    half = np.concatenate([inside[1:], outside[1:]])
    return np.concatenate([-half[::-1], [0], half])


def _graded(length: float, finest: float) -> NDArray[np.float64]:
    """Points that start `finest` apart and spread out, as fractions of `length`."""
    points, step = [0.0], finest
    while points[-1] < length:
        points.append(points[-1] + min(step, COARSEST))
        step *= GROWTH
    return np.array(points) / points[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", nargs="?", type=Path, default=Path("out/graded_strip.xdmf"))
    parser.add_argument("--epsilon", type=float, default=0.1, help="half the strip's length")
    arguments = parser.parse_args()

    square = graded_strip(MPI.COMM_WORLD, arguments.epsilon)
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(square.comm, arguments.output, "w") as file:
        file.write_mesh(square)


if __name__ == "__main__":
    main()
