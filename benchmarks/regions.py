"""Regions and meshes: how well they cover known parts, and how their cost grows.

    ./run benchmark regions BSDS500 [covering drawn cost]     # BSDS500 has train/ and val/

Each cost is measured in a process of its own, which starts from a saved result.
"""

import argparse
import itertools
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import skimage.data
import ufl
from _cell_shapes import triangle_angles
from _costs import in_new_process, process_pool, timed
from _matching import covering
from _probe import peak_memory
from _shapes import discs, grains
from _tables import row, table
from dolfinx import fem
from scipy.io import loadmat
from skimage.segmentation import felzenszwalb

import fem_strips

# The values to try for each setting of Felzenszwalb's method.
FELZENSZWALB = {"scale": (300, 500, 800), "sigma": (0.8, 1.2), "min_size": (300, 1000)}
SEEDS = range(20)
MESH_SIZE = 6
DISC_COUNT = 40
DISC_RADIUS = 10.5


def our_labels(image):
    return fem_strips.detect(image).regions


def coverings(segment, path):
    """Segment a photograph of BSDS500, and return the covering of each person's regions."""
    labels = segment(fem_strips.read_image(path))
    people = loadmat(path.with_suffix(".mat"))["groundTruth"][0]
    return [covering(labels, person["Segmentation"][0, 0]) for person in people]


def photographs(pool, folder):
    """Score the regions on `val`, beside Felzenszwalb's method as it is tuned on `train`."""

    def score(segment, paths):
        return np.concatenate(list(pool.map(partial(coverings, segment), paths))).mean()

    train = sorted(folder.glob("train/*.jpg"))[::4]
    val = sorted(folder.glob("val/*.jpg"))
    all_settings = [
        dict(zip(FELZENSZWALB, values, strict=True))
        for values in itertools.product(*FELZENSZWALB.values())
    ]
    best = max(all_settings, key=lambda settings: score(partial(felzenszwalb, **settings), train))
    print(f"Covering on val: regions {score(our_labels, val):.3f}")
    print(f"Felzenszwalb with {best}: {score(partial(felzenszwalb, **best), val):.3f}")


def measure_grains(seed):
    image, truth = grains(seed)
    labels = our_labels(image)
    return {"30 grains: regions": labels.max(), "covering": covering(labels, truth)}


def measure_discs(seed):
    image = discs(seed, count=DISC_COUNT, radius=DISC_RADIUS)
    domain, cell_tags, facet_tags = fem_strips.detect(image).to_mesh(MESH_SIZE)
    background = fem.form(1 * ufl.dx(1, domain=domain, subdomain_data=cell_tags))
    interface = fem.form(1 * ufl.dS(1, domain=domain, subdomain_data=facet_tags))
    area = image.size - fem.assemble_scalar(background)
    true_area = DISC_COUNT * np.pi * DISC_RADIUS**2
    true_length = DISC_COUNT * 2 * np.pi * DISC_RADIUS
    return {
        f"{DISC_COUNT} discs: tags": len(np.unique(cell_tags.values)),
        "error of the area, %": 100 * (area / true_area - 1),
        "of the interface, %": 100 * (fem.assemble_scalar(interface) / true_length - 1),
        "least angle": triangle_angles(domain).min(),
    }


def drawn(pool, _):
    """Print the range of each measure over some drawn pictures of grains and of discs."""
    for measure in measure_grains, measure_discs:
        by_picture = list(pool.map(measure, SEEDS))
        for name in by_picture[0]:
            values = [measures[name] for measures in by_picture]
            print(f"{name}: {min(values):.4g} to {max(values):.4g}")


class Cost(NamedTuple):
    seconds: float
    bytes: float  # The peak, above what the process held before.
    count: float  # The number of regions or triangles that were made.


def count_regions(result):
    return len(result.region_properties)


def count_triangles(result):
    return len(result.to_mesh(MESH_SIZE).cell_tags.values)


def cost_of(step, path):
    """Apply a step to a saved result. The process must have done nothing else."""
    fem_strips.load(path.with_name("small.npz")).to_mesh()  # This loads all code.
    result = fem_strips.load(path)
    Path("/proc/self/clear_refs").write_text("5")  # This lowers the peak to what is held now.
    held = peak_memory()
    count, seconds = timed(step, result)
    return Cost(seconds, peak_memory() - held, count)


def least_cost(step, path):
    costs = [in_new_process(cost_of, step, path) for _ in range(2)]
    return Cost(*np.min(costs, axis=0))


def tiled_ten_times(tile):
    """Mirror an image to twice its height and five times its width."""
    padding = [(0, tile.shape[0]), (0, 4 * tile.shape[1]), (0, 0)]
    return np.pad(tile, padding[: tile.ndim], "symmetric")


def cost(pool, _):
    """Measure the regions and the mesh of a picture, and again at ten times its pixels."""
    tiles = {"grains": grains(0, 512, 120)[0], "photograph": skimage.data.astronaut()}
    steps = {"regions": count_regions, "to_mesh": count_triangles}
    growth = "Ten times the pixels"
    table("Picture", "What", "Seconds", growth, "Megabytes", growth, "Bytes for each one made")
    with tempfile.TemporaryDirectory() as folder:
        one_path = Path(folder, "one.npz")
        ten_path = Path(folder, "ten.npz")
        fem_strips.detect(discs(0, 64, 2)).save(Path(folder, "small.npz"))
        for name, tile in tiles.items():
            fem_strips.detect(tile).save(one_path)
            fem_strips.detect(tiled_ten_times(tile)).save(ten_path)
            for step_name, step in steps.items():
                one = least_cost(step, one_path)
                ten = least_cost(step, ten_path)
                row(
                    name,
                    step_name,
                    f"{one.seconds:.2f}",
                    f"{ten.seconds / one.seconds:.1f}×",
                    f"{one.bytes / 1e6:.0f}",
                    f"{ten.bytes / one.bytes:.1f}×",
                    f"{ten.bytes / ten.count:,.0f}",
                )


def main():
    parts = {"covering": photographs, "drawn": drawn, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bsds500", type=Path)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="default: all")
    arguments = parser.parse_args()
    if not any(arguments.bsds500.glob("val/*.jpg")):
        parser.error(f"{arguments.bsds500} must have images in train/ and val/")
    with process_pool() as pool:
        for name in arguments.parts or parts:
            parts[name](pool, arguments.bsds500)


if __name__ == "__main__":
    main()
