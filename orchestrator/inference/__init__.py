"""Emulators, acquisition and sampling behind the `Learner`. Nothing here knows of files, clocks, MPI or cosmology."""
