"""How a run scales with the image and the ranks: memory, time, traffic and iterations.

    ./run benchmark scale PARROTS.png [PART...]     # needs 8 GB
    ./run benchmark scale PARROTS.png shares --megapixels 4 --only grains labels

The images are mosaics of the photograph and its mirror images. `algorithm2` gets them in grey,
and `refined` in colour. The part `shares` also makes mosaics of micrographs and of a scan, from the
folders micrographs/ and scans/ of the data.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

PROBE = Path(__file__).with_name("_probe.py")
# With more ranks than cores a waiting rank must yield; times then say nothing, but counts do.
CROWDED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
MODES = {"algorithm2": "L", "refined": "RGB"}
TINY = 0.004  # Megapixels. Such a run needs just the libraries.

# For each row of `shares`, the flags and the data. Without data, it takes the photograph.
FEATURES = {
    "edges": ("--feature edges", None),
    "straight": ("--feature straight", None),
    "dark": ("--feature dark", "micrographs/membranes/00.png"),
    "bright": ("--feature bright", "micrographs/membranes/00.png"),
    "grains": ("--feature grains", "micrographs/grains/10-0-768.png"),
    "network": ("--feature network", "micrographs/membranes/00.png"),
    "particles": ("--feature particles", "micrographs/nuclei/00071198.png"),
    "phases": ("--phases 2", "micrographs/superalloy/spot1_0d_1.png"),
    "labels": ("--feature labels", "micrographs/membranes/00.label.png"),
    "levels": ("--level 128", "micrographs/superalloy/spot1_0d_1.png"),
    "surfaces": ("--volume --feature edges", "scans/bone.tif"),
}
SHARING_RANKS = 8
# Megapixels. Such a run takes every step of a feature, and so loads all its libraries and kernels.
IDLE = 0.04


@dataclass
class Run:
    pixels: int
    seconds: float
    ranks: list[dict]
    history: list[dict]

    @property
    def memory(self):
        return max(rank["memory"] for rank in self.ranks)


@dataclass
class Bench:
    photograph: Image.Image
    folder: Path
    options: argparse.Namespace

    def run(self, method, megapixels, ranks=1, flags=(), from_python=False, mode=None, copies=1):
        tile = np.asarray(self.photograph.convert(mode or MODES[method]))
        pixels = self.save_mosaic(tile, megapixels)
        job = ["detect", "mosaic.npy", "-q", "--method", method, *flags]
        job = ["python", "mosaic.npy", method] if from_python else job
        return self.probe(job, pixels, ranks, copies)

    def run_feature(self, name, megapixels, ranks):
        """Run one of the `FEATURES` through the command, with the format `regions`."""
        flags, file = FEATURES[name]
        is_volume = "--volume" in flags
        if file is None:
            tile = np.asarray(self.photograph.convert("RGB"))
        elif is_volume:
            tile = tifffile.imread(self.options.data / file)
        else:
            tile = np.asarray(Image.open(self.options.data / file))
        pixels = self.save_mosaic(tile, megapixels, dimension=3 if is_volume else 2)
        job = ["detect", "mosaic.npy", "-q", "--formats", "regions", *flags.split()]
        return self.probe(job, pixels, ranks)

    def save_mosaic(self, tile, megapixels, dimension=2):
        """Mirror the tile into a square or a cube, and return its exact number of pixels."""
        side = round((1e6 * megapixels) ** (1 / dimension))
        padding = [(0, side)] * dimension + [(0, 0)] * (tile.ndim - dimension)
        mosaic = np.pad(tile, padding, "symmetric")
        np.save(self.folder / "mosaic.npy", mosaic[(slice(side),) * dimension])
        return side**dimension

    def probe(self, job, pixels, ranks, copies=1):
        """Run a job of _probe.py on the mosaic, beside `copies` − 1 others like it."""
        is_crowded = ranks > len(os.sched_getaffinity(0))
        env = os.environ | {"OMP_NUM_THREADS": "1"} | (CROWDED if is_crowded else {})
        command = ["timeout", "3000", "mpiexec", "-n", str(ranks), sys.executable, PROBE, *job]
        # A virtual machine hands free pages to its host, which is slow to give them back.
        np.ones(copies * pixels * 450, np.uint8)
        start = time.perf_counter()
        with ExitStack() as others:
            for k in range(1, copies):
                other = [*command, "-o", f"out{k}"]
                settings = {"cwd": self.folder, "env": env, "stdout": subprocess.DEVNULL}
                others.enter_context(subprocess.Popen(other, **settings))
            spent = json.loads(subprocess.check_output(command, cwd=self.folder, env=env))
        seconds = spent[0]["call"] or time.perf_counter() - start
        from_python = job[0] == "python"
        record = {} if from_python else json.loads((self.folder / "out/mosaic.json").read_text())
        return Run(pixels, seconds, spent, record.get("history"))

    def fastest(self, *jobs):
        """For each job, the quickest of a few runs. The jobs take turns."""
        turns = [[self.run(**job) for job in jobs] for _ in range(self.options.repeats)]
        return [min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True)]


def memory(bench):
    def peak_beyond_tiny(method, mode, ranks):
        tiny = bench.run(method, TINY, ranks, mode=mode)
        return bench.run(method, 9, ranks, mode=mode).memory - tiny.memory

    yield "Run", "Peak bytes a pixel", "The largest of four ranks' share"
    for method, mode in ("algorithm2", "L"), ("refined", "RGB"), ("refined", "L"):
        alone = peak_beyond_tiny(method, mode, ranks=1)
        shared = peak_beyond_tiny(method, mode, ranks=4)
        name = f"`{method}` in {'grey' if mode == 'L' else 'colour'}"
        yield name, round(alone / 9e6), f"{shared / alone:.3f}"


def shares(bench):
    """Each peak is that of the largest rank, less that of an idle run on as many ranks."""

    def peak_beyond_idle(name, ranks):
        idle = bench.run_feature(name, IDLE, ranks)
        return bench.run_feature(name, bench.options.megapixels, ranks).memory - idle.memory

    yield "Feature", "MB on one rank", f"On the largest of {SHARING_RANKS}", "Share"
    for name in bench.options.only:
        # This fills the caches, since compiling would take memory too.
        bench.run_feature(name, 5 * IDLE, ranks=2)
        alone = peak_beyond_idle(name, 1)
        shared = peak_beyond_idle(name, SHARING_RANKS)
        yield name, round(alone / 1e6), round(shared / 1e6), f"{shared / alone:.3f}"


def ranks(bench):
    """Two separate runs on half as many pixels each show what the machine and the start allow."""
    yield "Method", "Seconds on one rank", "On two", "Times as fast", "The same for separate halves"
    for method in MODES:
        job = {"method": method, "megapixels": 9}
        runs = bench.fastest(job, job | {"ranks": 2}, job | {"megapixels": 4.5, "copies": 2})
        one, two, halves = (run.seconds for run in runs)
        yield method, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", f"{one / halves:.2f}"


def size(bench):
    yield "Method", "From", "µs a pixel at 1.6 megapixels", "At 16", "Ratio"
    for method in MODES:
        for name, from_python in ("the command", False), ("Python", True):
            job = {"method": method, "from_python": from_python}
            runs = bench.fastest(job | {"megapixels": 1.6}, job | {"megapixels": 16})
            small, large = (1e6 * run.seconds / run.pixels for run in runs)
            yield method, name, f"{small:.2f}", f"{large:.2f}", f"{large / small:.2f}"


def traffic(bench):
    yield "Method", "Ranks", "MB received in the run", "For the files", "CG iterations a solve"
    for method in MODES:
        for count in 2, 4, 8:
            run = bench.run(method, 0.25 * count, count, ["--checkpoint"])
            in_run = []
            for_files = []
            for rank in run.ranks:
                received = rank["received"]
                for_files.append(received.get("ordering", 0) + received.get("writing", 0))
                in_run.append(sum(received.values()) - for_files[-1])
            iterations = " ".join(str(row["cg_iterations"]) for row in run.history)
            megabytes = [f"{max(values) / 1e6:.2f}" for values in (in_run, for_files)]
            yield method, count, *megabytes, iterations


def iterations(bench):
    yield "Megapixels", "Ranks", "α", "CG iterations a solve"
    for alpha in 8, 800:
        for megapixels, count in (0.25, 1), (4, 1), (0.25, 8):
            history = bench.run("algorithm2", megapixels, count, ["--alpha", str(alpha)]).history
            yield megapixels, count, alpha, f"{np.mean([r['cg_iterations'] for r in history]):.1f}"


PARTS = {part.__name__: part for part in (memory, shares, ranks, size, traffic, iterations)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("photograph", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--repeats", type=int, default=3, help="of each timed run")
    parser.add_argument("--data", type=Path, help="for shares; default: the photograph's folder")
    parser.add_argument("--megapixels", type=float, default=16, help="of each run of shares")
    parser.add_argument("--only", nargs="+", choices=FEATURES, default=FEATURES, help="of shares")
    arguments = parser.parse_args()
    arguments.data = arguments.data or arguments.photograph.parent
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Image.open(arguments.photograph), Path(folder), arguments)
        for method in MODES:
            bench.run(method, 0.05, 2)  # Fills the caches.
        for name in arguments.parts or PARTS:
            for number, row in enumerate(PARTS[name](bench)):
                print(f"| {' | '.join(map(str, row))} |", flush=True)
                if number == 0:
                    print("|---" * len(row) + "|")
            print()


if __name__ == "__main__":
    main()
