"""The measured values of one file, or of the campaign file itself: which rows count, and at what coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.errors import InputError
from orchestrator.field import FIELD
from orchestrator.measurements.account import Account
from orchestrator.measurements.data.columns import DataTable, assign_roles
from orchestrator.measurements.data.rows import (
    SAME_BIN,
    Bin,
    Selection,
    choose_redshifts,
    redshift_bins,
    row_redshifts,
    skipped_rows,
    title_redshift,
    within_redshift_cuts,
    z_listing,
)
from orchestrator.measurements.keys import Data
from orchestrator.settings.releases import Rules
from orchestrator.tables.formats import read_sheet
from orchestrator.tables.headings import has_role, heading, same_name
from orchestrator.tables.missing import are_nines, is_missing, suspect
from orchestrator.tables.sheet import Array, Indices, Sheet

_ROUNDING = 1e-6  # lets a cut be typed as the k that it is meant to keep
_SKIP = ', or leave out such rows with data.skip = "missing"'

KeyAtRedshift = Callable[[str, float | None], float | None]  # of a key that may list one value for each redshift


@dataclass(frozen=True)
class Source:
    """A table whose redshifts have been chosen."""

    name: str
    written: Array  # the values, of every row
    z: Array | None
    k: Array | None
    x: Array | None
    skipped: NDArray[np.bool_]
    bins: list[Indices]
    chosen: list[tuple[float | None, Indices]]
    table: DataTable | None = None  # unless the values are typed in the campaign file


@dataclass(frozen=True)
class Values:
    """The values in use, as they are written, and where they came from."""

    written: Array
    selection: Selection
    scales: dict[str, Array]  # to the final units, from the table's own and then from any other that is usual
    places: Array | None  # along the axis; a flux power's k is in s/km
    is_flux_power: bool
    table: DataTable | None

    @property
    def sheet(self) -> Sheet | None:
        return self.table.sheet if self.table else None

    @property
    def scale(self) -> Array:
        return next(iter(self.scales.values()))


def inline_source(data: Data) -> Source:
    """Several redshifts share the values evenly, and may share one list of k or x."""
    values = np.array(data.values)
    redshifts = data.redshift if isinstance(data.redshift, list) else [data.redshift]
    bins = np.split(np.arange(len(values)), len(redshifts))
    z = None if data.redshift is None else np.repeat(np.array(redshifts, float), len(bins[0]))
    k, x = (None if places is None else np.resize(places, len(values)) for places in (data.k, data.x))
    chosen = [(None if z is None else float(z[rows[0]]), rows) for rows in bins]
    skipped = skipped_rows(data, len(values), "data.values")
    return Source("data.k", values, z, k, x, skipped, bins, _cut_redshifts(chosen, data, "data.values"))


def file_source(path: Path, data: Data, number: int, account: Account, rules: Rules) -> Source:
    """The file that is `number` in data.file, counting from 0."""
    given = [data.columns.value, data.columns.x, *(data.columns.error or ()), data.measured]
    names = [name for name in given if isinstance(name, str)]
    sheet = read_sheet(
        path, lambda own: has_role(own) or any(same_name(own, n) for n in names), parts=["P1D", "DATA"], wanted=names
    )
    rows = sheet.rows_where(data.where, "data.where")
    if data.columns.value is None and (long := FIELD.spectra.as_long_table(sheet, rows)) is not None:
        sheet, rows = long, np.arange(len(long.numbers))
    table = assign_roles(sheet, data, rules.weighs_data, account.doubts)
    sheet = table.sheet
    account.notes.extend(sheet.notes)
    account.doubts.extend(sheet.doubts)
    skipped = skipped_rows(data, len(sheet.numbers), str(path))
    if "missing" in data.skip:
        needed = [table.value, *_needed_errors(table, data), *(c for c in (table.k, table.x) if c is not None)]
        skipped |= np.any([sheet.absent(column, data.missing) for column in needed], axis=0)

    # In other measurements z may be what the values are a function of, so it selects rows only when asked to.
    asked = (data.redshift, data.z_min, data.z_max, data.measured) != (None,) * 4
    by_redshift = asked or (table.k is not None and data.quantity != "other")
    z = row_redshifts(sheet, table.z, table.axis) if by_redshift else None
    if z is None:
        _check_no_redshifts(table, data, rows)
        bins, chosen = [rows], [(_whole_redshift(sheet, data, number), rows)]
    else:
        for row in rows[~np.isfinite(z[rows]) & ~skipped[rows]]:
            if not ("missing" in data.skip and is_missing(sheet.cell(row, table.z or 0))):
                raise sheet.bad_cell(row, table.z or 0)
        if not np.isfinite(z[rows]).any():
            raise sheet.bad_cell(rows[0], table.z or 0)
        bins = redshift_bins(z, rows[np.isfinite(z[rows])])
        wanted = choose_redshifts([float(z[own[0]]) for own in bins], data, str(path), len(data.files) == 1)
        chosen = [(redshift, bins[index]) for index, redshift in wanted.items()]
    if not by_redshift and table.z is not None and table.k is None and data.columns.x is None:
        table = replace(table, z=None, x=table.z)
    k, x = (None if column is None else sheet.numbers[:, column] for column in (table.k, table.x))
    chosen = _cut_redshifts(chosen, data, str(path))
    return Source(str(path), sheet.numbers[:, table.value], z, k, x, skipped, bins, chosen, table)


def _needed_errors(table: DataTable, data: Data) -> list[int]:
    """The columns of errors that must have a number in every row in use."""
    return [] if data.errors is not None or data.errors_only_check else [*table.errors, *table.lower.values()]


def _check_no_redshifts(table: DataTable, data: Data, rows: Indices) -> None:
    """Refuses to put all the rows at data.redshift if an unnamed column has that and others, each on several rows."""
    sheet = table.sheet
    for column in set(sheet.numeric) - {table.k, table.value, *table.errors}:
        own, counts = np.unique(sheet.numbers[rows, column], return_counts=True)
        if not sheet.names[column] and len(own) > 1 and counts.min() > 1 and data.redshift in own.tolist():
            raise InputError(
                f"{sheet.path}: column {column + 1} seems to hold the redshifts {z_listing(own)}, and data.redshift "
                f"chooses no rows until it is named. Set data.columns.z = {column + 1}, and data.columns.k if the "
                f"values are a spectrum. {sheet.outline()}"
            )


def _whole_redshift(sheet: Sheet, data: Data, number: int) -> float | None:
    """A table without redshifts is taken to be at the user's, unless its title gives another."""
    stated, redshift = title_redshift(sheet), data.redshift
    if isinstance(redshift, list) and len(redshift) in (1, len(data.files)):
        redshift = redshift[number % len(redshift)]
    if isinstance(redshift, list | str):
        if stated is None or (isinstance(redshift, list) and stated not in redshift):
            raise InputError(
                f"{sheet.path} has no column that is named as the redshift. Choose one with data.columns.z, or list "
                f"in data.redshift one redshift for each file. {sheet.outline()}"
            )
        return stated
    if redshift is not None and stated is not None and abs(stated - redshift) > SAME_BIN:
        raise InputError(
            f"{sheet.path} says above its rows that it is for z = {stated:g}, but data.redshift is {redshift:g}. "
            "Correct one of them."
        )
    return redshift


def _cut_redshifts(
    chosen: list[tuple[float | None, Indices]], data: Data, name: str
) -> list[tuple[float | None, Indices]]:
    for key in ("z_min", "z_max", "measured"):
        if getattr(data, key) is not None and chosen[0][0] is None:
            raise InputError(f"data.{key} needs redshifts, and {name} has none. Add data.redshift or data.columns.z.")
    return [(z, rows) for z, rows in chosen if z is None or within_redshift_cuts(z, data)]


def values_in_use(source: Source, data: Data, key_at: KeyAtRedshift, account: Account) -> Values:
    table, notes = source.table, account.notes
    is_flux_power = source.k is not None and data.quantity != "other"
    if table:
        _describe(source, table, notes)
    places, by_unit, chosen = _cut_wavenumbers(source, data, key_at, notes)
    sheet, axis = table and table.sheet, source.x if source.k is None else source.k
    names = [sheet.cells(c) for c in range(len(sheet.names)) if c not in sheet.numeric] if sheet else []
    selection = Selection(len(source.written), source.bins, chosen, source.z, axis, names)
    kept = selection.kept
    if not len(kept):
        raise InputError(f"data.skip leaves no row of {source.name if table else 'data.values'}.")
    if skipped := sum(len(part.offered) for part in chosen) - len(kept):
        notes.append(f"data.skip leaves out {skipped} row{'s' * (skipped > 1)}, of the data and of the outputs.")
    if table:
        _check_cells(table, data, kept, account)
    if table and table.x is not None and places is not None and not np.isfinite(places[kept]).all():
        gap, places = table.sheet.bad_cell(kept[~np.isfinite(places[kept])][0], table.x), None
        account.doubts.append(f"{gap} As it is, outputs cannot be matched by that column, and are taken in order.")
    scales = {"": np.ones(len(kept))}
    if is_flux_power and places is not None:
        for part in chosen:
            _check_distinct(source, places, part.kept)
        column = (table.sheet, table.value) if table else None
        scales = FIELD.units.data_scales(column, data, places[kept], by_unit[kept], notes)
    return Values(
        source.written[kept], selection, scales, None if places is None else places[kept], is_flux_power, table
    )


def _describe(source: Source, table: DataTable, notes: list[str]) -> None:
    sheet = table.sheet
    used = {"z": None if source.z is None else table.z, "k": table.k, "x": table.x, "the values": table.value}
    columns = ", ".join(f"{role} in column {sheet.label(c)}" for role, c in used.items() if c is not None)
    count, redshifts = sum(len(rows) for _, rows in source.chosen), [z for z, _ in source.chosen if z is not None]
    where = f" at z = {z_listing(redshifts)}" * bool(redshifts) if len(source.bins) > 1 else ""
    among = f", of {len(sheet.numbers)} in all" * (count < len(sheet.numbers))
    notes.append(f"{sheet.path.name}: {count} rows{where}{among}, with {columns}.")


def _cut_wavenumbers(
    source: Source, data: Data, key_at: KeyAtRedshift, notes: list[str]
) -> tuple[Array | None, Array, list[Bin]]:
    """Every row's place on the axis and the factor from its unit, and each redshift's rows within the cuts."""
    by_unit, table = np.ones(len(source.written)), source.table
    if source.k is None:
        for key in ("k_min", "k_max", "k_unit", "quantity"):
            if getattr(data, key) not in (None, "other"):
                cure = "data.k" if table is None else "data.columns.k"
                raise InputError(f"data.{key} needs wavenumbers, and there are none. Give them with {cure}.")
        return source.x, by_unit, [Bin(z, rows, rows, rows[~source.skipped[rows]]) for z, rows in source.chosen]
    if data.quantity == "other" and data.k_unit is not None:
        raise InputError('data.k_unit converts the k of a flux power, and data.quantity is "other". Remove one.')
    k, chosen, name = source.k.copy(), [], ""
    live = np.concatenate([rows[~source.skipped[rows]] for _, rows in source.chosen])
    if table and table.k is not None:
        name = table.sheet.names[table.k]
        table.sheet.finite(live, [table.k], otherwise=_SKIP)
    converts = data.quantity != "other" and len(live)
    unit = FIELD.units.data_unit(k[live], name, data, source.name, notes) if converts else None
    for z, rows in source.chosen:
        if unit is not None:
            k[rows], by_unit[rows] = FIELD.units.wavenumbers(k[rows], unit, z, source.name)
            FIELD.units.check_range(k[rows[~source.skipped[rows]]], z is not None and data.k_unit is None, source.name)
        low, high = key_at("k_min", z), key_at("k_max", z)
        below = k[rows] < (-np.inf if low is None else low * (1 - _ROUNDING))
        offered = rows[~below & ~(k[rows] > (high or np.inf) * (1 + _ROUNDING))]
        if not len(offered):
            at = "" if z is None else f" at z = {z:g}"
            raise InputError(
                f"{source.name}: data.k_min and data.k_max leave nothing of k = {np.nanmin(k[rows]):g} to "
                f"{np.nanmax(k[rows]):g}{at}."
            )
        chosen.append(Bin(z, rows, offered, offered[~source.skipped[offered]]))
    if (data.k_min, data.k_max) != (None, None) and len(inside := k[np.concatenate([p.kept for p in chosen])]):
        count = sum(len(part.rows) for part in chosen)
        notes.append(f"The cuts keep {len(inside)} of {count} rows, with k from {inside.min():g} to {inside.max():g}.")
    return k, by_unit, chosen


def _check_cells(table: DataTable, data: Data, kept: Indices, account: Account) -> None:
    sheet = table.sheet
    chosen = [table.x] if data.columns.x is not None and table.x is not None else []
    for column in (table.value, *chosen, *_needed_errors(table, data)):
        absent, numbers = sheet.absent(column, data.missing)[kept], sheet.numbers[kept, column]
        # Among other negative values, -999 can as well be one of them.
        may_be_real = data.missing is None and column == table.value and (numbers[~absent] < 0).any()
        doubtful = absent & are_nines(numbers) & may_be_real
        for row in kept[absent & ~doubtful][:1]:
            if np.isfinite(sheet.numbers[row, column]):
                real = " If it is a real value, set data.missing = []." * (data.missing is None)
                raise InputError(
                    f"{sheet.path}: {sheet.place(row)}, column {sheet.label(column)}: {sheet.cell(row, column)} "
                    f"stands for a missing value. Correct it{_SKIP}.{real}"
                )
            raise sheet.bad_cell(row, column, _SKIP)
        sheet.finite(kept, [column])
        for row in kept[suspect(numbers) | doubtful][:1] if data.missing is None else ():
            account.doubts.append(
                f"{sheet.path.name}: {sheet.place(row)}, column {sheet.label(column)}: {sheet.cell(row, column)} is "
                "used as it stands. If it marks a missing value, list it in data.missing; if not, set that to []."
            )
    for column in _needed_errors(table, data) if data.errors_are is None else ():
        if heading(sheet.names[column]).unclear:
            account.doubts.append(
                f"{sheet.path.name}: column {sheet.label(column)} is read as one standard deviation, which its name "
                'may deny. Say what it is with data.errors_are, such as "sigma", "variance" or "2 sigma".'
            )


def _check_distinct(source: Source, k: Array, rows: Indices) -> None:
    order = rows[np.argsort(k[rows], kind="stable")]
    for index in np.flatnonzero(np.diff(k[order]) == 0)[:1]:
        first, second = order[index], order[index + 1]
        if source.table is None:
            raise InputError(f"data.k has {k[first]:g} twice. Give each wavenumber once.")
        sheet = source.table.sheet
        raise InputError(
            f"{source.name}: {sheet.place(first)} and {sheet.place(second)} have the same k, "
            f"{k[first]:g}. If the file has several redshifts, name their column with data.columns.z; otherwise "
            "choose one set with data.where."
        )
