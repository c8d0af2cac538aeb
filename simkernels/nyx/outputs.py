"""The plotfiles and checkpoints that Nyx leaves in a folder.

What is missing or damaged gets deleted, so an output that merely cannot be read just now raises `OSError`.
"""

import math
import re
import stat
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from simkernels.records import TRANSIENT, retry

_ON_DISK = re.compile(r"^FabOnDisk: (\S+) (\d+)", re.MULTILINE)
_BOX = re.compile(rb"FAB \(\(\d+, \((\d+) .*\(\(([-\d,]+)\) \(([-\d,]+)\) \([\d,]+\)\) (\d+)\n")


@dataclass(frozen=True, order=True)
class Output:
    step: int
    redshift: float
    path: Path


def redshift_of(path: Path) -> float | None:
    """The redshift of a plotfile or checkpoint, or None if it does not say."""
    try:
        return 1 / float(retry((path / "comoving_a").read_text)) - 1
    except (OSError, ValueError, ZeroDivisionError) as error:
        _raise_if_transient(error)
        return None


def find(folder: Path, prefix: str, suffix: str = "") -> list[Output]:
    """This simulation's finished outputs, oldest first.

    Nyx writes `plt00010.temp` and renames it when it is whole. Links lead to the user's own files and are passed over.
    """
    outputs = []
    for path in _listing(folder):
        step = re.fullmatch(rf"{prefix}(\d+){re.escape(suffix)}", path.name)
        if step and not retry(partial(_is_link, path)) and (redshift := redshift_of(path)) is not None:
            outputs.append(Output(int(step[1]), redshift, path))
    return sorted(outputs)


def is_whole(path: Path) -> bool:
    """Whether an output's grids are all on disk, which its name does not prove after a crash or a full quota."""
    try:
        levels = [level for level in _listing(path) if level.name.startswith("Level_")]
        headers = [file for level in levels for file in _listing(level) if file.name.endswith("_H")]
        whole = (retry(partial(_holds_its_boxes, header)) for header in headers)
        return retry((path / "Header").stat).st_size > 0 and bool(headers) and all(whole)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return False


def _raise_if_transient(error: Exception) -> None:
    if isinstance(error, OSError) and error.errno in TRANSIENT:
        raise error


def _listing(folder: Path) -> list[Path]:
    """Unlike `glob`, this does not pass an error off as an empty folder."""
    return retry(lambda: list(folder.iterdir()))


def _is_link(path: Path) -> bool:
    try:
        return stat.S_ISLNK(path.lstat().st_mode)
    except FileNotFoundError:
        return False


def _holds_its_boxes(header: Path) -> bool:
    # Only the last box of each file need be looked at.
    last: dict[str, int] = {}
    for file, offset in _ON_DISK.findall(header.read_text()):
        last[file] = max(int(offset), last.get(file, 0))
    return bool(last) and all(_holds_a_box(header.parent / file, offset) for file, offset in last.items())


def _holds_a_box(path: Path, offset: int) -> bool:
    with path.open("rb") as file:
        file.seek(offset)
        line = file.readline(200)
    if not (match := _BOX.match(line)):  # amr.checkpoint_headerversion may leave that line out
        return bool(line) and not b"FAB".startswith(line[:3])
    bits, low, high, components = match.groups()
    cells = math.prod(int(b) - int(a) + 1 for a, b in zip(low.split(b","), high.split(b","), strict=True))
    return path.stat().st_size >= offset + len(line) + int(bits) // 8 * int(components) * cells
