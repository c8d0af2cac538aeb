"""All that an emulator is fitted to: the simulations, and where it has to be good."""

from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array, Indices


@dataclass(frozen=True)
class Training:
    """Rows of simulations: inputs (n, p), outputs (n, q) with NaN where missing, and each row's simulation."""

    inputs: Array
    outputs: Array
    simulations: Indices
    errors: Array | None = None  # (n, q), as far as the simulations reported them
    remoteness: Array | None = None  # (n,), from 0 to 1: how far the emulator may discount each row

    def select(self, rows: Indices) -> "Training":
        errors = None if self.errors is None else self.errors[rows]
        remoteness = None if self.remoteness is None else self.remoteness[rows]
        return Training(self.inputs[rows], self.outputs[rows], self.simulations[rows], errors, remoteness)

    def groups(self) -> list[Indices]:
        """The rows of each simulation."""
        return [np.flatnonzero(self.simulations == simulation) for simulation in np.unique(self.simulations)]

    @property
    def fewest_rows(self) -> int:
        """That any output has."""
        return int(np.isfinite(self.outputs).sum(axis=0).min())


@dataclass(frozen=True)
class Focus:
    """Where an emulator has to be good: near the outputs `values` (q,), to within `errors` (q,)."""

    values: Array
    errors: Array

    def distances(self, outputs: Array) -> Array:
        """How far each row is from there: (n, q) -> (n,)."""
        return np.asarray(np.nanmean(((outputs - self.values) / self.errors) ** 2, axis=1))
