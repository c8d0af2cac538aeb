"""`kind = "python"`: the user's own code, called on the ranks."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from orchestrator.dispatch.guard import guard
from orchestrator.errors import InputError
from orchestrator.field import FIELD
from orchestrator.inference.settings import Parameter
from orchestrator.settings.base import Function
from orchestrator.settings.simulator import Task
from orchestrator.simulators.program import Program
from simkernels import records

IMPORT_SECONDS = 60


class Python(Program):
    """The user's own function, or their own simulation and analysis running in situ."""

    CODE = frozenset({"function", "simulation", "analysis"})

    kind: Literal["python"]
    function: Function | None = None
    simulation: Function | None = None
    analysis: Function | None = None

    @model_validator(mode="after")
    def _one_entry_point(self) -> Self:
        if self.function is None and self.simulation is None:
            raise ValueError('there is nothing to call. Add function = "model.py:predict", or a simulation.')
        if self.function is not None and (self.simulation or self.analysis):
            raise ValueError("function returns the outputs itself, so it takes no simulation or analysis beside it.")
        return self

    def check_parameters(self, parameters: Mapping[str, Parameter]) -> None:
        if not self.function and not self.analysis:
            FIELD.check_default_analysis(parameters)

    def shared_inputs(self) -> list[Path]:
        references = filter(None, (self.function, self.simulation, self.analysis))
        return list(dict.fromkeys(Path(reference.rpartition(":")[0]) for reference in references))

    def rehearse(self, task: Task, environment: Mapping[str, str] | None) -> list[str]:
        with tempfile.TemporaryDirectory(prefix="fewsim-") as name:
            (folder := Path(name, "0000")).mkdir()
            self.request(task).write(folder)
            variables = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **(environment or {})}
            line = records.python_module("simkernels.kinds.importing")
            guard.guarded(str(folder), line, IMPORT_SECONDS, variables, [])
            found, ended = records.read(folder), guard.read_exit(folder)
            if not found:
                late = ended and ended.ending == "timeout"
                why = f"it took over {IMPORT_SECONDS} s" if late else f"Python died. {guard.error_tail(folder)[-200:]}"
                return [f"The model's import could not be tried here: {why}".strip().removesuffix(".") + "."]
        if isinstance(outcome := found[-1], records.Result):
            return outcome.notes
        if environment is None:
            return [f"{outcome.message}. This was tried without site.setup, which may mend it."]
        raise InputError(outcome.message)

    def launch_line(self, task: Task) -> list[str]:
        return self.started(task, records.python_module("simkernels.worker"))

    def result(self, task: Task, folder: Path, succeeded: bool) -> records.Result | None:
        answer = super().result(task, folder, succeeded)
        for record in [] if answer else records.read(folder):
            if isinstance(record, records.Failure) and not record.fatal:
                self.blame_launcher(folder, record.message.removesuffix(".") + ".")
        return answer
