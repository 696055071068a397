"""Solve our .inp files with CalculiX, and the same problems with DOLFINx.

    ./run benchmark calculix     # It needs ccx, as from Debian's calculix-ccx.

A body of two materials is clamped at its least x, and pulled by 1 % at its greatest.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import skimage.data
import ufl
from _tables import row, table
from dolfinx import fem
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

import fem_strips

# Young's modulus of each phase. Poisson's ratio is 0, so that plane stress and strain are alike.
YOUNG = np.array([1.0, 10.0])
# The tags of the facets at the least and at the greatest x.
X_MIN = 3
X_MAX = 4
JOB = """*INCLUDE, INPUT=part.inp
*MATERIAL, NAME=soft
*ELASTIC
{0}, 0
*MATERIAL, NAME=stiff
*ELASTIC
{1}, 0
*SOLID SECTION, ELSET=phase_1, MATERIAL=soft
1
*SOLID SECTION, ELSET=phase_2, MATERIAL=stiff
1
*STEP
*STATIC
*BOUNDARY
x_min, 1, {dimension}
x_max, 1, 1, {pull:.12g}
*NODE PRINT, NSET=x_max, TOTALS=ONLY
RF
*END STEP
"""


def force_by_calculix(data, pull):
    """Return the force that moves the far side by `pull`, from CalculiX on our file."""
    job = JOB.format(*YOUNG, dimension=data.mesh.topology.dim, pull=pull)
    with tempfile.TemporaryDirectory() as folder:
        data.write(Path(folder, "part.inp"))
        Path(folder, "job.inp").write_text(job)
        subprocess.run(["ccx", "job"], cwd=folder, check=True, capture_output=True, timeout=600)
        force_x, _, _ = Path(folder, "job.dat").read_text().split()[-3:]
    return float(force_x)


def force_by_dolfinx(data, pull):
    """Return the same force, from DOLFINx's stiffness matrix."""
    dimension = data.mesh.topology.dim
    V = fem.functionspace(data.mesh, ("Lagrange", 1, (dimension,)))
    young = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    young.x.array[:] = YOUNG[data.phase_tags.values - 1]
    strain = ufl.sym(ufl.grad(ufl.TrialFunction(V)))
    test_strain = ufl.sym(ufl.grad(ufl.TestFunction(V)))
    stiffness = fem.form(young * ufl.inner(strain, test_strain) * ufl.dx)
    A = fem.assemble_matrix(stiffness).to_scipy().tocsr()

    clamped = fem.locate_dofs_topological(V, dimension - 1, data.facet_tags.find(X_MIN))
    pulled = fem.locate_dofs_topological(V, dimension - 1, data.facet_tags.find(X_MAX))
    prescribed = np.full((A.shape[0] // dimension, dimension), np.nan)
    prescribed[clamped] = 0
    prescribed[pulled, 0] = pull
    is_free = np.isnan(prescribed).ravel()
    u = np.nan_to_num(prescribed).ravel()
    u[is_free] = spsolve(A[is_free][:, is_free], -(A @ u)[is_free])
    forces = (A @ u).reshape(-1, dimension)
    return forces[pulled, 0].sum()


def main():
    tissue = fem_strips.detect(skimage.data.immunohistochemistry()[:256], phases=2, coarseness=5)
    noise = np.random.default_rng(0).normal(size=(24, 24, 32))
    scan = fem_strips.detect_volume(gaussian_filter(noise, 3), (2e-5,) * 3, level=0)
    table("Cells", "CalculiX", "DOLFINx", "Difference")
    for data in tissue.to_mesh(6), scan.to_mesh(), scan.to_dolfinx(2):
        pull = 0.01 * np.ptp(data.mesh.geometry.x[:, 0])
        theirs = force_by_calculix(data, pull)
        ours = force_by_dolfinx(data, pull)
        cells = f"{len(data.cell_tags.values)} of the type {data.mesh.topology.cell_type.name}"
        row(cells, f"{theirs:.6e}", f"{ours:.6e}", f"{abs(theirs / ours - 1):.1e}")


if __name__ == "__main__":
    main()
