"""Conductivity and stiffness against the number of unknowns, beside the voxels and beside mmg.

    ./run benchmark convergence DATA [-o docs/pictures]     # needs 3 GB

DATA has scans/pores.tif and scans/bone.tif. The meshes of mmg need mmg3d on PATH.
"""

import argparse
import os
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import _mmg
import numpy as np
import tifffile
from _cell_shapes import cell_corners, least_angle_and_volumes
from _effective import Solution, conductivity, conductivity_by_finite_volumes, youngs_modulus
from _tables import row, table
from dolfinx import mesh
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import ndimage
from skimage.measure import block_reduce

import fem_strips

BRIGHT = 2  # The phase that is meshed.
PORES_LEVEL = 127.5
# The range of the pores' true conductivity, from finite volumes on finer samples of their shape.
PORES_TRUTH = 0.097, 0.103

SIZES = 6, 3, 2, 1
SIZES_AT_LEVEL = 6, 2
# Without -hmin, mmg refines the bone to more nodes than there are voxels.
MMG_OPTIONS = (
    "-hausd 0.5 -hmin 2 -hmax 6 -hgrad 2",
    "-hausd 0.2 -hmin 1 -hmax 3 -hgrad 2",
)
# Quadratic elements are tried on tetrahedral meshes of up to so many nodes.
MAX_NODES_FOR_P2 = 25_000

HOLLOW = {"linestyle": "--", "markerfacecolor": "white"}
STYLES = {
    "fem_strips, P1": {"color": "C0", "marker": "o"},
    "fem_strips, P2": {"color": "C0", "marker": "o", **HOLLOW},
    "fem_strips at mmg's level, P1": {"color": "C9", "marker": "D"},
    "fem_strips at mmg's level, P2": {"color": "C9", "marker": "D", **HOLLOW},
    "mmg, P1": {"color": "C1", "marker": "^"},
    "mmg, P2": {"color": "C1", "marker": "^", **HOLLOW},
    "Voxels, Q1": {"color": "k", "marker": "s", "linestyle": ""},
    "Voxels, finite volumes": {"color": "k", "marker": "x", "linestyle": ""},
}


class Candidate(NamedTuple):
    """A mesh, with the degree of the elements for each series that it is part of."""

    domain: mesh.Mesh
    degrees: dict[str, int]
    setting: str
    least_angle: float
    volume: float


class Sample(NamedTuple):
    """The largest connected component of a scan's bright phase, as voxels and as meshes."""

    voxels: np.ndarray
    candidates: list[Candidate]


class Panel(NamedTuple):
    title: str
    series: dict[str, list[Solution]]
    truth: tuple[float, float] | None


def meshed(volume, **options):
    """Find the bright phase with these options of `detect_volume`, and mesh it in every way."""
    scan = fem_strips.detect_volume(volume, **options)
    is_bright = scan.phases == BRIGHT
    components, _ = ndimage.label(is_bright)
    voxels = components == np.bincount(components[is_bright]).argmax()
    candidates = our_tetrahedra("fem_strips", scan, SIZES)
    level = options.get("level")
    if level is None:
        # mmg needs a level, whose borders are not those of the phases. So we mesh them too.
        level = level_with_as_many_above(volume, is_bright.sum())
        at_level = fem_strips.detect_volume(volume, level=level)
        candidates += our_tetrahedra("fem_strips at mmg's level", at_level, SIZES_AT_LEVEL)
    if _mmg.PROGRAM:
        for setting in MMG_OPTIONS:
            candidates.append(tetrahedra("mmg", setting, _mmg.mesh_above(volume, level, setting)))
    candidates.append(hexahedra(scan, voxels))
    return Sample(voxels, candidates)


def level_with_as_many_above(volume, count):
    """Return a level that about `count` voxels exceed, and that no voxel has."""
    least_above = np.sort(volume, axis=None)[-count]
    greatest_below = volume[volume < least_above].max()
    return (least_above + greatest_below) / 2


def our_tetrahedra(mesher, scan, sizes):
    return [
        tetrahedra(mesher, f"size={size}", scan.to_mesh(size, only=[BRIGHT], drop_loose=True).mesh)
        for size in sizes
    ]


def tetrahedra(mesher, setting, domain):
    """Measure a mesh of tetrahedra, and enter it in the series of its mesher."""
    angle, volumes = least_angle_and_volumes(cell_corners(domain))
    degrees = {f"{mesher}, P1": 1}
    if len(domain.geometry.x) <= MAX_NODES_FOR_P2:
        degrees[f"{mesher}, P2"] = 2
    return Candidate(domain, degrees, f"`{setting}`", angle, abs(volumes).sum())


def hexahedra(scan, voxels):
    """Make a mesh with one cube for each of the marked voxels."""
    box = scan.to_dolfinx().mesh
    centres = cell_corners(box).mean(axis=1)
    x, y, z = np.rint(centres).astype(int).T
    cells = np.flatnonzero(voxels[z, y, x]).astype(np.int32)
    domain = mesh.create_submesh(box, 3, cells)[0]
    return Candidate(domain, {"Voxels, Q1": 1}, setting="", least_angle=90, volume=len(cells))


def measured(title, sample, quantity, truth=None):
    """Solve for a quantity on each mesh of the sample, and print a table of the results."""
    voxels = sample.voxels
    series = {name: [] for name in STYLES}

    def record(name, candidate, solution):
        series[name].append(solution)
        fraction = f"{candidate.volume / voxels.size:.4f}"
        angle = f"{candidate.least_angle:.2f}°"
        figures = f"{solution.unknowns:,}", f"{solution.value:.4f}"
        row(name, candidate.setting, fraction, angle, *figures)

    table("Method", "Setting", "Volume fraction", "Least dihedral angle", "Unknowns", title)
    for name in STYLES:
        for candidate in sample.candidates:
            if degree := candidate.degrees.get(name):
                record(name, candidate, quantity(candidate.domain, degree, voxels.shape))
    if quantity is conductivity:
        cubes = sample.candidates[-1]
        record("Voxels, finite volumes", cubes, conductivity_by_finite_volumes(voxels))
    return Panel(title, series, truth)


def draw(panels, path):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    legend = {}
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        for name, solutions in panel.series.items():
            if solutions:
                unknowns, values = np.transpose(solutions)
                (legend[name],) = axes.plot(unknowns, values, **STYLES[name])
        if panel.truth:
            legend["True value"] = axes.axhspan(*panel.truth, color="C2", alpha=0.2, linewidth=0)
        axes.set(title=panel.title, xlabel="Unknowns", xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
    names = [name for name in (*STYLES, "True value") if name in legend]
    handles = [legend[name] for name in names]
    figure.legend(handles, names, loc="outside lower center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("out"), help="for the picture")
    arguments = parser.parse_args()
    if not _mmg.PROGRAM:
        print(f"mmg is left out, since mmg3d is not on PATH. To get it: {_mmg.HOW_TO_INSTALL}.")

    scans = arguments.data / "scans"
    pores = meshed(tifffile.imread(scans / "pores.tif"), level=PORES_LEVEL)
    bone = meshed(block_reduce(tifffile.imread(scans / "bone.tif"), 2, np.mean), phases=2)
    panels = [
        measured("Conductivity of the pores", pores, conductivity, PORES_TRUTH),
        measured("Conductivity of the bone", bone, conductivity),
        measured("Young's modulus of the bone", bone, youngs_modulus),
    ]
    draw(panels, arguments.output / "convergence.png")


if __name__ == "__main__":
    main()
