"""The paper's measures of an emulator and of a posterior."""

import numpy as np
from scipy.special import ndtri, softmax

from orchestrator.inference.arrays import Array


def smse(truth: Array, mean: Array) -> Array:
    """Each output's mean squared error over its variance: (n, q), (n, q) -> (q,). NaN for a constant output."""
    variance = truth.var(axis=0)
    return ((mean - truth) ** 2).mean(axis=0) / np.where(variance > 0, variance, np.nan)


def coverage(truth: Array, mean: Array, sd: Array, levels: Array) -> Array:
    """The share of central credible intervals that hold the truth: three of (n, q), (levels,) -> (levels, q)."""
    reach = ndtri(0.5 + 0.5 * np.asarray(levels))[:, None, None]
    return np.asarray((np.abs(truth - mean) <= reach * sd).mean(axis=1))


def mahalanobis(truth: Array, mean: Array, covariance: Array) -> Array:
    """Squared distances, which are χ² with q degrees if the covariances are right: (n, q), (n, q, q) -> (n,)."""
    error = truth - mean
    return np.asarray((error * np.linalg.solve(covariance, error[..., None])[..., 0]).sum(axis=1))


def hellinger(log_p: Array, log_q: Array, log_proposal: Array | float = 0.0) -> float:
    """The distance between two unnormalised log densities, given at the same draws from a proposal (uniform, if 0)."""
    p, q = softmax(log_p - log_proposal), softmax(log_q - log_proposal)
    return float(np.sqrt(0.5 * ((np.sqrt(p) - np.sqrt(q)) ** 2).sum()))


def hpd_interval(samples: Array, mass: float = 0.95) -> Array:
    """The shortest interval that holds this mass of each column: (n, p) -> (p, 2), or (n,) -> (2,)."""
    ordered = np.sort(samples, axis=0)
    inside = int(np.ceil(mass * len(ordered)))
    first = (ordered[inside - 1 :] - ordered[: len(ordered) - inside + 1]).argmin(axis=0)[None]
    return np.stack([np.take_along_axis(ordered, i, axis=0)[0] for i in (first, first + inside - 1)], axis=-1)
