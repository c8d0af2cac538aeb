"""From a published matrix and a table's errors to a covariance that is known to be usable."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orchestrator.errors import InputError
from orchestrator.inputs.tables.sheet import Array, Indices, listing

_AGREES = 0.03  # in the logarithm of a standard deviation; tables round their errors to two or three digits
_COMPARABLE = np.log(4)  # a total error may well be a few times the statistical one
_ASYMMETRY = 5e-3  # in a correlation coefficient
_SINGULAR = 1e-12  # an eigenvalue of the correlation matrix


@dataclass(frozen=True)
class Matrix:
    """A square matrix as it was given."""

    source: str
    elements: Array
    kept: Indices  # its rows that belong to the values in use
    kind: str | None  # what the user says that it is

    @property
    def block(self) -> Array:
        return self.elements[np.ix_(self.kept, self.kept)]

    def inverse(self) -> Array | None:
        """Rows are cut after inverting, since a part of the inverse is not the inverse of that part."""
        try:
            inverse = np.linalg.inv(self.elements)[np.ix_(self.kept, self.kept)]
        except np.linalg.LinAlgError:
            return None
        return inverse if np.isfinite(inverse).all() and (np.diag(inverse) > 0).all() else None


def quadrature(errors: Mapping[str, Array]) -> Array:
    return np.linalg.norm(list(errors.values()), axis=0)


def as_correlation(matrix: Matrix, errors: Mapping[str, Array]) -> Array | None:
    """The matrix with a unit diagonal, if it is a correlation matrix, also in per cent."""
    block = matrix.block
    if matrix.kind in (None, "correlation"):
        if np.allclose(np.diag(block), 1, atol=2e-3):
            return block
        in_percent = matrix.kind or (errors and not np.allclose(quadrature(errors), 10, rtol=_AGREES))
        if in_percent and np.allclose(np.diag(block), 100, atol=0.2):
            return block / 100
    if matrix.kind == "correlation":
        raise InputError(f'{matrix.source} does not have ones on its diagonal, but data.matrix is "correlation".')
    return None


def as_covariance(matrix: Matrix, errors: Mapping[str, Array], scales: Mapping[str, Array]) -> tuple[Array, str]:
    """The covariance, and what the matrix proved to be.

    `errors` are the table's, by column and in the final units. `scales` take a value to those units from each
    quantity that the matrix might be of, the table's own first. The errors decide between the readings.
    """
    if (
        matrix.kind is None
        and not errors
        and re.search(r"inv|icov|precision|fisher", matrix.source.split("/")[-1], re.I)
    ):
        raise InputError(f'{matrix.source} is named like an inverse. Set data.matrix to "inverse" or "covariance".')
    readings: list[tuple[float, Array, str]] = []
    for kind in ("covariance", "inverse") if matrix.kind is None else (matrix.kind,):
        block = matrix.block if kind == "covariance" else matrix.inverse()
        if block is None and matrix.kind is not None:
            raise InputError(f"{matrix.source} is singular or not positive definite, so it is no inverse covariance.")
        for quantity, scale in scales.items() if block is not None else ():
            covariance = block * np.outer(scale, scale)
            words = ("a covariance" if kind == "covariance" else "an inverse covariance") + quantity
            readings.append((_distance(covariance, errors) if errors else 0.0, covariance, words))
            if readings[-1][0] < _AGREES:
                return covariance, words
    distance, covariance, words = readings[0]
    closest = min(readings, key=lambda reading: reading[0])
    if matrix.kind is not None:
        return (covariance, words) if distance < _COMPARABLE or closest[0] > np.log(1.5) else closest[1:]
    if distance > _COMPARABLE and closest[0] < np.log(1.5):
        return closest[1:]
    deviations, total = np.sqrt(np.diag(covariance)), quadrature(errors)
    if np.allclose(np.sort(deviations), np.sort(total), rtol=1e-3, atol=0):
        raise InputError(f"{matrix.source} has the data's variances in another order. Order its rows as the data's.")
    if distance > _COMPARABLE or closest[0] < distance / 3:
        raise InputError(
            f"{matrix.source} implies errors about {np.median(deviations / total):.3g} times those in "
            f'{listing(errors)}. Check that it belongs to these data; if so, set data.matrix = "covariance" '
            '(or "inverse").'
        )
    return covariance, words


def _distance(covariance: Array, errors: Mapping[str, Array]) -> float:
    """How far the diagonal typically is from the closest column of errors, or from all of them together."""
    deviations = np.sqrt(np.diag(covariance))
    with np.errstate(divide="ignore"):
        ratios = np.log(np.abs([*errors.values(), quadrature(errors)]) / deviations)
    return float(np.abs(ratios).mean(axis=1).min())


def left_out(covariance: Array, errors: Mapping[str, Array]) -> list[str] | None:
    """The columns of errors that the covariance lacks, if its diagonal is one of them or the first few together."""
    names = list(errors)

    def mismatch(included: list[str]) -> float:
        total = quadrature({name: errors[name] for name in included})
        return float(np.abs(total / np.sqrt(np.diag(covariance)) - 1).max())

    best = min([names[:count] for count in range(len(names), 1, -1)] + [[name] for name in names], key=mismatch)
    return [name for name in names if name not in best] if mismatch(best) < _AGREES else None


def check_symmetric(matrix: Matrix) -> None:
    block, number = matrix.block, matrix.kept + 1
    variances = np.diag(block)
    if (variances <= 0).any():
        row = int(np.argmax(variances <= 0))
        raise InputError(
            f"{matrix.source} is not positive definite: element ({number[row]}, {number[row]}) of its diagonal is "
            f"{variances[row]:g}. Correct it, or cut that value out."
        )
    asymmetry = np.abs(block - block.T) / np.sqrt(np.outer(variances, variances))
    if asymmetry.max() > _ASYMMETRY:
        row, column = np.unravel_index(asymmetry.argmax(), block.shape)
        half = not np.tril(block, -1).any() or not np.triu(block, 1).any()
        raise InputError(
            f"{matrix.source} is not symmetric: element ({number[row]}, {number[column]}) is {block[row, column]:g} "
            f"and its mirror image is {block[column, row]:g}. "
            + ("It may be one triangle or a Cholesky factor; give the whole matrix." if half else "Correct the matrix.")
        )


def check_positive_definite(covariance: Array, source: str) -> None:
    deviations = np.sqrt(np.diag(covariance))
    if not (np.isfinite(covariance).all() and (deviations > 0).all()):
        raise InputError(f"{source}: the errors are too large or too small to square. Give the data in other units.")
    smallest = np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0]
    if smallest < _SINGULAR:
        cause = (
            "It is singular, as when a value is repeated or the matrix comes from too few samples."
            if smallest > -1e-9
            else "Check its elements; rounding to a few digits can also do this."
        )
        raise InputError(
            f"{source} is not positive definite: the smallest eigenvalue of its correlations is {smallest:.3g}. {cause}"
        )
