"""A measurement, from the [data] table to values and a covariance, with an account of how it was read."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from orchestrator.errors import InputError
from orchestrator.inputs.columns import Roles, assign_roles, power_held, wavenumbers
from orchestrator.inputs.data import MAX_VALUES, Data
from orchestrator.inputs.rows import Selection, check_title, choose_redshift, row_redshifts, within_cuts
from orchestrator.inputs.tables.formats import read_sheet
from orchestrator.inputs.tables.headings import Power
from orchestrator.inputs.tables.sheet import Array, Indices, Sheet
from orchestrator.inputs.uncertainty import Values, total_covariance

# A measurement in s/km that reaches above the second of these begins below the first. One per Å or per Mpc does not.
_LOW_K, _HIGH_K = 0.02, 1.0


@dataclass(frozen=True)
class Measurement:
    """Where there is a `k`, it is in s/km and the values are P in km/s, whatever the file held."""

    k: Array | None  # (values,)
    values: Array  # (values,)
    covariance: Array  # (values, values)
    redshift: float | None = None
    notes: list[str] = field(default_factory=list)


def read_measurement(data: Data) -> Measurement:
    notes: list[str] = []
    with np.errstate(all="ignore"):  # whatever overflows is refused with the covariance
        k, values = _inline(data, notes) if data.file is None else _from_file(data.file, data, notes)
        covariance = total_covariance(data, values, notes)
    return Measurement(k, values.written * values.scale, covariance, values.selection.redshift, notes)


def _inline(data: Data, notes: list[str]) -> tuple[Array | None, Values]:
    values, rows = np.array(data.values), np.arange(len(data.values or ()))
    written_k = None if data.k is None else np.array(data.k)
    k, to_velocity, kept = _cut(written_k, "", data, data.redshift, "data.k", notes)
    kept = rows if kept is None else kept
    selection = Selection([rows], rows, kept, data.redshift, k=written_k)
    if k is None:
        return None, Values(values[kept], selection, {"": np.ones(len(kept))})
    if (repeat := _repeated(k)) is not None:
        raise InputError(f"data.k has {k[repeat[0]]:g} twice. Give each wavenumber once.")
    if data.quantity == "kP/pi":
        notes.append("The values are kP/π, and are converted to P in km/s.")
    return k, Values(values[kept], selection, _scales("kP/pi" if data.quantity == "kP/pi" else "P", k, to_velocity))


def _from_file(path: Path, data: Data, notes: list[str]) -> tuple[Array | None, Values]:
    sheet = read_sheet(path, parts=["P1D", "DATA"])
    roles = assign_roles(sheet, data)
    notes += sheet.notes
    is_spectrum = roles.k is not None and data.quantity != "other"
    z, bins, rows, redshift = _at_redshift(sheet, roles, data, is_spectrum)
    written_k, name = (None, "") if roles.k is None else (sheet.column(roles.k, rows), sheet.names[roles.k])
    used = {"z": None if z is None else roles.z, "k": roles.k, "the values": roles.value}
    columns = ", ".join(
        f"{role} in column {sheet.label(column)}" for role, column in used.items() if column is not None
    )
    where = f" at z = {redshift:g}, of {len(sheet.numbers)} in all" if len(bins) > 1 else ""
    notes.append(f"{path.name}: {len(rows)} rows{where}, with {columns}.")

    k, to_velocity, within = _cut(written_k, name, data, redshift, str(path), notes)
    kept = rows if within is None else rows[within]
    if k is not None and (repeat := _repeated(k)) is not None:
        first, second = (sheet.place(kept[index]) for index in repeat)
        cure = "If the file has several redshifts, name their column with data.columns.z; otherwise keep one set."
        raise InputError(f"{path}: {first} and {second} have the same k, {k[repeat[0]]:g}. {cure}")
    if len(kept) > MAX_VALUES:
        raise InputError(f"{path} has {len(kept)} values, and the limit is {MAX_VALUES}. Bin them, or cut them.")
    selection = Selection(bins, rows, kept, redshift, z, None if roles.k is None else sheet.numbers[:, roles.k])
    values = sheet.column(roles.value, kept)
    if k is None:
        return None, Values(values, selection, {"": np.ones(len(kept))}, sheet, roles)
    power, reason = power_held(sheet, roles, data)
    notes.append(f"The values are P, {reason}." if power == "P" else f"The values are kP/π, {reason}; converted to P.")
    return k, Values(values, selection, _scales(power, k, to_velocity), sheet, roles)


def _at_redshift(
    sheet: Sheet, roles: Roles, data: Data, is_spectrum: bool
) -> tuple[Array | None, list[Indices], Indices, float | None]:
    """Every row's redshift, the rows of each redshift, the rows to use, and theirs."""
    # In other measurements z may be what the values are a function of, so it selects rows only when asked to.
    z = row_redshifts(sheet, roles) if is_spectrum or data.redshift is not None else None
    if z is not None:
        return z, *choose_redshift(sheet, z, data.redshift)
    if data.redshift is not None:
        check_title(sheet, data.redshift)
    rows = np.arange(len(sheet.numbers))
    return None, [rows], rows, data.redshift


def _cut(
    written: Array | None, name: str, data: Data, redshift: float | None, where: str, notes: list[str]
) -> tuple[Array | None, Array, Indices | None]:
    """For the rows within the cuts: a flux power's k in s/km, the factor from its unit to km/s, and which they are."""
    if written is None:
        for key in ("k_min", "k_max", "k_unit", "quantity"):
            if getattr(data, key) not in (None, "other"):
                cure = "data.k" if data.file is None else "data.columns.k"
                raise InputError(f"data.{key} needs wavenumbers, and there are none. Give them with {cure}.")
        return None, np.ones(0), None
    other = data.quantity == "other"
    k, to_velocity = (
        (written, np.ones_like(written)) if other else wavenumbers(written, name, data.k_unit, redshift, where)
    )
    if not other and redshift is not None and data.k_unit is None and k.min() > _LOW_K and k.max() > _HIGH_K:
        raise InputError(
            f"{where}: k runs from {k.min():.3g} to {k.max():.3g}, which is too high for s/km. "
            'Set data.k_unit, or set data.quantity = "other" if this is not a flux power spectrum.'
        )
    if not np.array_equal(k, written):
        how = "per Å" if to_velocity[0] != 1 else "as log₁₀ k" if np.allclose(np.log10(k), written) else "as ln k"
        notes.append(f"k is read {how}, and converted to s/km.")
    kept = within_cuts(k, data, where)
    if data.k_min is not None or data.k_max is not None:
        notes.append(f"The cuts keep {len(kept)} of {len(k)} rows, with k from {k[kept].min():g} to {k[kept].max():g}.")
    return None if other else k[kept], to_velocity[kept], kept


def _repeated(k: Array) -> tuple[int, int] | None:
    order = np.argsort(k, kind="stable")
    same = np.flatnonzero(np.diff(k[order]) == 0)
    return (int(order[same[0]]), int(order[same[0] + 1])) if len(same) else None


def _scales(power: Power, k: Array, to_velocity: Array) -> dict[str, Array]:
    """Factors to P in km/s: from the table's quantity, then from the other, in which a covariance may be given."""
    if power == "P":
        return {"": to_velocity, " of kP/π": np.pi / k}
    return {"": np.pi / k, " of P": to_velocity}
