"""A measured or simulated flux power, from the units that it is written in to k in s/km and P in km/s."""

import numpy as np

from orchestrator.blocks import Block
from orchestrator.errors import InputError
from orchestrator.settings.coordinates import CoordinateKeys
from orchestrator.tables.headings import heading
from orchestrator.tables.sheet import Array, Indices, Sheet

BARELY_OUTSIDE = 1e-2  # the fraction by which the data's k may lie beyond a simulation's
_LYMAN_ALPHA = 1215.67  # Å
_LIGHT = 299792.458  # km/s
_MOST_DIMENSIONLESS = 10.0  # the flux's kP/π stays near or below 1 at every redshift that has been measured

# A measurement in s/km that reaches above the second of these begins below the first. One per Å or per Mpc does not.
_LOW_K, _HIGH_K = 0.02, 1.0
_READ_AS = {"1/A": "per Å", "log10(s/km)": "as log₁₀ k", "ln(s/km)": "as ln k"}
_AS_TYPED = "as data.quantity says"


def data_unit(written: Array, name: str, keys: CoordinateKeys, where: str, notes: list[str]) -> str:
    """The unit of the data's column of k, which has this name."""
    unit = keys.k_unit or _unit(written, name, where)
    if unit in _READ_AS:
        notes.append(f"k is read {_READ_AS[unit]}, and converted to s/km.")
    return unit


def _unit(written: Array, name: str, where: str) -> str:
    """What the name or the range of a column of k shows."""
    said = heading(name)
    if said.length == "Mpc":
        raise InputError(
            f'{where}: "{name}" is per Mpc, and a flux power needs k in s/km. Convert it, or set '
            'data.quantity = "other" to compare the values as they stand.'
        )
    if said.length == "A":
        return "1/A"
    if said.logarithm in ("log10", "ln"):
        return f"{said.logarithm}(s/km)"
    if said.logarithm is None and not (written < 0).all():
        return "s/km"
    # Measurements begin between 0.0001 and 0.018 s/km, which is above -4 in one base and below it in the other.
    if written.min() >= -4:
        return "log10(s/km)"
    raise InputError(
        f"{where}: k runs from {written.min():g} to {written.max():g}, a logarithm whose base is not given. "
        'Set data.k_unit to "ln(s/km)" or "log10(s/km)".'
    )


def wavenumbers(written: Array, unit: str, redshift: float | None, where: str) -> tuple[Array, Array]:
    """k in s/km, and the factor that takes a power in the reciprocal of the file's unit to km/s."""
    with np.errstate(over="ignore"):
        k = 10**written if unit == "log10(s/km)" else np.exp(written) if unit == "ln(s/km)" else written
    if unit != "1/A":
        return k, np.ones_like(k)
    if redshift is None:
        raise InputError(f"{where}: k per Å needs a redshift to become s/km. Add data.redshift.")
    velocity = _LIGHT / (_LYMAN_ALPHA * (1 + redshift))  # km/s in one observed Å
    return k / velocity, np.full_like(k, velocity)


def check_range(k: Array, guessed: bool, where: str) -> None:
    """Refuses a k that no flux power has. If its unit was `guessed`, it must also be low enough for s/km."""
    other = 'set data.quantity = "other" if this is not a flux power spectrum'
    for bad in k[~(np.isfinite(k) & (k > 0))][:1]:
        raise InputError(
            f"{where}: a wavenumber must be positive, not {bad:g}. Skip its row, set data.k_unit, or {other}."
        )
    if guessed and len(k) and k.min() > _LOW_K and k.max() > _HIGH_K:
        raise InputError(
            f"{where}: k runs from {k.min():.3g} to {k.max():.3g}, which is too high for s/km. "
            f"Set data.k_unit, or {other}."
        )


def data_scales(
    column: tuple[Sheet, int] | None, keys: CoordinateKeys, k: Array, by_unit: Array, notes: list[str]
) -> dict[str, Array]:
    """Factors to P in km/s: from the data's quantity, then from the other, in which a covariance may be given.

    `column` is None for values that are typed in the campaign file. `by_unit` is the factor from `wavenumbers`.
    """
    power, reason = _power_held(*column, keys) if column else (keys.quantity or "P", _AS_TYPED)
    if power != "P":
        notes.append(f"The values are kP/π, {reason}; converted to P.")
        return {"": np.pi / k, " of P": by_unit}
    if column:
        notes.append(f"The values are P, {reason}.")
    return {"": by_unit, " of kP/π": np.pi / k}


def _power_held(sheet: Sheet, column: int, keys: CoordinateKeys) -> tuple[str, str]:
    """Whether the values are P or kP/π, and how that is known."""
    said = heading(sheet.names[column])
    where = f"{sheet.path}: column {sheet.label(column)}"
    if said.logarithm is not None:
        raise InputError(f"{where} is a logarithm of the power. Give P or kP/π itself, with its errors.")
    if said.length == "Mpc":
        raise InputError(f"{where} is in Mpc, and a flux power needs km/s. Convert it, and rename the column.")
    if keys.quantity:
        return keys.quantity, _AS_TYPED
    if said.power is not None:
        return said.power, "as the header says"
    values = sheet.numbers[:, column]
    if np.nanmedian(values) > 1 and np.nanmax(values) > _MOST_DIMENSIONLESS:
        return "P", "since the values are too large for kP/π"
    raise InputError(
        f"{where} could be P or kP/π, and no header says which. "
        'Set data.quantity to "P" or "kP/pi", or to "other" if this is not a flux power spectrum.'
    )


def output_places(
    sheet: Sheet, rows: Indices, x: int, columns: list[int], block: Block
) -> tuple[Indices, Array, Array]:
    """The rows of a simulated table that count, their k, and the factor that its unit brings to each column."""
    rows = rows[sheet.column(x, rows) != 0]  # the mean of a Fourier transform
    if not len(rows):
        raise InputError(f"{sheet.path} has only k = 0. Write the power at the data's wavenumbers.")
    written, where = sheet.numbers[rows, x], str(sheet.path)
    k, to_velocity = wavenumbers(written, _unit(written, sheet.names[x], where), block.constants.get("z"), where)
    check_range(k, False, where)
    return rows, k, np.where(_is_dimensionless(sheet, columns), 1, to_velocity[0])


def column_factors(sheet: Sheet, columns: list[int], blocks: list[Block]) -> Array:
    """(columns, the blocks' values): the factors from what each column is named as to P, or 1 outside a flux power."""
    return _to_power(sheet, columns, flux_wavenumbers(blocks))


def value_factors(sheet: Sheet, columns: Indices | list[int], blocks: list[Block]) -> Array:
    """The same for values that each have a column of their own."""
    k = flux_wavenumbers(blocks)
    factors = np.ones(len(k))
    for place in np.flatnonzero(np.isfinite(k)):
        factors[place] = _to_power(sheet, [int(columns[place])], k[[place]])[0, 0]
    return factors


def flux_wavenumbers(blocks: list[Block]) -> Array:
    """The k of each value, or NaN where it is not of a flux power."""
    return np.concatenate([block.axes.get("k", np.full(len(block.values), np.nan)) for block in blocks])


def _to_power(sheet: Sheet, columns: list[int], k: Array) -> Array:
    for column in columns if np.isfinite(k).any() else []:
        named, place = heading(sheet.names[column]), f"{sheet.path}: column {sheet.label(column)}"
        if named.logarithm:
            raise InputError(f"{place} is a logarithm. Write P or kP/π itself.")
        if named.length:
            raise InputError(f"{place} is in units of length, but the data are a flux power. Write P in km/s, or kP/π.")
    return np.where(_is_dimensionless(sheet, columns) & np.isfinite(k), np.pi / k, 1.0)


def _is_dimensionless(sheet: Sheet, columns: list[int]) -> np.ndarray:
    """(columns, 1): whether each is named as kP/π."""
    return np.array([[heading(sheet.names[column]).power == "kP/pi"] for column in columns])
