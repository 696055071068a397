"""Tetrahedra from scans: whether they are faithful, and their cost beside an earlier commit.

    ./run benchmark tetrahedra DATA [fidelity cost scale ranks] [--commit COMMIT]   # needs 6 GB

DATA has scans/bone.tif, scans/cathode.tif and scans/electrode.tif.
"""

import argparse
import json
import os
import subprocess
import tempfile
import warnings
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import tifffile
from _cell_shapes import least_angle_and_volumes
from _costs import output_of_python
from _tables import row, table
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from skimage.measure import block_reduce

import fem_strips
from fem_strips.fem.compat import geometry_dofmap

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = Path(__file__).with_name("_mesh_cost.py")
FACETS = list(combinations(range(4), 3))


def inner_facets(cells):
    """Return the nodes of each facet that has two cells, and those cells."""
    facets = np.sort(cells[:, FACETS], axis=2).reshape(-1, 3)
    order = np.lexsort(facets.T)
    has_twin = (facets[order[1:]] == facets[order[:-1]]).all(axis=1)
    twins = np.column_stack([order[:-1], order[1:]])[has_twin]
    return facets[twins[:, 0]], twins // 4


def contacts(groups):
    """Find the pairs of labels that lie in one group, given rows of (group, label)."""
    has_label = sparse.csr_array((np.ones(len(groups)), groups.T))
    return set(zip(*sparse.triu(has_label.T @ has_label, 1).nonzero(), strict=True))


def wrong_connections(regions, cells, labels, cell_pairs):
    """Count the regions without a cell, those that are not connected, and the false contacts."""
    joined = cell_pairs[labels[cell_pairs[:, 0]] == labels[cell_pairs[:, 1]]]
    graph = sparse.coo_array((np.ones(len(joined)), joined.T), (len(cells),) * 2)
    _, component_of_cell = connected_components(graph)
    _, first_cells = np.unique(component_of_cell, return_index=True)
    component_counts = np.bincount(labels[first_cells], minlength=regions.max() + 1)[1:]

    # Labels touch if they share a cube of eight voxels in the scan, or a node in the mesh.
    cubes = np.lib.stride_tricks.sliding_window_view(regions, (2, 2, 2)).ravel()
    in_scan = contacts(np.column_stack([np.arange(len(cubes)) // 8, cubes]))
    in_mesh = contacts(np.column_stack([cells.ravel(), labels.repeat(4)]))
    return (component_counts == 0).sum(), (component_counts > 1).sum(), len(in_mesh - in_scan)


def areas_by_pair(triangles, phases):
    """Add up the areas of triangles by the two phases at each."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    # A pair is written as a number of two digits.
    pairs = 10 * phases.min(axis=1) + phases.max(axis=1)
    return np.bincount(pairs, np.linalg.norm(normals, axis=1) / 2, 100)


def measure_fidelity(scan, data):
    """Return the entries of one row of the table of fidelity."""
    x = data.mesh.geometry.x
    cells = np.array(geometry_dofmap(data.mesh))
    labels = data.cell_tags.values
    phase_of = np.append(0, scan.region_properties["phase"])
    angle, volumes = least_angle_and_volumes(x[cells])
    volume_errors = np.bincount(phase_of[labels], volumes)[1:] / scan.phase_properties["volume"] - 1

    facets, cell_pairs = inner_facets(cells)
    sides = phase_of[labels[cell_pairs]]
    is_border = sides[:, 0] != sides[:, 1]
    areas = areas_by_pair(x[facets[is_border]], sides[is_border])
    surfaces = scan.surfaces
    true_sides = phase_of[surfaces.cell_data["regions"]]
    true_areas = areas_by_pair(surfaces.points[surfaces.regular_faces], true_sides)
    area_errors = areas[areas > 0] / true_areas[areas > 0] - 1
    return (
        f"{len(scan.region_properties)}",
        " / ".join(map(str, wrong_connections(scan.regions, cells, labels, cell_pairs))),
        f"{len(cells) / scan.regions.size:.2f}",
        f"{angle:.1f}°",
        f"{np.abs(volume_errors).max():.2%}",
        f"{area_errors[np.abs(area_errors).argmax()]:+.1%}",
    )


def read(folder, name):
    return tifffile.imread(folder / f"scans/{name}.tif")


def fidelity(arguments):
    """Compare the connections, volumes and areas of each mesh with those of its scan."""
    bone = read(arguments.data, "bone")
    headings = "Regions", "Lost / broken / false contacts", "Cells a voxel", "Least angle"
    table("Scan", "Size", *headings, "Worst volume", "Worst area")
    for name, volume, options in (
        ("Cathode", read(arguments.data, "cathode"), {}),
        ("Electrode", read(arguments.data, "electrode"), {}),
        ("Bone", bone, {"phases": 2}),
        ("Bone, binned 2×", block_reduce(bone, 2, np.mean), {"phases": 2}),
    ):
        scan = fem_strips.detect_volume(volume, **options)
        for size in 3, 6:
            row(name, str(size), *measure_fidelity(scan, scan.to_mesh(size)))


def smooth_pores(side):
    """Draw two phases whose parts are some 25 voxels thick."""
    noise = np.random.default_rng(0).normal(size=(side,) * 3)
    return ndimage.gaussian_filter(noise, 8) > 0


def mirrored(scan, side):
    """Extend a cube by its mirror images, to this side."""
    return np.pad(scan, (0, side - len(scan)), "symmetric")


class Job(NamedTuple):
    """A run of `mesh_volume`, with the package in the folder `tree`."""

    tree: Path
    scan: np.ndarray
    options: dict
    rank_count: int = 1


def least_costs(jobs, turns):
    """Let some jobs take turns, and return the least costs of each, by `_mesh_cost.py`."""
    costs_by_job = [[] for _ in jobs]
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(turns):
            for job, costs in zip(jobs, costs_by_job, strict=True):
                np.save(Path(folder, "scan.npy"), job.scan)
                arguments = PROGRAM, job.tree, "scan.npy", json.dumps(job.options)
                costs.append(json.loads(output_of_python(folder, job.rank_count, *arguments)[-1]))
    return [{key: min(each[key] for each in costs) for key in costs[0]} for costs in costs_by_job]


def cost_row(name, cost, reference):
    row(
        name,
        f"{cost['cells']:,}",
        f"{cost['seconds']:.1f}",
        f"{cost['bytes'] / 1e6:,.0f}",
        *(f"{cost[key] / reference[key]:.2f}" for key in ("cells", "seconds", "meshing", "bytes")),
    )


def cost_table():
    ratios = "Ratio of cells", "Of the time", "Of the meshing alone", "Of the memory"
    table("Run", "Cells", "Seconds", "MB", *ratios)


def cost(arguments):
    """Compare `mesh_volume` at its default size with the earlier commit."""
    bone = mirrored(read(arguments.data, "bone"), 200)
    cost_table()
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", arguments.commit])
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name, scan, options, earlier_options in (
            ("Smooth pores, 200³", smooth_pores(200), {}, {}),
            ("The bone, mirrored to 200³", bone, {"phases": 2}, {"phases": 2}),
            ("The cathode, against size=1", read(arguments.data, "cathode"), {}, {"size": 1}),
        ):
            jobs = Job(ROOT, scan, options), Job(earlier, scan, earlier_options)
            cost_row(name, *least_costs(jobs, arguments.turns))


def scale(arguments):
    """Compare a scan that is mirrored to ten times its voxels with that scan."""
    cost_table()
    for name, small, large_side in (
        ("Smooth pores", smooth_pores(93), 200),
        ("The cathode", read(arguments.data, "cathode"), 138),
    ):
        jobs = Job(ROOT, mirrored(small, large_side), {}), Job(ROOT, small, {})
        cost_row(f"{name}, ten times the voxels", *least_costs(jobs, arguments.turns))


def ranks(arguments):
    """Compare the memory of the largest of four ranks with that of one rank alone."""
    table("Scan", "Size", "Cells", "MB on one rank", "Largest of four", "Ratio", "Beyond the idle")
    for name, scan, size in (
        ("Smooth pores, 200³", smooth_pores(200), 2),
        ("The cathode, mirrored to 138³", mirrored(read(arguments.data, "cathode"), 138), 3),
    ):
        jobs = [Job(ROOT, scan, {"size": size}, rank_count) for rank_count in (1, 4)]
        one, four = least_costs(jobs, turns=1)
        row(
            name,
            str(size),
            f"{one['cells']:,}",
            f"{one['bytes'] / 1e6:,.0f}",
            f"{four['bytes'] / 1e6:,.0f}",
            f"{four['bytes'] / one['bytes']:.2f}",
            f"{(four['bytes'] - four['idle']) / (one['bytes'] - one['idle']):.2f}",
        )


def main():
    parts = {part.__name__: part for part in (fidelity, cost, scale, ranks)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="default: all")
    parser.add_argument("--commit", default="496cc8e")
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
