"""From a micrograph to a mesh, and on to the effective conductivity of the material.

The temperature solves −div(k ∇T) = 0, and falls by 1 from the left wall to the right. The heat that
flows is then ∫ k |∇T|². Give a micrograph of two phases as the argument, or else a stained
section from scikit-image's samples stands in for one.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import skimage.data
from _linear import solve_with_fixed_values
from dolfinx import fem, io
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from ufl import TestFunction, TrialFunction, dx, grad, inner

import fem_strips

K_DARK, K_BRIGHT = 1.0, 10.0
random = np.random.default_rng(1)


def conduction(image, coarseness=1, comm=MPI.COMM_WORLD):
    """The effective conductivity along x, the share of the bright phase, T, and k."""
    result = fem_strips.detect(image, phases=2, coarseness=coarseness, comm=comm)
    domain, _, facet_tags = data = result.to_mesh(size=10, y_up=True, comm=comm)
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.x.array[data.phase_tags.indices] = np.where(data.phase_tags.values == 2, K_BRIGHT, K_DARK)

    V, (height, width) = fem.functionspace(domain, ("Lagrange", 1)), result.edges.shape
    T, linear = fem.Function(V, name="T"), fem.Function(V)
    linear.interpolate(lambda x: 1 - (x[0] + 0.5) / width)
    walls = facet_tags.indices[np.isin(facet_tags.values, (3, 4))]  # The least and the greatest x.
    a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    solve_with_fixed_values(a, T, linear, fem.locate_dofs_topological(V, 1, walls))
    flow = comm.allreduce(fem.assemble_scalar(fem.form(k * inner(grad(T), grad(T)) * dx)))
    return flow * width / height, result.phase_properties["fraction"][-1], T, k


def photographed(is_bright):
    """A picture at a quarter of the resolution, with blur, uneven light and noise."""
    rows, columns = np.array(is_bright.shape) // 4
    share = gaussian_filter(is_bright.reshape(rows, 4, columns, 4).mean(axis=(1, 3)), 0.6)
    return random.normal(70 + 90 * share + np.linspace(0, 30, columns), 10)


def fibres(y, x):
    """Cross-sections of round fibres, of which some are cut by the border."""
    placed = np.empty((0, 3))
    for cx, cy, r in random.uniform((0, 0, 9), (300, 240, 22), (600, 3)):
        if (np.hypot(*(placed[:, :2] - (cx, cy)).T) > placed[:, 2] + r + 5).all():
            placed = np.vstack([placed, (cx, cy, r)])
    return np.any([np.hypot(x - cx, y - cy) < r for cx, cy, r in placed], axis=0)


def draw(image, T, k, path):
    domain = T.function_space.mesh
    points, cells = (
        T.function_space.tabulate_dof_coordinates()[:, :2].T,
        T.function_space.dofmap.list,
    )
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    picture, phases, field = figure.subplots(1, 3)
    picture.imshow(image, cmap="gray")
    colours = {"cmap": "Blues_r", "vmin": -2 * K_BRIGHT, "vmax": K_BRIGHT, "edgecolors": "k"}
    phases.tripcolor(*points, cells, facecolors=k.x.array, linewidth=0.2, **colours)
    field.tricontourf(*points, cells, T.x.array, 30, cmap="coolwarm")
    field.tricontour(*points, cells, T.x.array, 30, colors="k", linewidths=0.4)
    titles = "The micrograph", f"A mesh of {domain.topology.index_map(2).size_local} cells", "T"
    for axes, title in zip(figure.axes, titles, strict=True):
        axes.set(title=title, aspect=1, xmargin=0, ymargin=0, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


if sys.argv[1:]:
    micrograph = fem_strips.read_image(sys.argv[1]), 1
else:  # Its phases are tissues, which are coarser than the cells in them.
    micrograph = skimage.data.immunohistochemistry(), 5
effective, share, T, k = conduction(*micrograph)

y, x = (np.indices((960, 1200)) + 0.5) / 4
# A laminate has exact values: the harmonic mean across its layers, and the mean along them.
layers = np.searchsorted([21.3, 50.8, 95.5, 112.2, 170.0, 215.7], x[:, :960]) % 2 == 1
k_of_layers = np.where(layers, K_BRIGHT, K_DARK)
across, along = (conduction(photographed(phase))[0] for phase in (layers, layers.T))
exact_across, exact_along = 1 / np.mean(1 / k_of_layers), k_of_layers.mean()

Path("out").mkdir(exist_ok=True)
with io.XDMFFile(MPI.COMM_WORLD, "out/micrograph_conductivity.xdmf", "w") as file:
    file.write_mesh(T.function_space.mesh)
    file.write_function(T)
if MPI.COMM_WORLD.rank == 0:
    print(f"The bright phase fills {share:.1%}, and the effective conductivity is {effective:.3f}.")
    print(f"Across a laminate it is {across:.4f}, and exactly {exact_across:.4f}.")
    print(f"Along it, it is {along:.4f}, and exactly {exact_along:.4f}.")
    whole = (T, k) if MPI.COMM_WORLD.size == 1 else conduction(*micrograph, MPI.COMM_SELF)[2:]
    draw(micrograph[0], *whole, "out/micrograph_conductivity.png")

assert np.allclose([across, along], [exact_across, exact_along], rtol=0.01)
assert 1 / (share / K_BRIGHT + (1 - share) / K_DARK) <= effective * (1 + 1e-9)  # Wiener's bound.

# Maxwell's formula is for round fibres that keep apart.
of_fibres, share, *_ = conduction(photographed(truth := fibres(y, x)))
polarized = truth.mean() * (K_BRIGHT - K_DARK) / (K_BRIGHT + K_DARK)
assert np.isclose(share, truth.mean(), rtol=0.02)
assert np.isclose(of_fibres, K_DARK * (1 + polarized) / (1 - polarized), rtol=0.05)
