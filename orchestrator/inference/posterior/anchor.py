"""Keeping the posterior from preferring a place of which nothing is known to a run that fits."""

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.likelihood.emulated import Guard, Likelihood
from orchestrator.inference.posterior.density import LogPosterior
from orchestrator.inference.tuning import Tuning


def guard_at(likelihood: Likelihood, anchor: Array, local: bool) -> Guard:
    """For a likelihood that has none yet, from the best run, which lies at the sampled point `anchor`.

    What a wrong model leaves of the data at its optimum, it is taken to leave elsewhere too. Otherwise the emulator's
    error would explain that away wherever it is large. And a `local` emulator is believed only where its error is not
    far above that around the anchor: no run could refute it further off, since such a run would be discounted.
    """
    target, point = LogPosterior(likelihood.model.space, likelihood), np.clip(anchor, 0, 1)[None]
    (residuals,), _, (jacobian,) = target.jacobians(point)
    _, (gradient,), (curvature,) = target.linearise(point)
    free = np.flatnonzero(~target.space.held(point[0], gradient))
    move = np.linalg.solve((curvature + target.space.confinement)[np.ix_(free, free)], gradient[free])
    left = residuals + move @ jacobian[free]

    each, share = Tuning.anchored_drop
    optimal = move @ gradient[free] < max(each * len(anchor), share * residuals @ residuals)
    along, beside = np.split(left**2, [likelihood.axes.shape[1]])
    stubborn = np.maximum(along - Tuning.chance_residual, 0)
    trusted = max(Tuning.least_trusted, Tuning.trusted_growth * likelihood.residuals(point).variance[0])
    return Guard(
        stubborn=stubborn if local or optimal else 0.0,
        floor=stubborn.sum() + beside.sum() if optimal else 0.0,
        trusted=trusted if local else np.inf,
    )
