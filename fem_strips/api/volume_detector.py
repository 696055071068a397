"""Find the surfaces in a volume."""

import os
import warnings
from dataclasses import dataclass
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np

from fem_strips.api.grid_values import grey_levels, smoothed, why_empty
from fem_strips.api.volume_result import VolumeResult
from fem_strips.fem.pixel_grid import PixelGrid
from fem_strips.fem.smoother import Smoother
from fem_strips.geometry.solids.pieces import drawn, in_voxels
from fem_strips.image.block import Block
from fem_strips.image.budget import Budget, bytes_for_volume
from fem_strips.image.levels import checked_range
from fem_strips.image.volume import Volume, load_volume
from fem_strips.io.checkpoint import Checkpoint
from fem_strips.io.read.source import ImageLike
from fem_strips.io.read.volumes import open_volume
from fem_strips.method.options import require_for_solids
from fem_strips.method.request import Request, RunOptions
from fem_strips.method.run import Outcome, run
from fem_strips.runtime.arrays import Array, Floats
from fem_strips.runtime.memory import on_huge_pages
from fem_strips.runtime.messages import join
from fem_strips.runtime.parallel import failing_together, or_world, require_agreement
from fem_strips.runtime.petsc_names import call_for_matrix

FOR_IMAGES = "scale", "page", "channel_axis", "repair"
MOST_STRETCH = 6.5
SLAB_VOXELS = 1 << 20


class VolumeOptions(RunOptions, total=False):
    value_range: tuple[float, float] | None
    mask: ImageLike | None


def detect_volume(
    volume: ImageLike,
    spacing: tuple[float, float, float] | None = None,
    *,
    comm: MPI.Comm | None = None,
    ignore_memory_limit: bool = False,
    **options: Unpack[VolumeOptions],
) -> VolumeResult:
    """Find the surfaces in a scan. Collective: every rank of `comm` passes the same arguments.

    The options are those of `detect`. Lengths are in the units of the spacing.

    Args:
        volume: A (slices, rows, cols) array, in which NaN and masked values are missing data. Or
            the path of a TIFF of many pages, a folder of numbered slices, an .npy file or a NIfTI
            file. Each rank then reads only its own block.
        spacing: The distances between slices, rows and columns. By default they are those that the
            file states, or else 1.
        mask: An array or a path like `volume`, which is 0 where data are missing.

    Raises:
        ValueError: For a bad volume or option, or one that exists only in two dimensions.
        RuntimeError: If a solve does not converge.
    """
    comm = or_world(comm)
    rest: Any = dict(options)
    with failing_together(comm):
        if lacking := sorted(rest.keys() & FOR_IMAGES):
            raise ValueError(f"{lacking[0]} exists only in two dimensions, and not for a volume")
        value_range, mask = checked_range(rest.pop("value_range", None)), rest.pop("mask", None)
        request = Request.of(rest)
        require_for_solids(request.options)
        source = open_volume(volume, spacing, mask)
    name = os.path.basename(volume) if isinstance(volume, str | os.PathLike) else None
    work = name, source.shape, source.spacing, value_range, request.shared
    require_agreement(comm, "the volume and the options", work)
    override = None if ignore_memory_limit else "ignore_memory_limit=True"
    outcome = run_volume(comm, source, value_range, request, override)
    result = outcome.gathered(root=None)
    assert result is not None
    if outcome.warning:
        warnings.warn(outcome.warning, stacklevel=2)
    return result


@dataclass(frozen=True)
class VolumeOutcome:
    """What a run leaves on each rank. The methods are collective."""

    volume: Volume
    block: Block
    on_mesh: Outcome
    u: Floats  # Like the block's values.
    warning: str | None

    def whole(self, block: Array, root: int | None) -> Array:
        """From each rank's block, a slab at a time. With a `root`, the others get no slices."""
        comm, (slices, *size) = self.on_mesh.comm, self.volume.shape
        is_receiver, step = root in (None, comm.rank), max(SLAB_VOXELS // (size[0] * size[1]), 1)
        with failing_together(comm):
            whole = np.empty((slices * is_receiver, *size), block.dtype)
        for first in range(0, slices, step):
            slab = slice(first, min(first + step, slices) if is_receiver else first)
            whole[slab] = self.block.partition.fetch_rows(comm, block[..., 0], slab)
        return whole

    def gathered(self, root: int | None) -> VolumeResult | None:
        on_mesh, spacing = self.on_mesh, self.volume.spacing
        image, smooth = self.whole(self.block.values, root), self.whole(self.u, root)
        plates, pieces = join(on_mesh.comm, on_mesh.strips, root), on_mesh.surface_pieces(root)
        if len(image) == 0:
            return None
        return VolumeResult(
            plates=plates,
            pieces=pieces,
            edges=drawn(in_voxels(pieces, np.array(spacing[::-1])), image.shape) & ~np.isnan(image),
            smooth=smooth,
            image=image,
            spacing=spacing,
            value_range=self.block.value_range,
            reading=self.block.reading,
            history=on_mesh.history,
            parameters=on_mesh.parameters.as_dict(),
            solver=on_mesh.solver,
        )


def run_volume(
    comm: MPI.Comm,
    volume: Volume,
    value_range: tuple[float, float] | None,
    request: Request,
    override: str | None,
    checkpoint: Checkpoint | None = None,
) -> VolumeOutcome:
    """Collective. With the name of the option that would `override` it, the memory guard is on."""
    needed = bytes_for_volume(volume.shape, comm.size, call_for_matrix(request.petsc_options))
    budget = Budget.of(comm)
    with failing_together(comm):
        if override:
            budget.require(volume.shape, needed, volume.decode_bytes, None, override)
    with on_huge_pages(needed // comm.size):
        block = load_volume(comm, volume, value_range)
        grid = PixelGrid(comm, volume.shape, volume.spacing)
        state, save = (checkpoint.load(block), checkpoint.save) if checkpoint else (None, None)
        smoother = Smoother(grid)
        try:
            outcome = run(smoother, grid.cells(), grey_levels(grid, block), request, state, save)
        finally:
            smoother.destroy()
        u = smoothed(grid, smoother, block, outcome)
    empty = None
    if not outcome.history["strips"][-1]:
        empty = why_empty(comm, block, outcome.parameters)
    uneven = None
    if (ratio := max(volume.spacing) / min(volume.spacing)) > MOST_STRETCH:
        uneven = f"its voxels are {ratio:.3g} times as long as wide, so the surfaces may have holes"
    warning = "; ".join(filter(None, [volume.warning, uneven, block.warning or empty])) or None
    return VolumeOutcome(volume, block, outcome, u, warning)
