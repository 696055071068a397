"""The memory that a run on a grid needs, so that one that cannot fit is refused before it starts.

The estimate needs only the size of the grid, which a file's header gives.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

from fem_strips.grid.source import Source
from fem_strips.runtime.arrays.boxes import format_shape
from fem_strips.runtime.memory import format_bytes, machine_memory, process_memory


class BytesPerNode(NamedTuple):
    """The memory that a run takes for each pixel or voxel, on all ranks together."""

    base: int
    per_channel: int
    matrix: int  # For the assembled matrix, which a solver of the user's choice needs.
    per_rank: int  # For each rank's copy of the result.


# By dimension. They lie a little above the peaks of `refined` that the benchmarks measure.
BYTES_PER_NODE = {
    2: BytesPerNode(base=320, per_channel=50, matrix=600, per_rank=0),
    3: BytesPerNode(base=480, per_channel=0, matrix=1800, per_rank=18),
}
# What the responses of the filters add for each node, if the phases come from scribbles.
BYTES_FOR_SCRIBBLES = 150
# What the filling adds for each node and channel, if the data have a weight.
BYTES_FOR_WEIGHT = 50
# What is set aside for each rank, whatever the size of the grid.
BYTES_PER_PROCESS = 350_000_000


@dataclass(frozen=True)
class MemoryBudget:
    """The memory that the ranks can spend on a grid."""

    per_rank: int  # In bytes, on the rank that has the least.
    ranks: int
    is_binding: bool = True  # If False, nothing is refused.
    names_flags: bool = False  # Whether errors name the command's flags, not Python's arguments.

    @classmethod
    def of(
        cls, comm: MPI.Comm, is_binding: bool = True, names_flags: bool = False
    ) -> "MemoryBudget":
        """Find the memory of the ranks. Those on one machine share it evenly. Collective."""
        machine_comm = comm.Split_type(MPI.COMM_TYPE_SHARED)
        part_of_machine = machine_memory() // machine_comm.size - BYTES_PER_PROCESS
        machine_comm.Free()
        own_bytes = min(part_of_machine, process_memory())
        least_bytes = comm.allreduce(own_bytes, MPI.MIN)
        return cls(
            per_rank=max(least_bytes, 0),
            ranks=comm.size,
            is_binding=is_binding,
            names_flags=names_flags,
        )

    def require(
        self, source: Source, size: tuple[int, ...], *, has_matrix: bool, has_scribbles: bool
    ) -> int:
        """Estimate the bytes of a run on all ranks, and raise a ValueError if it cannot fit.

        Args:
            source: The data. Their decoding must fit too, but it is no part of the estimate.
            size: The number of nodes along each axis of the grid that is solved on.
            has_matrix: Whether the operator is assembled.
            has_scribbles: Whether a classifier is to find the phases.
        """
        channels = source.layout.channels
        costs = BYTES_PER_NODE[len(size)]
        bytes_per_node = costs.base + costs.per_channel * channels + costs.per_rank * self.ranks
        if has_matrix:
            bytes_per_node += costs.matrix
        if has_scribbles:
            bytes_per_node += BYTES_FOR_SCRIBBLES
        if source.has_weight:
            bytes_per_node += BYTES_FOR_WEIGHT * channels
        needed = math.prod(size) * bytes_per_node

        if self.is_binding and needed > self.per_rank * self.ranks:
            raise ValueError(self._too_large_message(size, needed))
        further_advice = f", or try anyway with {self._override_option}"
        self.require_for_decoding(source.decode_bytes, further_advice)
        return needed

    def require_for_decoding(self, decode_bytes: int, further_advice: str = "") -> None:
        """Raise a ValueError, which ends in `further_advice`, if a rank cannot decode the file."""
        if self.is_binding and decode_bytes > self.per_rank:
            raise ValueError(
                f"each rank must decode this file whole, in {format_bytes(decode_bytes)}, and has "
                f"{format_bytes(self.per_rank)}: convert it to a tiled TIFF or .npy{further_advice}"
            )

    @property
    def _override_option(self) -> str:
        """The option that lifts the limit, as this user would write it."""
        return "--ignore-memory-limit" if self.names_flags else "ignore_memory_limit=True"

    def _too_large_message(self, size: tuple[int, ...], needed: int) -> str:
        """Say that a grid needs more bytes than there are, and what the user can do."""
        if len(size) == 2:
            nodes = "pixels"
            scale_option = "--scale" if self.names_flags else "scale"
            remedy = f"reduce the image with {scale_option}"
        else:
            nodes = "voxels"
            remedy = "take a part"
        available = self.per_rank * self.ranks
        ranks = "ranks" if self.ranks > 1 else "rank"
        return (
            f"{format_shape(size)} {nodes} need about {format_bytes(needed)} of memory, and "
            f"{format_bytes(available)} is available to {self.ranks} {ranks}: use more ranks on "
            f"more nodes, {remedy}, or try anyway with {self._override_option}"
        )
