"""`kind = "skewers"`: the flux power of gas that is already there."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from orchestrator.blocks import Dataset
from orchestrator.errors import nearest
from orchestrator.inference.settings import Parameter, ingredients
from orchestrator.lya.forest import RESCALINGS, Forest, check_number
from orchestrator.settings.base import ExistingFile, ExistingPath, OneOrList, Table
from orchestrator.settings.simulator import Catalogue, Fixed, Simulator, Task
from simkernels import records


class Box(Table):
    """The built-in approximate box. A key that is left out has the box's own default."""

    cells: int | None = Field(default=None, ge=4)  # along a side
    size: float | None = Field(default=None, gt=0)  # Mpc/h
    seed: int | Literal["{seed}"] | None = None  # the latter makes another box for each simulation
    smoothing: float | None = Field(default=None, ge=0)  # kpc
    shared_modes: bool | None = None  # false for modes that are drawn for these `cells` alone

    @field_validator("seed", mode="before")
    @classmethod
    def _one_mistake(cls, seed: Any) -> Any:
        if seed not in (None, "{seed}") and not (type(seed) in (int, float) and seed >= 0 and seed % 1 == 0):
            raise ValueError(f'must be a whole number from 0, or "{{seed}}" for a new box each time, not {seed!r}')
        return seed


BOX_PARAMETERS = ("cells", "size", "seed", "smoothing")  # the keys that a parameter of the same name sets


class Skewers(Forest):
    """Post-processing of a snapshot for each redshift, of a suite of them, or of the built-in box."""

    ENTRY = "snapshot"

    kind: Literal["skewers"]
    snapshot: OneOrList[ExistingPath] | None = None
    suite: ExistingFile | None = None
    box: Box | None = None
    keep_scatter: bool = False

    @field_validator("snapshot", mode="before")
    @classmethod
    def _names_one(cls, given: Any) -> Any:
        if given == []:
            raise ValueError("the list is empty. Name a snapshot for each of the data's redshifts.")
        return given

    @model_validator(mode="after")
    def _one_source_of_gas(self) -> Self:
        given = [key for key in ("snapshot", "suite", "box") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{given[0]} and {given[1]} both say where the gas comes from. Keep one of the two.")
        return self

    def continuing(self, earlier: Simulator) -> Self:
        box = getattr(earlier, "box", None)
        if box and self.box and self.box.shared_modes is None:
            return self.model_copy(update={"box": self.box.model_copy(update={"shared_modes": box.shared_modes})})
        return self

    def check_parameters(self, parameters: Mapping[str, Parameter]) -> None:
        if self.suite is None:
            self._check_names(parameters)
            self._check_rescalings(parameters)
        else:
            _check_cheap_in_suite(self.suite, parameters)
        super().check_parameters(parameters)

    def _check_names(self, parameters: Mapping[str, Parameter]) -> None:
        """A fixed parameter of any other name may be there for a formula."""
        for name, parameter in parameters.items():
            if name in BOX_PARAMETERS and (parameter.fixed or name == "smoothing"):
                self._check_box_parameter(name, parameter)
            elif name not in (*RESCALINGS, *ingredients(parameters)) and not parameter.fixed:
                similar = nearest(name, RESCALINGS)
                cure = f"Did you mean {similar}?" if similar else "Others need a suite of snapshots: simulator.suite."
                raise ValueError(f"parameters.{name}: skewers can vary only mean_flux, T0 and gamma. {cure}")

    def _check_box_parameter(self, name: str, parameter: Parameter) -> None:
        if self.snapshot:
            raise ValueError(f"parameters.{name}: it sets the built-in box, and does nothing to a snapshot. Remove it.")
        if parameter.cheap:
            raise ValueError(f"parameters.{name}: each value is another box. Remove cheap.")
        check_number(name, parameter)
        try:
            Box.model_validate({name: parameter.low})
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ").replace("Input should", "must")
            raise ValueError(f"parameters.{name}: as the built-in box's {name}, it {reason}.") from None

    def _check_rescalings(self, parameters: Mapping[str, Parameter]) -> None:
        if ("T0" in parameters) != ("gamma" in parameters):
            raise ValueError(
                "parameters: T0 and gamma set the temperature together. Give both, or neither. "
                "One may be fixed, as in gamma = { value = 1.5 }."
            )
        if "T0" not in parameters:
            if self.keep_scatter:
                raise ValueError("simulator.keep_scatter: it applies when T0 and gamma are parameters. Remove it.")
            return
        for name in ("T0", "gamma"):
            check_number(name, parameters[name])
        if (coldest := parameters["T0"]).low <= 0:
            raise ValueError(
                f"parameters.T0: {'value' if coldest.fixed else 'min'} ({coldest.low:g}) must be above 0 K."
            )

    def why_unused(self, name: str, names: Collection[str]) -> str | None:
        known = [*RESCALINGS, *(() if self.snapshot or self.suite else BOX_PARAMETERS)]
        if name in known:
            return None
        cure = f"Did you mean {similar}?" if (similar := nearest(name, known)) else f"They take {', '.join(known)}."
        return f"skewers have no use for it. {cure}"

    @property
    def has_catalogue(self) -> bool:
        return self.suite is not None

    def catalogue(self, names: list[str], data: Dataset, fixed: Fixed, levels: Mapping[str, Fixed]) -> Catalogue | None:
        if self.suite is None:
            return None
        from orchestrator.lya.suite import read_suite

        return read_suite(self.suite, names, data.redshifts, list(levels))

    def request(self, task: Task) -> records.Request:
        request = super().request(task)
        if not (suite := task.catalogue()):
            return request
        # A suite's parameters describe its snapshots. Only the others are applied to the gas.
        points = [{name: x for name, x in point.items() if name not in suite.columns} for point in task.points]
        snapshot = _paths(suite.nearest(task.points[0]))
        return replace(request, simulator=request.simulator | {"snapshot": snapshot}, points=points)

    def request_to_check(self, task: Task) -> records.Request:
        request = self.request(task)
        if not (suite := task.catalogue()):
            return request
        return replace(request, simulator=request.simulator | {"snapshots": list(map(_paths, suite.entries))})

    def result(self, task: Task, folder: Path, succeeded: bool) -> records.Result | None:
        # What post-processing measures belongs to its snapshot, and says nothing of the parameters.
        result = super().result(task, folder, succeeded)
        return result and replace(result, derived={})


def _paths(entry: Path | dict[float, Path]) -> str | list[str]:
    return list(map(str, entry.values())) if isinstance(entry, dict) else str(entry)


def _check_cheap_in_suite(suite: Path, parameters: Mapping[str, Parameter]) -> None:
    """A simulation reads one snapshot, so it would give the same outputs at every value of a cheap column."""
    cheap = [name for name, parameter in parameters.items() if parameter.cheap and name != "mean_flux"]
    if not cheap:
        return
    from orchestrator.lya.suite import read_suite

    columns = read_suite(suite, [name for name, given in parameters.items() if not given.fixed]).columns
    for name in cheap:
        if name in columns:
            raise ValueError(
                f"parameters.{name}: it is a column of {suite.name}, so each value is another snapshot. Remove cheap."
            )
