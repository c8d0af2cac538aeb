"""A suite: a table of snapshots, with the parameters that each was run with."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from orchestrator.errors import InputError, why_missing
from orchestrator.lya.forest import RESCALINGS
from orchestrator.settings.base import absolute
from orchestrator.settings.simulator import Catalogue
from orchestrator.tables.catalogues import fidelity_rows, one_row_each, read_with_header, rows_by_key
from orchestrator.tables.headings import heading, is_label
from orchestrator.tables.sheet import Indices, Sheet, listing

_SAME_SNAPSHOT = 0.1  # in redshift; a run writes its snapshots at the nearest step


def read_suite(
    path: Path, names: Sequence[str], redshifts: Sequence[float] = (), fidelities: Sequence[str] = ()
) -> Catalogue:
    """A table with a snapshot a row. Of the parameters `names`, those that skewers can apply need no column.

    With a column z, the rows that share their parameters and fidelity are one simulation, which must have a snapshot
    for each of the data's `redshifts`; with several, its entry has them by redshift.
    Without `redshifts`, only the `columns` are of use.
    """
    sheet = read_with_header(path, ["snapshot", *names])
    where, notes = sheet.find("snapshot", "simulator.suite"), list(sheet.notes)
    fixed = [name for name in names if name not in RESCALINGS or sheet.named(name)]
    if not fixed:
        raise InputError(f"{path} has a column for none of the parameters, {listing(names)}. {sheet.outline()}")
    parameters = [sheet.find(name, f"parameters.{name}") for name in fixed]
    free = [column for column in range(len(sheet.names)) if column not in (where, *parameters)]
    rows, levels, level = np.arange(len(sheet.numbers)), None, None
    doubts: list[str] = []
    if redshifts or fidelities:
        rows, levels, level = fidelity_rows(sheet, rows, free, fidelities, notes, doubts)
    z = next((column for column in free if heading(sheet.names[column]).role == "z"), None)
    if z is None and len(redshifts) > 1:
        raise InputError(
            f"{path} has no column z, and the data are at {len(redshifts)} redshifts. "
            "Add it, with a row for each simulation and redshift."
        )
    simulations = rows_by_key(sheet, rows, parameters, levels)
    if redshifts or (z is None and not sheet.named("fidelity")):
        groups = [_at(sheet, own, z, wanted, redshifts) for own in simulations.values() for wanted in redshifts or [0]]
    else:
        groups = [own[:1] for own in simulations.values()]
    paths = [_snapshot(sheet, row, where) for own in groups for row in own]
    found = iter([paths[index] for index in one_row_each(sheet, groups, paths, "snapshots", notes)])
    snapshots = [{at: next(found) for at in redshifts} if len(redshifts) > 1 else next(found) for _ in simulations]
    varying = [c for c in sheet.numeric if c in free and c not in (z, level) and np.ptp(sheet.numbers[rows, c]) != 0]
    if unused := [column for column in varying if sheet.names[column] and not is_label(sheet.names[column])]:
        notes.append(f"{path.name}: not used, though they differ among the snapshots: {sheet.labels(unused)}.")
    columns = {name: [point[index] for _, point in simulations] for index, name in enumerate(fixed)}
    return Catalogue(columns, snapshots, notes, [fidelity for fidelity, _ in simulations if fidelity] or None, doubts)


def _at(sheet: Sheet, rows: Indices, z: int | None, wanted: float, redshifts: Sequence[float]) -> Indices:
    """Those of a simulation's rows that are closest to a redshift of the data, and closer to it than to another."""
    if z is None:
        return rows
    own = sheet.column(z, rows)
    closest = own[np.abs(own - wanted).argmin()]
    if abs(closest - wanted) > _SAME_SNAPSHOT or min(redshifts, key=lambda other: abs(other - closest)) != wanted:
        raise InputError(
            f"{sheet.path}: the simulation on {sheet.place(rows[0])} has no snapshot at z = {wanted:g}, only at "
            f"{listing(f'{redshift:g}' for redshift in np.unique(own))}. Add one, or remove its rows."
        )
    return np.asarray(rows[own == closest])


def _snapshot(sheet: Sheet, row: int, column: int) -> Path:
    written = sheet.cell(row, column)
    if not written:
        raise sheet.bad_cell(row, column)
    folder = sheet.path.absolute().parent
    for path in (absolute(Path(text), folder) for text in (written, written.replace("\\", "/"))):
        if path.exists():
            return path
    raise InputError(f"{sheet.path}: {sheet.place(row)}: {why_missing(path)}")
