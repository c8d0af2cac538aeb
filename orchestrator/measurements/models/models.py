"""Tables of finished models: a column for each parameter, perhaps the redshift and the fidelity, and the outputs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from orchestrator.blocks import Block, Dataset
from orchestrator.errors import InputError
from orchestrator.field import FIELD
from orchestrator.measurements.account import Account
from orchestrator.measurements.coordinates import aligned
from orchestrator.measurements.data.columns import varying_flags, with_role
from orchestrator.measurements.data.rows import SAME_REDSHIFT, redshift_bins, z_listing
from orchestrator.measurements.keys import Where
from orchestrator.measurements.matching import interpolate_in_z, is_spectrum, nearest_redshifts
from orchestrator.measurements.models.columns import Layout, layout_of
from orchestrator.settings.simulator import Catalogue, Fixed
from orchestrator.tables.catalogues import Key, fidelity_rows, read_with_header, rows_by_key, side_by_side
from orchestrator.tables.headings import is_label, is_simulated
from orchestrator.tables.missing import AS_IT_STANDS, are_nines, marked
from orchestrator.tables.sheet import Array, Indices, Sheet, listing

_SAME_POINT = 1e-5  # relative; two files may print a parameter to different digits


_SEEDS = ("seed", "random_seed", "replicate", "rep", "repeat", "realisation", "realization", "member")
_FAR = 3  # spans of the other outputs, beyond which one number throughout a row marks a failure


@dataclass(frozen=True)
class _Request:
    """What is wanted of each file."""

    names: Sequence[str]  # of the parameters
    data: Dataset
    outputs: Sequence[str] | None
    fidelities: Sequence[str]
    alone: bool  # whether there is no other file
    needs_every_fidelity: bool


@dataclass(frozen=True, eq=False)
class _Table:
    """One file's models, each under its fidelity and those of the parameters that the file has."""

    sheet: Sheet
    names: list[str]
    outputs: dict[Key, Array]


def read_models(
    paths: Sequence[Path],
    names: Sequence[str],
    data: Dataset,
    outputs: Sequence[str] | None = None,
    fidelities: Sequence[str] = (),
    where: Where | None = None,
    fixed: Fixed | None = None,
    complete: bool = True,
    fixed_at: Mapping[str, Fixed] | None = None,
) -> Catalogue:
    """The models of one or several files, with the parameters `names`.

    A row is used if it has one of the `fidelities`, the cells in `where`, and the `fixed` value of each parameter that
    has a column. `fixed_at` has the fixed values that differ among the fidelities.
    Unless it must be `complete`, a table may lack some of the fidelities.
    """
    account = Account()
    notes, doubts = account.notes, account.doubts
    sheets = [read_with_header(path, names, FIELD.spectra.spectrum_column, len(paths) == 1) for path in paths]
    whole = max(sheets, key=lambda sheet: sum(bool(sheet.named(name)) for name in names))
    for name in names:
        whole.find(name, f"parameters.{name}")
    for key, wanted in (("simulator.where", where or ()), ("simulator.outputs", outputs or ())):
        for name in (name for name in wanted if not any(sheet.named(name) for sheet in sheets)):
            whole.find(name, key)
    # A file that has neither parameters nor redshifts holds the outputs of the runs that another lists.
    apart = [
        id(one) for one in sheets if not any(map(one.named, names)) and len(one.numbers) > 1 and not with_role(one, "z")
    ]
    if apart:
        sheets = [side_by_side(whole, one) if id(one) in apart else one for one in sheets if one is not whole]
    request = _Request(names, data, outputs, fidelities, len(sheets) == 1, len(sheets) == 1 and complete)
    tables = []
    for sheet in sheets:
        notes += sheet.notes
        doubts += sheet.doubts
        own = {name: cells for name, cells in (where or {}).items() if sheet.named(name)}
        held = {name: [str(value)] for name, value in (fixed or {}).items() if sheet.named(name)}
        rows = np.intersect1d(sheet.rows_where(own, "simulator.where"), sheet.rows_where(held, "parameters"))
        if len(rows) < len(sheet.numbers):
            notes.append(
                f"{sheet.path.name}: {len(rows)} of {len(sheet.numbers)} rows are chosen by {listing(own | held)}."
            )
        reserved = [sheet.named(name)[0] for name in own | held]
        rows, columns = _with_fixed_values(sheet, rows, fixed_at or {}, doubts, request.needs_every_fidelity)
        tables.append(_read_seeds(sheet, rows, [*reserved, *columns], request, account))
    models = _joined(tables, tables[0].names if request.alone else list(names), doubts)
    values = np.array(list(models.values())).reshape(len(models), len(data))
    for block, places in zip(data.blocks, data.slices, strict=True):
        lacking = np.count_nonzero(np.isnan(values[:, places]).any(axis=1))
        if lacking == len(models):
            cure = f'Add a column "{block.measured}", or a file that has it' if block.measured else "Add their outputs"
            raise InputError(f"{listing(paths)}: no model has outputs for {block.label or 'the data'}. {cure}.")
        if lacking:
            notes.append(f"{lacking} of {len(models)} models have no outputs for {block.label}.")
    levels = [fidelity for fidelity, _ in models if fidelity is not None]
    by_name = {name: [point[index] for _, point in models] for index, name in enumerate(names)}
    notes, doubts = list(dict.fromkeys(notes)), list(dict.fromkeys(doubts))
    return Catalogue(by_name, list(values), notes, levels or None, doubts, account.unused)


def _with_fixed_values(
    sheet: Sheet, rows: Indices, fixed_at: Mapping[str, Fixed], doubts: list[str], required: bool
) -> tuple[Indices, list[int]]:
    """Those of the rows that have their fidelity's fixed values, and the columns that hold these."""
    columns, level = [], sheet.named("fidelity")
    for fidelity, fixed in fixed_at.items() if level or len(fixed_at) == 1 else ():
        for name in filter(sheet.named, fixed):
            columns.append(column := sheet.named(name)[0])
            own = rows[sheet.holds(rows, level[0], [fidelity])] if level else rows
            if len(others := own[~sheet.holds(own, column, [str(fixed[name])])]):
                if required and len(others) == len(own):
                    raise InputError(
                        f"{sheet.path}: no row at fidelity {fidelity} has {name} = {fixed[name]}, from "
                        f"{sheet.place(others[0])} on. Correct fidelities.{fidelity}.parameters.{name}, or the table."
                    )
                rows = np.setdiff1d(rows, others)
                doubts.append(
                    f"{sheet.path.name}: the rows at fidelity {fidelity} that do not have {name} = {fixed[name]} are "
                    f"left out: {len(others)} in all, from {sheet.place(others[0])} on."
                )
    return rows, columns


def _read_seeds(sheet: Sheet, rows: Indices, reserved: list[int], request: _Request, account: Account) -> _Table:
    """Where rows contradict each other and a column numbers their seeds, that counts as a last parameter."""
    try:
        return _read_table(sheet, rows, reserved, request, account)
    except InputError:
        seeds = [name for name in _SEEDS if name not in request.names and set(sheet.named(name)) - set(reserved)]
        if not seeds or not request.alone:
            raise
    account.notes.append(f"{sheet.path.name}: rows that differ only in {seeds[0]} are separate runs.")
    return _read_table(sheet, rows, reserved, replace(request, names=[*request.names, seeds[0]]), account)


def _read_table(sheet: Sheet, rows: Indices, reserved: list[int], request: _Request, account: Account) -> _Table:
    notes, file = account.notes, sheet.path.name
    sheet, data = aligned(sheet, request.data, None, account.doubts)
    own = [name for name in request.names if sheet.named(name)]
    parameters = [sheet.find(name, f"parameters.{name}") for name in own]
    free = [column for column in range(len(sheet.names)) if column not in (*parameters, *reserved)]
    rows, levels, level = fidelity_rows(
        sheet, rows, free, request.fidelities, notes, account.doubts, request.needs_every_fidelity
    )
    z = next((column for column in with_role(sheet, "z") if column in free and data.redshifts), None)
    free = [column for column in free if column not in (z, level)]
    if not len(rows):
        return _Table(sheet, own, {})
    sheet = replace(sheet, nines_are_values=not any(map(is_spectrum, data.blocks)))
    groups = rows_by_key(sheet, rows, parameters, levels)
    values, used, failed = np.full((len(groups), len(data)), np.nan), set(), set()
    for blocks in _read_together(data, z is not None):
        part = [data.blocks[index] for index in blocks]
        if layout := layout_of(sheet, free, part, data, request.outputs, z is not None, request.alone):
            places = np.concatenate([np.arange(len(data))[data.slices[index]] for index in blocks])
            models = _without_failures(sheet, list(groups.values()), layout, account)
            live = np.flatnonzero(list(map(len, models)))
            failed |= set(range(len(models))) - set(live)
            values[np.ix_(live, places)] = _outputs(sheet, [models[n] for n in live], z, part[0], layout, data, notes)
            used |= set(layout.columns)
            notes.append(f"{file}: {layout.words}.")
            if layout.doubt:
                account.doubts.append(f"{file}: {layout.doubt}.")
    if not used:
        raise InputError(f"{sheet.path} has outputs for none of the data. Leave it out. {sheet.outline()}")
    _report_unused(sheet, rows, [column for column in free if column not in used], request, account)
    found = {key: row for key, row in zip(groups, values, strict=True) if not np.isnan(row).all()}
    if len(found) < len(groups) - len(failed) and z is not None:
        notes.append(f"{file}: {len(found)} of {len(groups)} models are at z = {z_listing(data.redshifts)}.")
    return _Table(sheet, own, found)


def _without_failures(sheet: Sheet, models: list[Indices], layout: Layout, account: Account) -> list[Indices]:
    """Each model's rows but those of runs that failed, which have no number, or one marker throughout."""
    columns = layout.columns[:1] if layout.is_long else layout.columns
    rows = np.concatenate(models)
    runs = models if layout.is_long else list(rows[:, None])
    cells = [sheet.numbers[own][:, columns].ravel() for own in runs]
    uniform = np.array([(own == own[0]).all() or not np.isfinite(own).any() for own in cells])
    firsts, everything = np.array([own[0] for own in cells]), np.concatenate(cells)
    marks = everything[marked(everything)]
    failed = uniform & (~np.isfinite(firsts) | np.isin(firsts, marks))
    if not uniform.all():
        others = np.concatenate([own[np.isfinite(own)] for own, same in zip(cells, uniform, strict=True) if not same])
        is_far = np.abs(firsts - np.median(others)) > _FAR * np.ptp(others)
        failed |= uniform & (firsts != 0) & (is_far | ((firsts == -1) & (others.min() >= 0)))
        for index in np.flatnonzero(uniform & ~failed & (firsts % 1 == 0))[:1]:
            account.doubts.append(
                f"{sheet.path.name}: {sheet.place(runs[index][0])} has {firsts[index]:g} for every output, and is used "
                "as it stands. If that marks a run that failed, write nan in its place."
            )
    if failed.all():
        raise sheet.bad_cell(rows[0], columns[0])
    lost = np.concatenate([rows[:0], *(own for own, fails in zip(runs, failed, strict=True) if fails)])
    if len(lost):
        account.doubts.append(
            f"{sheet.path.name}: runs that have no outputs, or one marker in place of them all, count as failed and "
            f"are left out: {failed.sum()} in all, from {sheet.place(lost.min())} on."
            + " fewsim 0.1 took markers for values."
            * bool(np.isfinite(firsts[failed]).any())
        )
    left = np.setdiff1d(rows, lost)
    numbers = sheet.numbers[left][:, columns]
    for row, column in np.argwhere(np.isin(numbers, marks) & are_nines(numbers) & sheet.nines_are_values)[:1]:
        account.doubts.append(f"{sheet.path.name}: {sheet.place(left[row])}: {numbers[row, column]:g} {AS_IT_STANDS}")
    return [np.setdiff1d(own, lost) for own in models] if len(lost) else models


def _report_unused(sheet: Sheet, rows: Indices, unused: list[int], request: _Request, account: Account) -> None:
    """Names the unused columns that differ among the models, since they may be parameters or mark failed runs."""
    names = sheet.names
    varying = [c for c in sheet.numeric if c in unused and np.ptp(sheet.numbers[rows, c]) != 0]
    named = [c for c in varying if names[c] and not is_label(names[c]) and not FIELD.spectra.spectrum_column(names[c])]
    if named:
        note = f"{sheet.path.name}: not used, though they differ among the models: {sheet.labels(named)}."
        account.notes.append(note)
        account.unused.append(note)
    if rivals := [column for column in named if is_simulated(names[column]) and not request.outputs]:
        account.doubts.append(
            f"{sheet.path.name}: {sheet.labels(rivals)} may be outputs, and other columns are taken. "
            "Say which are meant with simulator.outputs, or delete the others."
        )
    for column in varying_flags(sheet, unused, rows):
        account.doubts.append(
            f"{sheet.path.name}: column {sheet.label(column)} is not applied, so all models count alike. "
            "Leave out those that should not count."
        )


def _read_together(data: Dataset, by_redshift: bool) -> list[list[int]]:
    """The blocks whose values stand side by side in one row."""
    groups = defaultdict(list)
    for index, block in enumerate(data.blocks):
        groups[block.measured, block.constants.get("z") if by_redshift else None].append(index)
    return list(groups.values())


def _outputs(
    sheet: Sheet, models: list[Indices], z: int | None, block: Block, layout: Layout, data: Dataset, notes: list[str]
) -> Array:
    """(models, values) at the block's redshift, from each model's rows."""
    wanted = block.constants.get("z")
    if z is None or wanted is None:
        return layout.read(models, notes)
    column, everyone = sheet.numbers[:, z], np.concatenate(models)
    sheet.finite(everyone, [z])

    def redshifts_of(bins: list[Indices]) -> Array:
        return np.array([column[rows[0]] for rows in bins])

    redshifts = redshifts_of(redshift_bins(column, everyone))
    alone = len(redshifts) == 1 == len(data.redshifts)
    if not len(nearest := nearest_redshifts(redshifts, wanted, alone)):
        raise InputError(
            f"{sheet.path} has no rows at z = {wanted:g}, only at {z_listing(redshifts)}, and nothing is extrapolated. "
            "Correct data.redshift."
        )
    if alone:
        notes.append(f"{sheet.path.name}: the models are at z = {redshifts[0]:g}, and the data at {wanted:g}.")
    exact = [rows[np.abs(column[rows] - wanted) <= SAME_REDSHIFT] if not alone else rows for rows in models]
    # Where most models have this very redshift, one without it has a gap, which is too wide to bridge.
    bridges = len(nearest) > 1 or 2 * sum(len(rows) > 0 for rows in exact) < len(models)
    needed: list[list[Indices]] = []  # of each model, the rows at each redshift that is read
    for rows, here in zip(models, exact, strict=True):
        if len(here):
            needed.append([here])
        elif bridges:
            bins = redshift_bins(column, rows)
            needed.append([bins[index] for index in nearest_redshifts(redshifts_of(bins), wanted, False)])
        else:
            needed.append([])
    if not any(needed):
        raise InputError(
            f"{sheet.path} has no rows at z = {wanted:g}, and no model has rows with the same parameters on both "
            f"sides of it. Correct data.redshift; the table has {z_listing(redshifts)}."
        )
    read = layout.read([rows for bins in needed for rows in bins], notes)
    values, start = np.full((len(models), read.shape[1]), np.nan), 0
    for index, bins in enumerate(needed):
        if bins:
            values[index] = interpolate_in_z(redshifts_of(bins), read[start : start + len(bins)], wanted, block)
            start += len(bins)
    if any(len(bins) > 1 for bins in needed):
        notes.append(f"{sheet.path.name}: the models are interpolated in redshift to z = {wanted:g}.")
    return values


def _joined(tables: list[_Table], names: list[str], doubts: list[str]) -> dict[Key, Array]:
    """Files with all the parameters give the models. One that lacks some serves every model that has its own."""
    with_level = [table for table in tables if any(fidelity for fidelity, _ in table.outputs)]
    for table in (table for table in tables if with_level and table.outputs and table not in with_level):
        raise InputError(
            f'{table.sheet.path} has no column "fidelity", as {with_level[0].sheet.path.name} has. Add it.'
        )
    models: dict[Key, Array] = {}
    for table in sorted(tables, key=lambda table: -len(table.names)):
        keys, left = list(models), 0
        levels = np.array([fidelity or "" for fidelity, _ in keys], dtype=str)
        points = np.array([point for _, point in keys]).reshape(len(keys), len(names))
        points = points[:, [names.index(name) for name in table.names]]
        # Rounding cannot be told from a true difference that is smaller than it.
        slack = np.minimum(_SAME_POINT * np.abs(points), 1e-3 * np.ptp(points, axis=0)) if keys else points
        for key, outputs in table.outputs.items():
            same = np.flatnonzero((np.abs(points - key[1]) <= slack).all(axis=1) & (levels == (key[0] or "")))
            for known in (models[keys[index]] for index in same):
                if _clash(known, outputs):
                    raise InputError(
                        f"{table.sheet.path} and an earlier file have different outputs for the same parameters, "
                        f"{listing(f'{n} = {x:g}' for n, x in zip(table.names, key[1], strict=True))}. Keep one, or "
                        'tell them apart by a parameter or a column "fidelity".'
                    )
                np.copyto(known, outputs, where=np.isnan(known))
            if not len(same) and table.names == names:
                models[key] = outputs
            left += not len(same) and table.names != names
        if left:
            lacks = listing(name for name in names if name not in table.names)
            doubts.append(
                f"{table.sheet.path.name} has no column for {lacks}, and {left} of its models are in no "
                "other file. They are left out."
            )
    if not models:
        raise InputError(f"{listing(table.sheet.path for table in tables)}: no row is left. Check [fidelities].")
    return models


def _clash(known: Array, new: Array) -> bool:
    both = ~np.isnan(known) & ~np.isnan(new)
    return not np.allclose(known[both], new[both], rtol=1e-6, atol=0)
