"""The default emulator, whose input warps, output scales, trend, roughness and noise all follow from the evidence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.special import expit, logsumexp, softmax

from orchestrator.inference.arrays import Array, Indices, Mask
from orchestrator.inference.ensemble import Ensemble
from orchestrator.inference.kernels import Kernel
from orchestrator.inference.likelihood import Observation
from orchestrator.inference.particles import draw_particles, find_mode, laplace_root
from orchestrator.inference.process import Process, Training, precision
from orchestrator.inference.scales import POWERS, Scale
from orchestrator.inference.space import Space

# Mean and width of the normal priors on the log variances of Kernel: linear, quadratic, rough, noise, shared_noise.
# The last is sceptical, because among few simulations it can pass off the expensive parameters' effect as noise.
_VARIANCE_PRIORS = np.array([(0.0, 3.0), (-1.5, 3.0), (-4.0, 3.0), (-20.0, 6.0), (-32.0, 7.0)])
# The same for the log lengths, in units of the box.
_LENGTH_PRIOR = (0.0, 1.0)
# The prior probability that an output needs another scale than the rest.
_DISSENT = 0.05
# Hyperparameters cost n³ for each of hundreds of tries, and more rows than this hardly move them.
_MOST_ROWS = 240


@dataclass(frozen=True)
class Chart:
    """Coordinates that span 0 to 1 over the bounds and the simulations, logarithmic for a positive parameter."""

    space: Space
    positive: Mask
    low: Array
    width: Array

    @classmethod
    def around(cls, space: Space, unit: Array) -> "Chart":
        points = space.from_unit(np.vstack([unit, space.spread(np.array([[0.0], [1.0]]))]))
        positive = (points > 0).all(axis=0) & (space.low > 0)
        straight = np.log(points, out=points, where=positive)
        return cls(space, positive, straight.min(axis=0), np.ptp(straight, axis=0))

    def __call__(self, unit: Array) -> Array:
        points = self.space.from_unit(unit)
        straight = np.where(self.positive, np.log(np.maximum(points, 1e-300)), points)
        return np.clip((straight - self.low) / self.width, -8, 9)

    def bend_prior(self) -> tuple[Array, Array]:
        """Mean and width of the bends. A bend of 0 keeps the logarithm, and one of `width` undoes it."""
        span = np.where(self.positive, np.minimum(self.width, 30), 0.0)
        # A flat prior over many decades says that the small values are nothing special.
        power = np.where(self.space.logarithmic, 0.1, np.interp(span, [3, 7], [0.4, 0.9]))
        return power * span, np.hypot(np.minimum(0.5 * span, 3.0), 0.5)


class Evidence:
    """The log posterior of ψ = (log lengths, bends, log variances), with outputs' levels, sizes and scales summed out.

    Outputs are far from independent, so their log evidences are averaged and count as `effective` outputs.
    """

    def __init__(self, training: Training, observation: Observation, bend_prior: tuple[Array, Array]) -> None:
        self._training = training.select(_best_rows(training, observation.misfit(training.outputs)))
        outputs, errors = self._training.outputs, observation.errors
        n, p = self._training.inputs.shape
        self.centre = np.concatenate([np.full(p, _LENGTH_PRIOR[0]), bend_prior[0], _VARIANCE_PRIORS[:, 0]])
        self.widths = np.concatenate([np.full(p, _LENGTH_PRIOR[1]), bend_prior[1], _VARIANCE_PRIORS[:, 1]])
        self.low, self.high = self.centre - 4 * self.widths, self.centre + 4 * self.widths
        self._shares_noise = len(np.unique(self._training.simulations)) < n

        signs = np.where(outputs[0] < 0, -1.0, 1.0)
        # The offset keeps values far below the noise from ruling a logarithm.
        self._scale = Scale(np.ones(len(signs)), signs, 0.02 * errors)
        self._one_signed = (signs * training.outputs > 0).all(axis=0) & (signs * observation.data > -4 * errors)
        columns = []
        for power in POWERS:
            scale = replace(self._scale, powers=np.where(self._one_signed, power, 1.0))
            z = scale.forward(outputs) - scale.forward(outputs[0])
            # With the Jacobian's geometric mean folded in, evidences on different scales compare directly.
            columns.append((z - z.mean(axis=0)) * np.exp(np.log(np.abs(scale.slope(outputs))).mean(axis=0)) / errors)
        self._columns = np.hstack(columns)

        # An output that varies by less than its noise has little say.
        signal = columns[0].var(axis=0)
        relevance = signal / (1 + signal) + 1e-12
        self._shares = relevance / relevance.sum()
        directions = columns[0] * np.sqrt(self._shares / (n * signal + 1e-300))
        independent = 1 / max(((directions @ directions.T) ** 2).sum(), 1 / len(signs))
        self._effective = min(1.5 * independent, 1 / (self._shares**2).sum())

    def kernel(self, psi: Array) -> Kernel:
        p = self._training.inputs.shape[1]
        linear, quadratic, rough, noise, shared = np.exp(psi[2 * p :])
        return Kernel(np.exp(psi[:p]), psi[p : 2 * p], linear, quadratic, rough, noise, shared * self._shares_noise)

    def _terms(self, psi: Array) -> "_Terms":
        kernel, n = self.kernel(psi), len(self._columns)
        factor = kernel.factor(kernel.warp(self._training.inputs), self._training.simulations)
        solved = dtrsm(1.0, factor, np.column_stack([np.ones(n), self._columns]), lower=1)
        ones, white = solved[:, 0], solved[:, 1:]
        white = white - np.outer(ones, ones @ white / (ones @ ones))
        # The floor keeps an output that the trend fits exactly from outweighing all others.
        squares = np.einsum("ij,ij->j", white, white) + 1e-6 * n
        each = -0.5 * (n - 1) * np.log(squares).reshape(len(POWERS), -1)
        best = each.max(axis=0)
        odds = np.exp(each - best)
        # joint[c, s, j]: output j is on scale s, where most outputs are on scale c.
        joint = ((1 - _DISSENT) * np.eye(len(POWERS)) + _DISSENT / len(POWERS))[:, :, None] * odds
        common = self._effective * (np.log(joint.sum(axis=1)) + best) @ self._shares
        evidence = np.logaddexp.reduce(common)
        value = evidence - self._effective * (np.log(np.diag(factor)).sum() + 0.5 * np.log(ones @ ones))
        value -= 0.5 * (((psi - self.centre) / self.widths) ** 2).sum()
        return _Terms(value, factor, white, squares, np.exp(common - evidence), joint / joint.sum(axis=1)[:, None])

    def value(self, psi: Array) -> float:
        return self._terms(psi).value

    def value_and_gradient(self, psi: Array) -> tuple[float, Array]:
        terms, n = self._terms(psi), len(self._columns)
        weights = (np.einsum("c,csj->sj", terms.common, terms.own) * self._shares).ravel() * (n - 1) / terms.squares
        solved = dtrsm(1.0, terms.factor, terms.white, lower=1, trans_a=1)
        slope = 0.5 * self._effective * ((solved * weights) @ solved.T - precision(terms.factor, free_level=True))
        gradient = self.kernel(psi).gradient(self._training.inputs, self._training.simulations, slope)
        return terms.value, gradient - (psi - self.centre) / self.widths**2

    def scale(self, psi: Array, quantile: float, rng: np.random.Generator) -> Scale:
        """A draw of the outputs' scales. They share one random number, so that like outputs choose alike."""
        terms = self._terms(psi)
        common = np.count_nonzero(np.cumsum(terms.common)[:-1] < quantile)
        choice = (np.cumsum(terms.own[common], axis=0)[:-1] < rng.uniform(0.1, 0.9)).sum(axis=0)
        return replace(self._scale, powers=np.where(self._one_signed, np.array(POWERS)[choice], 1.0))

    def particles(self, count: int, rng: np.random.Generator) -> list[Array]:
        """Draws of ψ from around the mode and from the prior at large, in proportion to the mass that each finds.

        With few rows, warps and trend can be tuned to fit them exactly. That makes a mode which is very high but holds
        little mass, and a chain that starts there never leaves.
        """
        mode = find_mode(self, self._starts())
        root = laplace_root(self, mode)
        near = self.value(mode) + np.linalg.slogdet(root / self.widths[:, None])[1]
        white = rng.standard_normal((96, len(mode)))
        draws = self.centre + self.widths * white
        weights = np.array([self.value(psi) for psi in draws]) + 0.5 * (white**2).sum(axis=1)
        broad = round(count * expit(logsumexp(weights, b=1 / len(draws)) - near))
        return [*draw_particles(self, mode, root, count - broad, rng), *rng.choice(draws, broad, p=softmax(weights))]

    def _starts(self) -> list[Array]:
        """The prior's centre, and a rough, noisy process: at negligible noise the evidence has no slope to follow."""
        p = self._training.inputs.shape[1]
        rough = self.centre.copy()
        rough[:p] -= 0.7
        rough[-3:] = -2.0, -7.0, -7.0
        return [self.centre, rough]


@dataclass(frozen=True)
class _Terms:
    value: float
    factor: Array
    white: Array  # (n, scales·q)
    squares: Array  # (scales·q,)
    common: Array  # (scales,): the probability of each common scale
    own: Array  # (scales, scales, q): given that, of each output's own


def _best_rows(training: Training, misfits: Array) -> Indices:
    """At most _MOST_ROWS rows: each simulation's best first, then its second best, and so on."""
    rank = np.empty(len(misfits))
    for rows in training.groups():
        rank[rows[np.argsort(misfits[rows], kind="stable")]] = np.arange(len(rows))
    return np.sort(np.lexsort((misfits, rank))[:_MOST_ROWS])


def fit_by_evidence(space: Space, observation: Observation, training: Training, rng: np.random.Generator) -> Ensemble:
    chart = Chart.around(space, training.inputs)
    training = replace(training, inputs=chart(training.inputs))
    misfits = observation.misfit(training.outputs)
    evidence = Evidence(training, observation, chart.bend_prior())
    count = 8 if len(misfits) <= 100 else 4
    particles = evidence.particles(count, rng)
    # The outputs that matter are near the data, as far as the model can reach them.
    best = training.outputs[misfits.argmin()]
    reference = np.clip(best, observation.data - observation.errors, observation.data + observation.errors)
    reference = np.clip(reference, training.outputs.min(axis=0), training.outputs.max(axis=0))
    members = [
        [Process(training, evidence.kernel(psi), evidence.scale(psi, (i + 0.5) / count, rng), reference)]
        for i, psi in enumerate(particles)
    ]
    return Ensemble(members, chart, observation)
