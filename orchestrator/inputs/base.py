"""What the campaign file's tables are made of: a strict base class, paths, and the keys that simulators share.

A validator raises `ValueError` with what is wrong and what to do; the loader adds the file and the key.
"""

import os
import re
import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo

if TYPE_CHECKING:
    from orchestrator.inference.settings import Parameter

RESCALINGS = ("mean_flux", "T0", "gamma")  # the parameters that skewers apply to gas that is already there


class Table(BaseModel):
    """A table of the campaign file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


@dataclass(frozen=True)
class Origin:
    """The validation context of settings that a user typed. Those from a journal have none, and touch no file."""

    folder: Path  # what relative paths start from
    trusted: frozenset[str] = frozenset()  # paths that were checked when the campaign began


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a slip for."""
    by_folded = {name.casefold(): name for name in known}
    matches = get_close_matches(word.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def listed(value: object) -> object:
    """Lets one value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def absolute(path: Path, folder: Path) -> Path:
    """`path` as seen from `folder`. Links are not followed, since programs and linked inputs depend on their names."""
    return Path(os.path.normpath(folder / os.path.expanduser(path)))  # noqa: PTH111 (Path's raises for unknown users)


def why_missing(path: Path) -> str:
    """Says that a path does not exist, with the likely reason."""
    message = f"{path} does not exist."
    if "$" in str(path):
        return f"{message} Environment variables are not expanded; write the path in full."
    if "\\" in str(path) or not str(path).isprintable():
        return f"{message} Separate folders with /."
    try:
        similar = nearest(path.name, (entry.name for entry in path.parent.iterdir()))
    except OSError:
        similar = None
    return f"{message} Did you mean {similar}?" if similar else message


def _existing(path: Path, info: ValidationInfo) -> Path:
    if not isinstance(info.context, Origin) or str(path) in info.context.trusted:
        return path
    if path == Path():
        raise ValueError("the path is empty.")
    path = absolute(path, info.context.folder)
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(why_missing(path)) from None
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from None
    return path


def _file(path: Path, info: ValidationInfo) -> Path:
    path = _existing(path, info)
    if isinstance(info.context, Origin) and path.is_dir():
        raise ValueError(f"{path} is a folder; name a file.")
    return path


def split_part(path: Path) -> tuple[Path, str | None]:
    """Separates the file from the extension or array in it: `desi.fits[COVARIANCE]`."""
    match = re.fullmatch(r"(.+)\[([^\[\]]+)\]", path.name)
    return (path.with_name(match[1]), match[2]) if match and not os.path.lexists(path) else (path, None)


def _data_file(path: Path, info: ValidationInfo) -> Path:
    if not isinstance(info.context, Origin) or str(path) in info.context.trusted:
        return path
    file, part = split_part(absolute(path, info.context.folder))
    return _file(path, info) if part is None else Path(f"{_file(file, info)}[{part}]")


def _function(text: str, info: ValidationInfo) -> str:
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f'write a file and a function in it, such as "model.py:predict", not "{text}".')
    if isinstance(info.context, Origin) and text in info.context.trusted:
        return text
    return f"{_file(Path(file), info)}:{name}"


def find_program(name: str, info: ValidationInfo) -> str:
    """A program's absolute path. A bare name that is on PATH stays as it is, to be looked up where it runs."""
    if not isinstance(info.context, Origin) or name in info.context.trusted:
        return name
    if "/" not in name and not os.access(info.context.folder / name, os.X_OK):
        if shutil.which(name):
            return name
        if not (info.context.folder / name).exists():
            raise ValueError(f'"{name}" is neither on PATH nor in {info.context.folder}. Give its path.')
    path = _file(Path(name), info)
    if not os.access(path, os.X_OK):
        raise ValueError(f"{path} is not executable. Run chmod +x on it.")
    return str(path)


ExistingPath = Annotated[Path, AfterValidator(_existing)]  # a file or a folder
ExistingFile = Annotated[Path, AfterValidator(_file)]
DataFile = Annotated[Path, AfterValidator(_data_file)]  # may end in [PART]
Function = Annotated[str, AfterValidator(_function)]  # "file.py:name", with the file's path made absolute
Program = Annotated[str, AfterValidator(find_program)]


def check_placeholders(used: Iterable[str], parameters: Mapping[str, "Parameter"], where: str) -> None:
    """Refuse a `{name}` that is not a parameter. `where` is the key that holds it."""
    for name in used:
        if name not in parameters:
            similar = nearest(name, parameters)
            cure = f"Did you mean {{{similar}}}?" if similar else f"The parameters are {', '.join(parameters)}."
            raise ValueError(f"{where}: {{{name}}} is not a parameter. {cure}")


def check_mean_flux(flux: "Parameter") -> None:
    if not 0 < flux.min < flux.max < 1:
        raise ValueError(f"parameters.mean_flux: {flux.min:g} to {flux.max:g} must lie strictly between 0 and 1.")


class Simulator(Table):
    """The keys of [simulator] that every kind has. Each kind adds a literal `kind` and its own keys."""

    # The keys that cannot change a result, and so may change when a campaign is resumed.
    OPERATIONAL: ClassVar[frozenset[str]] = frozenset({"ranks", "timeout", "retries", "checkpoint_interval"})

    ranks: int = Field(default=1, ge=1)
    timeout: float | None = Field(default=None, gt=0)  # seconds
    retries: int = Field(default=1, ge=0)
    checkpoint_interval: float | None = Field(default=None, gt=0)  # seconds within which it saves its state

    def check_parameters(self, parameters: Mapping[str, "Parameter"]) -> None:
        """Raise `ValueError`, starting with the key at fault, for parameters that this simulator cannot take.

        It is called only on settings that a user typed, so it may read the files that they name.
        """


class Forest(Simulator):
    """A simulator whose gas is turned into a Lyman-α flux power spectrum."""

    OPERATIONAL = Simulator.OPERATIONAL | {"memory", "threads"}

    mean_flux: float | None = Field(default=None, gt=0, lt=1)  # where it is fixed rather than a parameter
    axis: Literal["x", "y", "z", "all"] = "z"
    stride: int = Field(default=1, ge=1)
    memory: float | None = Field(default=None, gt=0)  # GB a rank
    threads: int | None = Field(default=None, ge=1)

    def check_parameters(self, parameters: Mapping[str, "Parameter"]) -> None:
        flux = parameters.get("mean_flux")
        if flux is None and self.mean_flux is None:
            raise ValueError(
                "parameters: the flux power needs a mean flux. "
                "Add mean_flux = { min = ..., max = ..., cheap = true }, or fix it with simulator.mean_flux."
            )
        if flux is not None and self.mean_flux is not None:
            raise ValueError("simulator.mean_flux: mean_flux is also a parameter. Keep one of the two.")
        if flux is not None:
            check_mean_flux(flux)
