"""What the campaign file's tables are made of: a strict base class, and paths.

A validator raises `ValueError` with what is wrong and what to do; the loader adds the file and the key.
"""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationInfo

from orchestrator.errors import why_missing
from orchestrator.tables.text import split_part
from simkernels.records import retry


class Table(BaseModel):
    """A table of the campaign file."""

    # A table's validator is built when it is first used by itself, which for most is never.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


@dataclass(frozen=True)
class Origin:
    """The validation context of settings that a user typed. Those from a journal have none, and touch no file."""

    folder: Path  # what relative paths start from
    trusted: frozenset[str] = frozenset()  # paths that were checked when the campaign began


def listed(value: object) -> object:
    """Lets one value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def one_or_list(value: object) -> str:
    return "a list" if isinstance(value, list | tuple) else "just one"


def absolute(path: Path, folder: Path) -> Path:
    """`path` as seen from `folder`. Links are not followed, since programs and linked inputs depend on their names."""
    return Path(os.path.normpath(folder / os.path.expanduser(path)))  # noqa: PTH111 (Path's raises for unknown users)


def _existing(path: Path, info: ValidationInfo) -> Path:
    # Among the trusted texts are a command's arguments, which may be the bare name of a file that is typed now.
    if not isinstance(info.context, Origin) or (path.is_absolute() and str(path) in info.context.trusted):
        return path
    if path == Path():
        raise ValueError("the path is empty.")
    path = absolute(path, info.context.folder)
    try:
        retry(path.stat)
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


_Item = TypeVar("_Item")

# It stays as it was typed. A plain union would report a mistake once for each alternative.
OneOrList = Annotated[
    Annotated[_Item, Tag("just one")] | Annotated[list[_Item], Field(min_length=1), Tag("a list")],
    Discriminator(one_or_list),
]
ExistingPath = Annotated[Path, AfterValidator(_existing)]  # a file or a folder
ExistingFile = Annotated[Path, AfterValidator(_file)]
DataFile = Annotated[Path, AfterValidator(_data_file)]  # may end in [PART]
Function = Annotated[str, AfterValidator(_function)]  # "file.py:name", with the file's path made absolute
Program = Annotated[str, AfterValidator(find_program)]
