"""From a micrograph to a mesh, and on to the effective conductivity of the material.

    python demos/micrograph_conductivity.py [MICROGRAPH OF TWO PHASES]

The temperature solves −div(k ∇T) = 0, and falls by 1 from the left side to the right. The heat that
flows is then ∫ k |∇T|². Without a micrograph, a stained section from scikit-image's samples stands
in for one. Drawn layers and fibres, whose conductivities are known, serve as a check.
"""

import sys
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import skimage.data
from _linear import solve_with_fixed_values
from _pictures import gather_triangles, gather_values
from _specimens import fibres, laminate, photograph
from dolfinx import fem, io
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from ufl import TestFunction, TrialFunction, dx, grad, inner

import fem_strips

K_DARK = 1.0
K_BRIGHT = 10.0
X_SIDES = (3, 4)  # The tags of the facets at the least and at the greatest x.
comm = MPI.COMM_WORLD


class Conduction(NamedTuple):
    """The flow of heat through a micrograph, along x."""

    effective: float  # The conductivity of a uniform material that would pass as much heat.
    bright_fraction: float
    T: fem.Function
    k: fem.Function


def conduct(image, coarseness=1):
    """Mesh the two phases of a micrograph, and solve for the temperature. Collective."""
    result = fem_strips.detect(image, phases=2, coarseness=coarseness)
    data = result.to_mesh(size=10, y_up=True)
    height, width = result.phases.shape

    k = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    is_bright = data.phase_tags.values == 2
    k.x.array[data.phase_tags.indices] = np.where(is_bright, K_BRIGHT, K_DARK)

    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    ramp = fem.Function(V)
    ramp.interpolate(lambda x: 1 - (x[0] + 0.5) / width)  # The first pixel's centre is at x = 0.
    sides = data.facet_tags.indices[np.isin(data.facet_tags.values, X_SIDES)]
    side_dofs = fem.locate_dofs_topological(V, 1, sides)

    a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    T = fem.Function(V, name="T")
    solve_with_fixed_values(a, T, ramp, side_dofs)

    flow = fem.form(k * inner(grad(T), grad(T)) * dx)
    effective = comm.allreduce(fem.assemble_scalar(flow)) * width / height
    bright_fraction = result.phase_properties["fraction"][-1]
    return Conduction(effective, bright_fraction, T, k)


def draw(image, conduction):
    """Make a figure of the micrograph, its mesh and the temperature. Collective."""
    triangles = gather_triangles(conduction.T.function_space)
    temperatures = gather_values(conduction.T)
    is_bright = gather_values(conduction.k) == K_BRIGHT

    figure = Figure(figsize=(13, 4.6), layout="constrained")
    left, centre, right = figure.subplots(1, 3)
    left.imshow(image, cmap="gray")
    left.set_title("The micrograph")

    colours = ListedColormap(["cornflowerblue", "khaki"])
    centre.tripcolor(triangles, is_bright, cmap=colours, clim=(0, 1), edgecolors="k", lw=0.2)
    dark = Patch(color=colours(0), label=f"phase 1: k = {K_DARK:g}")
    bright = Patch(color=colours(1), label=f"phase 2: k = {K_BRIGHT:g}")
    centre.legend(handles=[dark, bright], loc="upper left", framealpha=1)
    centre.set_title(f"A mesh of {len(is_bright)} cells")

    right.tricontourf(triangles, temperatures, 30, cmap="coolwarm")
    right.tricontour(triangles, temperatures, 30, colors="k", linewidths=0.4)
    right.set_title("The temperature")
    for axes in figure.axes:
        axes.set(aspect=1, xmargin=0, ymargin=0, xticks=[], yticks=[])
    return figure


if len(sys.argv) > 1:
    micrograph = fem_strips.read_image(sys.argv[1])
    sample = conduct(micrograph)
else:
    micrograph = skimage.data.immunohistochemistry()
    sample = conduct(micrograph, coarseness=5)  # Its tissues are coarser than the cells in them.

Path("out").mkdir(exist_ok=True)
with io.XDMFFile(comm, "out/micrograph_conductivity.xdmf", "w") as file:
    file.write_mesh(sample.T.function_space.mesh)
    file.write_function(sample.T)
figure = draw(micrograph, sample)
if comm.rank == 0:
    figure.savefig("out/micrograph_conductivity.png", dpi=100)

# No arrangement of the phases conducts worse than their harmonic mean, which is Wiener's bound.
mean_resistivity = sample.bright_fraction / K_BRIGHT + (1 - sample.bright_fraction) / K_DARK
assert sample.effective * mean_resistivity >= 1 - 1e-9

# A laminate has that harmonic mean across its layers, and the arithmetic mean along them.
rng = np.random.default_rng(1)
layers = laminate()
across = conduct(photograph(layers, rng)).effective
along = conduct(photograph(layers.T, rng)).effective
k_of_layers = np.where(layers, K_BRIGHT, K_DARK)
exact_across = 1 / np.mean(1 / k_of_layers)
exact_along = np.mean(k_of_layers)
if comm.rank == 0:
    print(
        f"The bright phase fills {sample.bright_fraction:.1%}, "
        f"and the effective conductivity is {sample.effective:.3f}."
    )
    print(f"Across a laminate it is {across:.4f}, and exactly {exact_across:.4f}.")
    print(f"Along it, it is {along:.4f}, and exactly {exact_along:.4f}.")
assert np.isclose(across, exact_across, rtol=0.01)
assert np.isclose(along, exact_along, rtol=0.01)

# Maxwell's formula holds for round fibres that keep apart.
is_fibre = fibres(rng)
composite = conduct(photograph(is_fibre, rng))
polarization = is_fibre.mean() * (K_BRIGHT - K_DARK) / (K_BRIGHT + K_DARK)
maxwell = K_DARK * (1 + polarization) / (1 - polarization)
assert np.isclose(composite.bright_fraction, is_fibre.mean(), rtol=0.02)
assert np.isclose(composite.effective, maxwell, rtol=0.05)
