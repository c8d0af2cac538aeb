"""Which of the coordinates that the data and a simulated table share puts the rows in order.

Dates and a time count before any other column, and one that rises and falls gives way to one that does not.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from orchestrator.blocks import Block, Dataset
from orchestrator.measurements.matching import axis_of, is_spectrum, same_cell
from orchestrator.tables import dates
from orchestrator.tables.cells import number
from orchestrator.tables.headings import is_label, is_time, same_name, without_unit
from orchestrator.tables.interpolation import is_monotonic
from orchestrator.tables.sheet import Array, Sheet
from orchestrator.tables.wide import unfolded


def aligned(sheet: Sheet, data: Dataset, x: int | None, doubts: list[str]) -> tuple[Sheet, Dataset]:
    """Both, with the coordinate by which they are best matched as their axis. `x` is the table's, if it is given."""
    original, blocks = sheet, []
    for block in data.blocks:
        if not is_spectrum(block):
            if dated := _dates_of_both(original, block, x, doubts):
                column, own, name, wanted = dated
                sheet, block = sheet.with_column(column, name, own), _along(block, name, wanted.tolist())
                clocks = [key for key, cells in block.tags.items() if key == name or re.match(dates.CLOCK, cells[0])]
                tags = {key: cells for key, cells in block.tags.items() if key not in clocks}
                block = replace(block, tags=tags, headings=block.headings | {"form": "dates"})
            elif x is None:
                block = _along_a_number(sheet, block)
        blocks.append(block)
    return sheet, replace(data, blocks=blocks)


def _along(block: Block, name: str, places: Sequence[float | None]) -> Block:
    """The block with this axis in place of its own, or with none if there are no places."""
    columns = {key: cells for key, cells in block.columns.items() if key != name}
    return replace(
        block,
        coordinates=block.constants | ({name: list(places)} if places else {}),  # type: ignore[arg-type]
        columns=columns | ({} if block.dated else block.axes),  # type: ignore[arg-type]
        headings=block.headings | {"x": name},
    )


def _labels(sheet: Sheet, block: Block) -> tuple[list[list[str]], list[list[str]]]:
    """The words that both have beside their rows, such as a station's name: the table's and the data's."""
    shared = [(c, tags) for name, tags in block.tags.items() for c in sheet.named(name) if not dates.instants(tags[0])]
    return [sheet.cells(column) for column, _ in shared], [tags for _, tags in shared]


def _series(places: Array, labels: list[list[str]]) -> list[Array]:
    """The places of the rows that have the same labels."""
    groups = defaultdict(list)
    for place, *words in zip(places, *labels, strict=True):
        groups[tuple(words)].append(place)
    return [np.array(group) for group in groups.values()]


def _dates_of_both(
    sheet: Sheet, block: Block, x: int | None, doubts: list[str]
) -> tuple[int, Array, str, Array] | None:
    """The table's column of dates and its days, and what the data call theirs and their days."""
    axis, tags = axis_of(block), [*block.tags.items(), ("", list[str]())]
    is_shared = x is None and axis and any(same_name(axis[0], own) for own in sheet.names)
    if axis and (block.dated or dates.readings(axis[0], [f"{place:.10g}" for place in axis[1][:1]])):
        name = without_unit(axis[0])
        wanted = axis[1] if block.dated else dates.readings(axis[0], [f"{place:.10g}" for place in axis[1]])[0]
    elif axis and is_shared and is_time(axis[0]):
        return None
    else:
        pairs = pairwise(tags)
        joined = {key: dates.with_clock(cells, after) for (key, cells), (_, after) in pairs if dates.instants(cells[0])}
        found = [(key, days) for key, cells in joined.items() for days in dates.readings(key, cells)]
        if not found or not np.isfinite(found[0][1]).all():
            return None
        name, wanted = found[0]
        if is_shared and any(len(set(days)) < len(days) for days in _series(wanted, _labels(sheet, block)[1])):
            return None  # the dates are only a part of the rows' places

    def merit(column: int, own: Array) -> tuple[bool, bool, int]:
        overlaps = np.nanmin(own) <= wanted.max() and np.nanmax(own) >= wanted.min()
        return same_name(name, sheet.names[column]) or column == x, bool(overlaps), np.isin(wanted, own).sum()

    options = [(c, own) for c in (range(len(sheet.names)) if x is None else [x]) for own in sheet.dates(c)]
    if not options:
        return None
    column, own = max(options, key=lambda option: merit(*option))
    where = f"{sheet.path.name}: column {sheet.label(column)}"
    if not any(merit(column, own)):
        doubts.append(f"{where} has other dates than the data, and is passed over. If it is their {name}, correct it.")
        return None
    if sum(other == column and merit(other, days) == merit(column, own) for other, days in options) > 1:
        doubts.append(f"{where} is read with the month before the day, and may be the reverse. Write 2020-01-31.")
    return column, own, name, wanted


def _along_a_number(sheet: Sheet, block: Block) -> Block:
    """The block along a column of numbers that orders the table's rows, if its own axis does not."""
    own_labels, labels = _labels(sheet, block)

    def orders(name: str, wanted: Sequence[float | None]) -> tuple[bool, bool]:
        """Whether it does so in the table, and in the data."""
        column = next((c for c in sheet.numeric if same_name(name, sheet.names[c])), None)
        if column is None or None in wanted:
            return False, False
        both = _series(sheet.numbers[:, column], own_labels), _series(np.array(wanted), labels)
        steady = [all(map(is_monotonic, series)) and max(map(len, series)) > 1 for series in both]
        return steady[0], steady[1]

    axis = None if block.dated else axis_of(block)
    has_axis = axis and any(same_name(axis[0], name) for name in sheet.names)
    if axis and has_axis and is_time(axis[0]):
        return block
    for name in sorted(block.columns, key=lambda name: not is_time(name)):
        in_table, in_data = orders(name, block.columns[name])
        if not in_table or is_label(name):
            continue
        rival = orders(axis[0], axis[1].tolist()) if axis else (False, False)
        if block.dated or (is_time(name) and not all(rival)) or (has_axis and in_data and not any(rival)):
            return _along(block, name, block.columns[name])
    return _along(block, "", []) if block.dated else block


def with_a_row_for_each_name(sheet: Sheet, block: Block, x: int, among: list[int]) -> Sheet | None:
    """The long table, if some of the columns `among` are named as the data's stations, as W1 or head_W1 is for W1.

    Its first column is `x`, and its last has the values.
    """
    value = block.headings.get("value", "value")

    def station(name: str) -> str:
        stem, _, rest = without_unit(name).replace(" ", "_").partition("_")
        name = rest if rest and same_name(stem, value) else without_unit(name)
        return same_cell(name if number(name) is None else number(name))

    named = [station(sheet.names[column]) for column in among]
    own: dict[str, Sequence[float | str | None]] = {} if sheet.named(value) else {**block.tags, **block.columns}
    for key, cells in own.items():
        wanted = {same_cell(cell): cell for cell in cells}
        if not sheet.named(key) and all(name and named.count(name) == 1 for name in wanted):
            family = {among[named.index(name)]: cell for name, cell in wanted.items()}
            known = ["z", *own]  # since the rest may be further stations
            kept = [x, *(c for c, name in enumerate(sheet.names) if any(same_name(name, other) for other in known))]
            return unfolded(sheet, np.arange(len(sheet.numbers)), kept, key, {value: family})
    return None
