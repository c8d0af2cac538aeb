"""The keys of [simulator] for the kinds skewers, python, command and table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from orchestrator.inference.settings import Parameter
from orchestrator.inputs.base import (
    RESCALINGS,
    ExistingFile,
    ExistingPath,
    Forest,
    Function,
    Origin,
    Simulator,
    Table,
    absolute,
    check_mean_flux,
    check_placeholders,
    find_program,
    nearest,
)
from orchestrator.inputs.text import read_text
from simkernels.records import placeholders

_SHELL_OPERATORS = ("|", ">", ">>", "<", "2>", "2>&1", "&&", "||")


class Box(Table):
    """The built-in approximate box. A key that is left out has the box's own default."""

    cells: int | None = Field(default=None, ge=4)  # along a side
    size: float | None = Field(default=None, gt=0)  # Mpc/h
    seed: int | None = Field(default=None, ge=0)
    smoothing: float | None = Field(default=None, ge=0)  # kpc


class Skewers(Forest):
    """Post-processing of one snapshot, of a suite of them, or of the built-in box."""

    kind: Literal["skewers"]
    snapshot: ExistingPath | None = None
    suite: ExistingFile | None = None
    box: Box | None = None
    keep_scatter: bool = False

    @model_validator(mode="after")
    def _one_source_of_gas(self) -> Self:
        given = [key for key in ("snapshot", "suite", "box") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"{given[0]} and {given[1]} both say where the gas comes from. Keep one of the two.")
        return self

    def check_parameters(self, parameters: Mapping[str, Parameter]) -> None:
        if self.suite is None:
            self._check_rescalings(parameters)
        else:
            _check_cheap_in_suite(self.suite, parameters)
        super().check_parameters(parameters)

    def _check_rescalings(self, parameters: Mapping[str, Parameter]) -> None:
        for name in parameters:
            if name not in RESCALINGS:
                similar = nearest(name, RESCALINGS)
                cure = f"Did you mean {similar}?" if similar else "Others need a suite of snapshots: simulator.suite."
                raise ValueError(f"parameters.{name}: skewers can vary only mean_flux, T0 and gamma. {cure}")
        if ("T0" in parameters) != ("gamma" in parameters):
            raise ValueError("parameters: T0 and gamma set the temperature together. Give both, or neither.")
        if "T0" in parameters and parameters["T0"].min <= 0:
            raise ValueError(f"parameters.T0: min ({parameters['T0'].min:g}) must be above 0 K.")
        if self.keep_scatter and "T0" not in parameters:
            raise ValueError("simulator.keep_scatter: it applies when T0 and gamma are parameters. Remove it.")


def _check_cheap_in_suite(suite: Path, parameters: Mapping[str, Parameter]) -> None:
    """A simulation reads one snapshot, so it would give the same outputs at every value of a cheap column."""
    cheap = [name for name, parameter in parameters.items() if parameter.cheap and name != "mean_flux"]
    if not cheap:
        return
    from orchestrator.inputs.models import read_suite

    columns = read_suite(suite, list(parameters)).columns
    for name in cheap:
        if name in columns:
            raise ValueError(
                f"parameters.{name}: it is a column of {suite.name}, so each value is another snapshot. Remove cheap."
            )


class Python(Simulator):
    """The user's own function, or their own simulation and analysis running in situ."""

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
        if self.function or self.analysis:
            return
        if "mean_flux" not in parameters:
            raise ValueError(
                "parameters: without simulator.analysis the output is the flux power, which needs a mean flux. "
                "Add mean_flux = { min = ..., max = ..., cheap = true }, or name an analysis of your own."
            )
        check_mean_flux(parameters["mean_flux"])
        for name, parameter in parameters.items():
            if parameter.cheap and name != "mean_flux":
                raise ValueError(
                    f"parameters.{name}: the Lyman-α analysis of a simulation's gas varies only mean_flux. "
                    "Remove cheap, or name an analysis of your own."
                )


class Command(Simulator):
    """Any program that takes its parameters as arguments or in input files, and writes its outputs to a file."""

    kind: Literal["command"]
    output: str
    templates: list[ExistingFile] = Field(default_factory=list)
    files: list[ExistingPath] = Field(default_factory=list)
    command: list[str] = Field(min_length=1)  # last, since its validator needs the keys above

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
    def _runs_from_any_folder(cls, command: list[str], info: ValidationInfo) -> list[str]:
        if not isinstance(info.context, Origin):
            return command
        for word in command:
            if word in _SHELL_OPERATORS:
                raise ValueError(f'there is no shell to carry out "{word}". Put the line in a script, and run that.')
        local = {path.name for key in ("templates", "files") for path in info.data.get(key, [])}
        local |= {Path(info.data.get("output", "")).name, *info.context.trusted}
        arguments = [_from_any_folder(word, info.context.folder, local) for word in command[1:]]
        return [find_program(command[0], info), *arguments]

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        names = [path.name for path in (*self.templates, *self.files)]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two of templates and files are named {name}, and they go into one folder.")
        if self.output in names:
            raise ValueError(f"{self.output} is both the output and one of the inputs. Give the output another name.")
        if (shared := Path(self.output).parts[0]) in names:
            raise ValueError(
                f"all simulations share {shared}, so each would overwrite {self.output}. Write it elsewhere."
            )
        return self

    def check_parameters(self, parameters: Mapping[str, Parameter]) -> None:
        used = {name for word in self.command for name in placeholders(word)}
        check_placeholders(sorted(used), parameters, "simulator.command")
        for template in self.templates:
            # An input file may have braces of its own, so only a slip for a parameter that is missing is refused.
            found = set(placeholders(read_text(template)))
            slips = [name for name in sorted(found) if nearest(name, parameters.keys() - found - used)]
            check_placeholders(slips, parameters, f"simulator.templates: {template.name}")
            if not found & parameters.keys():
                raise ValueError(
                    f"simulator.templates: {template.name} has no parameter in braces, such as "
                    f"{{{next(iter(parameters))}}}. Add one, or list it in simulator.files."
                )
            used |= found
        # A program that is given no parameter at all reads them from request.json.
        for name in parameters if used else ():
            if name not in used:
                raise ValueError(
                    f"parameters.{name}: it never reaches the program. Put {{{name}}} in the command or in a template."
                )


class Lookup(Simulator):
    """A table of finished models, of which a simulation looks up the rows."""

    kind: Literal["table"]
    file: ExistingFile
    outputs: list[str] | None = Field(default=None, min_length=1)  # columns, where their names do not say


def _from_any_folder(word: str, folder: Path, local: set[str]) -> str:
    """An argument that names a file beside the campaign, such as a script, becomes that file's absolute path."""
    if not word or word.startswith(("-", "/")) or word.removeprefix("./") in local:
        return word
    path = absolute(Path(word), folder)
    try:
        return str(path) if path.is_file() else word
    except OSError:  # too long to be a name
        return word
