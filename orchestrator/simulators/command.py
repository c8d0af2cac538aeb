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
from orchestrator.settings.releases import LATEST, RULES, Release
from orchestrator.settings.simulator import FileResult, Simulator, Task
from orchestrator.simulators import folder as folders
from orchestrator.simulators.arguments import can_be_copied, companions, head, is_script, named_file
from orchestrator.simulators.braces import check_texts, if_meant, suspect_braces
from orchestrator.simulators.filling import BUILT_IN, Filling
from orchestrator.simulators.linkage import linked_mpi
from orchestrator.simulators.program import VARIABLE, Program
from orchestrator.simulators.samples import Sample, contrast, sample_point
from orchestrator.simulators.templates import Text, read_template
from simkernels import records
from simkernels.placeholders import Placeholder, find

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
        fresh = [path for path in fresh if RULES[self.rules].keeps_paths or path in self.copy]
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
            if RULES[self.rules].keeps_paths and below and not has_it and can_be_copied(path, command[:number], given):
                places.append(f"*/{Path(word)}")
        return self.model_copy(update={"command": command, "places": list(dict.fromkeys(places))})

    def continuing(self, earlier: Simulator) -> Self:
        if RULES[self.rules].keeps_paths:
            return self
        # Those that a later release added meanwhile have no effect, and show what its simulations were given.
        return self.model_copy(update={"places": list(dict.fromkeys([*getattr(earlier, "places", []), *self.places]))})

    def _inputs(self) -> list[folders.Input]:
        keys: dict[folders.Key, list[Path]] = {"templates": self.templates, "files": self.files, "copy": self.copy}
        sources = [(key, path) for key, paths in keys.items() for path in paths]
        if not RULES[self.rules].keeps_paths:
            flat = [folders.Input(key, path, Path(path.name)) for key, path in sources if key != "copy"]
            return flat + folders.lay_out([("copy", path) for path in self.copy], self.places, Path(self.output))
        for path in dict.fromkeys(Path(word) for word in self.command[1:] if word.startswith("/")):
            if folders.place_of(path, self.places) and not any(path.is_relative_to(other) for _, other in sources):
                sources.append(("command", path))
        return folders.lay_out(sources, self.places, Path(self.output))

    def _companions(self) -> list[folders.Input]:
        """Those of the files that arguments name. No output, and nothing that a simulation has anyway, is one."""
        inputs = self._inputs()
        named = [one for one in inputs if one.key == "command" and RULES[self.rules].companions]
        found = {one.place.with_name(path.name): path for one in named for path in companions(one.source)}
        taken = {Path(self.output), *(one.place for one in inputs), *(one.alias for one in inputs)}
        return [folders.Input("command", path, place) for place, path in found.items() if place not in taken]

    def _local_command(self) -> list[str]:
        """The command, with a simulation's own copy in place of each file of which it has one."""
        inputs, words = self._inputs(), list(self.command)
        for number, word in enumerate(words):
            around = [one for one in inputs if word.startswith("/") and Path(word).is_relative_to(one.source)]
            own = ("templates", "copy", "command") if RULES[self.rules].keeps_paths else ("copy",)
            if around and around[-1].key in own:
                place = around[-1].place / Path(word).relative_to(around[-1].source)
                runs = number == 0 or os.access(word, os.X_OK)  # or it would be looked for on PATH
                words[number] = f"./{place}" if runs else str(place)
        return words

    def _texts(self) -> list[Text]:
        templates = (read_template(path, RULES[self.rules]) for path in self.templates)
        return [*(Text("simulator.command", word) for word in self.command), *templates]

    @property
    def _output_name(self) -> Text:
        return Text("simulator.output", self.output, "output")

    def _filling(self, parameters: Mapping[str, Parameter] | None = None) -> Filling:
        return Filling(RULES[self.rules], parameters or {})

    def _placeholders(self, names: Collection[str]) -> list[Placeholder]:
        return [one for text in self._texts() for one in self._filling().find(text, names)]

    def _texts_to_check(self, parameters: Mapping[str, Parameter]) -> list[Text]:
        """Where each searched parameter must have a placeholder."""
        return self._texts()

    def _check_texts(self, parameters: Mapping[str, Parameter]) -> list[str]:
        try:
            return check_texts(self._texts_to_check(parameters), self._output_name, self._filling(parameters))
        except OSError as error:
            raise ValueError(f"simulator.templates: {error.filename} cannot be read: {error.strerror}.") from None

    def doubts(self, parameters: Mapping[str, Parameter]) -> list[str]:
        try:
            return self._check_texts(parameters)
        except ValueError:
            return []  # a template was edited or lost since the campaign began, which is reported as such

    def check_parameters(self, parameters: Mapping[str, Parameter]) -> None:
        self._check_texts(parameters)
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
            for one in self._filling().find(text, ()):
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
        return [] if "{" in self.output or self.output in folders.RECORDS else [self.output]

    def is_code(self, key: str, path: str) -> bool:
        if key == "files" and not Path(path).suffix:  # as a compiled program is named
            return True
        return is_script(Path(path), []) if key in ("files", "copy") else key == "command"

    def as_given(self, point: dict[str, Any], parameters: Mapping[str, Parameter]) -> dict[str, Any]:
        filling = self._filling(parameters)
        return filling.received(point, filling.spots(self._texts(), point))

    def shared_inputs(self) -> list[Path]:
        named = [Path(word) for word in self._local_command() if word.startswith("/") and os.path.isfile(word)]  # noqa: PTH113
        return list(dict.fromkeys([*self.files, *named]))

    def request_to_check(self, task: Task) -> None:
        for text, one in self._without_fidelity(task):
            if text.role == "argument":
                raise InputError(f"{text.at(one.start)}: {one.text} cannot be filled without a [fidelities] table.")

    def _without_fidelity(self, task: Task) -> list[tuple[Text, Placeholder]]:
        """Each {fidelity} that has nothing to stand for."""
        texts = [] if task.fidelity or "fidelity" in task.points[0] else [*self._texts(), self._output_name]
        return [(text, one) for text in texts for one in self._filling().find(text, ()) if one.name == "fidelity"]

    def rehearse(self, task: Task, environment: Mapping[str, str] | None) -> list[str]:
        notes = [
            f"simulator.command names {one.place}, which is beside the campaign file, so each simulation starts with "
            "its own copy. If it is only left from a run by hand, delete it."
            for one in self._inputs()
            if one.key == "command"
        ]
        notes += [f"{one.place} seems to belong to such a file, and is copied too." for one in self._companions()]
        for number, word in enumerate(self._local_command()):
            if number and Path(word) in self.shared_inputs() and not is_script(Path(word), self.command[:number]):
                notes.append(f"All simulations share {word}. If the program writes it, list it in simulator.copy.")
        point = task.points[0]
        spots = self._filling(task.parameters).spots(self._texts(), point) if RULES[self.rules].one_number else []
        used = [spot.placeholder for spot in spots if not spot.problem]
        for name in (name for name in point if isinstance(point[name], float)):
            if len({one.rounded(point[name] * math.pi / 3) for one in used if one.name == name}) > 1:
                written = ", ".join(dict.fromkeys(one.text for one in used if one.name == name))
                notes.append(f"{written} round {name} differently, so all get the number that the coarsest leaves.")
        notes += [note for text in self._texts() for note in suspect_braces(text, point)]
        notes += [
            f"{text.at(one.start)}: without a [fidelities] table, {one.text} stays as it is. {if_meant(one.text)}"
            for text, one in self._without_fidelity(task)
        ]
        notes += self._changes_since_earlier_releases(task.parameters)
        if self.launch and self.ranks > 1 and not (self.mpi or self.mpi4py):
            notes.append(
                f"{Path(self.command[0]).name} is started once on each of the {self.ranks} ranks, and no MPI library "
                "was found in it. If it has none, give it one rank, or set launch = false for a script of MPI steps."
            )
        return notes

    def _changes_since_earlier_releases(self, parameters: Mapping[str, Parameter]) -> list[str]:
        return [
            f'Changed since fewsim {release}: {change}. For its reading, set simulator.rules = "{release}".'
            for release in RULES
            if self.rules == LATEST != release and self._was_accepted_by(release, parameters)
            for change in self.given_otherwise(release, parameters)
        ]

    def _was_accepted_by(self, release: Release, parameters: Mapping[str, Parameter]) -> bool:
        """As far as its rules can tell."""
        if not RULES[release].all_placeholders:
            has_seed = any(one.name == "seed" for word in self.command for one in find(word))
            if self.ELSEWHERE or self.copy or has_seed or any(one.fixed for one in parameters.values()):
                return False
        try:
            self.model_copy(update={"rules": release})._check_texts(parameters)
        except (ValueError, InputError):
            return False
        return True

    def given_otherwise(self, release: Release, parameters: Mapping[str, Parameter]) -> list[str]:
        if release == self.rules:
            return []
        return list(contrast(self._sample(parameters), self.model_copy(update={"rules": release})._sample(parameters)))

    def _sample(self, parameters: Mapping[str, Parameter]) -> Sample:
        filling, point = self._filling(parameters), sample_point(parameters)
        values = {"seed": 1} | filling.rounded(point, filling.spots(self._texts(), point))
        return Sample(
            arguments=[filling.fill(Text("", word), values) for word in self._local_command()],
            output=filling.fill(self._output_name, values),
            templates={path: self._filled(path, filling, values) for path in self.templates},
            inputs=self._inputs(),
        )

    def _filled(self, template: Path, filling: Filling, values: Mapping[str, Any]) -> Text:
        text = read_template(template, filling.rules)
        return replace(text, content=filling.fill(text, values))

    def _rounded(self, task: Task) -> list[dict[str, Any]]:
        filling = self._filling(task.parameters)
        spots = filling.spots(self._texts(), task.points[0])
        return [filling.rounded(point, spots) for point in task.points]

    def _values(self, task: Task) -> dict[str, Any]:
        """What the placeholders stand for. A cheap parameter has a list."""
        points = self._rounded(task)
        values: dict[str, Any] = {"seed": task.seed or 1} | ({"fidelity": task.fidelity} if task.fidelity else {})
        for name in points[0]:
            column = [point[name] for point in points]
            values[name] = column if len({point[name] for point in task.points}) > 1 else column[0]
        return values

    def _outputs(self, task: Task) -> list[Path]:
        """The one file, or one for each point if a cheap parameter is in its name."""
        filling, name = self._filling(task.parameters), self._output_name
        values = self._values(task) if "{" in self.output else {}
        if not any(
            spot.filled and isinstance(values[spot.placeholder.name], list) for spot in filling.spots([name], values)
        ):
            return [Path(filling.fill(name, values))]
        rows = range(len(task.points))
        points = [{name: x[row] if isinstance(x, list) else x for name, x in values.items()} for row in rows]
        outputs = [Path(filling.fill(name, point)) for point in points]
        if len(set(outputs)) < len({tuple(point.values()) for point in points}):
            raise InputError(
                f"simulator.output: {self.output} is the same name for different settings of the cheap parameters. "
                "Put each of them in it, with enough digits."
            )
        return outputs

    def stage(self, task: Task, folder: Path) -> None:
        super().stage(replace(task, points=self._rounded(task)), folder)
        values, outputs = self._values(task), self._outputs(task)
        for output in outputs:
            if output.is_absolute() or ".." in output.parts:
                raise InputError(f"simulator.output: {self.output} becomes {output}, outside a simulation's folder.")
        filling, checkpoints = self._filling(task.parameters), self.checkpoint_interval is not None
        inputs = self._inputs() + [one for one in self._companions() if one.place not in outputs]
        folders.place_inputs(
            folder, inputs, outputs, lambda path: self._filled(path, filling, values).saved, checkpoints
        )
        (folder / guard.OUTPUTS).write_text(json.dumps(list(map(str, outputs))), encoding="utf-8")
        for output in outputs:
            if "{" in self.output and status_of(folder / output):  # it must not pass for this attempt's
                (folder / output).rename(folder / f"{output}.earlier")

    def launch_line(self, task: Task) -> list[str]:
        values, filling, words = self._values(task), self._filling(task.parameters), []
        for text in (Text("simulator.command", word) for word in self._local_command()):
            found = [
                x.placeholder for x in filling.spots([text], values) if x.filled and x.placeholder.text == text.content
            ]
            # A cheap parameter that is a whole argument becomes one argument for each of its values.
            numbers = found and not isinstance(values[found[0].name], str)
            words += filling.fill(text, values).split() if numbers else [filling.fill(text, values)]
        return self.started(task, words)

    def can_read_again(self, task: Task, folder: Path) -> bool:
        return all(status_of(folder / output) for output in self._outputs(task))

    def result(self, task: Task, folder: Path, succeeded: bool) -> records.Result | None:
        if not succeeded:
            if (ended := guard.read_exit(folder)) and ended.code:
                self.blame_launcher(folder, f"It exited with code {ended.code}.")
            return super().result(task, folder, succeeded)
        outputs, notes = self._outputs(task), list[str]()
        for output in outputs:
            if not status_of(folder / output):
                problem = f"Missing output: it exited with code 0 but wrote no {output}."
                self.blame_launcher(folder, problem)
                raise records.SimulationError(problem)
            folders.sync(folder / output)
        for one in self._inputs():
            if one.key == "command" and folders.was_appended_to(folder / one.place, one.source):
                notes.append(
                    f"The program appends to {one.place}, which each simulation got as a copy of {one.source}. "
                    "If that is left from a run by hand, its content may have reached the outputs."
                )
        return self._read(task, [folder / output for output in outputs], notes)

    def _read(self, task: Task, files: list[Path], notes: list[str]) -> FileResult:
        """The answer in these files, which share the points evenly."""
        from orchestrator.measurements.outputs.outputs import read_output

        rows, reading = len(task.points) // len(files), dict(task.reading or {})
        values, errors = list[list[float]](), list[list[float]]()
        for file in files:
            found, spread = read_output(file, task.data, rows, self.columns, self.partial, notes, self.rules, reading)
            values += found.tolist()
            errors += [] if spread is None else spread.tolist()
        settled = None if task.reading else reading
        return FileResult(_with_none(values), notes=notes, errors=_with_none(errors) or None, reading=settled)

    def clean_up(self, folder: Path) -> None:
        # The output stays, as the journal's backup, unless it is named as such.
        output = re.sub(r"\{[^{}]*\}", "*", glob.escape(str(Path(self.output))))
        folders.remove(folder, self.remove, [] if self.output in self.remove else [output])
        for one in self._inputs() + self._companions():
            if one.key == "command" and folders.is_copy_of(folder / one.place, one.source):
                folders.remove(folder, [glob.escape(str(one.place))])


def _with_none(rows: list[list[float]]) -> list[list[float | None]]:
    return [[None if math.isnan(value) else value for value in row] for row in rows]
