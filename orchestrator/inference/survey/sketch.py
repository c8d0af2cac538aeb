"""A rough emulator of the residuals around the best run, which takes milliseconds to fit.

Its kernel is 1 + a·S + b·S² + 1/(1 + r²), where S is the inner product of two offsets from the best run and r their
distance, both in one diagonal metric. So its variance grows away from that run, and serves as a trust region.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import minimize

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.survey.runs import Runs
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class _Kernel:
    metric: Array  # (p,)
    linear: float
    quadratic: float

    def parts(self, a: Array, b: Array) -> tuple[Array, Array]:
        """S and 1/(1 + r²) between offsets (n, p) and (m, p)."""
        inner = (a * self.metric) @ b.T
        return inner, 1 / (1 + (a**2 @ self.metric)[:, None] + b**2 @ self.metric - 2 * inner)

    def total(self, inner: Array, near: Array | float) -> Array:
        return 1 + inner * (self.linear + self.quadratic * inner) + near

    def __call__(self, a: Array, b: Array) -> Array:
        return self.total(*self.parts(a, b))

    def diagonal(self, a: Array) -> Array:
        return self.total(a**2 @ self.metric, 1.0)


class _Evidence:
    """Of the hyperparameters ψ, which are in units of their priors: scale, linear, quadratic, blur, noise, metric."""

    def __init__(self, offsets: Array, remoteness: Array, deviations: Array) -> None:
        self._offsets, self._remoteness, self._deviations, p = offsets, remoteness, deviations, len(deviations)
        self._centre, self._widths = np.array([*Tuning.sketch_priors, *[Tuning.sketch_metric_prior] * p]).T
        self._centre[0] -= np.log(p)
        self.size = len(self._centre)

    def unpack(self, psi: Array) -> tuple[_Kernel, Array, float]:
        scale, linear, quadratic, blur, noise, *metric = np.exp(self._centre + self._widths * psi)
        return (
            _Kernel(scale * np.array(metric) / self._deviations**2, linear, quadratic),
            blur * self._remoteness,
            noise,
        )

    def whitener(self, psi: Array) -> Array:
        """The inverse of the training covariance's Cholesky factor."""
        kernel, blur, noise = self.unpack(psi)
        covariance = kernel(self._offsets, self._offsets)
        covariance[np.diag_indices(len(blur))] += blur + noise + 1e-12 * covariance.trace()
        return np.asarray(dtrtri(dpotrf(covariance, lower=1)[0], lower=1)[0])

    def loss(self, psi: Array, gram: Array) -> tuple[float, Array]:
        """−log p and its gradient, for residuals with this Gram matrix and one unknown size."""
        (kernel, blur, noise), whitener, offsets = self.unpack(psi), self.whitener(psi), self._offsets
        precision, count = whitener.T @ whitener, len(gram) - 1
        size = np.vdot(precision, gram) + Tuning.evidence_floor * count
        value = -2 * np.log(np.diag(whitener)).sum() + count * np.log(size)
        by_covariance = precision - count / size * precision @ gram @ precision

        inner, near = kernel.parts(offsets, offsets)
        by_distance = -by_covariance * near**2
        by_inner = by_covariance * (kernel.linear + 2 * kernel.quadratic * inner) - 2 * by_distance
        by_metric = kernel.metric * (((by_inner @ offsets) * offsets).sum(0) + 2 * by_distance.sum(1) @ offsets**2)
        by_trend = kernel.linear * np.vdot(by_covariance, inner), kernel.quadratic * np.vdot(by_covariance, inner**2)
        by_nuggets = np.diag(by_covariance) @ blur, by_covariance.trace() * noise
        gradient = np.array([by_metric.sum(), *by_trend, *by_nuggets, *by_metric]) * self._widths
        weight = 0.5 * Tuning.sketch_outputs
        return weight * value + 0.5 * psi @ psi, weight * gradient + psi


class Sketch:
    """Its error has covariance `covariance(θ, θ′)`·Σ, and Σ has the trace `size`."""

    def __init__(self, runs: Runs) -> None:
        self._space = runs.space
        self._scales, self._noise = runs.scales, runs.observation.noise
        rows = _best_rows(runs)
        self.centre, self._simulations = runs.inputs[runs.best], runs.simulations[rows]
        self._offsets, beyond = self._from_centre(runs.inputs[rows]), runs.beyond(runs.best)[rows]
        evidence = _Evidence(self._offsets, remoteness(beyond), runs.space.deviations)

        options, log_slopes = runs.scales.options(runs.predictions[rows])
        options = options / runs.observation.errors
        psi = np.zeros(evidence.size)
        self._choices = _likeliest(options, log_slopes, evidence.whitener(psi))
        if len(rows) > Tuning.first_runs:
            residuals = self.residuals(runs.predictions[rows])
            gram = (residuals - residuals[0]) @ (residuals - residuals[0]).T
            bounds = [(-Tuning.hyperparameter_reach, Tuning.hyperparameter_reach)] * len(psi)
            limits = {"maxfun": Tuning.sketch_evaluations, "ftol": 1e-4}
            psi = minimize(evidence.loss, psi, (gram,), "L-BFGS-B", jac=True, bounds=bounds, options=limits).x
            self._choices = _likeliest(options, log_slopes, evidence.whitener(psi))

        (self._kernel, _, self.noise), self._whitener = evidence.unpack(psi), evidence.whitener(psi)
        residuals = self.residuals(runs.predictions[rows])
        self._level = residuals[0]
        white = self._whitener @ (residuals - self._level)
        self._weights = self._whitener.T @ white
        gram = white @ white.T / max(len(rows) - 2, 1)
        self.size = float(gram.trace())
        self.typical = float(np.vdot(gram, gram) / (self.size + 1e-300))  # Σ's eigenvalues, averaged by their size

    def residuals(self, predictions: Array) -> Array:
        """Those (n, q) that it emulates, each on its output's own scale."""
        options = self._scales.options(predictions)[0]
        return self._noise.whiten(np.take_along_axis(options, self._choices[None, None], axis=0)[0])

    def _from_centre(self, unit: Array) -> Array:
        return self._space.offsets(unit, self.centre)

    def _cross(self, unit: Array) -> Array:
        return self._kernel(self._from_centre(unit), self._offsets)

    def mean(self, unit: Array) -> Array:
        """(n, p) -> (n, q)."""
        return self._level + self._cross(unit) @ self._weights

    def variance(self, unit: Array) -> Array:
        explained = ((self._cross(unit) @ self._whitener.T) ** 2).sum(axis=1)
        return np.asarray(np.maximum(self._kernel.diagonal(self._from_centre(unit)) - explained, 1e-14))

    def covariance(self, unit: Array) -> Array:
        explained = self._cross(unit) @ self._whitener.T
        return self._kernel(self._from_centre(unit), self._from_centre(unit)) - explained @ explained.T

    def slopes(self, point: Array) -> tuple[Array, Array]:
        """The residuals' Jacobian (p, q) at a point, and what its error adds to J·Jᵀ on average (p, p)."""
        kernel, offset = self._kernel, self._from_centre(point)
        (inner,), (near,) = kernel.parts(offset[None], self._offsets)
        pulled = kernel.metric * offset
        by_inner = kernel.linear + 2 * kernel.quadratic * inner + 2 * near**2
        cross = by_inner[:, None] * self._offsets * kernel.metric - 2 * np.outer(near**2, pulled)
        prior = np.diag(kernel.metric) * (kernel.linear + 2 + 2 * kernel.quadratic * offset @ pulled)
        prior += 2 * kernel.quadratic * np.outer(pulled, pulled)
        explained = self._whitener @ cross
        sizes, axes = np.linalg.eigh(prior - explained.T @ explained)
        return cross.T @ self._weights, self.size * (axes * np.maximum(sizes, 0)) @ axes.T

    def surprise(self, runs: Runs) -> Array:
        """How wrong it is about each row, without that row's simulation, as a share of the change from its best run."""
        residuals = self.residuals(runs.predictions)
        errors = residuals - self.mean(runs.inputs)
        for simulation in np.intersect1d(runs.simulations, self._simulations):
            rows, own = runs.simulations == simulation, self._simulations == simulation
            precision = self._whitener.T @ self._whitener[:, own]
            taught = precision @ np.linalg.solve(precision[own], self._weights[own])
            errors[rows] += self._cross(runs.inputs[rows]) @ taught
        return runs.shares(errors, residuals - self._level)


def remoteness(beyond: Array) -> Array:
    """From 0 within the posterior to nearly 1 for the wildest row. It grows as the cube of the outputs' distance."""
    return np.asarray((beyond / (beyond.max() + Tuning.least_remote)) ** 1.5)


def _best_rows(runs: Runs) -> Indices:
    """The best few rows of each of the best simulations, the very best first."""
    order, space = np.argsort(runs.ranks, kind="stable"), runs.space
    each, more = Tuning.sketch_runs
    leading = list(dict.fromkeys(runs.simulations[order]))[: each * space.size + more]
    per_run = max(Tuning.evidence_rows // len(leading), 2 + int(space.cheap.sum()))
    return np.concatenate([order[runs.simulations[order] == simulation][:per_run] for simulation in leading])


def _likeliest(options: Array, log_slopes: Array, whitener: Array) -> Indices:
    """For each output, the scale (q,) on which it is smoothest. It needs a good reason to differ from the others."""
    count = options.shape[1]
    squares = ((whitener @ (options - options[:, :1])) ** 2).sum(axis=1) + Tuning.sketch_floor * count
    evidences = (count - 1) * (log_slopes.mean(axis=1) - 0.5 * np.log(squares))
    votes = np.maximum(evidences - evidences.max(axis=0), -Tuning.loudest_vote).mean(axis=1)
    votes[0] += Tuning.log_preference
    evidences[votes.argmax()] += Tuning.conformity * np.sqrt(count)
    return np.asarray(evidences.argmax(axis=0))
