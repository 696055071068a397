"""Tetrahedra from volumes: their quality, speed and memory, and the tortuosity of a real scan.

    ./run benchmark tetrahedra DATA [quality speed memory tortuosity]     # needs 4 GB

DATA has scans/bone.tif and scans/electrode.tif.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import combinations
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import tifffile
import ufl
from dolfinx import fem
from given_regions import PROBE, grains
from partitions import row, table
from scipy.sparse import diags
from scipy.sparse.linalg import cg

import fem_strips
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.runtime import costs


def spheres(side, centres, radii):
    places = np.indices((side,) * 3).T
    return np.any(
        [np.linalg.norm(places - c, axis=-1) < r for c, r in zip(centres, radii, strict=True)], 0
    )


def thirty_spheres():
    random = np.random.default_rng(0)
    return spheres(64, 64 * random.random((30, 3)), random.uniform(4, 10, 30))


def least_angle_and_volumes(corners):
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.linalg.det(edges) / 6
    if not volumes.all():
        return 0.0, volumes
    normals = np.linalg.inv(edges).transpose(2, 0, 1)
    normals = np.array([-normals.sum(axis=0), *normals])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    cosine = max((-a * b).sum(axis=1).max() for a, b in combinations(normals, 2))
    return np.degrees(np.arccos(min(cosine, 1))), volumes


def conductivity(data, of_phases):
    """Along x, over the whole box; and the unknowns."""
    V, k = (fem.functionspace(data.mesh, each) for each in (("Lagrange", 1), ("DG", 0)))
    k, points = fem.Function(k), V.tabulate_dof_coordinates()
    k.x.array[:] = np.take(of_phases, data.phase_tags.values - 1)
    a = k * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    A, T = fem.assemble_matrix(fem.form(a)).to_scipy(), points[:, 0].copy()
    free = (T.min() + 1e-9 < T) & (T.max() - 1e-9 > T)
    T[free] -= cg(A[free][:, free], (A @ T)[free], rtol=1e-9, M=diags(1 / A.diagonal()[free]))[0]
    return T @ A @ T / np.ptp(points, axis=0).prod(), int(free.sum())


def quality(folder):
    bone, electrode = (
        tifffile.imread(folder / f"scans/{name}.tif") for name in ("bone", "electrode")
    )
    small, labels = spheres(96, [(40, 50, 45)], [9]), {"feature": "labels"}
    table("Data", "Cells", "Least angle", "Worst volume of a region over 2,000 voxels")
    for name, volume, options, wishes in (
        ("20 grains", grains(20, 64), labels, {}),
        ("30 spheres", thirty_spheres(), labels, {}),
        ("The bone alone", bone, {"phases": 2}, {"only": [2]}),
        ("The electrode", electrode, labels, {}),
        ("A small ball", small, labels, {}),
        ("The same with max_size=16", small, labels, {"max_size": 16}),
    ):
        result = fem_strips.detect_volume(volume, **options)
        data, regions = result.to_mesh(2, **wishes), result.region_properties
        angle, volumes = least_angle_and_volumes(data.mesh.geometry.x[geometry_dofmap(data.mesh)])
        errors = (
            np.bincount(data.cell_tags.values, volumes, len(regions) + 1)[1:] / regions["volume"]
            - 1
        )
        counts = (regions["volume"] > 2000) & np.isin(
            regions["phase"], wishes.get("only", regions["phase"])
        )
        row(name, f"{len(volumes):,}", f"{angle:.1f}°", f"{abs(errors[counts]).max():.2%}")

    ball = spheres(128, [63.5], [48]).reshape(32, 4, 32, 4, 32, 4).mean(axis=(1, 3, 5))
    table("Noise's seed", "Mesh", "Unknowns", "Against Rayleigh", "dS(1) against the sphere")
    for seed in range(3):
        scan = fem_strips.detect_volume(
            np.random.default_rng(seed).normal(100 + 60 * ball, 15), phases=2
        )
        for name, data in ("Tetrahedra", scan.to_mesh(2.67)), ("Hexahedra", scan.to_dolfinx()):
            value, unknowns = conductivity(data, [1, 10])
            area = fem.assemble_scalar(
                fem.form(1 * ufl.dS(data.mesh, subdomain_data=data.facet_tags)(1))
            )
            row(
                str(seed),
                name,
                str(unknowns),
                f"{value / 1.5994 - 1:+.2%}",
                f"{area / (576 * np.pi) - 1:+.2%}",
            )


def timed(call):
    call()
    costs.seconds.clear()
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def speed(folder):
    import tetgen

    def ours(result):
        data, seconds = timed(lambda: result.to_mesh(2))
        return data.mesh.geometry.x[geometry_dofmap(data.mesh)], seconds

    def theirs(result):
        def call():
            mesher = tetgen.TetGen(result.surfaces.triangulate())
            return mesher.tetrahedralize(switches="pq1.4/15a0.67Q")[:2]

        (points, cells), seconds = timed(call)
        return points[cells], seconds

    table(
        "Data",
        "Mesher",
        "Cells",
        "Seconds",
        "Of which DOLFINx numbers facets",
        "Cells a second",
        "Least angle",
    )
    electrode = tifffile.imread(folder / "scans/electrode.tif")
    for name, volume, mesher in (
        ("A ball", spheres(64, [31.5], [29]), ours),
        ("Its inside", spheres(64, [31.5], [29]), theirs),
        ("The electrode", electrode, ours),
        ("Ten times its voxels", np.pad(electrode, (0, 74), "symmetric"), ours),
    ):
        corners, seconds = mesher(fem_strips.detect_volume(volume, feature="labels"))
        figures = (
            f"{len(corners):,}",
            f"{seconds:.2f}",
            f"{costs.seconds.get('facets', 0):.2f}",
            f"{len(corners) / seconds:,.0f}",
        )
        angle = least_angle_and_volumes(corners)[0]
        row(name, "TetGen" if mesher is theirs else "fem_strips", *figures, f"{angle:.1f}°")


def memory(folder):
    def run(volume, ranks):
        with tempfile.TemporaryDirectory() as out:
            np.save(Path(out, "a.npy"), volume)
            command = [
                "timeout",
                "-k",
                "9",
                "900",
                "mpiexec",
                "-n",
                str(ranks),
                sys.executable,
                PROBE,
            ]
            command += ["detect", "a.npy", "--volume", "--phases", "2", "--mesh-size", "2"]
            *lines, spent = subprocess.check_output(
                command, cwd=out, text=True, stderr=subprocess.DEVNULL
            ).splitlines()
        print(lines[-1])
        return max(rank["memory"] for rank in json.loads(spent)) / 1e6

    bone = np.pad(tifffile.imread(folder / "scans/bone.tif"), (0, 120), "symmetric")
    alone, largest = run(bone, 1), run(bone, 4)
    table("200³ voxels", "MB on one rank", "The largest of 4 ranks", "Its share")
    row("The bone, mirrored", f"{alone:,.0f}", f"{largest:,.0f}", f"{largest / alone:.2f}")


def tortuosity(folder):
    from porespy.filters import trim_nonpercolating_paths
    from porespy.simulations import tortuosity_fd

    scan = fem_strips.detect_volume(tifffile.imread(folder / "scans/bone.tif"), phases=2)
    table("Through", "By", "Unknowns", "Tortuosity")
    for phase, name in (1, "The marrow"), (2, "The bone"):
        voxels = trim_nonpercolating_paths(scan.phases == phase, axis=2)
        row(name, "PoreSpy", f"{voxels.sum():,}", f"{tortuosity_fd(voxels, axis=2).tortuosity:.3f}")
        for size in 4, 3, 2:
            data = scan.to_mesh(size, only=[phase], drop_loose=True)
            value, unknowns = conductivity(data, [1, 1])
            corners = data.mesh.geometry.x[geometry_dofmap(data.mesh)]
            share = least_angle_and_volumes(corners)[1].sum() / np.ptp(corners, axis=(0, 1)).prod()
            row(name, f"size={size}", f"{unknowns:,}", f"{share / value:.3f}")


def main():
    parts = {part.__name__: part for part in (quality, speed, memory, tortuosity)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="default: all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts or parts:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
