"""`kind = "table"`: models that were run before, a row each."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, PrivateAttr

from orchestrator.blocks import Dataset
from orchestrator.errors import InputError
from orchestrator.inference.settings import Value
from orchestrator.measurements.keys import Where
from orchestrator.settings.base import ExistingFile, OneOrList
from orchestrator.settings.simulator import Catalogue, Simulator, Task
from simkernels import records


class Lookup(Simulator):
    """A table of finished models, of which a simulation looks up the rows."""

    LAUNCHES = False

    kind: Literal["table"]
    file: OneOrList[ExistingFile]  # several are joined by their parameters
    outputs: list[str] | None = Field(default=None, min_length=1)  # columns, where their names do not say
    where: Where = Field(default={})  # the cells that a row must have
    partial: bool = True  # a model that lacks a block cannot be run again
    _fixed: dict[str, Value] = PrivateAttr(default={})
    _fixed_at: dict[str, Mapping[str, Value]] = PrivateAttr(default={})

    @property
    def has_catalogue(self) -> bool:
        return True

    def limited_to(self, fixed: Mapping[str, Value], fixed_at: Mapping[str, Mapping[str, Value]]) -> Self:
        limited = self.model_copy()
        limited._fixed, limited._fixed_at = dict(fixed), dict(fixed_at)
        return limited

    def catalogue(self, names: list[str], data: Dataset, fidelities: Sequence[str] = ()) -> Catalogue:
        from orchestrator.measurements.models.models import read_models

        files = self.file if isinstance(self.file, list) else [self.file]
        models = read_models(
            files, names, data, self.outputs, fidelities, self.where, fixed=self._fixed, fixed_at=self._fixed_at
        )
        if models.fidelity is None and len(fidelities) > 1:
            raise InputError(
                f"{files[0]} has no column called fidelity. Add one, or give each fidelity a file of its own."
            )
        columns = dict(zip(names, models.points.T.tolist(), strict=True))
        return Catalogue(columns, list(models.outputs), models.notes, models.fidelity, models.doubts)

    def rehearse(self, task: Task, environment: Mapping[str, str] | None) -> list[str]:
        # These are not refused, since campaign files that have them must go on loading.
        return [f"A table launches nothing, so simulator.{key} has no effect." for key in self.idle_keys]

    def request_to_check(self, task: Task) -> None:
        return None

    def launch_line(self, task: Task) -> list[str]:
        return []

    def result(self, task: Task, folder: Path, succeeded: bool) -> records.Result:
        models = task.catalogue()
        assert models
        return records.Result([models.nearest(point).tolist() for point in task.points])
