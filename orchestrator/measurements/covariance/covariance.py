"""A measurement's covariance, put together from its errors, its matrices and its systematics."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from orchestrator.errors import InputError
from orchestrator.measurements.account import Account
from orchestrator.measurements.covariance.block_diagonal import BlockDiagonal
from orchestrator.measurements.covariance.error_bars import Errors, deviations, errors_in, own_errors, quadrature
from orchestrator.measurements.covariance.kinds import (
    Matrix,
    as_correlation,
    as_covariance,
    check_positive_definite,
    check_symmetric,
    errors_left_out,
)
from orchestrator.measurements.covariance.layouts import find_matrices
from orchestrator.measurements.data.rows import Selection
from orchestrator.measurements.data.values import KeyAtRedshift, Values
from orchestrator.measurements.keys import Data
from orchestrator.tables.formats import read_sheet
from orchestrator.tables.sheet import Array, listing

_SIMILAR = 1.1  # the typical ratio of a matrix's standard deviations to the table's that raises no doubt

MatrixFile = Callable[[float | None], Path]  # the covariance's file at a redshift


def total_covariance(
    data: Data, values: Values, file_at: MatrixFile, key_at: KeyAtRedshift, account: Account
) -> list[Array]:
    """The squares along the diagonal of the values' covariance, in the final units."""
    errors, selection, notes = own_errors(data, values, account), values.selection, account.notes
    total, further = BlockDiagonal(len(values.written)), np.zeros(len(values.written))
    if data.covariance is not None:
        matrices = _matrices(data, selection, file_at, notes)
        source = listing(dict.fromkeys(matrix.source for matrix in matrices))
        further += _add_matrices(total, data, matrices, errors, values, account)
    else:
        source = str(values.sheet.path if values.sheet else "data.errors")
        if errors or not data.add_covariance:
            total.add_variances(deviations(data, errors, values, "Add data.covariance, or choose") ** 2)
            notes.append(f"The errors are independent, from {_error_listing(errors)}.")
    independent, together = _systematics(data, values, account)
    if data.scale_correlation == "total":
        total.scale(np.sqrt(1 + (further + independent) / total.variances))
        notes.append("The matrix's correlations are scaled by the total error, with the independent systematics.")
    else:
        total.add_variances(further + independent)
    for shifts, by_redshift in together:
        for places in selection.places if by_redshift else [np.arange(len(values.written))]:
            total.add(places, shifts[:, places].T @ shifts[:, places])
    for path in data.add_covariance:
        for matrix in _read_matrices(path, selection, "covariance", "data.add_covariance", notes):
            check_symmetric(matrix, allow_zeros=True)
            total.add(matrix.places, matrix.block * np.outer(*[values.scale[matrix.places]] * 2))
        notes.append(f"{path.name} is added to the covariance.")
        source += f", with {path},"
    if data.inflate_errors is not None:
        factors = [key_at("inflate_errors", part.redshift) or 1.0 for part in selection.chosen]
        total.scale(np.repeat(factors, [len(part.kept) for part in selection.chosen]))
        notes.append(f"The errors are multiplied by {listing(dict.fromkeys(f'{factor:g}' for factor in factors))}.")
    squares = total.squares()
    for square in squares:
        check_positive_definite(square, source)
    return [(square + square.T) / 2 for square in squares]


def _error_listing(errors: Errors) -> str:
    return listing(errors) + (" in quadrature" if len(errors) > 1 else "")


def _systematics(data: Data, values: Values, account: Account) -> tuple[Array, list[tuple[Array, bool]]]:
    """The variance of those that are independent, and the others as (sources, values), perhaps for each redshift."""
    variances, together = np.zeros(len(values.written)), []
    for source in data.sources:
        sheet = read_sheet(source.file, parts=["SYSTEMATICS"]) if source.file else values.sheet
        assert sheet is not None  # Data refuses columns without a file
        shifts = errors_in(sheet, source.columns, "data.systematics", values, account)
        if source.correlated:
            together.append((np.array(list(shifts.values())), source.correlated == "redshift"))
        else:
            variances += quadrature(shifts) ** 2
        how = "each fully correlated" if source.correlated else "on the diagonal"
        within = " within a redshift" * (source.correlated == "redshift")
        account.notes.append(f"Systematics are added, {how}{within}, from {sheet.path.name}: {listing(shifts)}.")
    return variances, together


def _matrices(data: Data, selection: Selection, file_at: MatrixFile, notes: list[str]) -> list[Matrix]:
    if data.matrix_files:
        if isinstance(data.covariance, Path) or len(data.files) > 1:
            return _read_matrices(file_at(None), selection, data.matrix, "data.covariance", notes)
        return [
            replace(matrix, places=places[matrix.places])
            for part, places in zip(selection.chosen, selection.places, strict=True)
            if len(places)
            for matrix in _read_matrices(
                file_at(part.redshift), selection.narrowed(part), data.matrix, "data.covariance", notes
            )
        ]
    rows = [row for row in data.covariance if isinstance(row, list)] if isinstance(data.covariance, list) else []
    within = selection.within(len(rows))
    if within is None or any(len(row) != len(rows) for row in rows):
        lengths = listing(sorted({len(row) for row in rows} or {0}))
        raise InputError(
            f"data.covariance has {len(rows)} rows of {lengths} numbers, which is the wrong size: "
            f"{selection.describe()}."
        )
    # Typed in beside values that have no errors, even a unit matrix can only be their covariance.
    kind = data.matrix or ("covariance" if data.values is not None and data.errors is None else None)
    return [Matrix("data.covariance", np.array(rows), within, np.arange(len(within)), kind)]


def _read_matrices(path: Path, selection: Selection, kind: str | None, key: str, notes: list[str]) -> list[Matrix]:
    sheet = read_sheet(path, ragged=True, parts=["COVARIANCE", "COV", "CORRELATION", "CORR"])
    pieces, layout = find_matrices(sheet, selection, key)
    notes += [*sheet.notes, f"{path.name} is read as {layout}."]
    return [Matrix(str(path), *piece, kind) for piece in pieces if len(piece.places)]


def _add_matrices(
    total: BlockDiagonal, data: Data, matrices: list[Matrix], errors: Errors, values: Values, account: Account
) -> Array | float:
    """Adds what the matrices prove to be, and returns the variance of the chosen errors that they lack."""
    readings = set()
    for matrix in matrices:
        check_symmetric(matrix)
        own = {name: column[matrix.places] for name, column in errors.items()}
        if (correlation := as_correlation(matrix, own)) is None:
            covariance, words = as_covariance(matrix, own, {of: x[matrix.places] for of, x in values.scales.items()})
        elif errors:
            scale = deviations(data, errors, values, "Choose")[matrix.places]
            covariance, words = correlation * np.outer(scale, scale), "a correlation matrix"
        else:
            key = "data.errors" if data.file is None else "data.columns.error"
            raise InputError(
                f"{matrix.source} has ones on its diagonal, as a correlation matrix has, and there are no errors to "
                f'scale it by. Give them with {key}, or set data.matrix = "covariance".'
            )
        readings.add(words)
        if len(readings) > 1:
            raise InputError(f"{matrix.source} reads in parts as {listing(sorted(readings))}. Set data.matrix.")
        total.add(matrix.places, covariance)
    if correlation is not None:
        account.notes.append(f"It is a correlation matrix, and is scaled by {_error_listing(errors)}.")
        return 0.0
    return _lacking_variances(matrices[0].source, words, total.variances, data, errors, account)


def _lacking_variances(
    source: str, words: str, variances: Array, data: Data, errors: Errors, account: Account
) -> Array | float:
    """The variance of the chosen errors that a covariance's diagonal does not include."""
    missing = errors_left_out(variances, errors) if errors else []
    if missing is None:
        _compare(source, words, variances, data, errors, account)
        return 0.0
    included = [column for column in errors if column not in missing]
    account.notes.append(f"It is {words}" + (f", whose diagonal agrees with {listing(included)}." if included else "."))
    if missing and data.columns.error is not None:
        account.notes.append(f"It lacks {listing(missing)} of data.columns.error, which is added to it.")
        return quadrature({column: errors[column] for column in missing}) ** 2
    # A matrix that agrees with the largest of the errors is their total.
    if missing and any((errors[other] ** 2 > 1.1 * variances).any() or "sys" in other.lower() for other in missing):
        is_total = any("tot" in column.lower() for column in included)
        (account.notes if is_total else account.doubts).append(
            f"{Path(source).name} agrees with {listing(included)}, and nothing is added from {listing(missing)}. "
            "List in data.columns.error all the errors that count."
        )
    return 0.0


def _compare(source: str, words: str, variances: Array, data: Data, errors: Errors, account: Account) -> None:
    """A matrix that agrees with none of the errors replaces them. As their total, it cannot be below them."""
    chosen = data.columns.error is not None or data.errors is not None
    compared = errors if chosen else dict([next(iter(errors.items()))])
    ratios = np.sqrt(variances) / quadrature(compared)
    implies = f"implies errors {ratios.min():.3g} to {ratios.max():.3g} times those from {_error_listing(compared)}"
    cure = "If it holds only further errors, such as systematics, give it as data.add_covariance instead."
    too_small = np.median(ratios) < 1 / _SIMILAR
    if too_small and chosen and data.matrix is None:
        raise InputError(
            f"{source} {implies}, so it is not their total. {cure} "
            'To use it in their place, set data.matrix = "covariance".'
        )
    if too_small or (chosen and np.median(ratios) > _SIMILAR) or ratios.min() < 0.5:
        account.doubts.append(f"{Path(source).name} is used in place of the errors, though it {implies}. {cure}")
    account.notes.append(f"It is {words}, and is used as it stands, though it {implies}.")
