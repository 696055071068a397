"""The libraries and the launcher that the package runs on: checks, settings and known faults.

`libraries` checks that DOLFINx can work, and `launcher` that MPI matches what started the process.
`petsc_options` reads a user's options before PETSc is loaded. `lost_messages` detects a fault of
MPICH, and `process_state` undoes what gmsh does to the process.
"""
