"""Inference problems whose exact posteriors can be computed, shared by the tests and the studies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.optimize import least_squares
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t, qmc

from orchestrator.inference.diagnostics import hellinger
from tests.seeds import SEED


@dataclass(frozen=True)
class Problem:
    """A model (n, p) -> (n, q) with flat priors, and data drawn at `truth`."""

    bounds: dict[str, tuple[float, float]]
    model: Callable
    truth: tuple[float, ...]
    covariance: np.ndarray
    seed: int = SEED
    bias: float | np.ndarray = 0.0
    cheap: tuple[str, ...] = ()
    measured: np.ndarray | None = None  # in place of the drawn data

    def with_seed(self, seed):
        return replace(self, seed=seed)

    @property
    def box(self):
        return np.array(list(self.bounds.values()), dtype=float).T

    @property
    def data(self):
        if self.measured is not None:
            return self.measured
        noise = np.random.default_rng([self.seed, 99]).standard_normal(len(self.covariance))
        return self.model(np.array([self.truth]))[0] + np.linalg.cholesky(self.covariance) @ noise + self.bias

    def learner(self, cheap=(), **search):
        from orchestrator.inference.learner import Learner

        cheap = (*cheap, *self.cheap)
        parameters = {name: {"min": a, "max": b, "cheap": name in cheap} for name, (a, b) in self.bounds.items()}
        return Learner(parameters, self.data, self.covariance, seed=self.seed, **search)

    def told(self, points, model=None, **search):
        """A Learner that has been told these runs, of this model or another."""
        from orchestrator.inference.learner import Trial

        learner = self.learner(**search)
        for number, point in enumerate(points):
            trial = Trial(number, point)
            learner.tell(trial, (model or self.model)(trial.points))
        return learner

    def spend(self, coarse, cheap=(), **search):
        """A finished Learner and its trials, with coarse models (name: (cost, model)). This one costs 1."""
        models = {**coarse, "fine": (1, self.model)}
        learner = self.learner(cheap, fidelities={name: {"cost": cost} for name, (cost, _) in models.items()}, **search)
        trials = []
        while batch := learner.ask():
            for trial in batch:
                learner.tell(trial, models[trial.fidelity][1](trial.points))
            trials += batch
        return learner, trials

    def noisy(self, share, report=False, **search):
        """A finished Learner whose simulations have noise of this share of the data's errors, and their number."""
        learner, count, errors = self.learner(**search), 0, share * np.sqrt(np.diag(self.covariance))
        while trials := learner.ask():
            for trial in trials:
                noise = errors * np.random.default_rng(trial.seed).standard_normal(len(errors))
                learner.tell(trial, self.model(trial.points) + noise, errors=errors if report else None)
            count += len(trials)
        return learner, count

    def solve(self, cheap=(), **search):
        """A finished Learner, and the number of simulations that it took."""
        learner, count = self.learner(cheap, **search), 0
        while trials := learner.ask():
            for trial in trials:
                learner.tell(trial, self.model(trial.points))
            count += len(trials)
        return learner, count

    def residuals(self, points):
        return (self.model(points) - self.data) @ np.linalg.inv(np.linalg.cholesky(self.covariance)).T

    def log_likelihood(self, points):
        return -0.5 * (self.residuals(points) ** 2).sum(axis=1)

    def sobol(self, power):
        return qmc.scale(qmc.Sobol(len(self.bounds), rng=np.random.default_rng(1)).random_base2(power), *self.box)

    def fine_reference(self, draws=5000):
        """A reference that is worth so many independent draws, as quantiles need, or else a tenth of them."""
        best = None
        # The last is for several narrow modes, of which importance samples find one.
        for power, least in [(16, draws), (17, draws), (18, draws), (20, draws), (22, 0)]:
            reference = self.reference(power, least)
            best = reference if not best or reference.draws > best.draws else best
            if best.draws > draws:
                break
        if best.draws < draws / 10:
            raise ValueError("the posterior is too narrow for a reference")
        return best

    def reference(self, power=16, least=100):
        """The exact posterior on 2^power Sobol points, and if those are too coarse, on as many again near its peak."""
        points = self.sobol(power)
        density = self.log_likelihood(points)
        if 1 / (softmax(density) ** 2).sum() > least:
            return Reference(points, density, np.zeros(len(points)))
        low, high = self.box
        start = np.clip(self.truth, low, high)
        fit = least_squares(lambda x: self.residuals(x[None])[0], start, bounds=(low, high), x_scale=high - low)
        centre, shape = fit.x, np.linalg.inv(fit.jac.T @ fit.jac + np.diag(12 / (high - low) ** 2))
        rng, count = np.random.default_rng(1), 2 ** (power - 2)
        for _ in range(3):
            near = [
                multivariate_t(centre / (high - low), k * shape / np.outer(high - low, high - low), 4) for k in (1, 6)
            ]
            drawn = np.vstack(
                [self.sobol(power - 2), *(t.rvs(count, rng).reshape(count, -1) * (high - low) for t in near)]
            )
            points = drawn[((drawn >= low) & (drawn <= high)).all(axis=1)]
            proposal = logsumexp([np.zeros(len(points)), *(t.logpdf(points / (high - low)) for t in near)], axis=0)
            density = self.log_likelihood(points)
            weights = softmax(density - proposal)
            centre, shape = weights @ points, np.atleast_2d(np.cov(points.T, aweights=weights))
        return Reference(points, density, proposal)


@dataclass(frozen=True)
class Reference:
    points: np.ndarray
    log_density: np.ndarray
    log_proposal: np.ndarray

    @property
    def weights(self):
        return softmax(self.log_density - self.log_proposal)

    @property
    def draws(self):
        return 1 / (self.weights**2).sum()

    def distance(self, log_posterior):
        return hellinger(self.log_density, log_posterior(self.points), self.log_proposal)

    def quantiles(self, levels):
        return np.quantile(self.points, levels, axis=0, weights=self.weights, method="inverted_cdf")

    def limit_shift(self, samples):
        """The largest distance of the samples' 95% limits from the exact ones, in standard deviations."""
        deviations = np.sqrt(self.weights @ (self.points - self.weights @ self.points) ** 2)
        return (
            np.abs(np.quantile(samples, [0.025, 0.975], axis=0) - self.quantiles([0.025, 0.975])) / deviations
        ).max()


def interpolated(table):
    """A model from a full grid of rows (F, T0, γ, Δ²...), cubic in log Δ² over (F, log T0, γ)."""
    table = table[np.lexsort(table[:, 2::-1].T)]
    axes = [np.unique(table[:, 0]), np.log(np.unique(table[:, 1])), np.unique(table[:, 2])]
    coefficients, knots = np.log(table[:, 3:]).reshape(*map(len, axes), -1), []
    for i, axis in enumerate(axes):
        spline = make_interp_spline(axis, coefficients, axis=i)
        coefficients = np.moveaxis(spline.c, 0, i)
        knots.append(spline.t)
    interpolate = NdBSpline(tuple(knots), coefficients, 3)

    def model(x):
        return np.exp(interpolate(np.column_stack([x[:, 0], np.log(x[:, 1]), x[:, 2]])))

    return model


@cache
def standard():
    """The paper's mock problem: Δ² at seven k, from a grid that we computed on a 64³ Nyx box."""
    model = interpolated(np.loadtxt(Path(__file__).parent / "data/lya64_grid.csv", delimiter=",", skiprows=1))
    bounds = {"mean_flux": (0.2, 0.5), "T0": (3e3, 3e4), "gamma": (1.0, 2.0)}
    return Problem(bounds, model, (0.275, 12450.0, 1.6), 0.01**2 * np.eye(7))


STANDARD_K = 10 ** np.linspace(-2.3, -1.1, 7)


def banana():
    """A curved degeneracy, with outputs of both signs."""

    def model(x):
        return np.column_stack([x[:, 0], x[:, 1] - 2 * np.sin(0.8 * x[:, 0]) ** 2])

    return Problem({"a": (-3, 3), "b": (-2, 4)}, model, (0.2, 0.3), np.diag([0.8, 0.15]) ** 2)


def two_modes():
    """The sign of `a` is barely measured, so there are two separate modes of unequal weight."""

    def model(x):
        a, b = x.T
        return np.column_stack([np.cosh(a) + 0.3 * b, np.tanh(b) - 0.2 * a**2, 0.03 * a + b])

    return Problem({"a": (-2, 2.5), "b": (-1.5, 1.5)}, model, (1.1, 0.4), 0.06**2 * np.eye(3))


def oscillator():
    """A damped oscillation at 25 times, with correlated noise."""
    t = np.linspace(0, 4, 25)

    def model(x):
        amplitude, damping, frequency, phase = x.T[:, :, None]
        return amplitude * np.exp(-damping * t) * np.cos(frequency * t + phase)

    bounds = {"amplitude": (0.5, 2), "damping": (0.1, 1), "frequency": (1, 3), "phase": (-1, 1)}
    return Problem(bounds, model, (1.3, 0.4, 2.1, 0.3), 0.05**2 * 0.5 ** np.abs(np.subtract.outer(*[range(25)] * 2)))


def epidemic():
    """The infected share in an SIR model at 12 times, over three decades, with 5% errors."""

    def model(x):
        infection, recovery, infected = x.T
        state, curve = np.array([1 - infected, infected]), []

        def rates(state):
            return np.array([-infection * state[0] * state[1], (infection * state[0] - recovery) * state[1]])

        for step in range(1, 49):
            state = state + 0.75 * rates(state + 0.375 * rates(state))
            if step % 4 == 0:
                curve.append(state[1])
        return np.array(curve).T

    truth = (0.55, 0.16, 0.004)
    bounds = {"infection": (0.25, 1.0), "recovery": (0.05, 0.3), "seeded": (1e-3, 2e-2)}
    return Problem(bounds, model, truth, np.diag(0.05 * model(np.array([truth]))[0]) ** 2)


def spectrum():
    """A line on a power law at 40 frequencies."""
    nu = np.linspace(1, 3, 40)

    def model(x):
        level, index, height, centre, width = x.T[:, :, None]
        return level * nu**-index + height * np.exp(-0.5 * ((nu - centre) / width) ** 2)

    bounds = {"level": (1, 5), "index": (0, 2), "height": (0.2, 2), "centre": (1.7, 2.3), "width": (0.15, 0.5)}
    return Problem(bounds, model, (2.5, 0.8, 1.0, 2.05, 0.28), 0.06**2 * np.eye(40))


def network(size=6, outputs=12):
    """A random tanh network whose outputs span six decades; the first is constant."""
    rng = np.random.default_rng(size)
    inner, offsets = rng.normal(size=(size, 16)) / np.sqrt(size), rng.normal(size=16) / 2
    sizes = 10 ** np.linspace(-3, 3, outputs)
    outer = rng.normal(size=(16, outputs)) / 4 * (np.arange(outputs) > 0)

    def model(x):
        return (0.3 + np.tanh(x @ inner + offsets) @ outer) * sizes

    bounds = {f"x{i}": (-1, 1) for i in range(size)}
    return Problem(
        bounds, model, tuple(rng.uniform(-0.5, 0.5, size)), np.diag(0.03 * sizes * np.sqrt(outputs / 12)) ** 2
    )


def decay(error=0.02, outputs=8):
    """A smooth problem that is quick to solve. More outputs have larger errors, so the information is the same."""
    t = np.linspace(0, 3, outputs)

    def model(x):
        return x[:, :1] / (1 + x[:, 1:] * t) ** 2 + 0.1 * np.sin(x[:, 1:] + t)

    return Problem({"size": (0.5, 3), "rate": (0.1, 2)}, model, (1.7, 0.6), error**2 * outputs / 8 * np.eye(outputs))


UNLIKE = {problem.__name__: problem for problem in (banana, two_modes, epidemic, oscillator, spectrum, network)}


def reported_cases():
    """The model of `fewsim init command`, by Runge and Kutta's method. The posterior of `days` has a long tail."""

    def model(x):
        contact, recovery, state, weekly = x[:, 0] / x[:, 1], 1 / x[:, 1], np.array([[0.998], [0.002]]), []

        def rates(state):
            return np.array([-contact * state[0] * state[1], (contact * state[0] - recovery) * state[1]])

        for _ in range(10):
            before = state[0]
            for _ in range(3):
                a = rates(state)
                b = rates(state + 7 / 6 * a)
                c = rates(state + 7 / 6 * b)
                state = state + 7 / 18 * (a + 2 * b + 2 * c + rates(state + 7 / 3 * c))
            weekly.append(before - state[0])
        return 1e5 * x[:, 2:] * np.array(weekly).T

    errors = np.array([22, 64, 166, 333, 431, 344, 199, 101, 49, 24])
    bounds = {"R0": (1.4, 2.4), "days": (3, 8), "reported": (0.1, 0.6)}
    return Problem(bounds, model, (1.8, 5, 0.3), np.diag(errors**2.0), cheap=("reported",))


def binding():
    """A binding curve that is measured only below saturation, so both parameters have a long upper tail."""
    dose = np.geomspace(0.2, 6, 8)

    def model(x):
        return x[:, :1] * dose / (x[:, 1:] + dose)

    return Problem({"top": (1, 30), "half": (0.5, 30)}, model, (8, 5), 0.25**2 * np.eye(8))


def cutoff():
    """A power law whose exponential cut-off lies near the last datum, and is little more than bounded from below."""
    energy = np.geomspace(1, 20, 12)

    def model(x):
        level, index, scale = x.T[:, :, None]
        return level * energy**-index * np.exp(-energy / scale)

    truth = (5, 1.0, 25)
    errors = 0.1 * model(np.array([truth]))[0]
    return Problem({"level": (2, 10), "index": (0.3, 1.8), "scale": (5, 120)}, model, truth, np.diag(errors**2))


SKEWED = {problem.__name__: problem for problem in (reported_cases, binding, cutoff)}
