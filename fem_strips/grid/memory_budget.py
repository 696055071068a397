"""The memory that a grid needs, so that one that cannot fit is refused before it is read."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

from fem_strips.runtime.arrays.boxes import format_shape
from fem_strips.runtime.memory import format_bytes, machine_memory, process_memory


class Costs(NamedTuple):
    """Bytes for each node of a grid."""

    always: int
    for_a_channel: int
    for_a_matrix: int  # If the user chooses the solver.
    for_a_rank: int  # Its copy of the result.


# By dimension. They lie a little above the peaks of `refined` that the benchmarks measure.
COSTS = {2: Costs(320, 50, 600, 0), 3: Costs(480, 0, 1800, 18)}
BYTES_PER_PROCESS = 350_000_000


@dataclass(frozen=True)
class MemoryBudget:
    """The bytes that each of `ranks` ranks can spend on its part of a grid."""

    per_rank: int
    ranks: int
    is_binding: bool = True
    names_flags: bool = False  # Whether its advice is for the command line.

    @classmethod
    def of(
        cls, comm: MPI.Comm, is_binding: bool = True, names_flags: bool = False
    ) -> "MemoryBudget":
        """Ranks on one node share its memory evenly. Collective."""
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        share = machine_memory() // node.size - BYTES_PER_PROCESS
        node.Free()
        per_rank = max(comm.allreduce(min(share, process_memory()), MPI.MIN), 0)
        return cls(per_rank, comm.size, is_binding, names_flags)

    def require(
        self, size: tuple[int, ...], channels: int, has_matrix: bool, decode_bytes: int
    ) -> int:
        """The bytes that a run takes on all ranks together, or a ValueError if it cannot fit."""
        counts = 1, channels, has_matrix, self.ranks
        needed = math.prod(size) * int(math.sumprod(COSTS[len(size)], counts))
        scale, override = ("scale", "ignore_memory_limit=True")
        if self.names_flags:
            scale, override = "--scale", "--ignore-memory-limit"
        if self.is_binding and needed > (room := self.per_rank * self.ranks):
            nodes, smaller = "voxels", "take a part"
            if len(size) == 2:
                nodes, smaller = "pixels", f"reduce the image with {scale}"
            raise ValueError(
                f"{format_shape(size)} {nodes} need about {format_bytes(needed)} of "
                f"memory, and {format_bytes(room)} is available to {self.ranks} "
                f"rank{'s' * (self.ranks > 1)}: use more ranks on more nodes, {smaller}, "
                f"or try anyway with {override}"
            )
        self.require_for_decoding(decode_bytes, f", or try anyway with {override}")
        return needed

    def require_for_decoding(self, decode_bytes: int, further_advice: str = "") -> None:
        if self.is_binding and decode_bytes > self.per_rank:
            raise ValueError(
                f"each rank must decode this file whole, in {format_bytes(decode_bytes)}, and has "
                f"{format_bytes(self.per_rank)}: convert it to a tiled TIFF or .npy{further_advice}"
            )
