"""A problem with priors of any kind, and the exact quantiles by which an answer to it is judged."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.linalg import solve_triangular

LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)
LIMITS = [0, -1]  # the rows of the 95% limits
NOISE_SEED = 2026


def flat(low, high):
    return {"min": low, "max": high, "prior": "uniform"}


def log(low, high):
    return {"min": low, "max": high, "prior": "log-uniform"}


def normal(low, high, mean, sd):
    return {"min": low, "max": high, "prior": {"mean": mean, "sd": sd}}


def columns(points):
    return points.T[:, :, None]


@dataclass(frozen=True, eq=False)
class Problem:
    parameters: dict  # as a Learner takes them
    model: Callable  # (n, p) -> (n, q), with NaN where a simulation fails
    data: np.ndarray
    covariance: np.ndarray

    @classmethod
    def measured(cls, parameters, model, data, errors):
        return cls(parameters, model, data, np.diag(np.broadcast_to(errors, data.shape) ** 2.0))

    @classmethod
    def made_up(cls, parameters, model, truth, errors, nature=None):
        """Data drawn at `truth`, from `nature` if the model is wrong. `errors` is a function of the true outputs."""
        outputs = (nature or model)(np.array([truth], dtype=float))[0]
        noise = np.random.default_rng(NOISE_SEED).standard_normal(len(outputs))
        return cls.measured(parameters, model, outputs + errors(outputs) * noise, errors(outputs))

    def learner(self, seed=0, **search):
        # Imported late, so that a study can first choose the release.
        from orchestrator import Learner

        return Learner(self.parameters, self.data, self.covariance, seed=seed, **search)

    def simulate(self, points):
        with np.errstate(all="ignore"):
            return self.model(points)

    def run(self, learner, trial):
        """Simulate a trial and report it. Gives its outputs, or None if it failed."""
        outputs = self.simulate(trial.points)
        if not np.isfinite(outputs).all():
            learner.fail(trial)
            return None
        learner.tell(trial, outputs)
        return outputs

    def misfit(self, outputs):
        """χ²: (n, q) -> (n,)."""
        return (solve_triangular(self._root, (outputs - self.data).T, lower=True, check_finite=False) ** 2).sum(axis=0)

    def scaled(self, points):
        """Points (n, p) with each log-uniform parameter replaced by its log10. Quantiles are compared in these."""
        return np.where(self._logarithmic, np.log10(np.where(self._logarithmic, points, 1)), points)

    def unscaled(self, scaled):
        return np.where(self._logarithmic, 10 ** np.where(self._logarithmic, scaled, 0), scaled)

    @cached_property
    def box(self):
        """The scaled bounds (2, p)."""
        return self.scaled(np.array([[one[end] for one in self.parameters.values()] for end in ("min", "max")], float))

    @cached_property
    def _logarithmic(self):
        return np.array([one.get("prior") == "log-uniform" for one in self.parameters.values()])

    @cached_property
    def _root(self):
        return np.linalg.cholesky(self.covariance)


@dataclass(frozen=True, eq=False)
class Exact:
    """A posterior's quantiles (levels, p) and standard deviations (p,), in scaled parameters."""

    quantiles: np.ndarray
    sd: np.ndarray

    @classmethod
    def of(cls, scaled):
        return cls(np.quantile(scaled, LEVELS, axis=0), scaled.std(axis=0))

    @classmethod
    def stored(cls, family, name):
        entry = json.loads(Path(__file__).with_name(f"{family}.json").read_text())["problems"][name]
        return cls(np.array(entry["quantiles"]), np.array(entry["sd"]))

    def shifts(self, scaled):
        """How far the quantiles of scaled samples (n, p) are off, in standard deviations: (levels, p)."""
        return np.abs(np.quantile(scaled, LEVELS, axis=0) - self.quantiles) / self.sd
