"""How measured values scatter about their prediction."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from orchestrator.inference.arrays import Array


class Noise(Protocol):
    """Of q values, in one block or several. All that compares a prediction with the data does so through this."""

    errors: Array  # (q,): the standard deviation of each value

    def residuals(self, data: Array, prediction: Array) -> Array:
        """Signed, (..., q). Their squares add up to the deviance."""

    def whiten(self, differences: Array) -> Array:
        """The local metric: small differences of predictions, (..., q), in the units of the residuals."""

    def log_density(self, deviance: Array) -> Array:
        """Up to a constant. Where an uncertain prediction widens the noise, `deviance` has the log determinant too."""


class GaussianNoise:
    """With covariance Σ_E, given as the `blocks` along its diagonal."""

    def __init__(self, blocks: Sequence[Array]) -> None:
        variances = np.concatenate([np.diag(one) for one in blocks])
        if (variances <= 0).any():
            raise ValueError(f"covariance is not positive definite: variance {variances.argmin()} is ≤ 0")
        self.errors = np.sqrt(variances)
        # Each set of correlated values is whitened by itself, which keeps time and memory in proportion to q.
        self._correlated: list[tuple[slice, Array]] = []
        for start, block in zip(np.cumsum([0, *map(len, blocks)]), blocks, strict=False):
            for rows in _diagonal_blocks(block):
                self._correlated.append(
                    (slice(start + rows.start, start + rows.stop), _decorrelator(block[rows, rows]))
                )

    def residuals(self, data: Array, prediction: Array) -> Array:
        return self.whiten(data - prediction)

    def whiten(self, differences: Array) -> Array:
        white = differences / self.errors
        for rows, decorrelator in self._correlated:
            white[..., rows] = white[..., rows] @ decorrelator.T
        return white

    def log_density(self, deviance: Array) -> Array:
        return -0.5 * deviance


def _diagonal_blocks(matrix: Array) -> list[slice]:
    """The blocks of more than one row, outside which the matrix is diagonal."""
    linked = (matrix != 0) | (matrix.T != 0)
    reach = np.maximum.accumulate(len(matrix) - linked[:, ::-1].argmax(axis=1))
    ends = np.flatnonzero(reach == np.arange(1, len(matrix) + 1)) + 1
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False) if end > start + 1]


def _decorrelator(covariance: Array) -> Array:
    """Factoring the correlation keeps outputs of very different sizes well conditioned."""
    errors = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(errors, errors)
    if np.abs(correlation - correlation.T).max() > 1e-4:
        raise ValueError("covariance is not symmetric")
    try:
        factor = np.linalg.cholesky((correlation + correlation.T) / 2)
    except np.linalg.LinAlgError:
        smallest = np.linalg.eigvalsh(correlation)[0]
        raise ValueError(
            f"covariance is not positive definite: its correlation matrix has the eigenvalue {smallest:.3g}"
        ) from None
    return np.asarray(solve_triangular(factor, np.eye(len(factor)), lower=True))
