"""Finding the table in a text file: its rows, among titles, comments, rules and footnotes.

A line that might be a damaged row is kept as a row, so that it is reported where it is used and never dropped.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from orchestrator.errors import InputError
from orchestrator.inputs.cells import SPACE, SPREADSHEET_ERROR, Dialect, detect, plain
from orchestrator.inputs.header import find_header
from orchestrator.inputs.sheet import Sheet, check_cells
from orchestrator.inputs.text import unfenced

MAX_LINES = 1_500_000
STATED_REDSHIFT = re.compile(r"(?:\bz\W{0,2}\s*[=:~≈]|\bredshift\s*[=:]?)\s*(\d+(?:[.,]\d+)?)", re.I)

_COMMENT = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR}|#{{3,}}[,;\t]+[\d-])(?:#+|%+|!|//)')
_REMARK = re.compile(rf"\s(?!{SPREADSHEET_ERROR}|###)[#!].*")
_NOTHING = re.compile(r'[\s,;|&"]*|(?=.*[-=_~]{3})[-=_~+|:,;\s]*|\s*\*{30,}\s*|"?sep=.{1,2}')
_HEADER_REACH = 300  # lines above the rows


class _Line(NamedTuple):
    number: int
    text: str
    values: Sequence[float | None] | None = None  # of a line that is not a comment

    @property
    def numeric(self) -> tuple[int, ...]:
        values = self.values or ()
        if None not in values:
            return tuple(range(len(values)))
        return tuple(column for column, value in enumerate(values) if value is not None)


def parse_table(path: Path, text: str, known: Callable[[str], bool], ragged: bool) -> Sheet:
    """`known` tells the names that a header is expected to have. `ragged` allows rows of unequal length."""
    lines, dialect = _read_lines(path, text, ragged)
    if dialect.separator == SPACE and not ragged:
        lines = _unwrapped(lines)
    rows, prose = _separate(path, lines, dialect, known, ragged)
    above = [line for line in prose if line.number < rows[0].number][-_HEADER_REACH:]

    def header(widths: range) -> tuple[list[str], int | None]:
        paired = _paired_columns(rows[0].text, dialect)
        texts = [line.text for line in above]
        return find_header(texts, dialect.separator, lambda cells: _fit(cells, widths, paired), known)

    lengths = [len(row.values or ()) for row in rows]
    filled = [_filled(row, dialect) for row in rows]
    usual = max(filled) if ragged else Counter(filled).most_common(1)[0][0]
    check_cells(path, len(rows) * max(filled))
    names, header_index = header(range(usual, (usual if dialect.separator == SPACE else max(lengths)) + 1))
    columns = list(range(max(usual, len(names))))
    for row, length, count in zip(rows, lengths, filled, strict=True) if not ragged else ():
        if length < usual or count > len(columns):
            raise InputError(
                f"{path}: line {row.number} has {count} cell{'s' * (count != 1)} where the other rows have {usual}: "
                f'"{row.text.strip()[:80]}". Correct it, or start it with # if it is not a row of the table.'
            )

    numbers = np.full((len(rows), len(columns)), np.nan)
    for index, (row, count) in enumerate(zip(rows, filled, strict=True)):
        numbers[index, :count] = (row.values or ())[:count]
    if dialect.separator == "\t" and not names and not ragged:
        # Tabs that only line the columns up leave empty ones between them.
        cells = dialect.cells(rows[0].text)
        columns = [column for column in columns if cells[column] or not np.isnan(numbers[:, column]).all()]
        names, header_index = header(range(len(columns), len(columns) + 1))

    def cell(row: int, column: int) -> str:
        cells = dialect.cells(rows[row].text)
        return cells[columns[column]] if columns[column] < len(cells) else ""

    numbering = [row.number for row in rows]
    heading = None if header_index is None else above[header_index].text
    skipped = [line.number for line in prose if line.values is not None and line.text != heading]
    return Sheet(
        path,
        numbers[:, columns],
        names + [""] * (len(columns) - len(names)),
        cell,
        np.minimum(filled, len(columns)),
        numbering,
        list(zip(np.searchsorted(numbering, [x.number for x in prose]).tolist(), (x.text for x in prose), strict=True)),
        _notes(path, dialect, skipped),
    )


def _read_lines(path: Path, text: str, ragged: bool) -> tuple[list[_Line], Dialect]:
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path} has more than the limit of {MAX_LINES:,} lines. Cut it down to the part you need.")
    text = plain(unfenced(text))
    if re.match(r"\s*(array\()?\[[\s\[]*[-+.\d]", text):  # a list or an array, as Python prints it
        text = re.sub(r"array\(|[\[\])]", " ", re.sub(r"\], *\[", "\n", text))
    kept = []
    for number, line in enumerate(text.split("\n"), 1):
        comment = _COMMENT.match(line)
        if comment:
            line = line[comment.end() :].replace('"', "", '"' in comment[0])
        elif ("#" in line or "!" in line) and '"' not in line:
            line = _REMARK.sub("", line)
        if not _NOTHING.fullmatch(line):
            kept.append((number, line, bool(comment)))
    content = [line for _, line, is_comment in kept if not is_comment]
    if not content:
        raise InputError(f"{path} {'has only comments' if kept else 'is empty'}. It should hold rows of numbers.")
    dialect = detect(content, ranges=not ragged)
    lines, cells = [], 0
    for number, line, is_comment in kept:
        if is_comment:
            lines.append(_Line(number, line))
            continue
        if len(line) > 1_000_000:
            check_cells(path, len(line.split(None if dialect.separator == SPACE else dialect.separator, 6_000_000)))
        values = dialect.numbers(line)
        check_cells(path, cells := cells + len(values))
        lines.append(_Line(number, line, values))
    return lines, dialect


def _unwrapped(lines: list[_Line]) -> list[_Line]:
    """Joins rows that Fortran's list-directed output broke into full lines and a shorter last one."""
    places = [index for index, line in enumerate(lines) if line.values and None not in line.values]
    widths = [len(lines[index].values or ()) for index in places]
    period = next((index + 1 for index, width in enumerate(widths) if width < widths[0]), 0)
    if not period or len(widths) < 2 * period or widths != widths[:period] * (len(widths) // period):
        return lines
    joined: dict[int, _Line | None] = dict.fromkeys(places)
    for start in range(0, len(places), period):
        parts = [lines[index] for index in places[start : start + period]]
        values = [value for part in parts for value in part.values or ()]
        joined[places[start]] = _Line(parts[0].number, SPACE.join(part.text for part in parts), values)
    return [line for index, original in enumerate(lines) if (line := joined.get(index, original))]


def _separate(
    path: Path, lines: list[_Line], dialect: Dialect, known: Callable[[str], bool], ragged: bool
) -> tuple[list[_Line], list[_Line]]:
    """The rows, and all other lines. A row has numbers in most of the columns where the file usually has them."""
    patterns = [line.numeric for line in lines]
    counts = Counter(reversed(patterns))
    usual = max(counts, key=lambda pattern: counts[pattern] * len(pattern))
    if not usual:
        first = next(line for line in lines if line.values is not None)
        raise InputError(f'{path} has no rows of numbers. Line {first.number} reads "{first.text.strip()[:80]}".')
    shared = {pattern: len(set(pattern) & set(usual)) for pattern in counts}
    width = _filled(lines[patterns.index(usual)], dialect)

    def is_row(index: int) -> bool:
        line, pattern = lines[index], patterns[index]
        if not pattern:
            return False
        if len(pattern) == _filled(line, dialect):
            # A line or two of counts may stand above a table.
            return ragged or 2 * len(pattern) > len(usual) or not re.fullmatch(r"[\d\s,;]*", line.text)
        return 2 * shared[pattern] > len(usual) and not STATED_REDSHIFT.search(line.text)

    def may_be_row(index: int, inside: bool) -> bool:
        line = lines[index]
        if line.values is None or STATED_REDSHIFT.search(line.text):
            return False
        if patterns[index][:1] == usual[:1] == (0,) and (inside or len(line.values) <= width):
            return True
        return _filled(line, dialect) == width and (shared[patterns[index]] > 0 or (inside and not ragged))

    def has_names(index: int) -> bool:
        values = lines[index].values or ()
        cells = zip(dialect.cells(lines[index].text), values, strict=False)
        return any(column in usual and value is None and known(cell) for column, (cell, value) in enumerate(cells))

    certain = [index for index in range(len(lines)) if is_row(index)]
    # Titles with numbers in them can look like rows, but no row stands above the first header.
    header = next((index for index in range(min(len(lines), certain[0] + 20)) if has_names(index)), -1)
    if sum(patterns[index] == usual and usual[0] == 0 for index in certain[:20] if index < header) == 0:
        certain = [index for index in certain if index > header] or certain
    first, last = certain[0], certain[-1]
    while first - 1 > header and first > 0 and may_be_row(first - 1, inside=False) and len(patterns[first - 1]) < width:
        if re.fullmatch(r"[\d\s,;]*", lines[first - 1].text):
            break
        first -= 1
    while last + 1 < len(lines) and may_be_row(last + 1, inside=False):
        last += 1
    repeated = {line.text for line in lines[:first]}
    chosen = set(certain)
    chosen.update(
        index
        for index in range(first, last + 1)
        if index not in chosen and lines[index].text not in repeated and may_be_row(index, inside=True)
    )
    rows = [line for index, line in enumerate(lines) if index in chosen]
    return rows, [line for index, line in enumerate(lines) if index not in chosen]


def _filled(line: _Line, dialect: Dialect) -> int:
    """The number of cells, without the empty ones at the end."""
    values = line.values or ()
    if not values or values[-1] is not None:
        return len(values)
    return max((column + 1 for column, cell in enumerate(dialect.cells(line.text)) if cell), default=0)


def _paired_columns(row: str, dialect: Dialect) -> list[int]:
    """The columns that hold the second half of a cell such as 1.2±0.3."""
    cells = dialect.cells(re.sub(r"(?<=\d)±", "±\0", row)) if "±" in row else []
    return [column for column, cell in enumerate(cells) if cell.startswith("\0")]


def _fit(cells: list[str], widths: range, paired: list[int]) -> list[str] | None:
    names = list(cells)
    if paired and len(names) + len(paired) in widths:
        for column in paired:
            names.insert(column, f"error of {names[column - 1]}")
    while len(names) > widths[0] and not names[-1]:
        names.pop()
    return names if len(names) in widths else None


def _notes(path: Path, dialect: Dialect, skipped: list[int]) -> list[str]:
    notes = []
    if dialect.decimal == "comma":
        notes.append(f"{path.name}: commas are read as decimal marks.")
    if skipped:
        shown = ", ".join(map(str, skipped[:8])) + (", ..." if len(skipped) > 8 else "")
        notes.append(f"{path.name}: passed over as titles or notes: line{'s' * (len(skipped) > 1)} {shown}.")
    return notes
