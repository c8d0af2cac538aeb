"""The [site] table: where simulations run. A site profile is a file with the same keys, which [site] overrides."""

import datetime
import re
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator

from orchestrator.errors import nearest, why_missing
from orchestrator.settings.base import Function, Origin, Table, absolute
from orchestrator.settings.clock import clock, seconds
from orchestrator.shipped import shipped


def _time(value: object) -> str:
    text = value.isoformat() if isinstance(value, datetime.time) else str(value)
    length = 60 * int(text) if text.isdecimal() else seconds(text)
    if not length:
        # Slurm itself would read "2:00" as two minutes, which is seldom what was meant.
        raise ValueError(f'write a time as "HH:MM:SS", as "D-HH:MM:SS" or in minutes, not {text!r}.')
    return clock(length)


def _word(value: object) -> str:
    text = str(value) if type(value) is int else value
    if not isinstance(text, str) or not re.fullmatch(r"[\w.,:+@/&|*()\[\]-]+", text, re.ASCII):
        raise ValueError(f"{value!r} is not a name that Slurm takes: it has no spaces, quotes, $, % or line breaks.")
    return text


def _option(text: str) -> str:
    if not re.fullmatch(r"--[a-z][a-z0-9-]*(=.+)?", text) or not text.isprintable():
        raise ValueError(f'write each option on its own, in its long form, such as "--mem=4G", not {text!r}.')
    return text


def _variable(name: str) -> str:
    if not (name.isidentifier() and name.isascii()):
        raise ValueError(f"{name!r} cannot be the name of an environment variable.")
    return name


def _text(value: object) -> object:
    if isinstance(value, str) and "\0" in value:
        raise ValueError("the text has a NUL character. Remove it.")
    return str(value) if type(value) in (int, float) else value


Time = Annotated[str, BeforeValidator(_time)]  # always "HH:MM:00" once validated
Word = Annotated[str, BeforeValidator(_word)]
Option = Annotated[str, AfterValidator(_option)]
Text = Annotated[str, BeforeValidator(_text)]
Count = Annotated[int, Field(ge=1)]


def shipped_sites() -> dict[str, Path]:
    """The profiles that come with fewsim, by name."""
    return {path.stem: path for path in sorted(shipped("slurm").glob("*.toml"))}


class Limit(Table):
    """What one QOS or partition allows a job."""

    time: Time | None = None
    min_time: Time | None = None
    nodes: Count | None = None
    share: float | None = Field(default=None, gt=0, le=1)  # the largest part of a node, where jobs share nodes
    chain: bool | None = None  # whether a job may queue its successor; it may


class Site(Table):
    """Where simulations run. A key that is left out comes from the profile, or else has the default noted here."""

    name: str | None = None  # a shipped profile, or the path of one's own; "generic"
    mode: Literal["allocation", "jobs", "pilot", "local"] | None = None  # "allocation" under Slurm, otherwise "local"
    approve: bool | None = None  # whether a chosen simulation waits for `fewsim approve`
    max_node_hours: float | None = Field(default=None, gt=0, allow_inf_nan=False)

    account: Word | None = None
    qos: Word | None = None
    partition: Word | None = None
    constraint: Word | None = None
    nodes: Count | None = None  # in one allocation; as many as search.parallel needs
    time: Time | None = None  # 12 hours, or the most that is allowed
    warning: int | None = Field(default=None, ge=1, le=65535)  # seconds before the limit; a quarter of it, up to 300
    max_allocations: Count | None = None  # in one chain, or for one simulation; 10
    trial_timeout: Count | None = None  # seconds for the trial launch; 300

    cores_per_rank: Count | None = None  # an even share of a node of known size, otherwise 1
    gpus_per_rank: int | None = Field(default=None, ge=0)
    mpi: Word | None = None  # srun's --mpi plugin
    setup: list[Text] = Field(default_factory=list)  # shell lines, run after the profile's
    environment: dict[Annotated[str, AfterValidator(_variable)], Text] = Field(default_factory=dict)
    sbatch_options: list[Option] = Field(default_factory=list)
    srun_options: list[Option] = Field(default_factory=list)

    address: Word | None = None  # where pilot blocks reach the coordinator: an IP address, host name or interface
    launcher: list[Text] | None = Field(default=None, min_length=1)  # in place of mpiexec or srun; has {ranks}
    parsl: Function | None = None  # returns a parsl.Config

    cores_per_node: Count | None = None
    threads_per_core: Count | None = None
    gpus_per_node: Count | None = None
    steps_per_node: Count | None = None  # where the network limits how many MPI jobs share a node
    limits: dict[str, Limit] = Field(default_factory=dict)  # by QOS or partition
    retired: str | None = None  # what to tell someone who chooses this site

    @field_validator("name")
    @classmethod
    def _profile_exists(cls, name: str | None, info: ValidationInfo) -> str | None:
        if name is None or not isinstance(info.context, Origin) or name in info.context.trusted:
            return name
        if name in (known := shipped_sites()):
            return name
        if (path := absolute(Path(name), info.context.folder)).is_file():
            return str(path)
        if "/" in name or name.endswith(".toml"):
            raise ValueError(why_missing(path))
        hint = f" Did you mean {similar}?" if (similar := nearest(name, known)) else ""
        raise ValueError(f"there is no site {name!r}.{hint} Choose one of {', '.join(known)}, or give a file's path.")

    @field_validator("sbatch_options")
    @classmethod
    def _options_are_not_ours(cls, options: list[str]) -> list[str]:
        for name in (option[2:].partition("=")[0] for option in options):
            if name in cls.model_fields:
                raise ValueError(f"--{name} has a key of its own. Set site.{name} instead.")
            if name in ("job-name", "dependency", "signal", "chdir", "output", "error", "array", "wrap", "clusters"):
                raise ValueError(f"--{name} would keep fewsim from following the job. Remove it.")
        return options

    @field_validator("launcher")
    @classmethod
    def _only_ranks_are_filled_in(cls, launcher: list[str] | None) -> list[str] | None:
        for name in re.findall(r"\{(\w+)\}", " ".join(launcher or [])):
            if name != "ranks":
                raise ValueError(f"{{{name}}} is not known here. Only {{ranks}} is filled in.")
        return launcher

    @field_validator("setup", mode="before")
    @classmethod
    def _one_text_is_one_entry(cls, setup: object) -> object:
        return [setup] if isinstance(setup, str) else setup
