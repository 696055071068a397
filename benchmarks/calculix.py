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
from dolfinx import fem
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

import fem_strips

YOUNG = np.array([1.0, 10.0])  # Poisson's ratio is 0, so that plane stress and strain are alike.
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
x_min, 1, {d}
x_max, 1, 1, {pull:.12g}
*NODE PRINT, NSET=x_max, TOTALS=ONLY
RF
*END STEP
"""


def force_by_calculix(data, pull):
    with tempfile.TemporaryDirectory() as folder:
        data.write(Path(folder, "part.inp"))
        Path(folder, "job.inp").write_text(JOB.format(*YOUNG, d=data.mesh.topology.dim, pull=pull))
        subprocess.run(["ccx", "job"], cwd=folder, check=True, capture_output=True, timeout=600)
        return float(Path(folder, "job.dat").read_text().split()[-3])


def force_by_dolfinx(data, pull):
    d = data.mesh.topology.dim
    V, Q = (fem.functionspace(data.mesh, kind) for kind in (("Lagrange", 1, (d,)), ("DG", 0)))
    young = fem.Function(Q)
    young.x.array[:] = YOUNG[data.phase_tags.values - 1]
    strains = (ufl.sym(ufl.grad(each(V))) for each in (ufl.TrialFunction, ufl.TestFunction))
    A = fem.assemble_matrix(fem.form(young * ufl.inner(*strains) * ufl.dx)).to_scipy().tocsr()
    held, pulled = (fem.locate_dofs_topological(V, d - 1, data.facet_tags.find(k)) for k in (3, 4))
    u = np.full((A.shape[0] // d, d), np.nan)
    u[held], u[pulled, 0] = 0, pull
    is_free, u = np.isnan(u).ravel(), np.nan_to_num(u).ravel()
    u[is_free] = spsolve(A[is_free][:, is_free], -(A @ u)[is_free])
    return (A @ u)[d * pulled].sum()


def main():
    tissue = fem_strips.detect(skimage.data.immunohistochemistry()[:256], phases=2, coarseness=5)
    noise = np.random.default_rng(0).normal(size=(24, 24, 32))
    scan = fem_strips.detect_volume(gaussian_filter(noise, 3), (2e-5,) * 3, level=0)
    print("| Cells | CalculiX | DOLFINx | Difference |")
    for data in tissue.to_mesh(6), scan.to_mesh(), scan.to_dolfinx(2):
        pull = 0.01 * np.ptp(data.mesh.geometry.x[:, 0])
        theirs, ours = force_by_calculix(data, pull), force_by_dolfinx(data, pull)
        cells = f"{len(data.cell_tags.values)} of the type {data.mesh.topology.cell_type.name}"
        print(f"| {cells} | {theirs:.6e} | {ours:.6e} | {abs(theirs / ours - 1):.1e} |")


if __name__ == "__main__":
    main()
