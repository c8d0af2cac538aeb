"""`kind = "manual"`: a program that somebody runs elsewhere, in a folder that is prepared as for a command."""

import shutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from orchestrator.inference.settings import Parameter
from orchestrator.settings.base import Origin
from orchestrator.settings.simulator import Task
from orchestrator.simulators.command import Command
from orchestrator.simulators.templates import Text
from simkernels import records


class Manual(Command):
    """`fewsim ask` fills its templates, and `fewsim tell` reads its output."""

    LAUNCHES = False
    ELSEWHERE = True
    OF_LAUNCHES = (*Command.OF_LAUNCHES, "launch", "remove")

    kind: Literal["manual"]  # type: ignore[assignment]
    command: list[str] = Field(default_factory=list)  # only shown, with the parameters filled in
    output: str = "output.txt"  # what is read when `tell` is given a folder

    @field_validator("command")
    @classmethod
    def _can_start(cls, command: list[str], info: ValidationInfo) -> list[str]:
        return command  # the program need not be on this machine

    def _with_arguments(self, origin: Origin) -> Self:
        return self

    @model_validator(mode="after")
    def _nothing_is_launched(self, info: ValidationInfo) -> Self:
        if isinstance(info.context, Origin):
            if self.files:
                raise ValueError("the links that files makes would not reach another machine. List those in copy.")
            if keys := self.idle_keys:
                raise ValueError(f'with kind = "manual" nothing is launched, so {keys[0]} has no effect. Remove it.')
        return self

    @property
    def mpi4py(self) -> bool:
        return False

    @property
    def mpi(self) -> None:
        return None

    def _texts_to_check(self, parameters: Mapping[str, Parameter]) -> list[Text]:
        """A cheap parameter need not be in a template, since it is often applied to what the program wrote."""
        excused = [name for name in super().ignores(parameters) if parameters[name].cheap]
        return [*self._texts(), *(Text("simulator", f"{{{name}}}") for name in excused)]

    def ignores(self, names: Collection[str]) -> set[str]:
        return set()  # `ask` prints them all

    def rehearse(self, task: Task, environment: Mapping[str, str] | None) -> list[str]:
        return [
            *self._changes_since_earlier_releases(task.parameters),
            "Nothing is launched: `fewsim ask` gives the simulations to run, and `fewsim tell` takes their outputs.",
        ]

    def can_read_again(self, task: Task, folder: Path) -> bool:
        return False  # only `told` reads

    def keep(self, task: Task, place: Path, copy: Path) -> None:
        """Copy what `told` reads."""
        for output in self._outputs(task) if place.is_dir() else [Path()]:
            (copy / output).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(place / output, copy / output)

    def told(self, task: Task, place: Path) -> records.Result:
        """The answer in an output file, or in a folder that has the `output`."""
        if place.is_dir():
            for output in self._outputs(task):
                if not (place / output).is_file():
                    raise records.SimulationError(f"It has no {output}. Name the file, or set simulator.output.")
            result = self.result(task, place, succeeded=True)
            assert result
            return result
        return self._read(task, [place], [])
