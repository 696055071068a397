"""Regions and meshes: how well they cover known parts, and how their cost grows.

    ./run benchmark regions BSDS500 [covering drawn cost]     # BSDS500 has train/ and val/

Each cost is measured in a process of its own, which starts from a saved result.
"""

import argparse
import itertools
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import skimage.data
from _matching import covering
from _shapes import discs, grains
from scipy.io import loadmat
from skimage.segmentation import felzenszwalb

import fem_strips

FELZENSZWALB = {"scale": (300, 500, 800), "sigma": (0.8, 1.2), "min_size": (300, 1000)}
SEEDS = range(20)


def ours(image):
    return fem_strips.detect(image).regions


def coverings(segment, path):
    labels = segment(fem_strips.read_image(path))
    people = loadmat(path.with_suffix(".mat"))["groundTruth"][0]
    return [covering(labels, person["Segmentation"][0, 0]) for person in people]


def photographs(pool, folder):
    def score(segment, paths):
        return np.concatenate(list(pool.map(partial(coverings, segment), paths))).mean()

    train, val = (sorted((folder / part).glob("*.jpg")) for part in ("train", "val"))
    settings = [
        dict(zip(FELZENSZWALB, values, strict=True))
        for values in itertools.product(*FELZENSZWALB.values())
    ]
    best = max(settings, key=lambda each: score(partial(felzenszwalb, **each), train[::4]))
    print(f"Covering on val: regions {score(ours, val):.3f}")
    print(f"Felzenszwalb with {best}: {score(partial(felzenszwalb, **best), val):.3f}")


def of_grains(seed):
    image, truth = grains(seed)
    labels = ours(image)
    return labels.max(), covering(labels, truth)


def of_discs(seed):
    import ufl
    from dolfinx import fem

    domain, cell_tags, facet_tags = fem_strips.detect(discs(seed)).to_mesh(size=6)
    ground = fem.form(1 * ufl.dx(1, domain=domain, subdomain_data=cell_tags))
    interface = fem.form(1 * ufl.dS(1, domain=domain, subdomain_data=facet_tags))
    z = domain.geometry.x[domain.geometry.dofmap, :2] @ [1, 1j]
    angles = np.angle((np.roll(z, 1, axis=1) - z) / (np.roll(z, -1, axis=1) - z), deg=True)
    return (
        len(np.unique(cell_tags.values)),
        100 * ((256**2 - fem.assemble_scalar(ground)) / (40 * np.pi * 10.5**2) - 1),
        100 * (fem.assemble_scalar(interface) / (40 * np.pi * 21) - 1),
        np.abs(angles).min(),
    )


def drawn(pool, _):
    names = {
        of_grains: ["30 grains: regions", "covering"],
        of_discs: ["40 discs: tags", "error of the area, %", "of the interface, %", "least angle"],
    }
    for measure, labels in names.items():
        for label, values in zip(labels, np.transpose(list(pool.map(measure, SEEDS))), strict=True):
            print(f"{label}: {values.min():.4g} to {values.max():.4g}")


def kilobytes(name):
    return int(Path("/proc/self/status").read_text().partition(name)[2].split()[0])


def cost_of(path, wants_mesh):
    """Seconds, the peak of bytes above the start, and the number of triangles or regions."""
    fem_strips.load(path.with_name("small.npz")).to_mesh()  # Loads all code.
    result = fem_strips.load(path)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, start = kilobytes("VmRSS:"), time.perf_counter()
    count = len(result.to_mesh(6).cell_tags.values if wants_mesh else result.region_properties)
    return time.perf_counter() - start, 1024 * (kilobytes("VmHWM:") - before), count


def cost(pool, _):
    tiles = {"grains": grains(0, 512, 120)[0], "photograph": skimage.data.astronaut()}
    print("| Picture | What | Seconds | Ten times the pixels | Megabytes | Ten times the pixels |")
    with tempfile.TemporaryDirectory() as folder:
        fem_strips.detect(discs(0, 64, 2)).save(Path(folder, "small.npz"))
        for name, tile in tiles.items():
            paths = Path(folder, "one.npz"), Path(folder, "ten.npz")
            more = [(0, 512), (0, 4 * 512), (0, 0)][: tile.ndim]
            for path, image in zip(paths, (tile, np.pad(tile, more, "symmetric")), strict=True):
                fem_strips.detect(image).save(path)
            for what in "regions", "to_mesh":
                (t, m, _), (T, M, cells) = (
                    np.min([alone(cost_of, path, what == "to_mesh") for _ in range(2)], axis=0)
                    for path in paths
                )
                row = name, what, f"{t:.2f}", f"{T / t:.1f}×", f"{m / 1e6:.0f}", f"{M / m:.1f}×"
                print("|", " | ".join(row), "|")
            print(f"The mesh took {M / cells:.0f} bytes a triangle.")


def alone(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parts = {"covering": photographs, "drawn": drawn, "cost": cost}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bsds500", type=Path)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="default: all")
    arguments = parser.parse_args()
    if not any(arguments.bsds500.glob("val/*.jpg")):
        parser.error(f"{arguments.bsds500} must have images in train/ and val/")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in arguments.parts or parts:
            parts[name](pool, arguments.bsds500)


if __name__ == "__main__":
    main()
