"""Take the edges of a photograph for insulating cracks in a plate that is heated from the left.

    python demos/insulating_cracks.py

`to_dolfinx` gives a mesh of the pixels, with the tag 1 on the cells that edges cut. The temperature
solves −div(k ∇T) = 0, with k small on those cells. The heat that flows is ∫ k |∇T|².
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import skimage.data
from _linear import solve_with_fixed_values
from dolfinx import fem, io
from ufl import Measure, TestFunction, TrialFunction, grad, inner

import fem_strips

PIXEL_SIZE = 1e-3
comm = MPI.COMM_WORLD

image = skimage.data.coins()[20:220, :300]
result = fem_strips.detect(image)
cracks = result.to_dolfinx(pixel_size=PIXEL_SIZE, y_up=True)
plate = cracks.u.function_space.mesh
rows, columns = image.shape
width = PIXEL_SIZE * (columns - 1)
height = PIXEL_SIZE * (rows - 1)

V = fem.functionspace(plate, ("Lagrange", 1))
ramp = fem.Function(V)
ramp.interpolate(lambda x: 1 - x[0] / width)
end_dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], width))
dx = Measure("dx", plate, subdomain_data=cracks.cell_tags)


def conduct(crack_conductivity):
    """Solve for the temperature, and return it with the heat that flows. Collective."""
    k = fem.Constant(plate, crack_conductivity)

    def conduction(T, v):
        return inner(grad(T), grad(v)) * dx(0) + k * inner(grad(T), grad(v)) * dx(1)

    T = fem.Function(V, name="T")
    solve_with_fixed_values(conduction(TrialFunction(V), TestFunction(V)), T, ramp, end_dofs)
    flow = fem.form(conduction(T, T))
    return T, comm.allreduce(fem.assemble_scalar(flow))


_, intact_flow = conduct(crack_conductivity=1.0)
T, cracked_flow = conduct(crack_conductivity=1e-3)
transmitted = cracked_flow / intact_flow
if comm.rank == 0:
    print(f"The cracks let {transmitted:.0%} of the heat through.")

Path("out").mkdir(exist_ok=True)
with io.XDMFFile(comm, "out/insulating_cracks.xdmf", "w") as file:
    file.write_mesh(plate)
    file.write_function(T)

# Dilute insulating discs that fill a fraction c of a plate pass (1 − c)/(1 + c) of the heat.
coin_fraction = np.mean(image > 110)
estimate = (1 - coin_fraction) / (1 + coin_fraction)
assert np.isclose(intact_flow, height / width)
assert abs(transmitted - estimate) < 0.15
