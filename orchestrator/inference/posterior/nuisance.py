"""Integrating the nuisance parameters, which are all but those of interest, out of the emulator's error."""

import numpy as np

from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.likelihood.emulated import principal_axes
from orchestrator.inference.posterior.density import LogPosterior
from orchestrator.inference.sampling.importance import WeightedSample


class Marginal:
    """To first order they add JᵀΛJ to the noise, where J is the residuals' slope and Λ their prior's covariance.

    Whitening again shrinks the part of the emulator's error that they can absorb. What is left has this `spectrum`.
    """

    def __init__(self, target: LogPosterior, sample: WeightedSample, nuisance: Mask) -> None:
        likelihood, self._nuisance = target.likelihood, nuisance
        space, self._peak = target.space, sample.points[sample.log_density.argmax()]
        self._periodic = space.periodic
        # A whole number cannot move a little to absorb an error.
        self._jacobian = (target.jacobians(self._peak[None])[2][0] * ~space.integer[:, None])[nuisance]
        pull = self._jacobian @ (sample.weights @ likelihood.residuals(sample.points).values)
        # A Gaussian stands in for each prior. It is narrow where the posterior presses on a bound, and is centred so
        # that it balances the data's pull.
        variances = 1 / (space.confinement.diagonal()[nuisance] + space.precision[nuisance] + pull**2)
        self._centre = sample.weights @ self._places(sample.points) + variances * pull
        _, sizes, self._directions = np.linalg.svd(np.sqrt(variances)[:, None] * self._jacobian, full_matrices=False)
        self._absorbed = 1 - 1 / np.sqrt(1 + sizes**2)
        count = likelihood.axes.shape[1]
        root = np.sqrt(likelihood.spectrum[:count, None]) * np.eye(count, len(likelihood.spectrum))
        self._axes, self.spectrum = principal_axes(self._whiten(root))

    def _places(self, points: Array) -> Array:
        """The nuisance parameters' coordinates, with each angle on the turn that is nearest to the peak."""
        return np.asarray(points - self._periodic * np.round(points - self._peak))[:, self._nuisance]

    def _whiten(self, values: Array) -> Array:
        return values - (values @ self._directions.T * self._absorbed) @ self._directions

    def residuals(self, values: Array, points: Array) -> Array:
        """Along the axes of `spectrum`, from the likelihood's residuals at these sampled points."""
        return self._whiten(values - (self._places(points) - self._centre) @ self._jacobian) @ self._axes
