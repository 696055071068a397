"""The command `detect --volume`. All ranks work on one volume after another."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_strips.api.volume_detector import VolumeOutcome, run_volume
from fem_strips.cli.arguments import CHECKPOINT
from fem_strips.cli.ending import was_interrupted
from fem_strips.cli.inputs import Picture
from fem_strips.cli.naming import stems
from fem_strips.cli.plan import failure
from fem_strips.cli.progress import Kind, Progress
from fem_strips.cli.record import is_done, remove_record, write_volume_record
from fem_strips.cli.settings import Settings
from fem_strips.cli.terminal import complain
from fem_strips.geometry.solids.pieces import drawn, in_voxels
from fem_strips.geometry.solids.voxel_regions import VoxelRegions
from fem_strips.io.atomic import require_writable
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.io.read.volumes import open_volume
from fem_strips.io.write.csv import write_records_csv, write_strips_csv
from fem_strips.io.write.tiff import write_stack
from fem_strips.method.request import Request
from fem_strips.runtime.arrays import Array
from fem_strips.runtime.memory import give_back
from fem_strips.runtime.parallel import failing_together, on_root

type Tell = Callable[[Kind, str], None]


def run(comm: MPI.Comm, arguments: argparse.Namespace, settings: Settings) -> int:
    """Process every volume that can be, and return the exit status. Collective."""
    paths = list(
        dict.fromkeys(path if path.name.strip(".") else path.resolve() for path in arguments.images)
    )
    scans, inputs = [Picture(path) for path in paths], [*paths, *filter(None, [settings.mask])]
    named = on_root(comm, lambda: stems(scans, inputs, settings.folder, settings.endings.values()))
    with Progress(comm, len(scans), arguments.quiet) as progress:

        def tell(scan: Picture, kind: Kind, text: str) -> None:
            if comm.rank == 0:
                progress.tell(kind, text if kind == "failed" else f"{scan.path.name}: {text}")

        for scan, stem in named.items():
            try:
                _process(comm, scan, stem, settings, partial(tell, scan))
            except (OSError, ValueError, RuntimeError) as error:  # Those are raised on every rank.
                if arguments.traceback or was_interrupted(error):
                    raise
                tell(scan, "failed", failure(scan, error))
        progress.wait_for_all()
    for message in progress.failures if comm.rank == 0 else ():
        complain(message)
    return 1 if progress.failures else 0


def _process(comm: MPI.Comm, scan: Picture, stem: str, settings: Settings, tell: Tell) -> None:
    start = time.perf_counter()
    with failing_together(comm):
        volume = open_volume(scan.path, settings.spacing, settings.mask)
    if settings.skip_existing and on_root(comm, lambda: is_done(scan, stem, settings)):
        tell("done", "skipped")
        return
    on_root(comm, lambda: require_writable(settings.folder))

    def report(history: Array) -> None:
        plates, energy = history[-1]["strips"], history[-1]["energy"]
        tell("step", f"solve {len(history)}: {plates} plates, J = {energy:.6g}")

    checkpoint, given = None, settings.given | {"spacing": list(volume.spacing)}
    if settings.checkpoint:
        checkpoint = Checkpoint(comm, settings.folder / (stem + CHECKPOINT), given, tell)
    request = Request(settings.options, settings.petsc_options, report)
    override = None if settings.ignore_memory_limit else "--ignore-memory-limit"
    tell("step", "reading")
    outcome = run_volume(comm, volume, settings.value_range, request, override, checkpoint)
    tell("step", "writing")
    give_back()
    on_root(comm, lambda: remove_record(stem, settings))
    _write(outcome, settings.paths(stem))
    on_root(comm, lambda: write_volume_record(scan, stem, settings, outcome))
    if checkpoint:
        checkpoint.remove()
    if outcome.warning:
        tell("warning", outcome.warning)
    shape, spacing = ("×".join(f"{x:g}" for x in each) for each in (volume.shape, volume.spacing))
    tell(
        "done",
        f"{shape} at a spacing of {spacing}, {outcome.on_mesh.history['strips'][-1]} plates, "
        f"{time.perf_counter() - start:.1f} s → {settings.folder / stem}.*",
    )


def _write(outcome: VolumeOutcome, paths: dict[str, Path]) -> None:
    """The first rank makes the regions and the surfaces, for which it gets all values."""
    comm, volume = outcome.on_mesh.comm, outcome.volume
    write_strips_csv(comm, paths["plates"], outcome.on_mesh.strips)
    result = outcome.gathered(root=0) if "npz" in paths else None
    pieces, values = outcome.on_mesh.surface_pieces(0), outcome.whole(outcome.block.values, 0)

    def write() -> None:
        from fem_strips.io.write.solids import surface_data, write_data  # VTK is large.

        sides, place = np.array(volume.spacing[::-1]), (volume.spacing, volume.unit)
        edges = drawn(in_voxels(pieces, sides), volume.shape) & np.isfinite(values)
        write_stack(paths["edges"], np.uint8(255) * edges, *place)
        regions = VoxelRegions(pieces, values, sides)
        write_data(paths["surfaces"], surface_data(regions.surfaces))
        if "regions" in paths:
            write_stack(paths["regions"], regions.labels, *place)
            write_records_csv(paths["region_table"], [regions.properties()])
        if result is not None:
            result.save(paths["npz"])

    on_root(comm, write)
