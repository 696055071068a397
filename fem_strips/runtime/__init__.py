"""What the rest of the package runs on, sorted by job.

`arrays` has algorithms on one rank's arrays, and `mpi` those that need other ranks. `compiling`
turns inner loops into machine code, and `stack` checks the libraries and the launcher. `memory`
tells how much memory there is, `costs` counts time and traffic, and `lazy` defers a computation.
"""
