"""The memory that an image needs, so that one that cannot fit is refused before it is read."""

import math
from dataclasses import dataclass

from mpi4py import MPI

from fem_strips.runtime.memory import format_bytes, machine_memory, process_memory

# A little above the peaks of `refined`, the largest, that benchmarks/scale.py measures.
BYTES_PER_PIXEL, BYTES_PER_CHANNEL = 320, 50
BYTES_FOR_A_MATRIX = 600  # For each pixel, if the user chooses the solver.
BYTES_PER_VOXEL, BYTES_FOR_A_VOXELS_MATRIX = 480, 1800
BYTES_PER_WHOLE_VOXEL = 18  # On each rank that gets the result.
BYTES_PER_PROCESS = 350_000_000


def bytes_needed(size: tuple[int, int], channels: int, has_matrix: bool = False) -> int:
    per_pixel = BYTES_PER_PIXEL + BYTES_PER_CHANNEL * channels + BYTES_FOR_A_MATRIX * has_matrix
    return size[0] * size[1] * per_pixel


def bytes_for_volume(shape: tuple[int, ...], receivers: int, has_matrix: bool) -> int:
    per_voxel = BYTES_PER_VOXEL + BYTES_FOR_A_VOXELS_MATRIX * has_matrix
    return math.prod(shape) * (per_voxel + BYTES_PER_WHOLE_VOXEL * receivers)


@dataclass(frozen=True)
class Budget:
    """The bytes that each of `ranks` ranks can spend on its part of an image."""

    per_rank: int
    ranks: int

    @classmethod
    def of(cls, comm: MPI.Comm) -> "Budget":
        """Ranks on one node share its memory evenly. Collective."""
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        share = machine_memory() // node.size - BYTES_PER_PROCESS
        node.Free()
        return cls(max(comm.allreduce(min(share, process_memory()), MPI.MIN), 0), comm.size)

    def require(
        self,
        size: tuple[int, ...],
        needed: int,
        decode_bytes: int,
        scale: str | None,
        override: str,
    ) -> None:
        """Raise a ValueError, which names the options `scale` and `override`, if it cannot fit."""
        what, smaller = (
            ("pixels", f"reduce the image with {scale}") if scale else ("voxels", "take a part")
        )
        if needed > (room := self.per_rank * self.ranks):
            raise ValueError(
                f"{' × '.join(map(str, size))} {what} need about {format_bytes(needed)} of memory, "
                f"and {format_bytes(room)} is available to {self.ranks} "
                f"rank{'s' * (self.ranks > 1)}: use more ranks on more nodes, {smaller}, "
                f"or try anyway with {override}"
            )
        if decode_bytes > self.per_rank:
            raise ValueError(
                f"each rank must decode this file whole, in {format_bytes(decode_bytes)}, and has "
                f"{format_bytes(self.per_rank)}: convert it to a tiled TIFF or .npy, "
                f"or try anyway with {override}"
            )
