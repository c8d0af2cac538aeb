"""Integrating the nuisance parameters, which are all but those of interest, out of the emulator's error."""

import numpy as np

from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.likelihood.emulated import principal_axes
from orchestrator.inference.posterior.density import LogPosterior
from orchestrator.inference.sampling.importance import WeightedSample
from orchestrator.inference.sampling.target import BOX_PRECISION


class Marginal:
    """To first order they add JᵀΛJ to the noise, where J is the residuals' slope and Λ their prior's covariance.

    Whitening again shrinks the part of the emulator's error that they can absorb. What is left has this `spectrum`.
    """

    def __init__(self, target: LogPosterior, sample: WeightedSample, nuisance: Mask) -> None:
        likelihood, self._nuisance = target.likelihood, nuisance
        self._jacobian = target.jacobians(sample.points[[sample.log_density.argmax()]])[2][0, nuisance]
        pull = self._jacobian @ (sample.weights @ likelihood.residuals(sample.points).values)
        # A Gaussian stands in for each prior. It is narrow where the posterior presses on a bound, and is centred so
        # that it balances the data's pull.
        variances = 1 / (BOX_PRECISION + target.space.precision[nuisance] + pull**2)
        self._centre = sample.weights @ sample.points[:, nuisance] + variances * pull
        _, sizes, self._directions = np.linalg.svd(np.sqrt(variances)[:, None] * self._jacobian, full_matrices=False)
        self._absorbed = 1 - 1 / np.sqrt(1 + sizes**2)
        count = likelihood.axes.shape[1]
        root = np.sqrt(likelihood.spectrum[:count, None]) * np.eye(count, len(likelihood.spectrum))
        self._axes, self.spectrum = principal_axes(self._whiten(root))

    def _whiten(self, values: Array) -> Array:
        return values - (values @ self._directions.T * self._absorbed) @ self._directions

    def residuals(self, values: Array, points: Array) -> Array:
        """Along the axes of `spectrum`, from the likelihood's residuals at these sampled points."""
        return self._whiten(values - (points[:, self._nuisance] - self._centre) @ self._jacobian) @ self._axes
