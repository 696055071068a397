"""A picture of a distributed mesh."""

import numpy as np
from dolfinx import fem
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure


def draw_mesh(path, domain, shades=None, shift=0):
    """`shades` has a number for each local cell, and `shift` a vector for each of its corners."""
    V, owned = fem.functionspace(domain, ("Lagrange", 1)), domain.topology.index_map(2).size_local
    corners = V.tabulate_dof_coordinates()[V.dofmap.list, :2] + shift
    shades = np.ones(owned) if shades is None else shades
    corners, shades = (domain.comm.gather(each[:owned]) for each in (corners, shades))
    if domain.comm.rank == 0:
        cells = PolyCollection(np.concatenate(corners), edgecolors="k", linewidths=0.2)
        cells.set(array=np.concatenate(shades), cmap="Blues", clim=(0.5, 3))
        figure = Figure(figsize=(7, 7), layout="constrained")
        figure.add_subplot(aspect=1, xticks=[], yticks=[]).add_collection(cells)
        figure.axes[0].margins(0)
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=120)
