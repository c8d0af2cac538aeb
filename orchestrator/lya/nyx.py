"""`kind = "nyx"`. What needs Nyx's own files read is checked by `simkernels.nyx.check`."""

import re
from collections.abc import Collection, Mapping
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from orchestrator.errors import nearest
from orchestrator.inference.settings import Parameter, ingredients
from orchestrator.lya.forest import RESCALINGS, Forest
from orchestrator.lya.labels import MEASURED
from orchestrator.settings.base import ExistingFile, ExistingPath, Program
from orchestrator.settings.simulator import Task
from simkernels.placeholders import FORMATS, Placeholder, as_finest, find
from simkernels.records import python_module

Value = bool | int | float | str

RESERVED = {
    "nyx.final_z": "Nyx runs to the data's redshift; set data.redshift instead",
    "nyx.final_a": "Nyx runs to the data's redshift; set data.redshift instead",
    "amr.plot_file": "plotfiles are always plt* in the simulation's folder; remove it",
    "amr.check_file": "checkpoints are always chk* in the simulation's folder; remove it",
}


class Nyx(Forest):
    """A hydrodynamical run of Nyx for each setting of the expensive parameters."""

    OPERATIONAL = Forest.OPERATIONAL | {"coupling", "bridge", "keep_plotfiles", "uvb_rows"}
    CODE = frozenset({"executable", "bridge"})
    SAVES = "chk*"

    kind: Literal["nyx"]
    executable: Program
    inputs: ExistingFile
    files: list[ExistingPath] = Field(default_factory=list)
    overrides: dict[str, Value | list[Value]] = Field(default_factory=dict)
    coupling: Literal["plotfile", "memory"] = "plotfile"
    bridge: ExistingFile | None = None  # where it was not compiled into the executable
    checkpoint: ExistingPath | None = None  # that every run starts from
    keep_plotfiles: bool = True
    uvb_rows: int = Field(default=301, ge=2)  # NCOOLFILE, which is fixed when Nyx is compiled

    @field_validator("overrides", mode="before")
    @classmethod
    def _join_dotted_keys(cls, table: Any) -> Any:
        """TOML reads an unquoted `nyx.cfl = 0.5` as a table within a table."""
        if not isinstance(table, dict):
            return table
        flat: dict[str, Any] = {}
        for key, value in table.items():
            if isinstance(value, dict):
                flat |= {f"{key}.{inner}": item for inner, item in cls._join_dotted_keys(value).items()}
            else:
                flat[key] = value
        return flat

    @field_validator("overrides")
    @classmethod
    def _nyx_can_read(cls, overrides: dict[str, Any]) -> dict[str, Any]:
        for key, value in overrides.items():
            if not re.fullmatch(r"[A-Za-z][\w.\[\]+-]*", key):
                raise ValueError(f'"{key}" cannot be a key of Nyx. Write it as in the inputs file, such as "nyx.cfl".')
            if key in RESERVED:
                raise ValueError(f"{key}: {RESERVED[key]}.")
            if value == [] or not str(value).strip():
                raise ValueError(f"{key} has no value. Give it one, or remove it.")
        return overrides

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bridge and self.coupling != "memory":
            raise ValueError('bridge is used only with coupling = "memory". Set that, or remove bridge.')
        if self.checkpoint and "amr.restart" in self.overrides:
            raise ValueError("checkpoint and the override amr.restart both say where to start. Keep one of the two.")
        names = [path.name for path in self.files]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two of files are named {name}, and they are linked into one folder. Rename one.")
        return self

    def check_parameters(self, parameters: Mapping[str, Parameter]) -> None:
        super().check_parameters(parameters)
        used: set[str] = set()
        for key, value in self.overrides.items():
            used |= _checked_names(find(str(value), parameters), parameters, f'simulator.overrides."{key}"')
        for name in (name for name, parameter in parameters.items() if not parameter.fixed):  # a formula may use those
            if name != "mean_flux" and name not in used | ingredients(parameters):
                raise ValueError(
                    f"parameters.{name}: it never reaches Nyx. "
                    f'Use it in simulator.overrides, as in "nyx.uvb_density_A" = "{{{name}}}".'
                )
            if name in MEASURED:
                raise ValueError(f"parameters.{name}: {name} is measured from each run of Nyx. Choose another name.")

    def why_unused(self, name: str, names: Collection[str]) -> str | None:
        if name in RESCALINGS or any(one.name == name for one in self._placeholders(names)):
            return None
        return f"it never reaches Nyx. Put {{{name}}} in simulator.overrides."

    def as_given(self, point: dict[str, Any], parameters: Mapping[str, Parameter]) -> dict[str, Any]:
        return as_finest(point, self._placeholders(point))

    def _placeholders(self, names: Collection[str]) -> list[Placeholder]:
        return [one for value in self.overrides.values() for one in find(str(value), names)]

    @property
    def saves_within(self) -> float | None:
        if self.overrides.get("amr.checkpoint_files_output") in (0, "0"):
            return None
        return self.checkpoint_interval or self.grace

    @property
    def steps(self) -> int:
        return 1 if self.coupling == "memory" else 2  # plotfiles are analysed while Nyx runs on

    def launch_line(self, task: Task) -> list[str]:
        # Nyx aborts its whole MPI job on an error, so a serial driver starts it and stays to say why.
        return python_module("simkernels.nyx")


def _checked_names(found: list[Placeholder], parameters: Mapping[str, Parameter], where: str) -> set[str]:
    """The parameters that an override's placeholders name. One may also name the seed."""
    names = [one.name for one in found if one.name in parameters or one.name != "seed"]
    for name in names:
        if name not in parameters:
            similar = nearest(name, parameters)
            cure = f"Did you mean {{{similar}}}?" if similar else f"The parameters are {', '.join(parameters)}."
            raise ValueError(f"{where}: {{{name}}} is not a parameter. {cure}")
    for one in found:
        parameter = parameters.get(one.name, Parameter(value=1))
        try:
            one.format(parameter.value if parameter.fixed else parameter.low)
        except ValueError as error:
            raise ValueError(f"{where}: {one.text} cannot be filled in: {error}. {FORMATS}") from None
    for name in names:
        if parameters[name].cheap:
            raise ValueError(f"{where}: {name} is cheap, but Nyx must run again for each of its values.")
    return set(names)
