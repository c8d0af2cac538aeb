"""A measurement's errors and systematics, from its own columns, the campaign file or a second file."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from orchestrator.errors import InputError
from orchestrator.measurements.account import Account
from orchestrator.measurements.data.columns import DataTable, ambiguous, suggestion, with_role
from orchestrator.measurements.data.rows import SAME_REDSHIFT
from orchestrator.measurements.data.values import Values
from orchestrator.measurements.keys import Column, Data, ErrorForm
from orchestrator.tables.formats import read_sheet
from orchestrator.tables.headings import heading, hints_at_errors, same_name
from orchestrator.tables.interpolation import agree, are_counts, bracket
from orchestrator.tables.sheet import Array, Indices, Sheet, listing
from orchestrator.tables.wide import Family, families

_SIGMAS = {"2 sigma": 2.0, "3 sigma": 3.0, "95%": 1.959964}  # standard deviations in each

Errors = dict[str, Array]  # by where they come from, for the values in use and in the final units


def quadrature(errors: Mapping[str, Array]) -> Array:
    return np.linalg.norm(list(errors.values()), axis=0)


def standard_deviations(
    sheet: Sheet, column: int, errors: Array, values: Array, of: str = "", given: ErrorForm | None = None
) -> Array:
    """The `errors` of a column, whose name or whose `given` form may say that they are not standard deviations.

    `of` is the values' name: where they are percentages themselves, so is an error, and it is no fraction of them.
    """
    form = given or heading(sheet.names[column]).form
    if form == "inverse":
        raise InputError(
            f"{sheet.path}: column {sheet.label(column)} is an inverse. Choose the errors themselves, or set "
            'data.errors_are = "inverse variance" if that is what it holds.'
        )
    if form in ("variance", "inverse variance"):
        return np.sign(errors) * np.abs(errors) ** (0.5 if form == "variance" else -0.5)
    if form == "fraction" or (form == "percent" and (given or "%" not in of)):
        return errors * np.abs(values) / (100 if form == "percent" else 1)
    return errors / _SIGMAS.get(form or "", 1.0)


def own_errors(data: Data, values: Values, account: Account) -> Errors:
    """The errors that were chosen, or else every column that could be them."""
    table, selection = values.table, values.selection
    if isinstance(data.errors, Path):
        if table and table.errors:
            raise InputError(
                f"{table.sheet.path} has errors of its own, in column {table.sheet.label(table.errors[0])}. "
                "To add those of a second file, name it in data.systematics instead of data.errors."
            )
        columns = errors_in(read_sheet(data.errors), None, "data.errors", values, account, data.errors_are)
        return {f"{name} of {data.errors.name}": column for name, column in columns.items()}
    if isinstance(data.errors, str):
        fraction = float(data.errors.rstrip("% ")) / 100
        return {f"{data.errors} of the values": fraction * np.abs(values.written) * values.scale}
    if data.errors is not None:
        kept = np.zeros_like(selection.kept) if len(data.errors) == 1 else selection.within(len(data.errors))
        if kept is None:
            raise InputError(f"data.errors has {len(data.errors)} entries, but {selection.describe()}.")
        return {"data.errors": np.array(data.errors)[kept] * values.scale}
    return _from_columns(table, data, values) if table else {}


def _from_columns(table: DataTable, data: Data, values: Values) -> Errors:
    sheet, errors = table.sheet, {}
    name, optional = sheet.names[table.value], data.errors_only_check
    power = heading(name).power
    for column in table.errors:
        said, cells = heading(sheet.names[column]), sheet.numbers[values.selection.kept, column]
        if column in table.lower:
            cells = (np.abs(cells) + np.abs(sheet.numbers[values.selection.kept, table.lower[column]])) / 2
        of_logarithm = said.logarithm is not None and values.is_flux_power
        usable = np.isfinite(cells).all() and (said.form != "inverse" or data.errors_are)
        if optional and (of_logarithm or not usable):
            continue
        if of_logarithm:
            raise InputError(
                f"{sheet.path}: column {sheet.label(column)} is the error of a logarithm. "
                "Choose that of the power itself with data.columns.error."
            )
        own = None if said.form in ("fraction", "percent") else said.power
        if data.quantity is None and table.k is not None and None not in (own, power) and own != power:
            if data.columns.error is None and (optional or len(table.errors) > 1):
                continue
            raise InputError(
                f"{sheet.path}: the values in column {sheet.label(table.value)} are {power}, but the errors in "
                f"{sheet.label(column)} are of {own}. Choose others with data.columns, or set data.quantity."
            )
        deviations = standard_deviations(sheet, column, cells, values.written, name, data.errors_are)
        errors[f"column {sheet.label(column)}"] = deviations * values.scale
    if data.errors_are is not None and not errors:
        raise _which_errors(values, "data.errors_are needs one. Choose")
    return errors


def deviations(data: Data, errors: Errors, values: Values, otherwise: str) -> Array:
    """One positive standard deviation for each value."""
    table = values.table
    if not errors:
        raise _which_errors(values, otherwise)
    if table and len(errors) > 1 and data.columns.error is data.errors is None:
        example = suggestion(table.sheet, value=table.value, error=table.errors[0])
        cure = f"Choose one with data.columns.error, as in columns = {example}, or list several to add in quadrature."
        raise ambiguous(table.sheet, "the errors", table.errors, cure)
    total = quadrature(errors)
    # An error that is lost in the rounding of its value is a zero that some arithmetic left behind.
    bad = (total <= 1e-14 * np.abs(values.written * values.scale)) | (np.array(list(errors.values())) < 0).any(axis=0)
    if bad.any():
        row = int(values.selection.kept[bad.argmax()])
        where = f"value {row + 1}" if table is None else f"{table.sheet.path}: {table.sheet.place(row)}"
        raise InputError(
            f"{where}: the error, from {listing(errors)}, is zero or negative. "
            f"Correct it, or leave the row out with data.skip = [{row + 1}]."
        )
    return total


def _which_errors(values: Values, otherwise: str) -> InputError:
    if (table := values.table) is None:
        return InputError("data.errors_are describes a file's column, and there is none. Remove it.")
    sheet = table.sheet
    free = [column for column in sheet.numeric if column not in (table.z, table.k, table.x, table.value)]
    likely = [column for column in free if hints_at_errors(sheet.names[column])] or [c for c in free if c > table.value]
    example = f", as in columns = {suggestion(sheet, value=table.value, error=likely[0])}" if likely else ""
    if likely and heading(sheet.names[likely[0]]).unclear:
        example += ', and say what it holds with data.errors_are, such as "variance", "2 sigma" or "sigma"'
    return InputError(
        f"{sheet.path} has no column that is named as the errors. "
        f"{otherwise} one with data.columns.error{example}. {sheet.outline()}"
    )


def errors_in(
    sheet: Sheet, chosen: list[Column] | None, key: str, values: Values, account: Account, form: ErrorForm | None = None
) -> Errors:
    """Errors from a table whose rows are those of the data, or that has a row for each redshift and a column each k."""
    selection = values.selection
    if sheet is not values.sheet:
        account.notes.extend(sheet.notes)
    if chosen is None and values.places is not None and (wide := _wide(sheet)):
        return {f"columns {stem}…": _from_wide(sheet, family, key, values, form) for stem, family in wide.items()}
    rows = selection.within(len(sheet.numbers))
    if rows is None:
        raise InputError(f"{key}: {sheet.path} has {len(sheet.numbers)} rows, but {selection.describe()}.")
    shared = _shared_columns(sheet, rows, values)
    columns = [sheet.find(column, f"{key}.columns") for column in chosen or ()]
    columns = columns or [column for column in sheet.numeric if column not in shared]
    errors = {
        f"column {sheet.label(c)}": values.scale
        * standard_deviations(sheet, c, sheet.present(rows, [c])[:, 0], values.written, given=form)
        for c in columns
    }
    if not errors:
        raise InputError(f"{key}: {sheet.path} has no column of errors. {sheet.outline()}")
    if chosen or len(errors) <= 2:
        return errors
    for column, (name, total) in zip(columns, errors.items(), strict=True):
        parts = {other: errors[other] for other in errors if other != name}
        if "tot" in sheet.names[column].casefold() or np.allclose(quadrature(parts), total, rtol=0.02, atol=0):
            raise InputError(
                f"{key}: {name} of {sheet.path} seems to be the total of others, which would count twice. "
                f"Choose with data.systematics = {{ file = ..., columns = [...] }}. {sheet.outline()}"
            )
    return errors


def _wide(sheet: Sheet) -> dict[str, Family]:
    """The families of columns, if these and z are all the table's numbers and are not merely numbered."""
    columns = [column for column in range(len(sheet.names)) if column not in with_role(sheet, "z")]
    found = families(sheet, columns)
    placed = all(len(family) > 1 and any(place % 1 for place in family.values()) for family in found.values())
    members = {column for family in found.values() for column in family}
    return found if placed and members >= set(columns).intersection(sheet.numeric) else {}


def _from_wide(sheet: Sheet, family: Family, key: str, values: Values, form: ErrorForm | None) -> Array:
    assert values.places is not None
    columns, own = np.array(list(family)), np.array(list(family.values()))
    z, errors = with_role(sheet, "z"), np.empty(len(values.written))
    for part, places in zip(values.selection.chosen, values.selection.places, strict=True):
        if not len(places):
            continue
        rows, at = np.arange(len(sheet.numbers)), ""
        if z and part.redshift is not None:
            rows, at = rows[np.abs(sheet.column(z[0]) - part.redshift) <= SAME_REDSHIFT], f" at z = {part.redshift:g}"
        if len(rows) != 1:
            raise InputError(
                f"{key}: {sheet.path} has {len(rows)} rows{at}. Give it one for each redshift, in a column z."
            )
        found = bracket(own, values.places[places], logarithmic=True)
        if (lacking := found.outside | (found.low != found.high)).any():
            place = values.places[places][lacking][0]
            raise InputError(f"{key}: {sheet.path} has no column for the data's {place:g}. Add it, or cut the data.")
        errors[places] = sheet.present(rows, columns[found.low])[0]
    return standard_deviations(sheet, int(columns[0]), errors, values.written, given=form) * values.scale


def _shared_columns(sheet: Sheet, rows: Indices, values: Values) -> list[int]:
    """The columns that repeat the data's, or number the rows. Those named as its coordinates must agree with them."""
    selection, table, shared = values.selection, values.table, []
    x = table.x if table else None
    x_name = table.sheet.names[x] if table and x is not None else ""
    coordinates = {"z": selection.z, "k": selection.axis if x is None else None}
    repeats = [values.written, *(own[selection.kept] for own in (selection.z, selection.axis) if own is not None)]
    if table and table.sheet is not sheet:
        repeats += list(table.sheet.numbers[selection.kept].T)
    for column in sheet.numeric:
        cells, role = sheet.numbers[rows, column], heading(sheet.names[column]).role
        expected, slack = coordinates.get(role or ""), SAME_REDSHIFT * (role == "z")
        differs = expected is not None and not np.allclose(cells, expected[selection.kept], 5e-3, slack)
        places = values.places if same_name(sheet.names[column], x_name) else None
        if differs or (places is not None and not agree(cells, places)):
            what = role if places is None else x_name
            raise InputError(f"{sheet.path}: column {sheet.label(column)} is not the data's {what}, row for row.")
        is_coordinate = role in coordinates or places is not None
        counts = len(rows) > 2 and are_counts(sheet.numbers[:, column])
        if is_coordinate or counts or any(np.allclose(cells, other, rtol=1e-4, atol=0) for other in repeats):
            shared.append(column)
    return shared
