"""The pictures of the manual's gallery, and of its page on choosing an option.

    ./run benchmark manual_pictures DATA -o docs/pictures

DATA has micrographs/ and scans/, as for partitions.py.
"""

import argparse
import contextlib
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pyvista
import skimage.data
import tifffile
from _scribbler import CORRECTIONS, first_strokes, labelled_pictures, with_corrections
from dolfinx import plot
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import fem_strips
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.runtime.mpi.partition import GridPartition

DEMOS = Path(__file__).resolve().parents[1] / "demos"
HEIGHT = 3.6  # In inches.


def panels(count, aspect=1.0):
    figure = Figure(figsize=(count * aspect * HEIGHT, HEIGHT), layout="constrained")
    for axes in figure.subplots(1, count):
        axes.set(aspect="equal")
        axes.axis("off")
    return figure, figure.axes


def pair(image, tinted=None, **options):
    """The picture, and beside it what the option finds."""
    result = fem_strips.detect(image, **options)
    figure, (left, right) = panels(2, image.shape[1] / image.shape[0])
    left.imshow(image, "gray")
    right.imshow(image, "gray", alpha=1 if tinted else 0.35)
    if tinted:
        right.imshow(colormaps["tab10"](getattr(result, tinted) % 10), alpha=0.35)
    lines = result.segments if options.get("feature") == "straight" else result.polylines
    right.add_collection(LineCollection(lines, colors="w" if tinted else "crimson", lw=1))
    return figure


def rendered(data):
    cells = {pyvista.CellType.TETRA: geometry_dofmap(data.mesh)}
    grid = pyvista.UnstructuredGrid(cells, data.mesh.geometry.x)
    colours = colormaps["tab10"](data.phase_tags.values - 1)[:, :3]
    plotter = pyvista.Plotter(off_screen=True, window_size=(900, 900))
    plotter.add_mesh(grid, scalars=0.45 + 0.55 * colours, rgb=True, show_edges=True, ambient=0.4)
    return plotter.screenshot(return_img=True)


def volume(values, shown, only, **options):
    """A slice, its phases, and the tetrahedra."""
    scan, middle = fem_strips.detect_volume(values, **options), len(values) // 2
    figure, (left, centre, right) = panels(3)
    left.imshow(values[middle], shown, origin="lower")
    phases = np.ma.masked_equal(scan.phases[middle], 0) - 1
    centre.imshow(phases, "tab10", vmin=0, vmax=10, alpha=0.55, origin="lower")
    right.imshow(rendered(scan.to_mesh(size=3, only=only)))
    return figure


def variables_of(demo):
    """Run a demo without arguments, and return its variables."""
    sys.path.insert(0, str(DEMOS))
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(sys, "argv", [demo]),
    ):
        return runpy.run_path(str(DEMOS / demo))


def scribbled(data):
    """First strokes on a coating, their phases, and the phases after the corrections."""
    image, truth = list(labelled_pictures(data, "coating"))[3]
    figure, all_axes = panels(3)
    strokes = first_strokes(truth)
    shown = [(strokes, None)]
    with fem_strips.Detector(image.shape) as detector:
        for _ in range(1 + CORRECTIONS):
            result = detector(image, scribbles=strokes)
            shown.append((strokes, result))
            strokes = with_corrections(strokes, result.phases, truth)
    for axes, (strokes, result) in zip(all_axes, [*shown[:2], shown[-1]], strict=True):
        axes.imshow(image, "gray")
        axes.imshow(np.ma.masked_equal(strokes, 0), "cool", interpolation="nearest")
        if result is not None:
            axes.add_collection(LineCollection(result.polylines, colors="yellow", linewidths=1))
    return figure


def bone():
    """A section of a demo's scan, and the moduli and the strain on half of its mesh."""
    demo = variables_of("bone_stiffness.py")
    figure, (left, centre, right) = panels(3)
    scan = demo["scan"]
    slice_step, _, column_step = demo["SPACING"]
    left.imshow(scan[:, scan.shape[1] // 2], "gray", aspect=slice_step / column_step)

    grid = pyvista.UnstructuredGrid(*plot.vtk_mesh(demo["V"]))
    grid["modulus"] = demo["E"].x.array
    sinking = grid.copy()
    sinking["height"] = demo["u"].x.array[2::3]
    grid["strain"] = -sinking.compute_derivative("height").ptc()["gradient"][:, 2]
    half = grid.clip("y", invert=False)
    for axes, name, colours in (centre, "modulus", "viridis"), (right, "strain", "magma"):
        plotter = pyvista.Plotter(off_screen=True, window_size=(900, 900))
        look = {"cmap": colours, "ambient": 0.4, "show_scalar_bar": False}
        plotter.add_mesh(half, scalars=name, show_edges=name == "modulus", **look)
        plotter.view_vector((0.4, -1, 0.4), viewup=(0, 0, 1))
        axes.imshow(plotter.screenshot(return_img=True))
    return figure


def remeshed_crack():
    """The damage at the end of each stage of a demo, on that stage's mesh."""
    damages = variables_of("remeshed_crack.py")["damages"]
    figure, all_axes = panels(len(damages), aspect=1.25)
    for axes, d in zip(all_axes, damages, strict=True):
        x, y, _ = d.function_space.tabulate_dof_coordinates().T
        cells = d.function_space.dofmap.list
        axes.tripcolor(x, y, cells, d.x.array, cmap="Reds", edgecolors="k", lw=0.15)
        axes.margins(0)
    return figure


def field():
    """The last step of a demo, its fronts, and a new mesh."""
    found = variables_of("cahn_hilliard.py")["found"]
    figure, (left, centre, right) = panels(3)
    V = found.f.function_space
    x, y, _ = V.tabulate_dof_coordinates().T
    for axes, colours in (left, "viridis"), (centre, "Blues"):
        axes.tripcolor(x, y, V.dofmap.list, found.f.x.array, shading="gouraud", cmap=colours)
    centre.add_collection(LineCollection(found.polylines, colors="crimson"))
    data = found.to_mesh(size=0.025, max_size=0.1)
    inside = found.region_properties["mean"][data.cell_tags.values - 1] > 0
    points, cells = data.mesh.geometry.x.T[:2], geometry_dofmap(data.mesh)
    right.tripcolor(*points, cells, 1.0 * inside, cmap="Pastel1", vmax=8, edgecolors="k", lw=0.3)
    return figure


def blocks(image, ranks=6):
    figure = pair(image)
    partition = GridPartition.of(image.shape[:2], ranks)
    for rank in range(ranks):
        rows, columns = partition.owned(rank)
        corner, sides = (columns.start, rows.start), [s.stop - s.start for s in (columns, rows)]
        figure.axes[0].add_patch(Rectangle(corner, *sides, fill=False, color="w", lw=2))
        label = {"color": "w", "backgroundcolor": "k", "va": "top"}
        figure.axes[0].text(corner[0] + 10, corner[1] + 10, f"rank {rank}", **label)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    def micrograph(name):
        return fem_strips.read_image(arguments.data / "micrographs" / name)[:256, :256]

    brain, electrode = (
        tifffile.imread(arguments.data / f"scans/{name}.tif") for name in ("brain", "electrode")
    )
    retina = skimage.data.retina()[400:800, 50:450]
    figures = {
        "phases": pair(micrograph("superalloy/spot2_0d_0.png"), "phases", phases=2),
        "grains": pair(micrograph("grains/14-512-256.png"), "regions", feature="grains"),
        "network": pair(skimage.data.brick()[128:384, 128:384], "regions", feature="network"),
        "particles": pair(micrograph("nuclei/00071198.png"), "phases", feature="particles"),
        "straight": pair(skimage.data.rocket()[60:, 140:507], feature="straight"),
        "dark": pair(retina, feature="dark"),
        "scan": volume(brain, "gray", [3], phases=3, mask=brain > 0),
        "segmentation": volume(electrode, "gray", None, feature="labels"),
        "field": field(),
        "scribbles": scribbled(arguments.data),
        "bone": bone(),
        "remeshed_crack": remeshed_crack(),
        "inverse": variables_of("inverse_source.py")["figure"],
        "cluster": blocks(skimage.data.chelsea()),
    }
    for name, figure in figures.items():
        figure.savefig(arguments.output / f"{name}.jpg", dpi=110, pil_kwargs={"quality": 85})


if __name__ == "__main__":
    main()
