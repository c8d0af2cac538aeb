"""Arguments of a command that name a file beside the campaign file.

Such a file may be a script, an input, or what a run by hand left behind, in which case the program is about to write
it. So a simulation gets its own copy under the same name, unless the file has to be read where it is.
"""

import glob
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from orchestrator.settings.base import absolute

LARGEST_COPY = 1 << 30  # bytes
_SCRIPTS = {
    ".py",
    ".pyc",
    ".pyz",
    ".sh",
    ".bash",
    ".pl",
    ".rb",
    ".r",
    ".jl",
    ".m",
    ".js",
    ".lua",
    ".tcl",
    ".jar",
    ".so",
}
_INTERPRETERS = re.compile(r"(python|pypy|(ba|da|z|k|t?c)?sh|perl|ruby|Rscript|julia|node|lua|tclsh|octave)[\d.]*")
# What describes a file under its stem, as grid.hdr does grid.dat, and what a run leaves under its whole name.
_COMPANIONS = {".idx", ".index", ".hdr", ".header", ".meta", ".bai", ".fai", ".shx", ".dbf", ".prj", ".cpg", ".tfw"}
_LEFTOVERS = {".out", ".err", ".log", ".bak", ".old", ".orig", ".tmp", ".lock", ".chk", ".checkpoint", ".restart"}
_HEAD = 1 << 16  # bytes that are searched for the names of other files


def named_file(word: str, folder: Path) -> Path | None:
    """The file in or near `folder` that a relative argument names, if there is one."""
    if not word or word.startswith(("-", "/")):
        return None
    path = absolute(Path(word), folder)
    return path if os.path.isfile(path) else None  # noqa: PTH113 (Path's raises for a word that is too long)


def head(path: Path) -> bytes:
    """The start of a file, or nothing if it is none or cannot be read."""
    if not os.path.isfile(path):  # noqa: PTH113
        return b""
    try:
        with path.open("rb") as file:
            return file.read(_HEAD)
    except OSError:
        return b""


def is_script(path: Path, before: Sequence[str]) -> bool:
    """Whether it is code, which may import its neighbours. `before` are the command's words up to it."""
    runner = next((Path(word).name for word in reversed(before) if not word.startswith("-")), "")
    interpreted = _INTERPRETERS.fullmatch(runner) and "-c" not in before[-1:]
    return bool(interpreted) or path.suffix.lower() in _SCRIPTS or head(path).startswith((b"#!", b"\x7fELF"))


def companions(path: Path) -> list[Path]:
    """The files that a program may find by changing the end of this one's name, such as its index."""
    longer = [one for one in path.parent.glob(f"{glob.escape(path.name)}.*") if one.suffix.lower() not in _LEFTOVERS]
    alike = [one for one in path.parent.glob(f"{glob.escape(path.stem)}.*") if one.suffix.lower() in _COMPANIONS]
    return sorted(one for one in {*longer, *alike} - {path} if one.is_file())


def can_be_copied(path: Path, before: Sequence[str], given: Collection[str]) -> bool:
    """Whether a copy serves as well. `given` are the names of the files that a simulation has in any case."""
    if is_script(path, before) or any(one.stat().st_size > LARGEST_COPY for one in (path, *companions(path))):
        return False
    # One that names a neighbour may find it by its own path, as with an include. A log names only what is given.
    words = {os.fsdecode(word) for word in re.findall(rb"[\w./+-]*\w\.[A-Za-z]\w*", head(path))}
    return not any(named_file(word, path.parent) for word in words if Path(word).name not in given)
