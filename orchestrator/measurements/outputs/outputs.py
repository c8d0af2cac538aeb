"""One program's output, brought to the data's rows and units."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.blocks import Block, Dataset
from orchestrator.errors import InputError, NoValuesError
from orchestrator.field import FIELD
from orchestrator.measurements.coordinates import aligned, with_a_row_for_each_name
from orchestrator.measurements.data.columns import suggestion, with_role
from orchestrator.measurements.data.rows import redshift_bins, row_redshifts, z_listing
from orchestrator.measurements.keys import OutputColumns
from orchestrator.measurements.matching import (
    abridged,
    any_varies,
    axis_column,
    axis_of,
    interpolate_in_z,
    is_spectrum,
    match_rows,
    nearest_redshifts,
    shared_keys,
)
from orchestrator.measurements.outputs.columns import listed_columns, recognised_columns
from orchestrator.measurements.outputs.file import KEY, Output, which_values, whole_rows, with_deviations
from orchestrator.measurements.outputs.first_release import in_order
from orchestrator.measurements.outputs.plain import bare_numbers, listed_cells
from orchestrator.settings.releases import LATEST, RULES, Release, Rules
from orchestrator.tables.formats import read_sheet
from orchestrator.tables.headings import has_role, hints_at_errors, is_label, on_other_scales, same_name
from orchestrator.tables.interpolation import agree, are_counts, bracket
from orchestrator.tables.missing import AS_IT_STANDS, marked
from orchestrator.tables.sheet import Array, Indices, listing

# Labels that give a row's place, as run and seed do not. A capital I is more often a current or an intensity.
_ROW_NUMBER = re.compile(r"#|i|(?i:idx|index|row|bin)")
_MATTERS = 0.1  # of the data's errors
_OR_BY_POSITION = f"If the rows are in the data's order whatever it says, set {KEY} = {{ by_position = true }}."


def read_output(
    path: Path,
    data: Dataset,
    rows: int = 1,
    columns: OutputColumns | None = None,
    partial: bool = False,
    notes: list[str] | None = None,
    release: Release = LATEST,
    reading: dict[str, Any] | None = None,
) -> tuple[Array, Array | None]:
    """A program's output for `rows` settings of the cheap parameters, and its errors if `columns` names them.

    Both are (rows, values), in the data's units. If `partial`, what is missing is NaN. Adds its doubts to `notes`.
    An empty `reading` is filled with the columns `value` and `x`, how `rows` are found, and all that as `text`.
    One that is filled is held to.
    """
    given = columns or OutputColumns()
    # In order of weight: what the user names, what the first output had, and what the data have.
    names = [name for name in (*(given.value or ()), given.x, given.z) if isinstance(name, str)]
    names += (reading or {}).get("value", [])
    names += [name for block in data.blocks for name in (block.measured, *block.headings.values(), *block.tags) if name]
    rows_names = [tags[0] for block in data.blocks for tags in block.tags.values()]

    def known(own: str) -> bool:
        return has_role(own) or any(same_name(own, name) for name in names)

    sheet = read_sheet(path, known, ragged=True, wanted=[*names[: len(given.value or ())], *rows_names, *names])
    if not sheet.numeric:
        raise sheet.bad_cell(0, 0)
    output = _prepared(Output(sheet, data, rows, given, partial, list(sheet.doubts), dict(reading or {})))
    found = _read(output) if given != OutputColumns() else _as_any_release_read(output, RULES[release])
    text = _in_words(output.reading)
    if reading and reading["text"] != text:
        output.notes.append(
            f"An output is read otherwise than the campaign's first. That one was read as {reading['text']}, and "
            f"this one as {text}. If that is wrong, say what is meant in {KEY}."
        )
    elif reading is not None:
        reading |= output.reading | {"text": text}
    if notes is not None:
        notes += [note for note in dict.fromkeys(output.notes) if note not in notes]
    return found


def _in_words(reading: dict[str, Any]) -> str:
    what = listing(reading.get("value") or ["all its numbers"])
    return f"{what}, {reading.get('rows', 'in order')}"


def _prepared(output: Output) -> Output:
    """With the coordinate that both files share as their axis, and with a row for each station."""
    given, blocks = output.given, output.data.blocks
    if given.by_position or given.row is not None:
        return output
    sheet, data = aligned(output.sheet, output.data, output.given_column("x"), output.notes)
    listed = [output.sheet.find(column, f"{KEY}.value") for column in given.value or ()]
    if (x := output.given_column("x")) is not None:
        given = given.model_copy(update={"x": x + 1})  # a column of dates has taken the data's name
    if len(blocks) == 1 == output.settings and len(listed) != 1 and not given.error and data.axes:
        with contextlib.suppress(InputError):  # one in another unit is dealt with where rows are matched
            x = axis_column(sheet, sheet.numeric, data.blocks[0]) if x is None else x
        long = None if x is None else with_a_row_for_each_name(sheet, data.blocks[0], x, listed or sheet.numeric)
        if long is not None:
            return replace(output, sheet=long, data=data, given=OutputColumns(x=1, value=[len(long.names)]))
    return replace(output, sheet=sheet, data=data, given=given)


def _as_any_release_read(output: Output, rules: Rules) -> tuple[Array, Array | None]:
    """Today's reading or, where there is none, the first release's with a warning."""
    try:
        return _matched_or_in_order(output, rules)
    except InputError as refusal:
        if output.partial or rules.marks_fail:
            raise
        sheet = output.sheet
        lenient = replace(output, sheet=replace(sheet, nines_are_values=True), notes=[])
        try:
            values, errors = _matched_or_in_order(lenient, rules)
        except InputError:
            raise refusal from None
        nines = sheet.numbers[marked(sheet.numbers)]
        # A mark must not vanish in an interpolation, and a row of nothing else is a run that failed.
        as_written = len(sheet.numbers) <= values.size and np.isin(values, sheet.numbers).all()
        if not len(nines) or not as_written or np.isin(values, nines).all(axis=1).any():
            raise
        output.notes.extend([*lenient.notes, f"{sheet.path.name}: {nines[0]:g} {AS_IT_STANDS}"])
        return values, errors


def _matched_or_in_order(output: Output, rules: Rules) -> tuple[Array, Array | None]:
    first = in_order(output)
    try:
        values, errors = _read(output)
    except InputError as refusal:
        if not first or not (first.plausible or rules.trusts_order):
            if first and first.named_as_axis:
                kind = NoValuesError if isinstance(refusal, NoValuesError) else InputError
                raise kind(f"{refusal} {_OR_BY_POSITION}") from None
            raise
        output.notes.append(first.words)
        output.reading.clear()
        output.reading["value"] = list(map(output.name, first.columns))
        return first.values, None
    is_text = output.sheet.lines is not None
    if first and is_text and (np.abs(values - first.values) > _MATTERS * np.array(output.data.errors)).any():
        output.notes.append(
            f"{output.sheet.path.name}: its rows are matched to the data's, where fewsim 0.1 took them in order. "
            f"Say which is meant with {KEY}."
        )
    return values, errors


def _read(output: Output) -> tuple[Array, Array | None]:
    sheet, given = output.sheet, output.given
    values = [sheet.find(column, f"{KEY}.value") for column in given.value or ()]
    errors = [sheet.find(column, f"{KEY}.error") for column in given.error or ()]
    chosen = listed_columns(output, values) if values else recognised_columns(output, errors)
    if chosen is None:
        if values:
            return listed_cells(output, values, errors)
        if given.error or given.x or given.z:
            raise which_values(output)
        return bare_numbers(output), None
    taken = {column for block in chosen for column in block}
    if twice := taken & {*output.given_coordinates, *errors}:
        raise InputError(
            f"column {sheet.label(min(twice))} of {sheet.path} is given twice. Use it for one thing.", key=KEY
        )
    _note_other_scales(output, chosen)
    output.reading["value"] = list(map(output.name, dict.fromkeys(column for block in chosen for column in block)))
    found = _table(output, chosen, {*taken, *errors})
    if not errors:
        return found, None
    partner = dict(zip(values or sorted(taken), errors, strict=False))
    if not taken <= partner.keys():
        raise InputError(
            f"{KEY}.error needs a column for each column of values, and these are {sheet.labels(sorted(taken))} of "
            f"{sheet.path}. List them in {KEY}.value, and their errors in the same order.",
            sets=KEY,
        )
    spread = with_deviations(output, partner)
    return found, _table(spread, [[partner[column] for column in block] for block in chosen], {*taken, *errors})


def _note_other_scales(output: Output, chosen: list[list[int]]) -> None:
    sheet = output.sheet
    for block, columns in zip(output.data.blocks, chosen, strict=True):
        name = block.headings.get("value", "")
        output.notes.extend(
            f"{sheet.path.name}: column {sheet.label(column)} seems to be in another unit or on another scale than the "
            f'data\'s "{name}", and is not converted. data.model can convert it.'
            for column in columns
            if "k" not in block.axes and on_other_scales(name, sheet.names[column])
        )


def _table(output: Output, chosen: list[list[int]], taken: set[int]) -> Array:
    """(settings, values), from each block's `chosen` columns."""
    sheet, data, given = output.sheet, output.data, output.given
    rows, free = whole_rows(output), [column for column in range(len(sheet.names)) if column not in taken]
    x, z = _coordinates(output, free)
    free = [column for column in free if column not in (x, z)]
    if given.by_position:
        return _by_position(output, rows, chosen)
    axes = [(axis_column(sheet, free, block) if x is None else x) if block.axes else None for block in data.blocks]
    redshifts = row_redshifts(sheet, z, next((c for c in axes if c is not None), None)) if data.redshifts else None
    if z is not None and redshifts is not None and not np.isfinite(redshifts[rows]).all():
        sheet.finite(rows, [z])
    one_set = len(data.blocks) == 1 or redshifts is not None
    if not one_set and _in_the_datas_order(output, rows, axes, free, min(taken)):
        return _by_position(output, rows, chosen)
    if redshifts is None and len(data.redshifts) > 1 and len({tuple(columns) for columns in chosen}) < len(chosen):
        raise InputError(
            f"{sheet.path} has no column of redshifts, and its rows are not the data's {len(data)}, row for row. "
            f"Add one called z, or name it in {KEY}.z. {sheet.outline()}",
            sets=KEY,
        )
    parts = [
        _block(output, block, rows, redshifts, axis, [c for c in free if c != axis], columns)
        for block, axis, columns in zip(data.blocks, axes, chosen, strict=True)
    ]
    return np.concatenate(parts, axis=1)


def _coordinates(output: Output, free: list[int]) -> tuple[int | None, int | None]:
    """The columns to match with the data's axis, if one is given, and with their redshifts."""
    sheet, data = output.sheet, output.data
    x, z = output.given_column("x"), output.given_column("z")
    if x is not None and not any(block.axes for block in data.blocks):
        if z is None and len(data.redshifts) > 1 and len(data.blocks) == len(data):
            z = x  # each value is at a redshift of its own
        elif not any(shared_keys(sheet, [x], block) for block in data.blocks):
            output.notes.append(
                f"The data have no x to match with {KEY}.x, so the output's rows are taken in order. "
                "Give one with data.columns.x or data.x."
            )
        x = None
    if z is not None and not data.redshifts:
        if x is not None or "z" not in data.axes:
            raise InputError(f"{KEY}.z needs data that have redshifts. Add data.redshift, or remove it.", sets=KEY)
        x, z = z, None
    if z is None and data.redshifts:
        z = next((column for column in with_role(sheet, "z") if column in free and column != x), None)
    return x, z


def _in_the_datas_order(output: Output, rows: Indices, axes: list[int | None], free: list[int], first: int) -> bool:
    """Whether the blocks follow one another in the table, as far as any coordinate can tell."""
    data = output.data
    if len(rows) not in data.output_sizes:
        return False
    kept = np.array(data.select(rows.tolist()))
    for block, axis, places in zip(data.blocks, axes, data.slices, strict=True):
        keys = shared_keys(output.sheet, free, block)
        if axis is None and not keys:
            axis = _unnamed_axis(output, block, kept[places], [column for column in free if column < first], ask=False)
        wanted = axis_of(block)
        if (
            axis is not None
            and wanted
            and not agree(output.sheet.numbers[kept[places], axis], wanted[1], is_spectrum(block))
        ):
            return False
        if axis is None:
            if any_varies(keys):
                return False
            _check_row_numbers(output, block, kept[places], free)
    return True


def _by_position(output: Output, rows: Indices, chosen: list[list[int]]) -> Array:
    data = output.data
    kept = _rows_in_order(output, rows, data)
    parts = [
        output.sheet.present(kept[places], columns, output.partial).T
        * FIELD.units.column_factors(output.sheet, columns, [block])
        for block, places, columns in zip(data.blocks, data.slices, chosen, strict=True)
    ]
    return np.concatenate(parts, axis=1)


def _rows_in_order(output: Output, rows: Indices, data: Dataset, at: str = "") -> Indices:
    """The rows that belong to the data's values, if they are taken in order."""
    try:
        return np.array(data.select(rows.tolist()))
    except ValueError:
        match = f" To match rows by a coordinate, name it in {KEY}.x and data.columns.x." * (len(rows) > len(data))
        raise (NoValuesError if len(rows) < len(data) else InputError)(
            f"{output.sheet.path} has {len(rows)} rows{at}, but the data have {len(data)} values. "
            f"Write one for each.{match}"
        ) from None


def _block(
    output: Output, block: Block, rows: Indices, z: Array | None, x: int | None, free: list[int], columns: list[int]
) -> Array:
    """(settings, the block's values), from the rows at its redshift or at those around it."""
    sheet, wanted = output.sheet, block.constants.get("z")
    if z is None or wanted is None:
        return _at_one_redshift(output, block, rows, x, free, columns)
    bins = redshift_bins(z, rows)
    own = np.array([z[rows[0]] for rows in bins])
    needed = nearest_redshifts(own, wanted, alone=len(own) == 1 == len(output.data.redshifts))
    if not len(needed):
        if output.partial:
            return np.full((len(columns), len(block.values)), np.nan)
        raise NoValuesError(
            f"{sheet.path} has no rows at z = {wanted:g}, only at {z_listing(own)}, and nothing is extrapolated. "
            "Let the simulation reach it, or correct data.redshift."
        )
    if len(needed) > 1:
        output.notes.append(f"{sheet.path.name}: the output is interpolated in redshift to z = {wanted:g}.")
    values = np.array([_at_one_redshift(output, block, bins[index], x, free, columns) for index in needed])
    return interpolate_in_z(own[needed], values, wanted, block)


def _at_one_redshift(
    output: Output, block: Block, rows: Indices, x: int | None, free: list[int], columns: list[int]
) -> Array:
    sheet, keys = output.sheet, shared_keys(output.sheet, free, block)
    if x is None and not any_varies(keys):
        before = [column for column in free if column < min(columns) and column not in keys]
        x = _unnamed_axis(output, block, rows, before, ask=True)
        if x is None and "k" not in block.axes and not set(before) & set(sheet.numeric):
            grids = [c for c in free if c not in keys and _is_a_grid(output, rows, c)]
            x = _unnamed_axis(output, block, rows, grids, ask=True)
    factors = FIELD.units.column_factors(sheet, columns, [block])
    if x is not None or block.measured or any_varies(keys) or (keys and len(block.values) == 1):
        values, off = match_rows(sheet, rows, x, keys, columns, block, output.partial, output.notes)
        output.reading["x"] = None if x is None else output.name(x)
        output.reading["rows"] = f"matched by {output.reading['x'] or 'the labels of its rows'}"
        _note_coarse_grid(output, block, values * factors, off * factors)
        return values * factors
    at = f" for {block.label}" * (len(output.data.blocks) > 1)
    kept = _rows_in_order(output, rows, replace(output.data, blocks=[block]), at)
    _check_row_numbers(output, block, kept, free)
    return sheet.present(kept, columns, output.partial).T * factors


def _note_coarse_grid(output: Output, block: Block, values: Array, off: Array) -> None:
    """Warns if interpolation may be `off` by a tenth of the data's errors, or by less if the output is smaller."""
    errors = np.array(output.data.errors)[output.data.slices[output.data.blocks.index(block)]]
    # A small output may be in another unit, which data.model converts.
    scale = min(1.0, np.abs(np.nan_to_num(values)).max() / (np.abs(block.values).max() or 1.0))
    if (off > _MATTERS * errors * scale).any():
        output.notes.append(
            f"{output.sheet.path.name}: the output is interpolated to the data's {next(iter(block.axes))}, and its "
            "rows are so far apart that this may matter beside the data's errors. Let the program write more."
        )


def _check_row_numbers(output: Output, block: Block, rows: Indices, free: list[int]) -> None:
    """Refuses to take the block's rows in order if a column such as `index` or `bin` says that they belong elsewhere.

    Mere row numbers are whole, and fall only to start again.
    """
    sheet, axis = output.sheet, axis_of(block)
    for column in set(free).intersection(sheet.numeric).difference(output.given_coordinates):
        own = sheet.numbers[rows, column]
        if not _ROW_NUMBER.fullmatch(sheet.names[column]) or not np.isfinite(own).all():
            continue
        in_order = (own % 1 == 0).all() and ((np.diff(own) >= 0) | (own[1:] == own[0])).all()
        if in_order or (axis and agree(own, axis[1])):
            continue
        cure = "Sort the rows, or give the data a column of that name too."
        if axis:
            cure = f"If it is the data's {axis[0]}, set {KEY} = {suggestion(sheet, x=column)}. If not, sort the rows."
        raise InputError(
            f"{sheet.path}: column {sheet.label(column)} has {abridged(own)}, which does not count the rows in order. "
            f"{cure} {_OR_BY_POSITION}",
            sets=KEY,
        )


def _is_a_grid(output: Output, rows: Indices, column: int) -> bool:
    """After the values, only a column that goes in even steps is suspected of being their coordinate."""
    steps = np.diff(output.sheet.numbers[rows, column])
    is_even = len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return bool(is_even) and not hints_at_errors(output.sheet.names[column])


def _unnamed_axis(output: Output, block: Block, rows: Indices, options: list[int], ask: bool) -> int | None:
    """The one of those columns that is the data's axis under another name, or under none.

    None if it only counts the rows. If it is neither, the user is asked, since position would be a guess.
    """
    sheet, axis = output.sheet, axis_of(block)
    numeric = [column for column in options if column in sheet.numeric and not is_label(sheet.names[column])]
    if axis is None or not numeric:
        return None
    for column in (column for column in numeric if output.name(column) == output.held.get("x")):
        return column
    name, wanted = axis
    fits = len(rows) in (len(wanted), len(wanted) + len(block.skipped))
    for column in numeric:
        own = sheet.numbers[rows, column]
        if fits and agree(np.array(replace(output.data, blocks=[block]).select(own.tolist())), wanted):
            return column
    column, own = numeric[0], sheet.numbers[rows, numeric[0]]
    if "k" in block.axes:
        return None if fits and are_counts(sheet.numbers[:, column]) else column
    if not ask:
        return column
    if not sheet.names[column] and np.isfinite(own).all() and not (fits and are_counts(own)):
        found = bracket(own, wanted, is_spectrum(block))
        if not (found.interpolates or found.outside.any()):
            return column
    raise InputError(
        f"{sheet.path}: column {sheet.label(column)} has {abridged(own)}, and the data have "
        f"{name} = {abridged(wanted)}. If it is their {name}, set {KEY} = {suggestion(sheet, x=column)}, "
        f"and rows are matched by it. {_OR_BY_POSITION}",
        sets=KEY,
    )
