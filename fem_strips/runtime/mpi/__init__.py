"""Talking to other ranks. Every helper takes an mpi4py communicator as its first argument."""
