"""A fault of the MPI library that would otherwise show only as a job that never ends."""

import os
import re

from mpi4py import MPI

LOST_MESSAGES = (
    "between nodes, MPICH 5.0 over UCX can lose a message, and the job then hangs; "
    "set MPIR_CVAR_CH4_NETMOD=ofi to use libfabric instead"
)


def may_lose_messages(comm: MPI.Comm) -> bool:
    """Those are the receives from any source, which PETSc posts. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    spans_nodes = node.size < comm.size
    node.Free()
    built = re.match(r"MPICH Version:\s+5\.0\b.*?ch4:(\w+)", MPI.Get_library_version(), re.S)
    if built is None or not spans_nodes:
        return False
    return (os.environ.get("MPIR_CVAR_CH4_NETMOD") or built[1]) == "ucx"
