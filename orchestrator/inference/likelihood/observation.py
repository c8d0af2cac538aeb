"""The data, with their noise."""

from typing import Any

import numpy as np

from orchestrator.inference.arrays import Array, finite_array
from orchestrator.inference.likelihood.noise import GaussianNoise, Noise


class Observation:
    """Data d of shape (q,) and noise covariance Σ_E: a matrix, or a list of the blocks along its diagonal."""

    def __init__(self, data: Any, covariance: Any) -> None:
        self.data = np.atleast_1d(finite_array(data, "data"))
        if self.data.ndim != 1 or not self.data.size:
            raise ValueError(f"data must be a vector of one or more values, not of shape {self.data.shape}")
        self.size = q = len(self.data)
        in_blocks = isinstance(covariance, list | tuple) and len(covariance) and np.ndim(covariance[0]) == 2
        blocks = [np.atleast_2d(finite_array(one, "covariance")) for one in (covariance if in_blocks else [covariance])]
        if any(one.shape != (len(one),) * 2 for one in blocks) or sum(map(len, blocks)) != q:
            raise ValueError(
                f"covariance must have shape ({q}, {q}) to match the data, not "
                f"{[one.shape for one in blocks] if in_blocks else np.shape(covariance)}. "
                "For independent errors, pass numpy.diag(errors**2)."
            )
        self.noise: Noise = GaussianNoise(blocks)
        self.errors = self.noise.errors

    def residuals(self, prediction: Array) -> Array:
        return self.noise.residuals(self.data, prediction)

    def misfit(self, outputs: Array) -> Array:
        """χ² of exact outputs: (..., q) -> (...)."""
        return np.asarray((self.residuals(outputs) ** 2).sum(axis=-1))
