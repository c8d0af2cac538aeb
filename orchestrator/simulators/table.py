"""`kind = "table"`: models that were run before, a row each."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import Field

from orchestrator.blocks import Dataset
from orchestrator.errors import InputError
from orchestrator.measurements.keys import Where
from orchestrator.settings.base import ExistingFile, OneOrList
from orchestrator.settings.simulator import Catalogue, Fixed, Simulator, Task
from simkernels import records


class Lookup(Simulator):
    """A table of finished models, of which a simulation looks up the rows."""

    LAUNCHES = False

    kind: Literal["table"]
    file: OneOrList[ExistingFile]  # several are joined by their parameters
    outputs: list[str] | None = Field(default=None, min_length=1)  # columns, where their names do not say
    where: Where = Field(default={})  # the cells that a row must have
    partial: bool = True  # a model that lacks a block cannot be run again

    @property
    def has_catalogue(self) -> bool:
        return True

    def catalogue(self, names: list[str], data: Dataset, fixed: Fixed, levels: Mapping[str, Fixed]) -> Catalogue:
        from orchestrator.measurements.models.models import read_models

        files = self.file if isinstance(self.file, list) else [self.file]
        models = read_models(files, names, data, self.outputs, list(levels), self.where, fixed, fixed_at=levels)
        if models.fidelity is None and len(levels) > 1:
            raise InputError(
                f"{files[0]} has no column called fidelity. Add one, or give each fidelity a file of its own."
            )
        return _averaged(models)

    def rehearse(self, task: Task, environment: Mapping[str, str] | None) -> list[str]:
        # These are not refused, since campaign files that have them must go on loading.
        return [f"A table launches nothing, so simulator.{key} has no effect." for key in self.idle_keys]

    def request_to_check(self, task: Task) -> None:
        return None

    def can_read_again(self, task: Task, folder: Path) -> bool:
        return True

    def result(self, task: Task, folder: Path, succeeded: bool) -> records.Result:
        models = task.catalogue()
        assert models
        return records.Result([models.nearest(point).tolist() for point in task.points])


def _averaged(models: Catalogue) -> Catalogue:
    """With one entry for each setting, since a lookup has one answer: the mean of its seeds."""
    import numpy as np

    groups = defaultdict(list)
    for row, point in enumerate(models.points.tolist()):
        groups[models.fidelity and models.fidelity[row], tuple(point)].append(row)
    if len(groups) == len(models.entries):
        return models
    firsts = [rows[0] for rows in groups.values()]
    stacks = (np.ma.masked_invalid([models.entries[row] for row in rows]) for rows in groups.values())
    return replace(
        models,
        columns={name: [column[row] for row in firsts] for name, column in models.columns.items()},
        entries=[stack.mean(axis=0).filled(np.nan) for stack in stacks],
        fidelity=models.fidelity and [models.fidelity[row] for row in firsts],
        notes=[*models.notes, f"The seeds of each setting are averaged: {len(groups)} of {len(models.entries)} runs."],
    )
