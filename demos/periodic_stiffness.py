"""Compute the stiffness tensor of a periodic solid from its voxels, with dolfinx_mpc.

    mpiexec -n 2 python demos/periodic_stiffness.py

The cell is stretched by each of six mean strains in turn. A periodic displacement adds what
equilibrium needs, and the mean stress is then one column of the tensor. Stresses and strains are
vectors in Voigt's notation: xx, yy, zz, yz, xz and xy, with engineering shear strains.
"""

from mpi4py import MPI

import numpy as np
import ufl
from _linear import create_solver
from dolfinx import fem
from petsc4py import PETSc
from scipy.spatial import KDTree

import fem_strips

try:
    import dolfinx_mpc
except ImportError:
    raise SystemExit(
        "This demo needs dolfinx_mpc, in the version of your DOLFINx. Install it with\n"
        "  conda install -c conda-forge dolfinx_mpc\n"
        "or, on Debian and Ubuntu, with\n"
        "  apt install python3-dolfinx-mpc"
    ) from None

VOXELS = 24  # Along each side of the cell.
# Those of the two materials, the softer first.
BULK_MODULI = np.array([2.0, 12.0])
SHEAR_MODULI = np.array([1.0, 8.0])
comm = MPI.COMM_WORLD


def isotropic(bulk, shear):
    """Return the 6 × 6 stiffness of a material with these moduli."""
    stiffness = shear * np.diag([2.0, 2, 2, 1, 1, 1])
    stiffness[:3, :3] += bulk - 2 * shear / 3
    return stiffness


MATERIALS = np.array(list(map(isotropic, BULK_MODULI, SHEAR_MODULI)))


def voigt_strain(gradient):
    """List the six strains of a displacement's gradient."""
    stretches = [gradient[i, i] for i in range(3)]
    shears = [gradient[i, j] + gradient[j, i] for i, j in [(1, 2), (0, 2), (0, 1)]]
    return stretches + shears


def strain(u):
    return ufl.as_vector(voigt_strain(ufl.grad(u)))


def periodic_constraint(V):
    """Tie the nodes on the upper sides of the cell to their partners, and hold its corners."""
    low = -0.5  # The mesh reaches half a voxel beyond the outer centres.
    high = VOXELS - 0.5

    def is_corner(x):
        return (np.isclose(x, low) | np.isclose(x, high)).all(axis=0)

    def is_on_upper_side(x):
        return np.isclose(x, high).any(axis=0)

    def partner(x):
        return np.where(np.isclose(x, high), low, x)

    corner_dofs = fem.locate_dofs_geometrical(V, is_corner)
    bc = fem.dirichletbc(np.zeros(3), corner_dofs, V)
    constraint = dolfinx_mpc.MultiPointConstraint(V)
    constraint.create_periodic_constraint_geometrical(V, is_on_upper_side, partner, [bc])
    constraint.finalize()
    return constraint, bc


def effective_stiffness(voxels):
    """Compute the 6 × 6 stiffness of a cell whose voxels are 0 or 1, for the two `MATERIALS`."""
    data = fem_strips.mesh_volume(voxels, size=3, periodic=True, feature="labels")
    C = fem.Function(fem.functionspace(data.mesh, ("DG", 0, (6, 6))))
    C.x.array[:] = MATERIALS[data.label_tags.values].ravel()
    V = fem.functionspace(data.mesh, ("Lagrange", 1, (3,)))
    constraint, bc = periodic_constraint(V)

    mean_strain = fem.Constant(data.mesh, np.zeros(6))
    w = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = fem.form(ufl.inner(C * strain(w), strain(v)) * ufl.dx)
    L = fem.form(-ufl.inner(C * mean_strain, strain(v)) * ufl.dx)
    u = fem.Function(constraint.function_space)
    stress = C * (mean_strain + strain(u))
    stress_integrals = [fem.form(stress[row] * ufl.dx) for row in range(6)]

    A = dolfinx_mpc.assemble_matrix(a, constraint, [bc])
    solver = create_solver(A, "cg", "gamg")
    solver.setTolerances(rtol=1e-8)

    columns = []
    for unit_strain in np.eye(6):
        mean_strain.value[:] = unit_strain
        b = dolfinx_mpc.assemble_vector(L, constraint)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        bc.set(b.array_w)
        solver.solve(b, u.x.petsc_vec)
        u.x.scatter_forward()
        constraint.backsubstitution(u)
        columns.append([comm.allreduce(fem.assemble_scalar(form)) for form in stress_integrals])
        b.destroy()
    solver.destroy()
    A.destroy()
    return np.transpose(columns) / voxels.size


def laminate_stiffness(normal, fraction):
    """Return the exact stiffness of layers, of which this `fraction` has the second material."""
    first, second = MATERIALS
    mean_stiffness = (1 - fraction) * first + fraction * second
    swapped_mean = fraction * first + (1 - fraction) * second
    # The strains of the two layers differ by a combination of these three.
    jumps = np.transpose([voigt_strain(np.outer(direction, normal)) for direction in np.eye(3)])
    tractions = (second - first) @ jumps
    acoustic = jumps.T @ swapped_mean @ jumps
    relaxation = fraction * (1 - fraction) * tractions @ np.linalg.solve(acoustic, tractions.T)
    return mean_stiffness - relaxation


def hashin_shtrikman_bounds(fraction):
    """Return the bounds on the bulk modulus, if this `fraction` has the second material."""
    fractions = np.array([1 - fraction, fraction])
    bounds = []
    for shear in SHEAR_MODULI:
        shift = 4 / 3 * shear
        mean_compliance = fractions @ (1 / (BULK_MODULI + shift))
        bounds.append(1 / mean_compliance - shift)
    return bounds


z, y, x = np.indices((VOXELS,) * 3)

# Stiff balls in a soft matrix. Those that leave through one side come back through the other.
centres = [(2, 3, 22), (13, 20, 4), (14, 8, 13), (1, 15, 11)]
voxel_centres = np.stack([z, y, x], axis=-1)
distances, _ = KDTree(centres, boxsize=VOXELS).query(voxel_centres)
balls = (distances < 6).astype(int)
stiffness = effective_stiffness(balls)
bulk = stiffness[:3, :3].mean()
lower, upper = hashin_shtrikman_bounds(balls.mean())

# Slanted layers have a stiffness that is known exactly.
layers = ((x + z + 5) % VOXELS < 10).astype(int)
normal = np.array([1, 0, 1]) / np.sqrt(2)
exact = laminate_stiffness(normal, layers.mean())
error = np.abs(effective_stiffness(layers) - exact).max() / exact.max()

if comm.rank == 0:
    print("The balls in their matrix have the stiffness")
    print(np.array2string(stiffness, precision=3, suppress_small=True))
    print(f"Its bulk modulus is {bulk:.3f}, and the bounds are {lower:.3f} and {upper:.3f}.")
    print(f"For slanted layers, no entry is off by more than {error:.2%} of the largest.")

assert lower < bulk < upper
assert error < 0.01
