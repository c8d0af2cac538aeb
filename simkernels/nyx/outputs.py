"""The plotfiles and checkpoints that Nyx leaves in a folder."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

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
        return 1 / float((path / "comoving_a").read_text()) - 1
    except (OSError, ValueError, ZeroDivisionError):
        return None


def find(folder: Path, prefix: str) -> list[Output]:
    """This simulation's finished outputs, oldest first.

    Nyx writes `plt00010.temp` and renames it when it is whole. Links lead to the user's own files and are passed over.
    """
    outputs = []
    for path in folder.glob(f"{prefix}[0-9]*"):
        step = path.name.removeprefix(prefix)
        if step.isdigit() and not path.is_symlink() and (redshift := redshift_of(path)) is not None:
            outputs.append(Output(int(step), redshift, path))
    return sorted(outputs)


def is_whole(path: Path) -> bool:
    """Whether an output's grids are all on disk, which its name does not prove after a crash or a full quota."""
    try:
        headers = [header for header in path.glob("Level_*/*_H") if header.is_file()]
        return (path / "Header").stat().st_size > 0 and all(map(_holds_its_boxes, headers))
    except (OSError, ValueError):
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
