"""The communicator that a call works on, and a stand-in for data that are not distributed.

A saved result must open on a machine without MPI. So this module, `collectives`, `failures`,
`shared_items`, `spread_rows`, `sorting`, `statistics`, `halo` and `partition` load MPI only once a
communicator has several ranks.
"""

from typing import TYPE_CHECKING, cast

from fem_strips.runtime.stack.launcher import require_matching_launcher

if TYPE_CHECKING:
    from mpi4py import MPI

# `MPI.Comm`, for the annotations of modules that must not load MPI.
type Comm = MPI.Comm


class _Serial:
    """A communicator of one rank that can send nothing, which is all that the helpers need."""

    rank = 0
    size = 1

    def __reduce__(self) -> str:
        """Keep the one instance when a result is pickled or copied."""
        return "SERIAL"


# Stands for the communicator of data that this process holds whole.
SERIAL = cast(Comm, _Serial())


def comm_or_default(comm: Comm | None) -> Comm:
    """Return the communicator that a user gave, or that of all ranks if there is none.

    Raises:
        ValueError: If `comm` is no communicator that this rank belongs to.
        RuntimeError: If the launcher does not match the MPI library.
    """
    from mpi4py import MPI

    if comm is None:
        require_matching_launcher()
        return MPI.COMM_WORLD
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise ValueError(f"comm must be an MPI communicator that this rank is in, not {comm!r}")
    return comm


def world_ranks_of(comm: Comm) -> list[int]:
    """List the ranks that the members of `comm` have among all. `SERIAL` has none."""
    if comm is SERIAL:
        return []
    from mpi4py import MPI

    members = comm.Get_group()
    everyone = MPI.COMM_WORLD.Get_group()
    ranks = MPI.Group.Translate_ranks(members, range(comm.size), everyone)
    members.Free()
    everyone.Free()
    return sorted(ranks)
