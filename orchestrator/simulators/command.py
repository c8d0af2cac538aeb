"""`kind = "command"`: any program, with its parameters filled into its arguments and its input files."""

import glob
import json
import math
import os
import re
import shutil
import sys
import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ModelWrapValidatorHandler, ValidationInfo, field_validator, model_validator

from orchestrator.dispatch.guard import guard
from orchestrator.errors import InputError
from orchestrator.files import status_of
from orchestrator.inference.settings import Parameter
from orchestrator.measurements.keys import OutputColumns
from orchestrator.settings.base import ExistingFile, ExistingPath, Origin, find_program, listed
from orchestrator.settings.simulator import Task
from orchestrator.simulators import folder as folders
from orchestrator.simulators.arguments import can_be_copied, head, is_script, named_file
from orchestrator.simulators.linkage import linked_mpi
from orchestrator.simulators.program import VARIABLE, Program
from orchestrator.simulators.templates import BUILT_IN, Text, check_texts, read_template, suspect_braces
from simkernels import records
from simkernels.placeholders import Placeholder, as_given, fill, find

_SHELL_OPERATORS = ("|", ">", ">>", "<", "2>", "2>&1", "&&", "||")
_LAUNCHERS = re.compile(r"(mpiexec|mpirun|srun)(\.\w+)?")

Paths = Annotated[list[ExistingPath], BeforeValidator(listed)]

# The key hides a method that pydantic has deprecated.
warnings.filterwarnings("ignore", 'Field name "copy"', UserWarning)


class Command(Program):
    """Any program that takes its parameters as arguments or in input files, and writes its outputs to a file."""

    OPERATIONAL = Program.OPERATIONAL | {"places", "columns"}  # a folder serves however its output is read

    kind: Literal["command"]
    command: list[str] = Field(min_length=1)
    output: str
    columns: OutputColumns | None = None
    templates: Annotated[list[ExistingFile], BeforeValidator(listed)] = Field(default_factory=list)
    files: Paths = Field(default_factory=list)
    copy: Paths = Field(default_factory=list)  # type: ignore[assignment]
    # Not typed by the user. Paths are stored in full, so these say what is left of them in a simulation's folder:
    # for the inputs in a subfolder of the campaign's, and for the arguments of which a simulation gets a copy.
    # Each is like "*/system/settings", so that it is never taken for a path that was typed and has been checked.
    places: list[str] = Field(default_factory=list)

    @field_validator("output")
    @classmethod
    def _in_own_folder(cls, output: str) -> str:
        if Path(output).is_absolute() or ".." in Path(output).parts or not Path(output).name:
            raise ValueError('each simulation writes it in its own folder, so give a name such as "pk.txt".')
        return output

    @field_validator("command", mode="before")
    @classmethod
    def _words(cls, command: Any) -> Any:
        if not isinstance(command, list):
            raise ValueError('there is no shell, so list the program and each argument: ["./sim", "{T0}"].')
        return [str(word) if type(word) in (int, float) else word for word in command]

    @field_validator("command")
    @classmethod
    def _can_start(cls, command: list[str], info: ValidationInfo) -> list[str]:
        if not isinstance(info.context, Origin):
            return command
        for word in command:
            if word in _SHELL_OPERATORS:
                raise ValueError(f'there is no shell to carry out "{word}". Put the line in a script, and run that.')
            if word.strip("${}") == VARIABLE and "$" in word:
                raise ValueError(f"there is no shell to expand {word}. Leave it out: fewsim adds the launcher itself.")
            if "\0" in word:
                raise ValueError("an argument has a NUL character. Remove it.")
        return [find_program(command[0], info), *command[1:]]

    @model_validator(mode="wrap")
    @classmethod
    def _placed(cls, given: Any, handler: ModelWrapValidatorHandler[Self], info: ValidationInfo) -> Self:
        self, origin = handler(given), info.context
        if not isinstance(origin, Origin):
            return self
        if not origin.trusted.issuperset(self.places):
            raise ValueError("places is fewsim's own note of the inputs' relative paths. Remove it.")
        for path in self.copy:
            if origin.folder.is_relative_to(path) and str(path) not in origin.trusted:
                raise ValueError(f"copy has {path}, which holds the campaign itself. List the files and folders in it.")
        fresh = [path for path in (*self.templates, *self.files, *self.copy) if str(path) not in origin.trusted]
        deep = [f"*/{path.relative_to(origin.folder)}" for path in fresh if origin.folder in path.parent.parents]
        self = self.model_copy(update={"places": list(dict.fromkeys(self.places + deep))})._with_arguments(origin)
        folders.check_layout(self._inputs(), Path(self.output))
        return self

    def _with_arguments(self, origin: Origin) -> Self:
        """An argument that names a file beside the campaign, and not in a simulation's folder, gets its full path."""
        command, places, inputs = list(self.command), list(self.places), self._inputs()
        local = {Path(self.output), Path(Path(self.output).name), *(Path(one.source.name) for one in inputs)}
        given = {Path(word).name for word in command} | {place.name for place in local}
        for number, word in enumerate(command[1:], 1):
            if word in origin.trusted or Path(word) in local or not (path := named_file(word, origin.folder)):
                continue
            command[number] = str(path)
            below = ".." not in Path(word).parts and not word.startswith("~")
            has_it = any(path.is_relative_to(one.source) for one in inputs)
            if below and not has_it and can_be_copied(path, command[:number], given):
                places.append(f"*/{Path(word)}")
        return self.model_copy(update={"command": command, "places": list(dict.fromkeys(places))})

    def _inputs(self) -> list[folders.Input]:
        keys: dict[folders.Key, list[Path]] = {"templates": self.templates, "files": self.files, "copy": self.copy}
        sources = [(key, path) for key, paths in keys.items() for path in paths]
        for path in dict.fromkeys(Path(word) for word in self.command[1:] if word.startswith("/")):
            if folders.place_of(path, self.places) and not any(path.is_relative_to(other) for _, other in sources):
                sources.append(("command", path))
        return folders.lay_out(sources, self.places, Path(self.output))

    def _local_command(self) -> list[str]:
        """The command, with a simulation's own copy in place of each file of which it has one."""
        inputs, words = self._inputs(), list(self.command)
        for number, word in enumerate(words):
            around = [one for one in inputs if word.startswith("/") and Path(word).is_relative_to(one.source)]
            if around and around[-1].key != "files":
                place = around[-1].place / Path(word).relative_to(around[-1].source)
                runs = number == 0 or os.access(word, os.X_OK)  # or it would be looked for on PATH
                words[number] = f"./{place}" if runs else str(place)
        return words

    def _texts(self) -> list[Text]:
        return [*(Text("simulator.command", word) for word in self.command), *map(read_template, self.templates)]

    def _placeholders(self, names: Collection[str]) -> list[Placeholder]:
        return [one for text in self._texts() for one in find(text.content, names)]

    def _texts_to_check(self, parameters: Mapping[str, Parameter]) -> list[Text]:
        """Where each searched parameter must have a placeholder."""
        return self._texts()

    def check_parameters(self, parameters: Mapping[str, Parameter]) -> None:
        try:
            check_texts(self._texts_to_check(parameters), Text("simulator.output", self.output), parameters)
        except OSError as error:
            raise ValueError(f"simulator.templates: {error.filename} cannot be read: {error.strerror}.") from None
        if self.LAUNCHES and self.launch:
            self._check_under_launcher()

    def _check_under_launcher(self) -> None:
        """Refuse a command that would start MPI steps of its own from every rank."""
        if _LAUNCHERS.fullmatch(name := Path(self.command[0]).name) and self.ranks > 1:
            raise ValueError(
                f"simulator.command: each of the {self.ranks} ranks would start {name} again. "
                "Begin with the program itself, and name another launcher, if need be, in site.launcher."
            )
        for number, word in enumerate(self.command):
            script = word.startswith("/") and is_script(Path(word), self.command[:number])
            if re.search(rf"(?m)^[^#\n]*\${VARIABLE}\b", head(Path(word)).decode("latin-1") if script else word):
                raise ValueError(
                    f"simulator.command: {Path(word).name if script else 'it'} uses ${VARIABLE}, which is set only for "
                    "a command that runs outside the launcher. Add launch = false."
                )

    def ignores(self, names: Collection[str]) -> set[str]:
        used = {one.name for one in self._placeholders(names)} & set(names)
        return set(names) - used if used else set()

    def check_not_given(self, reasons: Mapping[str, str]) -> None:
        for text in self._texts():
            for one in find(text.content):
                if one.name in reasons and one.name not in BUILT_IN:
                    raise ValueError(f"{text.at(one.start)}: {one.text} cannot be filled: {reasons[one.name]}")

    @property
    def mpi4py(self) -> bool:
        ours = Path(shutil.which(self.command[0]) or "").parent == Path(sys.executable).parent
        return ours and any(b"mpi4py" in head(Path(word)) for word in self.command[1:] if word.endswith(".py"))

    @property
    def mpi(self) -> str | None:
        return linked_mpi(self.command)

    @property
    def output_files(self) -> list[str]:
        return [] if find(self.output) or self.output in folders.RECORDS else [self.output]

    def is_code(self, key: str, path: str) -> bool:
        if key == "files" and not Path(path).suffix:  # as a compiled program is named
            return True
        return is_script(Path(path), []) if key in ("files", "copy") else key == "command"

    def as_given(self, point: dict[str, Any]) -> dict[str, Any]:
        return as_given(point, self._placeholders(point))

    def shared_inputs(self) -> list[Path]:
        named = [Path(word) for word in self._local_command() if word.startswith("/") and os.path.isfile(word)]  # noqa: PTH113
        return list(dict.fromkeys([*self.files, *named]))

    def request_to_check(self, task: Task) -> None:
        values = self._values(task)
        for text in (*self._texts(), Text("simulator.output", self.output)):
            for one in find(text.content):
                if one.name == "fidelity" and one.name not in values:
                    raise InputError(f"{text.at(one.start)}: {one.text} cannot be filled without a [fidelities] table.")

    def rehearse(self, task: Task, environment: Mapping[str, str] | None) -> list[str]:
        notes = [
            f"simulator.command names {one.place}, which is beside the campaign file, so each simulation starts with "
            "its own copy. If it is only left from a run by hand, delete it."
            for one in self._inputs()
            if one.key == "command"
        ]
        for number, word in enumerate(self._local_command()):
            if number and Path(word) in self.shared_inputs() and not is_script(Path(word), self.command[:number]):
                notes.append(f"All simulations share {word}. If the program writes it, list it in simulator.copy.")
        used = self._placeholders(point := task.points[0])
        for name in (name for name in point if isinstance(point[name], float)):
            if len({one.rounded(point[name] * math.pi / 3) for one in used if one.name == name}) > 1:
                written = ", ".join(dict.fromkeys(one.text for one in used if one.name == name))
                notes.append(f"{written} round {name} differently, so all get the number that the coarsest leaves.")
        notes += [note for text in self._texts() for note in suspect_braces(text, point)]
        if self.launch and self.ranks > 1 and not (self.mpi or self.mpi4py):
            notes.append(
                f"{Path(self.command[0]).name} is started once on each of the {self.ranks} ranks, and no MPI library "
                "was found in it. If it has none, give it one rank, or set launch = false for a script of MPI steps."
            )
        return notes

    def _values(self, task: Task) -> dict[str, Any]:
        """What the placeholders stand for. A cheap parameter has a list."""
        used = self._placeholders(task.points[0])
        points = [as_given(point, used) for point in task.points]
        values: dict[str, Any] = {"seed": task.seed or 1} | ({"fidelity": task.fidelity} if task.fidelity else {})
        for name in points[0]:
            column = [point[name] for point in points]
            values[name] = column if len({point[name] for point in task.points}) > 1 else column[0]
        return values

    def _outputs(self, task: Task) -> list[Path]:
        """The one file, or one for each point if a cheap parameter is in its name."""
        values = self._values(task) if "{" in self.output else {}
        if not any(isinstance(values.get(one.name), list) for one in find(self.output, values)):
            return [Path(fill(self.output, values))]
        rows = range(len(task.points))
        points = [{name: x[row] if isinstance(x, list) else x for name, x in values.items()} for row in rows]
        outputs = [Path(fill(self.output, point)) for point in points]
        if len(set(outputs)) < len({tuple(point.values()) for point in points}):
            raise InputError(
                f"simulator.output: {self.output} is the same name for different settings of the cheap parameters. "
                "Put each of them in it, with enough digits."
            )
        return outputs

    def stage(self, task: Task, folder: Path) -> None:
        super().stage(replace(task, points=[self.as_given(point) for point in task.points]), folder)
        values, outputs = self._values(task), self._outputs(task)
        for output in outputs:
            if output.is_absolute() or ".." in output.parts:
                raise InputError(f"simulator.output: {self.output} becomes {output}, outside a simulation's folder.")
        checkpoints = self.checkpoint_interval is not None
        folders.place_inputs(
            folder, self._inputs(), outputs, lambda path: read_template(path).filled(values), checkpoints
        )
        (folder / guard.OUTPUTS).write_text(json.dumps(list(map(str, outputs))), encoding="utf-8")
        for output in outputs:
            if str(output) != self.output and status_of(folder / output):  # it must not pass for this attempt's
                (folder / output).rename(folder / f"{output}.earlier")

    def launch_line(self, task: Task) -> list[str]:
        values, words = self._values(task), []
        for word in self._local_command():
            found = [one for one in find(word, values) if one.text == word and one.name in values]
            # A cheap parameter that is a whole argument becomes one argument for each of its values.
            numbers = found and not isinstance(values[found[0].name], str)
            words += fill(word, values).split() if numbers else [fill(word, values)]
        return self.started(task, words)

    def result(self, task: Task, folder: Path, succeeded: bool) -> records.Result | None:
        if not succeeded:
            if (ended := guard.read_exit(folder)) and ended.code:
                self.blame_launcher(folder, f"It exited with code {ended.code}.")
            return super().result(task, folder, succeeded)
        from orchestrator.measurements.outputs.outputs import read_output

        outputs, notes = self._outputs(task), list[str]()
        values, errors = list[list[float]](), list[list[float]]()
        for output in outputs:
            if not status_of(folder / output):
                problem = f"Missing output: it exited with code 0 but wrote no {output}."
                self.blame_launcher(folder, problem)
                raise records.SimulationError(problem)
            folders.sync(folder / output)
            rows = len(task.points) // len(outputs)
            found, spread = read_output(folder / output, task.data, rows, self.columns, self.partial, notes)
            values += found.tolist()
            errors += [] if spread is None else spread.tolist()
        for one in self._inputs():
            if one.key == "command" and folders.was_appended_to(folder / one.place, one.source):
                notes.append(
                    f"The program appends to {one.place}, which each simulation got as a copy of {one.source}. "
                    "If that is left from a run by hand, its content may have reached the outputs."
                )
        notes = list(dict.fromkeys(notes))
        return records.Result(_with_none(values), notes=notes, errors=_with_none(errors) or None)

    def clean_up(self, folder: Path) -> None:
        # The output stays, as the journal's backup, unless it is named as such.
        output = re.sub(r"\{[^{}]*\}", "*", glob.escape(str(Path(self.output))))
        folders.remove(folder, self.remove, [] if self.output in self.remove else [output])
        for one in self._inputs():
            if one.key == "command" and folders.is_copy_of(folder / one.place, one.source):
                folders.remove(folder, [glob.escape(str(one.place))])


def _with_none(rows: list[list[float]]) -> list[list[float | None]]:
    return [[None if math.isnan(value) else value for value in row] for row in rows]
