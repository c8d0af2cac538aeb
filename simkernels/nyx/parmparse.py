"""The syntax of Nyx's inputs files and command line, which AMReX calls ParmParse."""

import codecs
import operator
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from simkernels.records import SimulationError

Table = dict[str, list[str]]  # each key's values, as text

# A comment starts only between words, and a definition's values run on over line ends until the next `key =`.
_TOKEN = re.compile(r'#.*|"(?P<quoted>[^"]*)"|(?P<word>=|[^\s=]+)')
# The only lines after a # that are no comment. Nyx has three dimensions.
_CONDITION = re.compile(r"#\s*(?P<word>if|elif)\s+\(?\s*AMREX_SPACEDIM\s*(?P<sign>[<>]=?|==)\s*(?P<than>[1-3])\s*\)?")
_DIRECTIVE = re.compile(r"#\s*(?P<word>else|endif)")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, ">=": operator.ge, ">": operator.gt}


def split(text: str) -> list[str]:
    """The words of `text`, without their quotes and without comments."""
    return [match[match.lastgroup] for match in _TOKEN.finditer(text) if match.lastgroup]


def join(values: Iterable[str]) -> str:
    """Text that Nyx reads as these values. It splits its command line again, whatever the shell did."""
    return " ".join(value if re.fullmatch(r'[^\s=#"({}][^\s=]*', value) else f'"{value}"' for value in values)


def read(path: Path, files: dict[str, Path], within: tuple[Path, ...] = ()) -> Table:
    """An inputs file, where the last definition of a key counts. `files` has those that it may include, by name."""
    if path in within:
        raise SimulationError(f"{path} includes itself. Remove the line `FILE = {path.name}`.")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise SimulationError(f"{path}: {error.strerror}. Nyx needs it for its inputs.") from None
    if content.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise SimulationError(f"{path} starts with a byte-order mark, which Nyx cannot read. Save it as plain UTF-8.")
    lines = content.decode(errors="replace").replace("\r", "\n").split("\n")
    words = split("\n".join(_without_namelists(_in_force(lines))))
    keys = [index - 1 for index, word in enumerate(words) if word == "=" and index > 0]
    table: Table = {}
    for start, stop in zip(keys, [*keys[1:], len(words)], strict=False):
        key, values = words[start], words[start + 2 : stop]
        if not values:
            raise SimulationError(f"{path}: {key} has no value. Give it one, or remove the line.")
        if key == "FILE":
            table |= read(locate(values[0], files, f"{path}: FILE"), files, (*within, path))
        else:
            table[key] = values
    return table


def _in_force(lines: Iterable[str]) -> Iterator[str]:
    """Those that no `#if AMREX_SPACEDIM` leaves out."""
    blocks: list[list[bool]] = []  # for each open #if, whether each of its branches so far was taken
    for line in lines:
        if condition := _CONDITION.fullmatch(line.strip()):
            word, holds = condition["word"], _COMPARISONS[condition["sign"]](3, int(condition["than"]))
        else:
            directive = _DIRECTIVE.fullmatch(line.strip())
            word, holds = directive["word"] if directive else "", True
        if word == "if":
            blocks.append([holds])
        elif word == "endif" and blocks:
            blocks.pop()
        elif word and blocks:
            blocks[-1].append(holds and not any(blocks[-1]))
        elif all(branches[-1] for branches in blocks):
            yield line


def _without_namelists(lines: Iterable[str]) -> Iterator[str]:
    """AMReX keeps what stands between `&name` and `/` for Fortran."""
    within = False
    for line in lines:
        if within:
            within = not line.lstrip().startswith("/")
        elif line.lstrip().startswith("&"):
            within = True
        else:
            yield line


def locate(name: str, files: dict[str, Path], where: str) -> Path:
    """The file that Nyx will find under `name`, from a folder that holds links to `files`."""
    path = Path(name)
    if not path.is_absolute():
        if not path.parts or path.parts[0] not in files:
            raise SimulationError(
                f'{where} names "{name}", which will not be in the simulation\'s folder. '
                "Add it to simulator.files, or give its full path."
            )
        path = files[path.parts[0]].joinpath(*path.parts[1:])
    if not path.exists():
        raise SimulationError(f"{where} names {path}, which does not exist.")
    return path
