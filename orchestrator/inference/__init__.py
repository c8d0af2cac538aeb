"""Emulators, acquisition and sampling behind the `Learner`. Nothing here knows of files, clocks, MPI or cosmology."""

# Raise this with any change that can move a decision or a posterior by more than rounding does. Journals record it.
VERSION = 3
