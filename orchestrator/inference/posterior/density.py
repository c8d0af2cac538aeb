"""The emulated posterior's density, and how well it fits."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from orchestrator.inference.arrays import Array
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.sampling.target import BOX_PRECISION, Target
from orchestrator.inference.survey.regions import Cliffs
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Fit:
    """A χ² that allows for the emulator's error, and its degrees of freedom."""

    misfit: float
    freedom: int

    @property
    def poor(self) -> bool:
        """Whether chance would give so large a misfit too seldom to believe."""
        return bool(chdtrc(self.freedom, self.misfit) < Tuning.poor_fit)

    @property
    def far_off(self) -> bool:
        """Whether it is worse than real data's imperfect errors and models usually make it."""
        return self.poor and self.misfit > Tuning.far_off * self.freedom


@dataclass(frozen=True)
class LogPosterior(Target):
    """The emulated posterior over the unit cube."""

    likelihood: Likelihood
    cliffs: Cliffs | None = None
    heat: float = 1.0  # the log likelihood is divided by it

    def residuals(self, unit: Array) -> tuple[Array, Array]:
        likelihood, values, weights = self.likelihood, [], []
        for at in map(likelihood.residuals, likelihood.batches(unit)):
            values.append(at.values)
            weights.append(1 / likelihood.inflation(at, likelihood.spectrum))
        return np.vstack(values), np.vstack(weights) / self.heat

    def evaluate(self, unit: Array) -> tuple[Array, Array]:
        residuals, density = self.likelihood.evaluate(unit)
        return residuals / np.sqrt(self.heat), density / self.heat + self._tame(unit)

    def log_likelihood(self, unit: Array) -> Array:
        return self.likelihood(unit) / self.heat + self._tame(unit)

    def _tame(self, unit: Array) -> Array | float:
        return self.cliffs(self.likelihood.model.inputs(unit)[0]) if self.cliffs and len(unit) else 0.0

    def fit(self, peak: Array) -> Fit:
        curvature = self.linearise(peak[None])[2][0] - np.diag(self.space.precision)
        freedom = self.likelihood.observation.size - _fitted_parameters(curvature, self.space.precision)
        return Fit(float((self.evaluate(peak[None])[0] ** 2).sum()), max(round(freedom), 1))


def _fitted_parameters(curvature: Array, precision: Array) -> float:
    """The degrees of freedom that a fit uses up, from the data's curvature (p, p) and the priors' precisions (p,).

    A parameter with a Gaussian prior counts by the share of its variance that the data remove. Of the others, each
    direction counts that the data constrain, and not the bounds, once the former are integrated out.
    """
    held, flat = precision > 0, precision == 0
    prior = precision + BOX_PRECISION
    total = curvature + np.diag(prior)
    shares = 1 - prior * np.diag(np.linalg.inv(total))
    coupling = curvature[np.ix_(held, flat)]
    left = curvature[np.ix_(flat, flat)] - coupling.T @ np.linalg.solve(total[np.ix_(held, held)], coupling)
    return float(shares[held].sum() + np.count_nonzero(np.linalg.eigvalsh(left) > Tuning.constrained))
