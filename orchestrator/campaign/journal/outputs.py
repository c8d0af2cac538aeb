"""A simulation's outputs as the journal keeps them: checked, and merged from the parts in which they came."""

import math
from dataclasses import dataclass
from typing import Any

from orchestrator.blocks import Dataset
from orchestrator.campaign.journal.events import Outputs
from simkernels.records import Result, SimulationError


@dataclass(frozen=True)
class Answer:
    """The final values of some or all of a simulation's outputs: (settings of the cheap parameters, outputs)."""

    values: Outputs
    errors: Outputs | None = None

    @classmethod
    def of(cls, result: Result, rows: int, data: Dataset) -> "Answer":
        """Raises `SimulationError` if the result is unusable."""
        values = _table(result.values, rows, data, "output")
        if result.errors is None:
            return cls(values)
        errors = _table(result.errors, rows, data, "error")
        if any(error is not None and error < 0 for row in errors for error in row):
            raise SimulationError("One of its errors is negative.")
        return cls(values, errors)

    @property
    def gap(self) -> int | None:
        """The first output that is missing at some setting."""
        return next((row.index(None) for row in self.values if None in row), None)

    @property
    def empty(self) -> bool:
        return all(value is None for row in self.values for value in row)

    def after(self, earlier: "Answer | None") -> "Answer":
        """With what it lacks taken from an earlier one. An error goes with its value."""
        if earlier is None:
            return self

        def merged(new: Outputs, old: Outputs) -> Outputs:
            rows = zip(self.values, new, old, strict=True)
            return [[b if value is None else a for value, a, b in zip(*row, strict=True)] for row in rows]

        blank: Outputs = [[None] * len(row) for row in self.values]
        errors = merged(self.errors or blank, earlier.errors or blank) if self.errors or earlier.errors else None
        return Answer(merged(self.values, earlier.values), errors)

    def only(self, outputs: list[int]) -> "Answer":
        values, errors = ([[row[i] for i in outputs] for row in rows or []] for rows in (self.values, self.errors))
        return Answer(values, errors or None)


def _table(given: Any, rows: int, data: Dataset, noun: str) -> Outputs:
    import numpy as np

    try:
        array = np.array(given, dtype=float)
    except (ValueError, TypeError, OverflowError):
        raise SimulationError(f"Its {noun}s are not a table of numbers.") from None
    if array.ndim != 2 or len(array) != rows:
        raise SimulationError(f"Its {noun}s have the wrong shape: {array.shape} for {(rows, len(data))}.")
    try:
        array = array[:, data.select(list(range(array.shape[1])))]
    except ValueError:
        raise SimulationError(f"Wrong length: {array.shape[1]} {noun}s for the data's {len(data)}.") from None
    if (bad := np.argwhere(np.isinf(array))).size:
        raise SimulationError(f"{noun.capitalize()} {bad[0][1] + 1} is infinite.")
    return [[None if math.isnan(value) else value for value in row] for row in array.tolist()]
