"""A table as it stands in a file, whatever the format, with the means to say where a bad cell is."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.errors import InputError, NoValuesError, nearest
from orchestrator.tables import dates
from orchestrator.tables.cells import folded, is_ambiguous, number
from orchestrator.tables.headings import bare_name, has_role, without_unit
from orchestrator.tables.missing import are_nines, is_missing, marked

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

MAX_CELLS = 5_000_000


@dataclass(frozen=True)
class Sheet:
    path: Path
    numbers: Array  # (rows, columns); NaN where a cell is empty or is text
    names: Sequence[str]  # one for each column, with any unit; empty where the file gives none
    cell: Callable[[int | np.intp, int], str]  # as it is written
    widths: Indices  # (rows,); the rows of a matrix may differ in length
    lines: Sequence[int] | Indices | None = None  # of each row, in a text file
    titles: Sequence[tuple[int, str]] = ()  # comments and other prose, each with the row that follows it
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()  # on which part of the file counts
    other_parts: Sequence[str] = ()  # the names of the file's arrays and extensions that are not in it
    spaced: bool = False  # whether only spaces part the cells, so that an empty one moves those after it
    nines_are_values: bool = False  # whether -99 and the like are taken as they stand
    decimal_commas: bool = False

    @property
    def has_header(self) -> bool:
        return any(self.names)

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that have any number, or that say in so many words that they have none."""
        firsts = [self.cell(0, column) for column in range(len(self.names))]
        has_any = np.any(~np.isnan(self.numbers), axis=0)
        return [
            column
            for column, (has, cell) in enumerate(zip(has_any, firsts, strict=True))
            if has or is_ambiguous(cell) or (cell and is_missing(cell))
        ]

    def cells(self, column: int) -> list[str]:
        return [self.cell(row, column) for row in range(len(self.numbers))]

    def dates(self, column: int) -> list[Array]:
        """The ways to read a column as dates, of which most columns have none."""
        name, last = self.names[column], len(self.numbers) - 1
        if not any(dates.readings(name, [self.cell(row, column)]) for row in (0, last)):
            return []
        following = self.cells(column + 1) if column + 1 < len(self.names) else []
        return dates.readings(name, dates.with_clock(self.cells(column), following))

    def with_column(self, column: int, name: str, numbers: Array) -> "Sheet":
        changed, names = self.numbers.copy(), list(self.names)
        changed[:, column], names[column] = numbers, name
        return replace(self, numbers=changed, names=names)

    def label(self, column: int) -> str:
        return f"{column + 1} ({self.names[column]})" if self.names[column] else str(column + 1)

    def labels(self, columns: Sequence[int]) -> str:
        shown = [*map(self.label, columns[:12]), *[f"{len(columns) - 12} more"] * (len(columns) > 12)]
        return f"column{'s' * (len(columns) > 1)} {listing(shown)}"

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def outline(self) -> str:
        """A sentence that lets the user see the columns as they were read."""
        shown = range(min(len(self.names), 20))
        more = ", ..." if len(shown) < len(self.names) else ""
        if self.has_header:
            return f"Its columns are {', '.join(map(self.label, shown))}{more}."
        first = ", ".join(self.cell(0, column) for column in shown)
        return f"Its first row ({self.place(0)}) reads as: {first}{more}.{self._why_no_header()}"

    def _why_no_header(self) -> str:
        """A sentence on the line above the rows, if that looks like a header with too many names or too few."""
        above = [title.strip() for row, title in self.titles if row == 0 and re.search(r"[^\W\d]", title)]
        if not above:
            return ""
        line, width = above[-1], len(self.names)
        count = len(re.findall(r"[^\s,;|]+", re.sub(r"(?<=\w) *(\(.*?\)|\[.*?\])", "", line)))
        if abs(count - width) > 2 and sum(map(has_role, line.split()[:9])) <= 1:
            return ""
        return f' "{line[:80]}" does not have one name for each column: it has {count} names for {width} columns.'

    def named(self, name: str) -> list[int]:
        """The columns of that name. Letter case, then punctuation, then units are ignored only if none has it."""
        forms: tuple[Callable[[str], str], ...] = (
            str,
            str.casefold,
            bare_name,
            lambda text: bare_name(without_unit(text)),
        )
        for step, form in enumerate(forms):
            wanted = forms[min(step, 2)](name)
            if wanted and (found := [column for column, own in enumerate(self.names) if form(own) == wanted]):
                return found
        return []

    def find(self, column: int | str, key: str) -> int:
        """The column that a key gives by name or by 1-based number."""
        if isinstance(column, str):
            found = self.named(column)
            if len(found) == 1:
                return found[0]
            if found:
                numbers = listing(index + 1 for index in found)
                raise InputError(f'columns {numbers} of {self.path} are all named "{column}".', key=key)
            # An array is known by the end of its path, and a name may have a unit after it that has no brackets.
            found = self.named(column.rpartition("/")[2]) if self.lines is None else []
            found = found or [c for c, name in enumerate(self.names) if name.startswith(f"{column} ")]
            if len(found) == 1:
                return found[0]
            if not column.isdecimal():
                similar = nearest(column, map(without_unit, self.names))
                hint = f'Did you mean "{similar}"?' if similar else self.outline()
                hint += "" if self.has_header else " Give the columns by their numbers, from 1."
                lacks = "no column" if self.has_header else "no header that fits its rows, so no column"
                raise InputError(f'{self.path} has {lacks} "{column}". {hint}', key=key)
        if not 1 <= int(column) <= len(self.names):
            raise InputError(f"{self.path} has no column {column}, only {len(self.names)}. {self.outline()}", key=key)
        return int(column) - 1

    def rows_where(self, where: Mapping[str, Sequence[float | str]], key: str) -> Indices:
        """The rows that have, in each of the named columns, one of its cells."""
        rows = np.arange(len(self.numbers))
        for name, wanted in where.items():
            column = self.find(name, key)
            if not len(found := rows[self.holds(rows, column, wanted)]):
                seen = list(dict.fromkeys(self.cell(row, column) for row in rows))
                raise InputError(
                    f"no row of {self.path} is left with {name} = {listing(wanted)}. "
                    f"It has {listing(seen[:12] + ['others'] * (len(seen) > 12))}.",
                    key=key,
                )
            rows = found
        return rows

    def holds(self, rows: Indices, column: int, wanted: Sequence[float | str]) -> NDArray[np.bool_]:
        """Whether each row's cell is one of these, as a number or as text in any letter case."""
        numbers = [value for cell in wanted if (value := number(str(cell))) is not None]
        found = np.isclose(self.numbers[rows, column, None], numbers, rtol=1e-7, atol=0).any(axis=1)
        if texts := {folded(cell) for cell in map(str, wanted) if number(cell) is None}:
            found |= np.array([folded(self.cell(row, column)) in texts for row in rows], dtype=bool)
        return np.asarray(found)

    def marked(self, values: Array, marks: Sequence[float] | None = None) -> NDArray[np.bool_]:
        """Which of these numbers of the table stand for no value."""
        found = marked(values, marks)
        return found & ~are_nines(values) if self.nines_are_values and marks is None else found

    def absent(self, column: int, marks: Sequence[float] | None = None) -> NDArray[np.bool_]:
        """Whether each row's cell says that there is no value. Other text is damage, and does not."""
        absent = self.marked(self.numbers[:, column], marks)
        for row in np.flatnonzero(~np.isfinite(self.numbers[:, column])):
            absent[row] = is_missing(self.cell(row, column))
        return absent

    def finite(self, rows: Indices | Sequence[int], columns: Indices | Sequence[int], otherwise: str = "") -> Array:
        """Those cells as (rows, columns), or an error that names the first that is not a finite number."""
        block = self.numbers[np.ix_(np.asarray(rows, np.intp), np.asarray(columns, np.intp))]
        for row, column in np.argwhere(~np.isfinite(block))[:1]:
            raise self.bad_cell(int(rows[row]), int(columns[column]), otherwise)
        return block

    def present(self, rows: Indices, columns: Indices | Sequence[int], partial: bool = False) -> Array:
        """As `finite`, but a number such as -999 is refused too. If `partial`, missing values are NaN instead."""
        block = self.numbers[np.ix_(rows, np.asarray(columns, np.intp))]
        gaps = ~np.isfinite(block) | self.marked(block.ravel()).reshape(block.shape)
        for row, column in np.argwhere(gaps):
            where = int(rows[row]), int(columns[column])
            if not (partial and (np.isfinite(block[row, column]) or is_missing(self.cell(*where)))):
                raise self.bad_cell(*where)
        return np.where(gaps, np.nan, block)

    def column(self, column: int, rows: Indices | None = None) -> Array:
        return self.finite(np.arange(len(self.numbers)) if rows is None else rows, [column])[:, 0]

    def bad_cell(self, row: int, column: int, otherwise: str = "") -> InputError:
        cell = self.cell(row, column)
        if not cell:
            problem = "the cell is empty. Fill it in"
        elif is_ambiguous(cell):
            problem = f'the mark in "{cell}" may be a decimal mark or a mark of thousands. Write it as 1234 or 1.234e0'
        elif set(cell) == {"*"}:
            problem = f'"{cell}" is a number too wide for its Fortran format. Widen the format'
        elif np.isfinite(self.numbers[row, column]):
            problem = f"{cell} stands for a missing value. Correct it"
        else:
            problem = f'"{cell[:40]}" is not a finite number. Correct it'
        message = f"{self.path}: {self.place(row)}, column {self.label(column)}: {problem}{otherwise}."
        if is_missing(cell) or np.isfinite(self.numbers[row, column]):
            return NoValuesError(message, stated=bool(cell) or not any(self.cells(column)))
        return InputError(message)


def check_cells(path: Path, count: int, limit: int = MAX_CELLS) -> None:
    if count > limit:
        raise InputError(f"{path} has more than the limit of {limit:,} cells. Cut it down, or save a matrix as .npy.")


def listing(items: Iterable[object]) -> str:
    """As in prose: 1, 2 and 3."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last
