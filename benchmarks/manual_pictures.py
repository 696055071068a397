"""The pictures of the manual's gallery, and of its page on choosing an option.

    ./run benchmark manual_pictures DATA -o docs/pictures [--only NAME...]

DATA has micrographs/ and scans/, as for partitions.py. Phases and their outlines have the colours
that the package's own pictures give them.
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
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.tri import Triangulation

import fem_strips
from fem_strips.fem.compat import geometry_dofmap
from fem_strips.io.pictures.colours import OUTLINE_COLOUR, colours_of
from fem_strips.runtime.mpi.partition import GridPartition

DEMOS = Path(__file__).resolve().parents[1] / "demos"
PANEL_HEIGHT = 3.6  # In inches.
LEGEND_HEIGHT = 0.35
DOTS_PER_INCH = 110
OUTLINE_RGB = np.array(OUTLINE_COLOUR) / 255
# The opacity of colours that lie over a picture, and of a picture that lies under lines.
FAINT = 0.35


def panels(count, aspect=1.0):
    """Make a figure with a row of panels, each of which is `aspect` times as wide as high."""
    figure = Figure(figsize=(count * aspect * PANEL_HEIGHT, PANEL_HEIGHT), layout="constrained")
    for axes in figure.subplots(1, count):
        axes.set(aspect="equal")
        axes.axis("off")
    return figure, figure.axes


def panels_for(image):
    """Make a figure with two panels of an image's shape, and show the image in the left one."""
    rows, columns = image.shape[:2]
    figure, (left, right) = panels(2, aspect=columns / rows)
    left.imshow(image, "gray")
    return figure, right


def add_legend(figure, names, has_outlines=True):
    """Say below the panels which colour each phase has. The `names` are those of 1, 2 and so on."""
    numbers = np.arange(1, len(names) + 1)
    entries = []
    for number, name, colour in zip(numbers, names, colours_of(numbers), strict=True):
        entries.append(Patch(color=colour, label=f"phase {number}: {name}"))
    if has_outlines:
        entries.append(Line2D([], [], color=OUTLINE_RGB, label="outlines"))
    figure.set_figheight(PANEL_HEIGHT + LEGEND_HEIGHT)
    figure.legend(handles=entries, loc="outside lower center", ncols=len(entries), frameon=False)


def show_phases(axes, phases, opacity=1.0, **style):
    """Show each pixel in the colour of its phase. Those that have none stay clear."""
    rgba = np.dstack([colours_of(phases), opacity * (phases > 0)])
    axes.imshow(rgba, **style)


def show_lines(axes, lines, colour=OUTLINE_RGB):
    axes.add_collection(LineCollection(lines, colors=[colour], linewidths=1))


def triangles_of(f):
    """Return the mesh of a P1 function, with a point for each of its values."""
    x, y, _ = f.function_space.tabulate_dof_coordinates().T
    return Triangulation(x, y, f.function_space.dofmap.list)


def render(grid, view_from=None, **style):
    """Return a picture of a solid, as seen from a direction, with z pointing up."""
    plotter = pyvista.Plotter(off_screen=True, window_size=(900, 900))
    plotter.add_mesh(grid, ambient=0.4, show_scalar_bar=False, **style)
    if view_from is not None:
        plotter.view_vector(view_from, viewup=(0, 0, 1))
    return plotter.screenshot(return_img=True)


def variables_of(demo):
    """Run a demo without arguments, and return its variables."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(sys, "argv", [demo]),
        mock.patch.object(sys, "path", [str(DEMOS), *sys.path]),
    ):
        return runpy.run_path(str(DEMOS / demo))


def draw_lines(image, feature="edges"):
    """Draw an image, and beside it its curves or its straight segments."""
    result = fem_strips.detect(image, feature=feature)
    figure, right = panels_for(image)
    right.imshow(image, "gray", alpha=FAINT)
    show_lines(right, result.segments if feature == "straight" else result.polylines)
    return figure


def draw_phases(image, names, **options):
    """Draw an image, and beside it its phases, which have these `names`."""
    result = fem_strips.detect(image, **options)
    figure, right = panels_for(image)
    right.imshow(image, "gray")
    show_phases(right, result.phases, opacity=0.55)
    show_lines(right, result.polylines)
    add_legend(figure, names)
    return figure


def draw_regions(image, feature):
    """Draw an image, and beside it its regions. Their colours only tell neighbours apart."""
    result = fem_strips.detect(image, feature=feature)
    figure, right = panels_for(image)
    right.imshow(image, "gray")
    right.imshow(colormaps["tab10"](result.regions % 10), alpha=FAINT)
    show_lines(right, result.polylines, colour="white")
    return figure


def draw_scan(values, names, only=None, **options):
    """Draw the middle slice of a scan, its phases, and the tetrahedra of `only` some phases."""
    scan = fem_strips.detect_volume(values, **options)
    middle = len(values) // 2
    figure, (left, centre, right) = panels(3)
    left.imshow(values[middle], "gray", origin="lower")
    show_phases(centre, scan.phases[middle], origin="lower")

    data = scan.to_mesh(size=3, only=only)
    cells = {pyvista.CellType.TETRA: geometry_dofmap(data.mesh)}
    grid = pyvista.UnstructuredGrid(cells, data.mesh.geometry.x)
    colours = colours_of(data.phase_tags.values)
    right.imshow(render(grid, scalars=colours, rgb=True, show_edges=True))
    add_legend(figure, names, has_outlines=False)
    return figure


def draw_brain(values):
    names = ["fluid", "grey matter", "white matter"]
    return draw_scan(values, names, only=[3], phases=3, mask=values > 0)


def draw_labels(values):
    names = [f"label {value}" for value in np.unique(values)]
    return draw_scan(values, names, feature="labels")


def draw_scribbles(folder):
    """Draw first strokes on a coating, their phases, and the phases after the corrections."""
    image, truth = list(labelled_pictures(folder, "coating"))[3]
    first = first_strokes(truth)
    strokes = first
    with fem_strips.Detector(image.shape) as detector:
        first_result = detector(image, scribbles=strokes)
        result = first_result
        for _ in range(CORRECTIONS):
            strokes = with_corrections(strokes, result.phases, truth)
            result = detector(image, scribbles=strokes)

    figure, (left, centre, right) = panels(3)
    for axes, drawn in (left, first), (centre, first), (right, strokes):
        axes.imshow(image, "gray")
        show_phases(axes, drawn, interpolation="nearest")
    show_lines(centre, first_result.polylines)
    show_lines(right, result.polylines)
    add_legend(figure, ["strokes on all else", "strokes on the oxide"])
    return figure


def draw_bone():
    """Draw a section of a demo's scan, and the moduli and the strain on half of its mesh."""
    demo = variables_of("bone_stiffness.py")
    figure, (left, centre, right) = panels(3)
    scan = demo["scan"]
    slice_step, _, column_step = demo["SPACING"]
    middle_row = scan.shape[1] // 2
    left.imshow(scan[:, middle_row], "gray", aspect=slice_step / column_step)

    grid = pyvista.UnstructuredGrid(*plot.vtk_mesh(demo["V"]))
    grid["modulus"] = demo["E"].x.array
    grid["u_z"] = demo["u"].x.array[2::3]
    derivatives = grid.compute_derivative("u_z").point_data_to_cell_data()
    grid["strain"] = -derivatives["gradient"][:, 2]
    half = grid.clip("y", invert=False)
    front = (0.4, -1, 0.4)
    centre.imshow(render(half, front, scalars="modulus", cmap="viridis", show_edges=True))
    right.imshow(render(half, front, scalars="strain", cmap="magma"))
    left.set_title("A section of the scan")
    centre.set_title("Young's modulus: yellow is stiff")
    right.set_title("The compression: bright is high")
    return figure


def draw_remeshed_crack():
    """Draw the damage at the end of each stage of a demo, on that stage's mesh."""
    damages = variables_of("remeshed_crack.py")["damages"]
    figure, all_axes = panels(len(damages), aspect=1.25)
    for stage, (axes, d) in enumerate(zip(all_axes, damages, strict=True), start=1):
        shown = axes.tripcolor(
            triangles_of(d), d.x.array, cmap="Reds", vmin=0, vmax=1, edgecolors="k", lw=0.15
        )
        axes.margins(0)
        axes.set_title(f"Stage {stage}")
    figure.colorbar(shown, ax=all_axes, label="damage", shrink=0.8)
    return figure


def draw_field():
    """Draw the last step of a demo, its fronts, and a new mesh of its two phases."""
    found = variables_of("cahn_hilliard.py")["found"]
    figure, (left, centre, right) = panels(3)
    triangles = triangles_of(found.f)
    left.tripcolor(triangles, found.f.x.array, shading="gouraud", cmap="gray")
    centre.tripcolor(triangles, found.f.x.array, shading="gouraud", cmap="gray")
    show_lines(centre, found.polylines)

    data = found.to_mesh(size=0.025, max_size=0.1)
    phase_of_region = np.where(found.region_properties["mean"] > 0, 2, 1)
    colours = colours_of(phase_of_region[data.cell_tags.values - 1])
    corners = data.mesh.geometry.x[geometry_dofmap(data.mesh), :2]
    right.add_collection(PolyCollection(corners, facecolors=colours, edgecolors="k", lw=0.3))
    for axes in left, centre, right:
        axes.set(xlim=(0, 1), ylim=(0, 1))
    add_legend(figure, ["matrix", "droplets"])
    return figure


def draw_blocks(image, ranks=6):
    """Draw an image with the block of each rank, and beside it its edges."""
    figure = draw_lines(image)
    left, _ = figure.axes
    partition = GridPartition.of(image.shape[:2], ranks)
    for rank in range(ranks):
        rows, columns = partition.owned(rank)
        x = columns.start
        y = rows.start
        block = Rectangle((x, y), columns.stop - x, rows.stop - y, fill=False, color="w", lw=2)
        left.add_patch(block)
        left.text(x + 10, y + 10, f"rank {rank}", color="w", backgroundcolor="k", va="top")
    return figure


def drawers(folder):
    """Return, under the name of each picture, a function that makes its figure."""

    def micrograph(name):
        return fem_strips.read_image(folder / "micrographs" / name)[:256, :256]

    superalloy = micrograph("superalloy/spot2_0d_0.png")
    alloy = micrograph("grains/14-512-256.png")
    nuclei = micrograph("nuclei/00071198.png")
    return {
        "phases": lambda: draw_phases(superalloy, ["precipitates", "matrix"], phases=2),
        "grains": lambda: draw_regions(alloy, "grains"),
        "network": lambda: draw_regions(skimage.data.brick()[128:384, 128:384], "network"),
        "particles": lambda: draw_phases(nuclei, ["background", "nuclei"], feature="particles"),
        "straight": lambda: draw_lines(skimage.data.rocket()[60:, 140:507], "straight"),
        "dark": lambda: draw_lines(skimage.data.retina()[400:800, 50:450], "dark"),
        "scan": lambda: draw_brain(tifffile.imread(folder / "scans/brain.tif")),
        "segmentation": lambda: draw_labels(tifffile.imread(folder / "scans/electrode.tif")),
        "scribbles": lambda: draw_scribbles(folder),
        "cluster": lambda: draw_blocks(skimage.data.chelsea()),
        "field": draw_field,
        "bone": draw_bone,
        "remeshed_crack": draw_remeshed_crack,
        "inverse": lambda: variables_of("inverse_source.py")["figure"],
        "micrograph": lambda: variables_of("micrograph_conductivity.py")["figure"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("out"))
    parser.add_argument("--only", nargs="+", metavar="NAME", help="draw just these pictures")
    arguments = parser.parse_args()

    draw = drawers(arguments.data)
    names = arguments.only or list(draw)
    if not set(names) <= set(draw):
        parser.error(f"the pictures are {', '.join(draw)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in names:
        path = arguments.output / f"{name}.jpg"
        # Without subsampling, thin red lines keep their colour.
        draw[name]().savefig(path, dpi=DOTS_PER_INCH, pil_kwargs={"quality": 85, "subsampling": 0})
        print(path)


if __name__ == "__main__":
    main()
