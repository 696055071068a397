"""Tetrahedra from scans: whether they are faithful, and their cost beside an earlier commit.

    ./run benchmark tetrahedra DATA [fidelity cost scale ranks] [--commit COMMIT]   # needs 6 GB

DATA has scans/bone.tif, scans/cathode.tif and scans/electrode.tif.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from itertools import combinations
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import tifffile
from partitions import row, table
from scale import CROWDED
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

import fem_strips
from fem_strips.fem.compat import geometry_dofmap

ROOT = Path(__file__).resolve().parents[1]
PROGRAM = Path(__file__).with_name("_mesh_cost.py")
FACETS = list(combinations(range(4), 3))


def least_angle_and_volumes(corners):
    """Measure tetrahedra, whose corners are shaped (cells, 4, 3)."""
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.linalg.det(edges) / 6
    if not volumes.all():
        return 0.0, volumes
    normals = np.linalg.inv(edges).transpose(2, 0, 1)
    normals = np.array([-normals.sum(axis=0), *normals])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    cosine = max((-a * b).sum(axis=1).max() for a, b in combinations(normals, 2))
    return np.degrees(np.arccos(min(cosine, 1))), volumes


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
    """Count the regions without a cell, those in several pieces, and the false contacts."""
    joined = cell_pairs[labels[cell_pairs[:, 0]] == labels[cell_pairs[:, 1]]]
    graph = sparse.coo_array((np.ones(len(joined)), joined.T), (len(cells),) * 2)
    _, first_cells = np.unique(connected_components(graph)[1], return_index=True)
    pieces = np.bincount(labels[first_cells], minlength=regions.max() + 1)[1:]

    cubes = np.lib.stride_tricks.sliding_window_view(regions, (2, 2, 2)).ravel()
    in_scan = contacts(np.column_stack([np.arange(len(cubes)) // 8, cubes]))
    in_mesh = contacts(np.column_stack([cells.ravel(), labels.repeat(4)]))
    return (pieces == 0).sum(), (pieces > 1).sum(), len(in_mesh - in_scan)


def areas_by_pair(triangles, phases):
    """Add up the areas of triangles by the two phases at each."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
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
    bone = read(arguments.data, "bone")
    headings = "Regions", "Lost / broken / false contacts", "Cells a voxel", "Least angle"
    table("Scan", "Size", *headings, "Worst volume", "Worst area")
    for name, volume, options in (
        ("Cathode", read(arguments.data, "cathode"), {}),
        ("Electrode", read(arguments.data, "electrode"), {}),
        ("Bone", bone, {"phases": 2}),
        ("Bone, binned 2×", bone.reshape(40, 2, 40, 2, 40, 2).mean(axis=(1, 3, 5)), {"phases": 2}),
    ):
        scan = fem_strips.detect_volume(volume, **options)
        for size in 3, 6:
            row(name, str(size), *measure_fidelity(scan, scan.to_mesh(size)))


def smooth_pores(side):
    """Draw two phases whose parts are some 25 voxels thick."""
    noise = np.random.default_rng(0).normal(size=(side,) * 3)
    return ndimage.gaussian_filter(noise, 8) > 0


def mirrored(scan, side):
    return np.pad(scan, (0, side - len(scan)), "symmetric")


def least_costs(runs, turns):
    """Let some (tree, scan, options, ranks) take turns, and return the least costs of each."""
    with tempfile.TemporaryDirectory() as folder:
        commands = []
        for number, (tree, scan, options, rank_count) in enumerate(runs):
            path = Path(folder, f"{number}.npy")
            np.save(path, scan)
            launcher = "timeout", "1500", "mpiexec", "-n", str(rank_count), sys.executable
            commands.append([*launcher, PROGRAM, tree, path, json.dumps(options)])

        def cost(command):
            output = subprocess.check_output(command, env=os.environ | CROWDED, text=True)
            return json.loads(output.splitlines()[-1])

        all_turns = [[cost(command) for command in commands] for _ in range(turns)]
    by_run = zip(*all_turns, strict=True)
    return [{key: min(each[key] for each in costs) for key in costs[0]} for costs in by_run]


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
            runs = (ROOT, scan, options, 1), (earlier, scan, earlier_options, 1)
            cost_row(name, *least_costs(runs, arguments.turns))


def scale(arguments):
    """Compare a scan that is mirrored to ten times its voxels with that scan."""
    cost_table()
    for name, small, large_side in (
        ("Smooth pores", smooth_pores(93), 200),
        ("The cathode", read(arguments.data, "cathode"), 138),
    ):
        runs = (ROOT, mirrored(small, large_side), {}, 1), (ROOT, small, {}, 1)
        cost_row(f"{name}, ten times the voxels", *least_costs(runs, arguments.turns))


def ranks(arguments):
    """Compare the memory of the largest of four ranks with that of one rank alone."""
    table("Scan", "Size", "Cells", "MB on one rank", "Largest of four", "Ratio", "Beyond the idle")
    for name, scan, size in (
        ("Smooth pores, 200³", smooth_pores(200), 2),
        ("The cathode, mirrored to 138³", mirrored(read(arguments.data, "cathode"), 138), 3),
    ):
        runs = [(ROOT, scan, {"size": size}, count) for count in (1, 4)]
        one, four = least_costs(runs, turns=1)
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
