"""The names of a text table's columns, found among the lines above its rows."""

import re
from collections.abc import Callable, Iterator, Sequence

from orchestrator.tables.cells import SEPARATORS, SPACE, number, split

_PREFIX = re.compile(r"^\s*(?:columns?|cols|fields|format|variables)\s*(?:are)?\s*[:=]\s*", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|-*|1|none|(?:.*\W)?(?:km|kms|c?mpc|s|k|units?|dimensionless)(?:\W.*)?", re.I)
# One column a line: "2: k [s/km]", and the byte-by-byte descriptions of journals' machine-readable tables.
_NUMBERED = re.compile(r"\s*(?:col(?:umn|\.)?[\s#-]*)?[(\[]?(\d+)[)\]]?\s*[:=.)>-]*\s+(\S.*)", re.I)
_BYTES = re.compile(r"\s*\d+(?:-\s*\d+)?\s+[AIFE]\d+(?:\.\d+)?\s+(\S+)\s+(\S+)")


def find_header(
    lines: Sequence[str], separator: str, fits: Callable[[list[str]], list[str] | None], known: Callable[[str], bool]
) -> tuple[list[str], str | None]:
    """The names, and the line that has them; no names if there is no header.

    `fits` turns cells into names if they suit the rows' width. `known` tells a name that the caller is looking for.
    The line with most known names wins, and the lowest of equals. One with few must be the last.
    """
    best: tuple[int, list[str], int | None] = (-1, [], None)
    for listed in filter(None, map(fits, _listed_names(lines))):
        best = max(best, (sum(map(known, listed)), listed, None), key=lambda candidate: candidate[0])
    for index, line in enumerate(lines):
        names = _names(line, separator, fits)
        if names is None:
            continue
        written = names
        names = _with_neighbours(names, lines, index, separator)
        if all(re.fullmatch(r"\[[^\[\]]+\]", name) for name in names):
            names = [name[1:-1].strip() for name in names]
        count, last = sum(map(known, names)), index == len(lines) - 1
        below = None if last else _names(lines[index + 1], separator, fits)
        if below and _are_units(below, known):
            names = [_with_unit(name, unit) for name, unit in zip(names, below, strict=False)] + names[len(below) :]
            last = index == len(lines) - 2
        elif best[2] == index - 1 and _are_units(written, known):
            continue
        # Prose that happens to have a word for each column gives way to a line that is divided as the rows are.
        is_divided = (
            separator != SPACE and separator in line and best[2] is not None and separator not in lines[best[2]]
        )
        if (last and is_divided) or (count >= best[0] and (last or count >= min(2, len(names)))):
            best = (count, names, index)
    return best[1], None if best[2] is None else lines[best[2]]


def _with_neighbours(names: list[str], lines: Sequence[str], index: int, separator: str) -> list[str]:
    """Names that run over two lines, as when e_ stands above the second of two alike."""
    repeats = len(set(filter(None, names))) < len(list(filter(None, names)))
    for other in (other for other in (index - 1, index + 1) if 0 <= other < len(lines)):
        parts = _parts_over(names, lines[index], lines[other], separator)
        pieces = [part for part in parts if part]
        is_prefix = other < index and all(re.fullmatch(r"\w+_|log(10)?|ln", piece) for piece in pieces)
        if pieces and (is_prefix or (repeats and not all(map(_UNIT.fullmatch, pieces)))):
            pairs = zip(parts, names, strict=True) if other < index else zip(names, parts, strict=True)
            return [f"{upper}{' ' * (not upper.endswith('_'))}{lower}".strip() for upper, lower in pairs]
    return names


def _parts_over(names: list[str], line: str, other: str, separator: str) -> list[str]:
    """What the `other` line has in the column of each name, if all that it has lies in their columns."""
    if separator != SPACE:
        cells = split(other, separator)
        return cells + [""] * (len(names) - len(cells)) if 1 < len(cells) <= len(names) else []
    spans, parts, end = [], [""] * len(names), 0
    for name in names:
        if (start := line.find(name, end)) < 0:
            return []
        spans.append((start, end := start + len(name)))
    for word in re.finditer(r"\S+", other):
        under = [column for column, (start, end) in enumerate(spans) if word.start() <= end and word.end() >= start]
        if len(under) != 1 or parts[under[0]]:
            return []
        parts[under[0]] = word[0]
    return parts


def _names(line: str, separator: str, fits: Callable[[list[str]], list[str] | None]) -> list[str] | None:
    line = _PREFIX.sub("", line)
    # A header is often written by other means than its rows, so every way to divide it is tried.
    ways = [split(line, mark) for mark in dict.fromkeys((separator, *SEPARATORS)) if mark != SPACE and mark in line]
    ways += [[name for name in way if name] for way in ways]
    if separator == SPACE or not ways:
        ways += [_words(line), re.split(r"\s{2,}", line.strip()), split(line, SPACE)]
    for names in filter(None, map(fits, ways)):
        if any(name and number(name) is None for name in names):
            return [re.sub(r"^(?:\d+[:.)]|[(\[]\d+[)\]])\s*(?=\D)", "", name).strip("'") for name in names]
    return None


def _words(line: str) -> list[str]:
    """Divides at spaces, but keeps a name with its unit and a logarithm with its argument."""
    if '"' in line:
        return split(line, SPACE)
    words = re.findall(r"(?:\([^()]*\)|\[[^\[\]]*\]|[^\s±])+", line)
    names: list[str] = []
    for word in words:
        is_unit = word[0] in "([" and not re.match(r".\d+[)\]]", word) and words[0][0] not in "(["
        if names and (is_unit or re.fullmatch(r"log(_?10)?|ln|\d+[:.)]|[(\[]\d+[)\]]", names[-1], re.I)):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _are_units(cells: Sequence[str], known: Callable[[str], bool]) -> bool:
    bracketed = all(cell[0] in "([" for cell in cells if cell)
    return all(_UNIT.fullmatch(cell) for cell in cells) and (bracketed or sum(map(known, cells)) < 2)


def _with_unit(name: str, unit: str) -> str:
    return name if not unit.strip("-") else f"{name} {unit}" if unit[0] in "([" else f"{name} [{unit}]"


def _listed_names(lines: Sequence[str]) -> Iterator[list[str]]:
    described = [match for line in lines if (match := _BYTES.match(line))]
    # In these descriptions a unit in square brackets marks a base-10 logarithm.
    yield [
        f"log10 {match[2]} {match[1]}"
        if match[1][0] == "[" and "log" not in match[2]
        else _with_unit(match[2], match[1])
        for match in described
    ]
    numbered = [match for line in lines if (match := _NUMBERED.fullmatch(line))]
    if [int(match[1]) for match in numbered] in (list(range(len(numbered))), list(range(1, len(numbered) + 1))):
        yield [re.split(r"\s{2,}|[,:;] ", match[2].strip())[0] for match in numbered]
