"""Small distributed meshes of triangles and their functions, gathered for Matplotlib."""

from pathlib import Path

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation


def gather_triangles(V: fem.FunctionSpace) -> Triangulation:
    """Give every rank the whole mesh of a P1 space, with a point for each node. Collective."""
    comm = V.mesh.comm
    node_map = V.dofmap.index_map
    cell_map = V.mesh.topology.index_map(2)
    owned_points = V.tabulate_dof_coordinates()[: node_map.size_local]
    owned_cells = V.dofmap.list[: cell_map.size_local]
    corners = node_map.local_to_global(owned_cells.ravel())

    x, y, _ = np.concatenate(comm.allgather(owned_points)).T
    triangles = np.concatenate(comm.allgather(corners)).reshape(-1, 3)
    return Triangulation(x, y, triangles)


def gather_values(f: fem.Function) -> np.ndarray:
    """Give every rank all values of a P1 or DG0 function, in the order of `gather_triangles`.

    Collective. The components of a vector follow each other.
    """
    V = f.function_space
    owned_count = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    return np.concatenate(V.mesh.comm.allgather(f.x.array[:owned_count]))


def draw_mesh(path: Path, mesh: Triangulation, shades: np.ndarray) -> None:
    """Save a picture of a mesh, whose cells have `shades` from 0 for white to 1 for dark blue."""
    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.add_subplot(aspect=1, xticks=[], yticks=[], xmargin=0, ymargin=0)
    axes.tripcolor(mesh, facecolors=shades, cmap="Blues", clim=(0, 1), edgecolors="k", lw=0.2)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
