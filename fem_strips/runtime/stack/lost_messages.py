"""The check for a fault of MPICH 5.0 that would otherwise show only as a job that never ends.

Between nodes, over UCX, a receive from any source can miss its message. PETSc posts such receives.
"""

import os
import re

from mpi4py import MPI

LOST_MESSAGES_WARNING = (
    "between nodes, MPICH 5.0 over UCX can lose a message, and the job then hangs; "
    "set MPIR_CVAR_CH4_NETMOD=ofi to use libfabric instead"
)

# Matches the version text of MPICH 5.0, and captures the network module that it uses by default.
_MPICH_5_0 = re.compile(r"MPICH Version:\s+5\.0\b.*?ch4:(?P<netmod>\w+)", re.DOTALL)


def may_lose_messages(comm: MPI.Comm) -> bool:
    """Tell whether `comm` spans several nodes, and MPICH 5.0 joins them over UCX. Collective."""
    node_comm = comm.Split_type(MPI.COMM_TYPE_SHARED)
    spans_nodes = node_comm.size < comm.size
    node_comm.Free()

    mpich = _MPICH_5_0.match(MPI.Get_library_version())
    if mpich is None or not spans_nodes:
        return False
    network_module = os.environ.get("MPIR_CVAR_CH4_NETMOD") or mpich["netmod"]
    return network_module == "ucx"
