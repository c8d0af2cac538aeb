"""Wide tables, in which each of a family of columns has its place in its name, as in P_0.005, P_0.01, P_0.02."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from orchestrator.tables.cells import number
from orchestrator.tables.headings import without_unit
from orchestrator.tables.sheet import Indices, Sheet

Family = dict[int, float]  # each column's number

_MEMBER = re.compile(r"(.*?)((?:(?<![a-z\d])-)?(?:\d+[.,]?\d*|\.\d+)(?:e[+-]?\d+)?)[)\]]?", re.I)
_UNIT = re.compile(r"(?<=\d)[ _]?(?:[^\W\d_]|°)+$")


def families(sheet: Sheet, columns: Iterable[int], with_units: bool = False) -> dict[str, Family]:
    """Those of the columns whose names end in a number, by what stands before it.

    `with_units` takes those in which a unit follows the number, as in yield_300K. Each unit makes its own family.
    """
    found: dict[str, Family] = defaultdict(dict)
    for column in columns:
        name, unit = sheet.names[column], ""
        if with_units and (ending := _UNIT.search(name)):
            name, unit = name[: ending.start()], ending[0]
        if match := _MEMBER.fullmatch(name) or _MEMBER.fullmatch(without_unit(name)):
            found[match[1].casefold() + unit][column] = number(match[2].replace(",", ".")) or 0.0
    return dict(found)


def unfolded(
    sheet: Sheet, rows: Indices, kept: list[int], axis: str, members: Mapping[str, Mapping[int, Any]]
) -> Sheet:
    """The long table with the columns `kept`, one named `axis`, and one for each family. These share their places."""
    places = list(next(iter(members.values())).values())
    by_place = [{place: column for column, place in family.items()} for family in members.values()]
    origins = np.array([[*kept, 0, *(columns[place] for columns in by_place)] for place in places])
    numbers = sheet.numbers[rows[:, None, None], origins].reshape(-1, origins.shape[1])
    numbers[:, len(kept)] = np.nan if isinstance(places[0], str) else np.tile(places, len(rows))

    def cell(row: int | np.intp, column: int) -> str:
        line, place = divmod(int(row), len(places))
        return str(places[place]) if column == len(kept) else sheet.cell(int(rows[line]), int(origins[place, column]))

    lines = None if sheet.lines is None else [sheet.lines[row] for row in rows for _ in places]
    names = [*(sheet.names[column] for column in kept), axis, *members]
    return Sheet(sheet.path, numbers, names, cell, np.full(len(numbers), len(names)), lines, notes=sheet.notes)
