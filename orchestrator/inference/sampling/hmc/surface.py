"""A quadratic fit to the residuals around a mode. It is cheap and has a gradient, so it can guide a sampler."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class ResponseSurface:
    """log p ≈ −½|B·φ(u)|² + c·φ(u), where φ has 1, the standardised u, and the products of the `curved` ones.

    Fitting the residuals, not log p, makes it exact for a linear model and lets it follow a curved ridge.
    """

    centre: Array
    scale: Array
    curved: Indices
    coefficients: Array  # (features, residuals + 1): B, and then c

    @classmethod
    def fit(cls, unit: Array, residuals: Array, log_density: Array, curved: Indices) -> "ResponseSurface":
        p = unit.shape[1]
        # Points far down the slopes show where the posterior is not, but need not be fitted closely.
        depth = np.quantile(log_density, Tuning.surface_top) - log_density - np.sqrt(Tuning.surface_plateau * p)
        weights = 1 / (1 + np.maximum(depth, 0) / Tuning.surface_falloff)
        centre = np.average(unit, axis=0, weights=weights)
        scale = np.sqrt(np.average((unit - centre) ** 2, axis=0, weights=weights)) + 1e-300
        leading = residuals @ _leading_directions(residuals, weights, p + Tuning.spare_directions)
        targets = np.column_stack([leading, log_density + 0.5 * (leading**2).sum(axis=1)]) * weights[:, None]
        features = _features((unit - centre) / scale, curved) * weights[:, None]
        crowding = max(features.shape[1] / len(unit), Tuning.least_crowding)
        ridge = np.where(np.arange(features.shape[1]) <= p, 1e-9, Tuning.surface_ridge * crowding**3)
        gram = features.T @ features + np.diag(ridge * (weights @ weights))
        return cls(centre, scale, curved, solve(gram, features.T @ targets, assume_a="pos", check_finite=False))

    def __call__(self, unit: Array) -> tuple[Array, Array]:
        """The log density (n,) and its gradient (n, p)."""
        x, k = (unit - self.centre) / self.scale, len(self.curved)
        fitted = _features(x, self.curved) @ self.coefficients
        residuals = fitted[:, :-1]
        by_feature = np.column_stack([-residuals, np.ones(len(x))]) @ self.coefficients.T
        gradient, by_product = by_feature[:, 1 : 1 + x.shape[1]], np.zeros((len(x), k, k))
        by_product[:, *np.triu_indices(k)] = by_feature[:, 1 + x.shape[1] :]
        some = x[:, self.curved]
        gradient[:, self.curved] += (by_product @ some[:, :, None])[..., 0] + (some[:, None] @ by_product)[:, 0]
        return fitted[:, -1] - 0.5 * (residuals**2).sum(axis=1), gradient / self.scale


def _features(x: Array, curved: Indices) -> Array:
    first, second = (curved[index] for index in np.triu_indices(len(curved)))
    return np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])


def _leading_directions(residuals: Array, weights: Array, count: int) -> Array:
    """The orthonormal directions (q, count) in which the residuals vary most."""
    if residuals.shape[1] <= count:
        return np.eye(residuals.shape[1])
    rows = slice(None, None, 1 + len(residuals) // (3 * count))
    offsets = (residuals[rows] - np.average(residuals[rows], axis=0, weights=weights[rows])) * weights[rows, None]
    return np.asarray(np.linalg.qr(offsets.T @ np.linalg.eigh(offsets @ offsets.T)[1][:, ::-1][:, :count])[0])
