"""Whether a published matrix is a covariance, its inverse or a correlation matrix, and whether it is usable."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from orchestrator.errors import InputError
from orchestrator.measurements.covariance.error_bars import quadrature
from orchestrator.tables.sheet import Array, Indices, listing

_AGREES = 0.03  # in the logarithm of a standard deviation; tables round their errors to two or three digits
_CLOSE = np.log(1.5)
_COMPARABLE = np.log(4)  # a total error may well be a few times the statistical one
_ASYMMETRY = 5e-3  # in a correlation coefficient
_SINGULAR = 1e-12  # an eigenvalue of the correlation matrix
_ROUNDING = 1e-9  # how far below zero a singular one may come out


@dataclass(frozen=True)
class Matrix:
    """A square matrix as it was given."""

    source: str
    elements: Array
    kept: Indices  # its rows that belong to the values in use
    places: Indices  # of those values
    kind: str | None  # what the user says that it is

    @cached_property
    def block(self) -> Array:
        whole = np.array_equal(self.kept, np.arange(len(self.elements)))
        return self.elements if whole else self.elements[np.ix_(self.kept, self.kept)]

    def inverse(self) -> Array | None:
        """Rows are cut after inverting, since a part of the inverse is not the inverse of that part."""
        try:
            inverse = np.linalg.inv(self.elements).astype(float)[np.ix_(self.kept, self.kept)]
        except np.linalg.LinAlgError:
            return None
        return inverse if np.isfinite(inverse).all() and (np.diag(inverse) > 0).all() else None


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


class _Reading(NamedTuple):
    distance: float  # from the table's errors
    covariance: Array
    words: str


def as_covariance(matrix: Matrix, errors: Mapping[str, Array], scales: Mapping[str, Array]) -> tuple[Array, str]:
    """The covariance, and what the matrix proved to be.

    `errors` are the table's, by column and in the final units. `scales` take a value to those units from each
    quantity that the matrix might be of, the table's own first. The errors decide between the readings.
    """
    name = matrix.source.rpartition("/")[2]
    if matrix.kind is None and not errors and re.search(r"inv|icov|precision|fisher", name, re.I):
        raise InputError(f'{matrix.source} is named like an inverse. Set data.matrix to "inverse" or "covariance".')
    readings = []
    for reading in _readings(matrix, errors, scales):
        if reading.distance < _AGREES:
            return reading.covariance, reading.words
        readings.append(reading)
    plain, closest = readings[0], min(readings, key=lambda reading: reading.distance)
    if plain.distance > _COMPARABLE and closest.distance < _CLOSE:
        return closest.covariance, closest.words
    if matrix.kind is None:
        check_positive_definite(matrix.block, matrix.source, allow_singular=True)
        deviations, total = np.sqrt(np.diag(plain.covariance)), quadrature(errors)
        if np.allclose(np.sort(deviations), np.sort(total), rtol=1e-3, atol=0):
            raise InputError(f"{matrix.source} has the data's variances in another order. Order it as the data's rows.")
        if plain.distance > min(_COMPARABLE, 3 * closest.distance):
            raise InputError(
                f"{matrix.source} implies errors about {np.median(deviations / total):.3g} times those in "
                f'{listing(errors)}. Check that it belongs to these data; if so, set data.matrix to "covariance" '
                'or "inverse", or give it as data.add_covariance if it holds only further errors.'
            )
    return plain.covariance, plain.words


def _readings(matrix: Matrix, errors: Mapping[str, Array], scales: Mapping[str, Array]) -> Iterator[_Reading]:
    """What the matrix might be, the plainest first."""
    for kind in ("covariance", "inverse") if matrix.kind is None else (matrix.kind,):
        block, words = (matrix.block, "a") if kind == "covariance" else (matrix.inverse(), "an inverse")
        if block is not None:
            for quantity, scale in scales.items():
                covariance = block * np.outer(scale, scale)
                yield _Reading(
                    _distance(covariance, errors) if errors else 0, covariance, f"{words} covariance{quantity}"
                )
        elif matrix.kind is not None:
            raise InputError(f"{matrix.source} is singular or not positive definite, so it is no inverse covariance.")


def _distance(covariance: Array, errors: Mapping[str, Array]) -> float:
    """How far the diagonal typically is from the closest column of errors, or from all of them together."""
    deviations = np.sqrt(np.diag(covariance))
    ratios = np.log(np.abs([*errors.values(), quadrature(errors)]) / deviations)
    return float(np.abs(ratios).mean(axis=1).min())


def errors_left_out(variances: Array, errors: Mapping[str, Array]) -> list[str] | None:
    """The columns of errors that the covariance lacks, if its diagonal is one of them or the first few together."""
    names = list(errors)

    def mismatch(included: list[str]) -> float:
        total = quadrature({name: errors[name] for name in included})
        return float(np.abs(total / np.sqrt(variances) - 1).max())

    best = min([names[:count] for count in range(len(names), 1, -1)] + [[name] for name in names], key=mismatch)
    return [name for name in names if name not in best] if mismatch(best) < _AGREES else None


def check_symmetric(matrix: Matrix, allow_zeros: bool = False) -> None:
    block, number = matrix.block, matrix.kept + 1
    variances = np.diag(block)
    if (bad := variances < 0 if allow_zeros else variances <= 0).any():
        row = int(bad.argmax())
        raise InputError(
            f"{matrix.source} is not positive definite: element ({number[row]}, {number[row]}) of its diagonal is "
            f"{variances[row]:g}. Correct it, or leave that value out with data.skip."
        )
    asymmetry = np.nan_to_num(np.abs(block - block.T) / np.outer(*[np.sqrt(variances)] * 2), copy=False)
    if asymmetry.max() > _ASYMMETRY:
        row, column = divmod(int(asymmetry.argmax()), len(block))
        half = not np.tril(block, -1).any() or not np.triu(block, 1).any()
        raise InputError(
            f"{matrix.source} is not symmetric: element ({number[row]}, {number[column]}) is {block[row, column]:g} "
            f"and its mirror image is {block[column, row]:g}. "
            + ("It may be one triangle or a Cholesky factor; give the whole matrix." if half else "Correct the matrix.")
        )


def check_positive_definite(covariance: Array, source: str, allow_singular: bool = False) -> None:
    deviations = np.sqrt(np.diag(covariance))
    correlations = covariance / np.outer(deviations, deviations)
    if not np.isfinite(correlations).all():
        raise InputError(f"{source}: the errors are too large or too small to square. Give the data in other units.")
    if len(correlations) == 1:
        return
    floor = -_ROUNDING if allow_singular else _SINGULAR
    correlations[np.diag_indices(len(correlations))] -= floor
    try:
        np.linalg.cholesky(correlations)  # which is many times quicker than the eigenvalues
    except np.linalg.LinAlgError:
        smallest = np.linalg.eigvalsh(correlations)[0] + floor
        cause = (
            "It is singular, as when a value is repeated or the matrix comes from too few samples."
            if smallest > -_ROUNDING
            else "Check its elements; rounding to a few digits can also do this."
        )
        raise InputError(
            f"{source} is not positive definite: the smallest eigenvalue of its correlations is {smallest:.3g}. {cause}"
        ) from None
