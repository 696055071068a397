"""What all the rest runs on: MPI, memory, compiled kernels, and the check of the libraries."""
