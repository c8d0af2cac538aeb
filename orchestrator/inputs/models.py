"""What simulations have left in files: a table of models, a suite of snapshots, and one program's output."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.errors import InputError
from orchestrator.inputs.base import RESCALINGS, absolute, why_missing
from orchestrator.inputs.columns import are_counts, is_monotonic, wavenumbers, with_role
from orchestrator.inputs.measurement import Measurement
from orchestrator.inputs.rows import choose_redshift, redshift_bins
from orchestrator.inputs.tables.cells import number
from orchestrator.inputs.tables.formats import read_sheet
from orchestrator.inputs.tables.headings import has_role, heading
from orchestrator.inputs.tables.sheet import Array, Indices, Sheet, listing, without_unit

MAX_MODELS = 100_000

_SAME_K = 1e-3  # relative; a name or a printed column rounds k
_BARELY_OUTSIDE = 1e-2
_SPECTRUM_COLUMN = re.compile(
    r"(?:(?P<dimensionless>d2|delta_?2|Δ\^?2|kpk?[/_]?(?:pi|π))|p1d|pk|p)?[\s_(\[@]*(?:k[\s_=]*)?"
    r"(?P<k>-?(?:\d*[.,]\d+|\d(?=[ed]))(?:[ed][+-]?\d+)?|-\d)[)\]]?",
    re.I,
)


@dataclass(frozen=True)
class Models:
    points: Array  # (models, parameters)
    outputs: Array  # (models, values), in the data's units and at its k
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Suite:
    snapshots: list[Path]
    columns: dict[str, list[float]]  # the parameters that the suite fixes, with a value for each snapshot
    notes: list[str] = field(default_factory=list)


def read_models(
    path: Path, names: Sequence[str], measurement: Measurement, outputs: Sequence[str] | None = None
) -> Models:
    """A table with a model a row: a column for each of the parameters `names`, and the outputs."""
    sheet = _read_with_header(path, names)
    parameters = [sheet.find(name, f"parameters.{name}") for name in names]
    notes = list(sheet.notes)
    rows = _at_redshift(sheet, parameters, measurement.redshift, notes)
    others = [column for column in range(len(sheet.names)) if column not in parameters]
    spectrum = {c: match for c in others if (match := _spectrum_column(sheet.names[c]))}
    if outputs is not None:
        values = _plain_outputs(sheet, rows, [sheet.find(name, "simulator.outputs") for name in outputs], measurement)
    elif measurement.k is not None and spectrum:
        values = _spectra(sheet, rows, spectrum, measurement.k, notes)
    else:
        columns = _output_columns(sheet, [column for column in others if column in sheet.numeric], measurement)
        values = _plain_outputs(sheet, rows, columns, measurement)
        ends = dict.fromkeys(map(sheet.label, (columns[0], columns[-1])))
        notes.append(f"{path.name}: the outputs are column{'s' * (len(ends) > 1)} {' to '.join(ends)}, as they stand.")
    points = sheet.finite(rows, parameters)
    distinct = _distinct(sheet, rows, points, [tuple(row) for row in values.tolist()], "outputs", notes)
    return Models(points[distinct], values[distinct], notes)


def read_suite(path: Path, names: Sequence[str]) -> Suite:
    """A table with a snapshot a row. Of the parameters `names`, those that skewers can apply need no column."""
    sheet = _read_with_header(path, ["snapshot", *names])
    where, rows = sheet.find("snapshot", "simulator.suite"), np.arange(len(sheet.numbers))
    fixed = [name for name in names if name not in RESCALINGS or sheet.named(name)]
    if not fixed:
        raise InputError(f"{path} has a column for none of the parameters, {listing(names)}. {sheet.outline()}")
    points = sheet.finite(rows, [sheet.find(name, f"parameters.{name}") for name in fixed])
    snapshots = [_snapshot(sheet, row, where) for row in range(len(rows))]
    notes = list(sheet.notes)
    distinct = _distinct(sheet, rows, points, snapshots, "snapshots", notes)
    columns = dict(zip(fixed, points[distinct].T.tolist(), strict=True))
    return Suite([snapshots[row] for row in distinct], columns, notes)


def _read_with_header(path: Path, names: Sequence[str]) -> Sheet:
    def letters(name: str) -> str:
        return re.sub(r"[\W_]", "", name.casefold())

    wanted = set(map(letters, names)) - {""}

    def known(name: str) -> bool:
        return bool({letters(name), letters(without_unit(name))} & wanted or _spectrum_column(name))

    sheet = read_sheet(path, known)
    if len(sheet.numbers) > MAX_MODELS:
        raise InputError(f"{path} has {len(sheet.numbers):,} rows, and the limit is {MAX_MODELS:,}. Thin it out.")
    if not sheet.has_header:
        raise InputError(
            f"{path} has no header that fits its {len(sheet.names)} columns. "
            f"Add a line that names each of them, with {listing(names)} among the names. {sheet.outline()}"
        )
    return sheet


def _snapshot(sheet: Sheet, row: int, column: int) -> Path:
    written = sheet.cell(row, column)
    if not written:
        raise sheet.bad_cell(row, column)
    folder = sheet.path.absolute().parent
    for path in (absolute(Path(text), folder) for text in (written, written.replace("\\", "/"))):
        if path.exists():
            return path
    raise InputError(f"{sheet.path}: {sheet.place(row)}: {why_missing(path)}")


def _at_redshift(sheet: Sheet, parameters: list[int], redshift: float | None, notes: list[str]) -> Indices:
    columns = [column for column in with_role(sheet, "z") if column not in parameters]
    if redshift is None or len(columns) != 1:
        return np.arange(len(sheet.numbers))
    z = sheet.column(columns[0])
    if len(redshift_bins(z)) == 1 and abs(z[0] - redshift) <= 0.1:
        notes.append(f"{sheet.path.name}: the models are at z = {z[0]:g}, and the data at {redshift:g}.")
        return np.arange(len(z))
    rows = choose_redshift(sheet, z, redshift)[1]
    notes.append(f"{sheet.path.name}: {len(rows)} of {len(z)} models are at z = {redshift:g}.")
    return rows


def _distinct(
    sheet: Sheet, rows: Indices, points: Array, results: Sequence[object], what: str, notes: list[str]
) -> list[int]:
    """The rows that do not repeat an earlier one. The same parameters must not give two results."""
    first: dict[tuple[float, ...], int] = {}
    for index, point in enumerate(map(tuple, points.tolist())):
        earlier = first.setdefault(point, index)
        if results[earlier] != results[index]:
            raise InputError(
                f"{sheet.path}: {sheet.place(rows[earlier])} and {sheet.place(rows[index])} have the same parameters "
                f"but different {what}. Add the parameter in which they differ to [parameters], or keep one of them."
            )
    if len(first) < len(rows):
        notes.append(f"{sheet.path.name}: rows that repeat another are left out, {len(rows) - len(first)} in all.")
    return list(first.values())


def _spectrum_column(name: str) -> tuple[float, bool] | None:
    """The k in a name such as P_0.005, D2_0.005 or, as log₁₀ k, P_-2.3, and whether the column is kP/π."""
    match = _SPECTRUM_COLUMN.fullmatch(name) or _SPECTRUM_COLUMN.fullmatch(without_unit(name))
    if match is None or (k := number(match["k"].replace(",", "."))) is None:
        return None
    return 10**k if k < 0 else k, bool(match["dimensionless"])


def _spectra(sheet: Sheet, rows: Indices, spectrum: dict[int, tuple[float, bool]], k: Array, notes: list[str]) -> Array:
    dimensionless = all(is_dimensionless for _, is_dimensionless in spectrum.values())
    columns = [column for column, (_, is_dimensionless) in spectrum.items() if is_dimensionless == dimensionless]
    columns = [column for column in columns if spectrum[column][0] > 0] or columns  # k = 0 is the mean
    own = np.array([spectrum[column][0] for column in columns])
    values, interpolated = _resample(own, sheet.finite(rows, columns), k, sheet.path)
    notes.append(
        f"{sheet.path.name}: {len(rows)} models of {'kP/π' if dimensionless else 'P'} at {len(own)} wavenumbers"
        + (", interpolated in log-log to the data's." if interpolated else ".")
    )
    return values * np.pi / k if dimensionless else values


def _output_columns(sheet: Sheet, free: list[int], measurement: Measurement) -> list[int]:
    """A numbered family such as y1, y2, y3, or else all that are neither parameters nor labels."""
    count = len(measurement.values)
    families = defaultdict(list)
    for column in free:
        if match := re.fullmatch(r"(\D*)(\d[\d.,]*)\W?", without_unit(sheet.names[column])):
            families[match[1].casefold()].append(column)
    fitting = [family for family in families.values() if len(family) == count]
    if len(fitting) == 1 and count > 1:
        return _in_numbered_order(sheet, fitting[0])
    labels = r"|#|id|index|n[or]\.?|row|run|sim|simulation|model|seed|(sim|run|model)\W?_?id|unnamed.*"
    columns = [column for column in free if not re.fullmatch(labels, sheet.names[column], re.I)]
    if len(columns) != count:
        raise InputError(
            f"{sheet.path} has {len(columns)} columns beside its parameters and labels, and the data have {count} "
            f"values. List the outputs in simulator.outputs, or name a spectrum's columns P_<k>. {sheet.outline()}"
        )
    return columns


def _in_numbered_order(sheet: Sheet, family: list[int]) -> list[int]:
    """Sorting by name puts y10 before y2, so outputs that are numbered 1 to n are taken by their numbers."""
    numbers = {column: number(re.findall(r"\d[\d.,]*", sheet.names[column])[0]) or 0.0 for column in family}
    return sorted(family, key=numbers.__getitem__) if are_counts(sorted(numbers.values())) else family


def _plain_outputs(sheet: Sheet, rows: Indices, columns: list[int], measurement: Measurement) -> Array:
    if len(columns) != len(measurement.values):
        raise InputError(
            f"simulator.outputs lists {len(columns)} columns, but the data have {len(measurement.values)} values."
        )
    factors = _to_power(sheet, columns, measurement.k)
    return sheet.finite(rows, columns) * (1 if measurement.k is None else np.diag(factors))


def _resample(own: Array, values: Array, k: Array, path: Path) -> tuple[Array, bool]:
    """Spectra (models, own) at the data's k, as (models, k), and whether that took interpolation."""
    order = np.argsort(own)
    own, values = own[order], values[:, order]
    if (np.diff(own) == 0).any():
        raise InputError(f"{path} has k = {own[np.argmin(np.diff(own))]:g} twice. Give each wavenumber once.")
    outside = (k < own[0] * (1 - _BARELY_OUTSIDE)) | (k > own[-1] * (1 + _BARELY_OUTSIDE))
    if outside.any():
        raise InputError(
            f"{path} covers k = {own[0]:g} to {own[-1]:g} s/km, but the data have k = {k[outside][0]:g}. "
            "Cut the data with data.k_min and data.k_max."
        )
    if len(own) == 1:
        return values[:, np.zeros(len(k), int)], False
    above = np.searchsorted(own, k).clip(1, len(own) - 1)
    weight = np.log(k / own[above - 1]) / np.log(own[above] / own[above - 1])
    closest = np.where(weight > 0.5, above, above - 1)
    matched = np.abs(own[closest] / k - 1) < _SAME_K
    low, high = values[:, above - 1], values[:, above]
    with np.errstate(all="ignore"):
        between = np.where((low > 0) & (high > 0), low * (high / low) ** weight, low + (high - low) * weight)
    return np.where(matched, values[:, closest], between), not matched.all()


def read_output(path: Path, measurement: Measurement, rows: int = 1) -> Array:
    """A program's output for `rows` settings of the cheap parameters, as (rows, values) in the data's units.

    It is the numbers alone, in the data's order, or a table with a column of k and a column of values a setting.
    """
    sheet = read_sheet(path, ragged=True)
    for column, name in enumerate(sheet.names):
        if name and not any(sheet.cell(row, column) for row in range(len(sheet.numbers))):
            raise sheet.bad_cell(0, column)
    if not sheet.numeric:
        raise sheet.bad_cell(0, 0)
    if (layout := _tabulated(sheet, rows)) is None:
        return _bare_numbers(sheet, measurement, rows)
    abscissa, columns = layout
    lines, written = _at_redshift(sheet, [abscissa, *columns], measurement.redshift, []), sheet.numbers[:, abscissa]
    count = len(measurement.values)
    if measurement.k is None or (are_counts(written[lines]) and len(lines) == count):
        if len(lines) != count:
            raise InputError(f"{path} has {len(lines)} rows, but the data have {count} values. Write one for each.")
        return sheet.finite(lines, columns).T * _to_power(sheet, columns, measurement.k)
    lines = lines[written[lines] != 0]  # the mean of a Fourier transform
    if not len(lines):
        raise InputError(f"{path} has only k = 0. Write the power at the data's wavenumbers.")
    k, to_velocity = wavenumbers(
        sheet.column(abscissa, lines), sheet.names[abscissa], None, measurement.redshift, str(path)
    )
    values = sheet.finite(lines, columns).T * np.where(_is_dimensionless(sheet, columns), 1, to_velocity)
    return _resample(k, values, measurement.k, path)[0] * _to_power(sheet, columns, measurement.k)


def _tabulated(sheet: Sheet, settings: int) -> tuple[int, list[int]] | None:
    """The column that the outputs are a function of and those that hold them, if the file is such a table."""
    columns = sheet.numeric
    if len(columns) <= settings or np.ptp(sheet.widths) > 0:
        return None
    k, values, errors = ([c for c in with_role(sheet, role) if c in columns] for role in ("k", "value", "error"))
    if len(values) == settings and (k or len(sheet.numbers) > 1):
        return (k or [column for column in columns if column not in values])[0], values
    abscissa = (k or columns)[0]
    is_function = k or (len(sheet.numbers) > settings and is_monotonic(sheet.numbers[:, abscissa]))
    if len(columns) == settings + 1 and is_function and not errors:
        return abscissa, [column for column in columns if column != abscissa]
    return None


def _bare_numbers(sheet: Sheet, measurement: Measurement, settings: int) -> Array:
    count, columns, lines = len(measurement.values), sheet.numeric, len(sheet.numbers)
    cells = np.array([(row, column) for row in range(lines) for column in columns if column < sheet.widths[row]])
    values = sheet.numbers[cells[:, 0], cells[:, 1]]
    if not np.isfinite(values).all():
        raise sheet.bad_cell(*cells[np.argmin(np.isfinite(values))])
    is_table = lines not in (1, settings) and len(columns) != settings and any(map(has_role, sheet.names))
    if len(values) != settings * count or is_table:
        raise InputError(
            f"{sheet.path} has {len(values)} number{'s' * (len(values) != 1)} on {lines} line{'s' * (lines != 1)}, "
            f"but the data have {count} values{f' for each of {settings} settings' * (settings > 1)}. "
            f"Write those alone, or under a header that calls their column value. {sheet.outline()}"
        )
    if settings != count and (lines, len(columns)) == (count, settings):
        values = values.reshape(count, settings).T
    values = values.reshape(settings, count)
    if measurement.k is not None and np.allclose(values, measurement.k, rtol=_SAME_K, atol=0):
        raise InputError(f"{sheet.path} has the wavenumbers but no power. Write the power beside them.")
    return values * _to_power(sheet, columns[:1], measurement.k)


def _is_dimensionless(sheet: Sheet, columns: list[int]) -> NDArray[np.bool_]:
    """(columns, 1): whether each is named as kP/π."""
    return np.array([[heading(sheet.names[column]).power == "kP/pi"] for column in columns])


def _to_power(sheet: Sheet, columns: list[int], k: Array | None) -> Array:
    """(columns, k): the factors from what each column is named as to P."""
    for column in columns:
        if k is not None and heading(sheet.names[column]).logarithm:
            raise InputError(f"{sheet.path}: column {sheet.label(column)} is a logarithm. Write P or kP/π itself.")
    return np.where(_is_dimensionless(sheet, columns), 1.0 if k is None else np.pi / k, 1.0)
