"""Where simulations are likely to succeed, judged from where they have."""

import numpy as np
from scipy.spatial.distance import cdist

from orchestrator.inference.arrays import Array
from orchestrator.inference.tuning import Tuning


def _odds(to_success: Array, to_failure: Array) -> Array:
    """The chance of success from distances to the nearest of each kind: near 0 or 1 except about half way."""
    return 1 / (1 + ((to_success + 1e-12) / (to_failure + 1e-12)) ** Tuning.failure_sharpness)


def chance_of_success(candidates: Array, successes: Array, failures: Array) -> Array:
    """For candidates (n, p), by their nearest neighbours among the successes and failures.

    Failure often hangs on one parameter, or on one combination of them. So the answer averages over metrics that each
    stress one direction, weighted by how well they predict each known outcome from the others.
    """
    if not len(failures) or not candidates.shape[1]:
        return np.ones(len(candidates))
    if not len(successes):
        return np.minimum(cdist(candidates, failures).min(axis=1), 1.0)
    known = np.vstack([successes, failures])
    succeeded = np.arange(len(known)) < len(successes)
    p = known.shape[1]
    between = successes.mean(axis=0) - failures.mean(axis=0)
    directions = [np.zeros(p), between / (np.linalg.norm(between) + 1e-12), *np.eye(p)]
    chances, weights = [], []
    for direction in directions:
        metric = np.eye(p) + Tuning.failure_stress * np.outer(direction, direction)
        distances = cdist(np.vstack([known, candidates]) @ metric, known @ metric)
        distances[range(len(known)), range(len(known))] = 1e3
        chance = _odds(distances[:, succeeded].min(axis=1), distances[:, ~succeeded].min(axis=1))
        right = np.where(succeeded, chance[: len(known)], 1 - chance[: len(known)])
        chances.append(chance[len(known) :])
        weights.append(np.log(Tuning.failure_doubt + (1 - 2 * Tuning.failure_doubt) * right).sum())
    return np.asarray(np.average(chances, axis=0, weights=np.exp(np.array(weights) - max(weights))))
