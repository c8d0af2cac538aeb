"""Trials, and what has become of each. Everything is listed by id, so the order of arrival leaves no trace."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from orchestrator.inference.arrays import Array, finite_array
from orchestrator.inference.designs import scattered
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.space import Space
from orchestrator.inference.tuning import Tuning

Status = Literal["pending", "told", "failed", "excluded"]


@dataclass(frozen=True, eq=False)
class Trial:
    """One simulation. `points` is (m, inputs); its rows differ only in the cheap parameters."""

    id: int
    points: Array
    fidelity: str | None = None  # where there are several, none stands for the last
    seed: int | None = None  # for a simulator that draws random numbers

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", np.atleast_2d(finite_array(self.points, f"trial {self.id}: points")))

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Trial) and (self.id, self.fidelity) == (other.id, other.fidelity)
        return alike and np.array_equal(self.points, other.points)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.id)


@dataclass(frozen=True)
class Record:
    id: int
    status: Status
    points: Array
    fidelity: str | None = None
    outputs: Array | None = None  # NaN where one is missing
    errors: Array | None = None  # as the simulation reported them
    derived: dict[str, float] = field(default_factory=dict)
    asked: Array | None = None  # the points as first given, where a template has rounded them since


class History:
    def __init__(self, records: Iterable[Record] = ()) -> None:
        self._records = {record.id: record for record in records}

    def __iter__(self) -> Iterator[Record]:
        return (record for _, record in sorted(self._records.items()))

    def at(self, fidelity: str | None) -> "History":
        return History(record for record in self if record.fidelity == fidelity)

    def __len__(self) -> int:
        return len(self._records)

    @property
    def next_id(self) -> int:
        return max(self._records, default=-1) + 1

    def add(self, record: Record) -> None:
        old = self._records.get(record.id)
        if old and old.status != "pending" and record.status != "excluded":
            status = "told" if old.status == "told" else f"marked as {old.status}"
            raise ValueError(f"trial {record.id} was already {status}; each trial is reported once")
        if old and record.outputs is None and record.status != "excluded":
            record = replace(record, outputs=old.outputs, errors=old.errors)  # what it has streamed stays
        if old:
            record = replace(record, asked=old.points if old.asked is None else old.asked)
        self._records[record.id] = record

    def having(self, *statuses: Status) -> list[Record]:
        return [record for record in self if record.status in statuses]

    def rows(self, space: Space, *statuses: Status) -> Array:
        """All rows of the trials in these statuses, in unit coordinates."""
        return space.to_unit(np.vstack([np.empty((0, space.size)), *(r.points for r in self.having(*statuses))]))

    def places(self, space: Space, *statuses: Status) -> Array:
        """The expensive unit coordinates of the trials in these statuses, one row each."""
        firsts = np.reshape([record.points[0] for record in self.having(*statuses)], (-1, space.size))
        return space.to_unit(firsts)[:, ~space.cheap]

    def training(self, space: Space, observation: Observation) -> Training:
        """The rows with outputs, in unit coordinates. Those outside the bounds count, if a logarithm reaches them."""
        known = [(record, record.outputs) for record in self if record.outputs is not None]
        usable = [
            np.flatnonzero((record.points[:, space.logarithmic] > 0).all(axis=1) & np.isfinite(values).any(axis=1))
            for record, values in known
        ]
        most = Tuning.most_training_rows
        if sum(map(len, usable)) > most:
            most = max(most // len(known), Tuning.least_rows_a_run)
        inputs: list[Array] = [np.empty((0, space.size))]
        outputs: list[Array] = [np.empty((0, observation.size))]
        errors = outputs.copy()
        simulations = []
        # A simulation that blew up without failing must not overflow the squares.
        reach = 1e50 * observation.errors
        for (record, values), rows in zip(known, usable, strict=True):
            if len(rows) > most:
                best = np.nan_to_num(observation.misfit(values[rows]), nan=np.inf).argmin()
                rows = rows[scattered(space.to_unit(record.points[rows]), most, first=int(best))]
            inputs.append(space.to_unit(record.points[rows]))
            outputs.append(np.clip(values[rows], observation.data - reach, observation.data + reach))
            errors.append(np.full_like(values[rows], np.nan) if record.errors is None else record.errors[rows])
            simulations += [record.id] * len(rows)
        reported = np.vstack(errors) if any(record.errors is not None for record, _ in known) else None
        return Training(np.vstack(inputs), np.vstack(outputs), np.array(simulations, dtype=np.intp), reported)
