"""Finding the table in a text file: its rows, among titles, comments, rules and footnotes.

A line that might be a damaged row is kept as a row, so that it is reported where it is used and never dropped.
"""

import io
import re
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from orchestrator.errors import InputError, NoValuesError
from orchestrator.tables.cells import SPACE, SPREADSHEET_ERROR, Dialect, detect, plain
from orchestrator.tables.dates import CLOCK
from orchestrator.tables.header import find_header
from orchestrator.tables.headings import is_time
from orchestrator.tables.missing import is_missing
from orchestrator.tables.programs import rewritten
from orchestrator.tables.sheet import Sheet, check_cells
from orchestrator.tables.text import unfenced

MAX_LINES = 250_000
MAX_RAGGED_LINES = 1_500_000  # a matrix may have a line for each element
STATED_REDSHIFT = re.compile(r"(?:\bz\W{0,2}\s*[=:~≈]|\bredshift\s*[=:]?)\s*(\d+(?:[.,]\d+)?)", re.I)

_COMMENT = re.compile(rf'\s*"?(?!{SPREADSHEET_ERROR}|#{{3,}}[,;\t]+[\d-])(?:#+|%+|!|//)')
_REMARK = re.compile(rf"\s(?!{SPREADSHEET_ERROR}|###)[#!].*")
_NOTHING = re.compile(r'[\s,;|&"]*|(?=.*[-=_~]{3})[-=_~+|:,;\s]*|\s*\*{30,}\s*|"?sep=.{1,2}')
_FORMAT = r"(?:\d+[sdnSDN]|%[\d.]*[a-z]|[AIFE]\d+\.\d+|<\w+>|(?:int|float|str|string|char|double|real|long)\d*)"
_FORMATS = re.compile(rf"[\s|]*{_FORMAT}(?:[\s,;|]+{_FORMAT})+[\s|]*")  # a row of the columns' types or widths
_COUNTS = re.compile(r"[\d\s,;]*")  # whole numbers, such as a line above a table that gives its size
_LONG = 20_000  # lines, from which on a file of plain numbers is left to NumPy
_FIRST_LINES = 400  # of such a file, which are read here to find its header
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
    found = rewritten(path, text)
    sheet = (_long_table(path, found.text, known) if ragged else None) or _table(path, found.text, known, ragged)
    names = sheet.names if found.names is None else [*found.names, *[""] * len(sheet.names)][: len(sheet.names)]
    return replace(sheet, names=names, doubts=[*sheet.doubts, *found.choices])


def _long_table(path: Path, text: str, known: Callable[[str], bool]) -> Sheet | None:
    """A file of very many lines, if all but its first are plain numbers, which NumPy reads many times faster."""
    if text.count("\n") < _LONG:
        return None
    *first, rest = text.rstrip().split("\n", _FIRST_LINES)
    try:
        head = _table(path, "\n".join(first), known, True)
        separator = None if head.spaced else next((mark for mark in ",;" if mark in first[-1]), None)
        tail = np.loadtxt(io.StringIO(rest), delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    count = len(head.numbers)
    if tail.shape != (rest.count("\n") + 1, len(head.names)) or head.decimal_commas:
        return None
    return replace(
        head,
        numbers=np.concatenate([head.numbers, tail]),
        cell=lambda row, column: head.cell(row, column) if row < count else f"{tail[row - count, column]:.15g}",
        widths=np.concatenate([head.widths, np.full(len(tail), tail.shape[1])]),
        lines=np.concatenate([np.asarray(head.lines), np.arange(len(tail)) + _FIRST_LINES + 1]),
    )


def _table(path: Path, text: str, known: Callable[[str], bool], ragged: bool) -> Sheet:
    lines, dialect = _read_lines(path, text, ragged)
    if dialect.separator == SPACE and not ragged:
        lines = _unwrapped(lines)
    pattern = _usual_pattern(path, lines, dialect, ragged)
    rows = [lines[index] for index in _row_indices(lines, pattern, known)]
    total = rows.pop() if not ragged and _is_total(rows, dialect) else None
    numbering = [row.number for row in rows]
    taken = set(numbering)
    prose = [line for line in lines if line.number not in taken]
    above = [line.text for line in prose if line.number < numbering[0] and not _FORMATS.fullmatch(line.text)]

    def header(widths: range) -> tuple[list[str], str | None]:
        paired = _paired_columns(rows[0].text, dialect)
        return find_header(above[-_HEADER_REACH:], dialect.separator, lambda cells: _fit(cells, widths, paired), known)

    filled = [_filled(row, dialect) for row in rows]
    usual = max(filled) if ragged else Counter(filled).most_common(1)[0][0]
    widest = usual if dialect.separator == SPACE else max(len(row.values or ()) for row in rows)
    check_cells(path, len(rows) * widest)
    names, heading = header(range(usual, widest + 1))
    columns = list(range(max(usual, len(names))))
    numbers = np.full((len(rows), len(columns)), np.nan)
    for index, (row, count) in enumerate(zip(rows, filled, strict=True)):
        if not ragged and (len(row.values or ()) < usual or count > len(columns)):
            raise InputError(
                f"{path}: line {row.number} has {count} cell{'s' * (count != 1)} where the other rows have {usual}: "
                f'"{row.text.strip()[:80]}". Correct it, or start it with # if it is not a row of the table.'
            )
        numbers[index, :count] = (row.values or ())[:count]
    if dialect.separator == "\t" and not names and not ragged:
        # Tabs that only line the columns up leave empty ones between them.
        cells = dialect.cells(rows[0].text)
        columns = [column for column in columns if cells[column] or not np.isnan(numbers[:, column]).all()]
        names, heading = header(range(len(columns), len(columns) + 1))

    @lru_cache(maxsize=1)
    def cells_of(row: int | np.intp) -> list[str]:
        written = dialect.cells(rows[row].text)
        return [written[column] if column < len(written) else "" for column in columns]

    passed = [line for line in prose if line.values is not None and line.text != heading]
    start = next((line.number for line in prose if line.text == heading), numbering[0] - 2)
    below = [line for line in passed if line.number > start and line is not total]
    alike = [x for x in below if pattern.resembles(x, x.number < numbering[-1])]
    doubts = [
        f"{path.name}: lines that look like rows are passed over: {len(alike)} in all, from line {line.number}, "
        f'"{line.text.strip()[:60]}". Give a row a number or nan in each column, and start a note with #.'
        for line in alike[:1]
    ]
    return Sheet(
        path,
        numbers[:, columns],
        names + [""] * (len(columns) - len(names)),
        lambda row, column: cells_of(row)[column],
        np.minimum(filled, len(columns)),
        numbering,
        [(bisect(numbering, line.number), line.text) for line in prose],
        _notes(path, dialect, [line.number for line in passed]),
        doubts,
        spaced=dialect.separator == SPACE,
        decimal_commas=dialect.decimal == "comma",
    )


def _read_lines(path: Path, text: str, ragged: bool) -> tuple[list[_Line], Dialect]:
    if text.count("\n") > (limit := MAX_RAGGED_LINES if ragged else MAX_LINES):
        raise InputError(f"{path} has more than the limit of {limit:,} lines. Save it as .npy, or cut it down.")
    text = plain(unfenced(text))
    # A list, a tuple or an array, as Python prints it.
    if re.match(r"\s*(?:(?:array\()?\[[\s\[]*(?:[-+.\d]|nan|np\.float)|\((?:np\.float|[-+.\de]+, ))", text):
        text = re.sub(r"array\(|np\.float\d+|[\[\]()]", " ", re.sub(r"\], *\[", "\n", text))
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
        problem = "has only comments" if kept else "is empty"
        raise NoValuesError(f"{path} {problem}. It should hold rows of numbers.", stated=True)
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


@dataclass(frozen=True)
class _Pattern:
    """What most of a file's rows look like, and whether a line is one of them."""

    numeric: tuple[int, ...]  # the columns that have numbers
    width: int
    dialect: Dialect
    ragged: bool
    starts: frozenset[str]  # the words with which those rows begin, with 0 for any digits

    def is_row(self, line: _Line) -> bool:
        """It has only numbers, or has numbers in most of the usual columns."""
        numeric = line.numeric
        if numeric and len(numeric) == _filled(line, self.dialect):
            return self.ragged or 2 * len(numeric) > len(self.numeric) or not _COUNTS.fullmatch(line.text)
        return 2 * self._shared(line) > len(self.numeric) and not STATED_REDSHIFT.search(line.text)

    def may_be_row(self, line: _Line, among_rows: bool) -> bool:
        if line.values is None or STATED_REDSHIFT.search(line.text):
            return False
        width = _filled(line, self.dialect)
        if self._only_lacks_values(line, among_rows):
            return True
        starts_alike = line.numeric[:1] == self.numeric[:1] == (0,) and (among_rows or width <= self.width)
        is_shifted = len(line.numeric) >= len(self.numeric) > 1 and abs(width - self.width) <= 2
        is_as_wide = width == self.width and (self._shared(line) > 0 or (among_rows and not self.ragged))
        if len(line.values) >= self.width and self.dialect.separator != SPACE:  # its last cells may be empty
            is_as_wide |= self._shared(line) > 0 and (among_rows or self._is_labelled_as_a_row(line))
        is_sparse = 0 < len(line.numeric) == sum(map(bool, self.dialect.cells(line.text))) < len(line.values)
        return starts_alike or is_shifted or is_as_wide or is_sparse

    def resembles(self, line: _Line, before_last_row: bool) -> bool:
        """Whether a line below the header that is not taken as a row has enough of one to leave a doubt."""
        if STATED_REDSHIFT.search(line.text) or _COUNTS.fullmatch(line.text):
            return False
        is_near = before_last_row or abs(len(line.values or ()) - self.width) <= 1
        return self._is_labelled_as_a_row(line) or (is_near and self._shared(line) > 0)

    def _only_lacks_values(self, line: _Line, among_rows: bool) -> bool:
        """Each of the usual columns has a number or a gap, whatever remarks stand beside them."""
        cells, width = self.dialect.cells(line.text), _filled(line, self.dialect)
        if len(cells) <= max(self.numeric):
            return False
        gaps = [cells[column] for column in self.numeric if column not in line.numeric]
        if not gaps or not all(map(is_missing, gaps)):
            return False
        if any(gap.strip("-") for gap in gaps) or (all(gaps) and width == self.width == 1):
            return True
        # Outside the rows, dashes may be units and empty cells may pad a title or a footer.
        return among_rows and (all(gaps) or (not self.ragged and (self._shared(line) > 0 or width > max(self.numeric))))

    def is_header(self, line: _Line, known: Callable[[str], bool]) -> bool:
        """It has a known name where the rows have a number, and is not a row with a letter in it."""
        if line.values is None or None not in line.values:
            return False
        if is_time(self.dialect.cells(line.text)[0]) and any(start[0] == "0" for start in self.starts):
            return True  # above dates, even if the other columns are named by numbers
        if self._shared(line) and (line.numeric[0] == self.numeric[0] or self._is_labelled_as_a_row(line)):
            return False
        cells = enumerate(zip(self.dialect.cells(line.text), line.values, strict=False))
        names = [cell for column, (cell, value) in cells if value is None and column in self.numeric]
        return any(map(known, names))

    def _is_labelled_as_a_row(self, line: _Line) -> bool:
        first = self.dialect.cells(line.text)[0]
        return re.sub(r"\d+", "0", first) in self.starts

    def _shared(self, line: _Line) -> int:
        return len(set(line.numeric).intersection(self.numeric))


def _usual_pattern(path: Path, lines: list[_Line], dialect: Dialect, ragged: bool) -> _Pattern:
    counts = Counter(line.numeric for line in reversed(lines))
    numeric = max(counts, key=lambda columns: counts[columns] * len(columns))
    example = next(line for line in lines if line.values is not None and line.numeric == numeric)
    if not numeric:
        raise NoValuesError(
            f'{path} has no rows of numbers. Line {example.number} reads "{example.text.strip()[:80]}".'
        )
    usual = [] if numeric[0] == 0 else [line for line in lines[:_FIRST_LINES] if line.numeric == numeric]
    starts = frozenset(re.sub(r"\d+", "0", dialect.cells(line.text)[0]) for line in usual) - {""}
    return _Pattern(numeric, _filled(example, dialect), dialect, ragged, starts)


def _row_indices(lines: list[_Line], pattern: _Pattern, known: Callable[[str], bool]) -> list[int]:
    certain = [index for index, line in enumerate(lines) if pattern.is_row(line)]
    if not certain:  # every line with a number is a title
        certain = [index for index, line in enumerate(lines) if line.numeric == pattern.numeric]
    # A title with numbers in it can look like a row, but it does not begin with a number and stand above the header.
    reach = range(min(len(lines), certain[0] + 20))
    header = next((index for index in reach if pattern.is_header(lines[index], known)), -1)
    if pattern.numeric[0] == 0 and any(line.numeric == pattern.numeric for line in lines[: max(header, 0)]):
        header = -1
    certain = [index for index in certain if index > header] or certain
    first, last = certain[0], certain[-1]
    while first > header + 1 and pattern.may_be_row(lines[first - 1], False):
        if _COUNTS.fullmatch(lines[first - 1].text):
            break
        first -= 1
    while last + 1 < len(lines) and pattern.may_be_row(lines[last + 1], False):
        last += 1
    headings = {line.text for line in lines[:first]}  # which may be repeated further down
    doubtful = set(range(first, last + 1)).difference(certain)
    damaged = [i for i in doubtful if lines[i].text not in headings and pattern.may_be_row(lines[i], True)]
    return sorted(certain + damaged)


def _is_total(rows: list[_Line], dialect: Dialect) -> bool:
    """Whether the last row is one that a spreadsheet added up from the others."""
    *others, last = rows
    if not others or not re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", dialect.cells(last.text)[0]):
        return False
    for column in last.numeric:
        total = sum((row.values or ())[column] or 0 for row in others if column < len(row.values or ()))
        if not np.isclose((last.values or ())[column] or 0, [total, total / len(others)], rtol=1e-3, atol=0).any():
            return False
    return True


def _filled(line: _Line, dialect: Dialect) -> int:
    """The number of cells, without the empty ones at the end."""
    values = line.values or ()
    if not values or values[-1] is not None:
        return len(values)
    return max((column + 1 for column, cell in enumerate(dialect.cells(line.text)) if cell), default=0)


def _paired_columns(row: str, dialect: Dialect) -> dict[int, str]:
    """The columns that hold the second half of a cell such as 1.2±0.3, or 2020-01-31 12:00, and what that is."""
    halves = re.finditer(r"(?<=\d)±\.?\d" + rf"|(?<=\d) {CLOCK}" * (dialect.separator == SPACE), row[:3000])
    return {len(dialect.cells(row[: half.start()])): "error" if "±" in half[0] else "hour" for half in halves}


def _fit(cells: list[str], widths: range, paired: dict[int, str]) -> list[str] | None:
    names = list(cells)
    if paired and len(names) + len(paired) in widths and max(paired) < len(names) + len(paired):
        for column, half in paired.items():
            names.insert(column, f"{half} of {names[column - 1]}")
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
