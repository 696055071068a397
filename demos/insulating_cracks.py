"""A photograph's edges as insulating cracks in a plate, hot at the left and cold at the right.

−div(k ∇T) = 0, with k small on the tagged cells. The heat that flows is ∫ k |∇T|².
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import skimage.data
from _linear import solve_with_fixed_values
from dolfinx import fem, io
from ufl import Measure, TestFunction, TrialFunction, grad, inner

import fem_strips

comm = MPI.COMM_WORLD
image = skimage.data.coins()[20:220, :300]
cracks = fem_strips.detect(image).to_dolfinx(pixel_size=1e-3, y_up=True)
plate = cracks.u.function_space.mesh
width, height = 1e-3 * (np.array(image.shape[::-1]) - 1)

V = fem.functionspace(plate, ("Lagrange", 1))
T, k = fem.Function(V, name="T"), fem.Constant(plate, 1.0)
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], width))
linear = fem.Function(V)
linear.interpolate(lambda x: 1 - x[0] / width)
dx = Measure("dx", plate, subdomain_data=cracks.cell_tags)


def conduction(t, s):
    return inner(grad(t), grad(s)) * dx(0) + k * inner(grad(t), grad(s)) * dx(1)


def heat_flow():
    solve_with_fixed_values(conduction(TrialFunction(V), TestFunction(V)), T, linear, ends)
    return comm.allreduce(fem.assemble_scalar(fem.form(conduction(T, T))))


whole = heat_flow()
k.value = 1e-3
cracked = heat_flow()

if comm.rank == 0:
    print(f"The cracks let {cracked / whole:.0%} of the heat through.")
Path("out").mkdir(exist_ok=True)
with io.XDMFFile(comm, "out/insulating_cracks.xdmf", "w") as file:
    file.write_mesh(plate)
    file.write_function(T)

# Dilute insulating discs that fill a share c of a plate pass (1 − c)/(1 + c) of the heat.
coins = (image > 110).mean()
assert np.isclose(whole, height / width)
assert abs(cracked / whole - (1 - coins) / (1 + coins)) < 0.15
