"""The evidence, from which the default emulator's warps, transforms, trend, roughness and noise all follow.

docs/mathematics.md states that evidence, in the order of the code below.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.special import expit, logsumexp, softmax

from orchestrator.inference.arrays import Array, Indices, Mask
from orchestrator.inference.emulator.cokriging import Baseline
from orchestrator.inference.emulator.hyperparameters import draw_particles, find_mode, laplace_root
from orchestrator.inference.emulator.kernels import Kernel, MainEffect, Matern52, RunNoise, SquaredExponential, Trend
from orchestrator.inference.emulator.process import precision
from orchestrator.inference.emulator.training import Focus, Training
from orchestrator.inference.emulator.transforms import POWERS, PowerTransform
from orchestrator.inference.tuning import Tuning


class Evidence:
    """The log posterior of ψ = (log lengths, exponents, log variances), with all that is an output's own summed out.

    That is its level, its size and its *option*: its transform and, given `coarse` predictions (n, q) at the training
    rows, its baseline. Outputs are far from independent, so their log evidences are averaged and count as `effective`
    outputs.
    """

    def __init__(
        self,
        training: Training,
        focus: Focus,
        exponent_prior: tuple[Array, Array],
        cheap: Mask,
        coarse: Sequence[Array] = (),
    ) -> None:
        rows, self._complete = _best_rows(training, focus.distances(training.outputs))
        self._training = training.select(rows)
        outputs, errors = np.where(self._complete, self._training.outputs, focus.values), focus.errors
        n, p = self._training.inputs.shape
        self._expensive = ~cheap if 0 < cheap.sum() < p else None
        reported = training.errors is not None and (training.errors > 0).any()
        variances = np.array(
            [
                *([] if self._expensive is None else [Tuning.interaction_prior]),
                *(Tuning.rough_prior, Tuning.linear_prior, Tuning.quadratic_prior),
                Tuning.reported_noise_prior if reported else Tuning.row_noise_prior,
                Tuning.simulation_noise_prior,
                *([] if training.remoteness is None else [Tuning.blur_prior]),
            ]
        )
        self.centre = np.concatenate([np.full(p, Tuning.length_prior[0]), exponent_prior[0], variances[:, 0]])
        self.widths = np.concatenate([np.full(p, Tuning.length_prior[1]), exponent_prior[1], variances[:, 1]])
        reach = Tuning.hyperparameter_reach * self.widths
        self.low, self.high = self.centre - reach, self.centre + reach
        self._shares_noise = len(np.unique(self._training.simulations)) < n

        signs = np.where(np.nanmean(training.outputs, axis=0) < 0, -1.0, 1.0)
        self._transform = PowerTransform(np.ones(len(signs)), signs, Tuning.transform_offset * errors)
        plausible = signs * focus.values > -Tuning.wrong_sign * errors
        self._one_signed = ~(signs * training.outputs <= 0).any(axis=0) & plausible
        self._baselines = Baseline.options(training.outputs, coarse)
        columns = []
        for power, baseline in product(POWERS, self._baselines):
            transform = replace(self._transform, powers=np.where(self._one_signed, power, 1.0))
            z = transform.forward(outputs) - (baseline(transform, coarse)[rows] if coarse else 0.0)
            z = (z - z[0]) * self._complete
            # With the Jacobian's geometric mean folded in, evidences on different scales compare directly.
            jacobian = np.exp(np.log(np.abs(transform.slope(outputs))).mean(axis=0))
            columns.append((z - z.mean(axis=0)) * jacobian / errors)
        self._all_columns = np.stack(columns, axis=1)  # (n, options, q)
        # given[c, s]: the prior probability that an output has option s, where most outputs have option c.
        self._given = np.kron(
            _mostly(len(POWERS), Tuning.own_transform), _mostly(len(self._baselines), Tuning.own_baseline)
        )

        # An output that varies by less than its noise has little say.
        signal = columns[0].var(axis=0)
        relevance = signal / (1 + signal) + 1e-12
        shares = relevance / relevance.sum()
        directions = columns[0] * np.sqrt(shares / (n * signal + 1e-300))
        independent = 1 / max(((directions @ directions.T) ** 2).sum(), 1 / len(signs))
        self._effective = min(Tuning.effective_outputs * independent, 1 / (shares**2).sum())
        self._voters: Indices | slice = slice(None)
        voters = Tuning.evidence_outputs
        if len(shares) > voters:
            places = np.searchsorted(np.cumsum(shares), (np.arange(voters) + 0.5) / voters)
            self._voters, counts = np.unique(places, return_counts=True)
            shares = counts / voters
        self._shares, self._columns = shares, self._all_columns[:, :, self._voters]

    def kernel(self, psi: Array) -> Kernel:
        p = self._training.inputs.shape[1]
        variances = list(np.exp(psi[2 * p :]))
        blur = 0.0 if self._training.remoteness is None else variances.pop()
        *interaction, rough, linear, quadratic, noise, shared = variances
        smooth = SquaredExponential() if self._expensive is None else MainEffect(self._expensive, *interaction)
        terms = smooth, Matern52(rough), Trend(linear, quadratic)
        return Kernel(np.exp(psi[:p]), psi[p : 2 * p], terms, RunNoise(noise, shared * self._shares_noise), blur)

    def _log_evidences(self, factor: Array, columns: Array) -> tuple[Array, Array, Array, Array]:
        """log E (options, q) but for its determinants; the whitened ones and columns; and their sums of squares."""
        n = len(columns)
        solved = dtrsm(1.0, factor, np.column_stack([np.ones(n), columns.reshape(n, -1)]), lower=1)
        ones, white = solved[:, 0], solved[:, 1:]
        white = white - np.outer(ones, ones @ white / (ones @ ones))
        squares = np.einsum("ij,ij->j", white, white) + Tuning.evidence_floor * n
        return -0.5 * (n - 1) * np.log(squares).reshape(columns.shape[1:]), ones, white, squares

    def _terms(self, psi: Array) -> "_Terms":
        kernel = self.kernel(psi)
        factor = kernel.factor(
            kernel.warp(self._training.inputs), self._training.simulations, self._training.remoteness
        )
        each, ones, white, squares = self._log_evidences(factor, self._columns)
        best = each.max(axis=0)
        odds = np.exp(each - best)
        summed = self._given @ odds
        common = self._effective * (np.log(summed) + best) @ self._shares
        evidence = np.logaddexp.reduce(common)
        value = evidence - self._effective * (np.log(np.diag(factor)).sum() + 0.5 * np.log(ones @ ones))
        value -= 0.5 * (((psi - self.centre) / self.widths) ** 2).sum()
        chances = np.exp(common - evidence)
        return _Terms(value, factor, white, squares, chances, odds * (self._given.T @ (chances[:, None] / summed)))

    def value(self, psi: Array) -> float:
        return self._terms(psi).value

    def value_and_gradient(self, psi: Array) -> tuple[float, Array]:
        terms, n = self._terms(psi), len(self._columns)
        weights = (terms.own * self._shares).ravel() * (n - 1) / terms.squares
        solved = dtrsm(1.0, terms.factor, terms.white, lower=1, trans_a=1)
        slope = 0.5 * self._effective * ((solved * weights) @ solved.T - precision(terms.factor, free_level=True))
        kernel, training = self.kernel(psi), self._training
        gradient = kernel.gradient(training.inputs, training.simulations, slope)
        if training.remoteness is not None:
            gradient = np.append(gradient, kernel.blur * np.diag(slope) @ training.remoteness)
        return terms.value, gradient - (psi - self.centre) / self.widths**2

    def options(self, psi: Array, quantile: float, rng: np.random.Generator) -> tuple[PowerTransform, Baseline]:
        """A draw of the outputs' options. They share one random number, so that like outputs choose alike."""
        terms = self._terms(psi)
        common = np.count_nonzero(np.cumsum(terms.common)[:-1] < quantile)
        each = self._log_evidences(terms.factor, self._all_columns)[0]
        chances = softmax(each + np.log(self._given[common])[:, None], axis=0)
        choices = (np.cumsum(chances, axis=0)[:-1] < rng.uniform(*Tuning.option_quantiles)).sum(axis=0)
        powers, baselines = np.divmod(np.where(self._complete, choices, common), len(self._baselines))
        transform = replace(self._transform, powers=np.where(self._one_signed, np.array(POWERS)[powers], 1.0))
        return transform, Baseline.chosen(self._baselines, baselines)

    def particles(self, count: int, rng: np.random.Generator) -> list[Array]:
        """Draws of ψ from around the mode and from the prior at large, in proportion to the mass that each finds.

        With few rows, warps and trend can be tuned to fit them exactly. That makes a mode which is very high but holds
        little mass, and a chain that starts there never leaves.
        """
        mode = find_mode(self, self._starts())
        root = laplace_root(self, mode)
        near = self.value(mode) + np.linalg.slogdet(root / self.widths[:, None])[1]
        white = rng.standard_normal((Tuning.prior_draws, len(mode)))
        draws = self.centre + self.widths * white
        weights = np.array([self.value(psi) for psi in draws]) + 0.5 * (white**2).sum(axis=1)
        broad = round(count * expit(logsumexp(weights, b=1 / len(draws)) - near))
        return [*draw_particles(self, mode, root, count - broad, rng), *rng.choice(draws, broad, p=softmax(weights))]

    def _starts(self) -> list[Array]:
        """The prior's centre, and a rough, noisy process."""
        p = self._training.inputs.shape[1]
        rough = self.centre.copy()
        shorter, roughness, noise = Tuning.rough_start
        rough[:p] += shorter
        last = len(rough) - (self._training.remoteness is not None)
        rough[[last - 5, last - 2, last - 1]] = roughness, noise, noise
        return [self.centre, rough]


@dataclass(frozen=True)
class _Terms:
    value: float
    factor: Array
    white: Array  # (n, options·q)
    squares: Array  # (options·q,)
    common: Array  # (options,): the probability that each is the common one
    own: Array  # (options, q): that each is an output's own


def _mostly(count: int, exception: float) -> Array:
    return (1 - exception) * np.eye(count) + exception / count


def _best_rows(training: Training, distances: Array) -> tuple[Indices, Mask]:
    """Enough rows for the evidence, each simulation's best first; and the outputs that they all have.

    Where outputs are missing, more rows are worth more than more outputs.
    """
    present = np.isfinite(training.outputs)
    patterns: list[Any] = [present.all(axis=1), *np.unique(present, axis=1).T[: Tuning.gap_patterns]]
    worths = [(rows.sum() - Tuning.lone_row) ** 2 * present[rows].all(axis=0).sum() * rows.any() for rows in patterns]
    usable = patterns[np.argmax(worths)]
    rank = np.empty(len(distances))
    for rows in training.groups():
        rank[rows[np.argsort(distances[rows], kind="stable")]] = np.arange(len(rows))
    order = np.lexsort((distances, rank))
    return np.sort(order[usable[order]][: Tuning.evidence_rows]), np.asarray(present[usable].all(axis=0))
