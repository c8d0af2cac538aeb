"""A program's output that has no rows to match with the data's: the numbers alone, or chosen cells."""

import numpy as np

from orchestrator.errors import InputError, NoValuesError
from orchestrator.field import FIELD
from orchestrator.measurements.matching import by_names
from orchestrator.measurements.models.columns import by_places, doubt_of_order
from orchestrator.measurements.outputs.file import KEY, Output, example_columns, whole_rows, with_deviations
from orchestrator.tables.dates import instants
from orchestrator.tables.headings import has_role
from orchestrator.tables.interpolation import SAME_K
from orchestrator.tables.missing import is_missing
from orchestrator.tables.sheet import Array, Indices, Sheet

_AS_THEY_STAND = f"add by_position = true to {KEY}"


def listed_cells(output: Output, values: list[int], errors: list[int]) -> tuple[Array, Array | None]:
    """The cells of those columns, one column after another, in all the rows or in the one that is chosen."""
    sheet, rows, row = output.sheet, whole_rows(output), output.given.row
    if row is not None:
        if row != "last" and int(row) > len(rows):
            raise InputError(f"{sheet.path} has only {len(rows)} rows.", key=f"{KEY}.row")
        rows = rows[[-1 if row == "last" else int(row) - 1]]
    output.reading["value"] = list(map(output.name, values))
    if len(rows) == 1 and len(values) == len(output.data):
        order = [values.index(column) for column in _by_name(output, values) or values]
        values, errors = [values[i] for i in order], [errors[i] for i in order] if errors else []

    try:
        settings = np.split(np.arange(len(rows) * len(values)), output.settings)
        places = np.array([output.data.select(setting.tolist()) for setting in settings])
    except ValueError:
        last = ' To take the last row alone, add row = "last".' * (len(rows) > 1)
        raise InputError(
            f"{sheet.path}: {KEY}.value chooses {len(rows) * len(values)} numbers, but {_needs(output)}.{last}",
            sets=KEY,
        ) from None
    factors = _factors(output, np.repeat(values, len(rows))[places])

    def cells(source: Sheet, columns: list[int]) -> Array:
        return np.asarray(source.present(rows, columns, output.partial).T.ravel()[places] * factors)

    spread = with_deviations(output, dict(zip(values, errors, strict=True))).sheet if errors else None
    return cells(sheet, values), None if spread is None else cells(spread, errors)


def _factors(output: Output, columns: Indices) -> Array:
    """(settings, values): the factors to P for the numbers that are taken from these columns.

    A column without a name is like the first, as under a spreadsheet's merged heading.
    """
    has_name = np.array(list(map(bool, output.sheet.names)))
    columns = np.where(has_name[columns], columns, columns.min())
    return np.array([FIELD.units.value_factors(output.sheet, setting, output.data.blocks) for setting in columns])


def _needs(output: Output) -> str:
    each = f" for each of {output.settings} settings" if output.settings > 1 else ""
    return f"the data have {len(output.data)} values{each}"


def bare_numbers(output: Output) -> Array:
    """(settings, values), from a file that has only the outputs, with each setting's in turn or in a column."""
    sheet, settings, data = output.sheet, output.settings, output.data
    if (placed := _by_place(output)) is not None:
        output.reading["rows"] = "by the places in their names"
        return placed
    if len(sheet.numbers) == settings and (named := _by_name(output, list(range(len(sheet.names))))):
        output.reading["rows"] = "by name"
        return sheet.present(np.arange(settings), named, output.partial) * _factors(output, np.array([named]))
    lines, columns = len(sheet.numbers), _number_columns(output)
    widths = np.maximum(sheet.widths, 0 if sheet.spaced else len(list(filter(None, sheet.names))))
    row, column = np.nonzero(np.array(columns) < widths[:, None])
    column = np.array(columns)[column]
    values = sheet.numbers[row, column]
    gaps = ~np.isfinite(values) | sheet.marked(values)
    count = len(values) // settings
    kept = np.ones(len(values), bool)
    by_column = settings != count and (lines, len(columns)) == (count, settings)
    if data.skipped and len(values) == settings * (len(data) + len(data.skipped)):
        used = ~np.isin(np.arange(count), data.skipped)
        kept = np.repeat(used, settings) if by_column else np.tile(used, settings)
    for index in np.flatnonzero(gaps & kept):
        if not (output.partial and (np.isfinite(values[index]) or is_missing(sheet.cell(row[index], column[index])))):
            raise sheet.bad_cell(row[index], column[index])
    is_table = lines not in (1, settings) and len(columns) != settings and sheet.has_header
    if np.count_nonzero(kept) != settings * len(data) or (is_table and any(map(has_role, sheet.names))):
        raise (NoValuesError if len(values) < settings * len(data) else InputError)(
            f"{sheet.path} has {len(values)} number{'s' * (len(values) != 1)} on {lines} line{'s' * (lines != 1)}, "
            f"but {_needs(output)}. Write those alone, or choose their column, as in {example_columns(output)}. "
            f"{sheet.outline()}",
            sets=KEY,
        )
    taken = np.flatnonzero(kept)
    places = taken.reshape(-1, settings).T if by_column else taken.reshape(settings, -1)
    values = np.where(gaps, np.nan, values)
    if "k" in data.axes and np.allclose(values[places], data.axes["k"], rtol=SAME_K, atol=0):
        raise InputError(f"{sheet.path} has the wavenumbers but no power. Write the power beside them.")
    has_names = not by_column and sheet.has_header and len(columns) == len(data)
    if has_names and not output.given.by_position and (doubt := doubt_of_order(sheet, columns, data.blocks)):
        output.notes.append(f"{sheet.path.name}: {doubt}.")
    return values[places] * _factors(output, column[places])


def _number_columns(output: Output) -> list[int]:
    """The columns that have numbers, and the empty ones that stand for missing outputs. The rest are labels."""
    sheet = output.sheet
    lines, columns = len(sheet.numbers), list(sheet.numeric)
    for other in sorted(set(range(len(sheet.names))) - set(columns)):
        cell = sheet.cell(0, other)
        if other > 0 and cell.lstrip("+-.([")[:1].isdigit() and not instants(cell):
            raise sheet.bad_cell(0, other)  # which is a damaged number rather than a label
        is_gap = sheet.names[other] or (lines == 1 and len(sheet.numeric) != output.settings * len(output.data))
        if is_gap and not any(sheet.cells(other)):
            columns.append(other)
    return sorted(columns)


def _by_name(output: Output, columns: list[int]) -> list[int] | None:
    """These columns in the data's order, if they have the names of the data's rows."""
    if output.given.by_position or len(columns) < len(output.data):
        return None
    return by_names(output.sheet, columns, output.data.blocks, _AS_THEY_STAND)


def _by_place(output: Output) -> Array | None:
    """A line for each setting, under names such as y_0.5 and y_2 that say where each output is."""
    sheet, blocks = output.sheet, output.data.blocks
    if output.given.by_position or len(blocks) > 1 or len(sheet.numbers) != output.settings:
        return None
    layout = by_places(sheet, list(range(len(sheet.names))), blocks, _AS_THEY_STAND, output.partial, output.partial)
    if layout is None or not set(sheet.numeric) <= set(layout.columns):
        return None
    return layout.read([np.array([row]) for row in range(output.settings)], output.notes)
