"""The Gaussian processes against dense textbook formulas, and every gradient against finite differences."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm

from orchestrator.inference.emulator.ensemble import Emulator
from orchestrator.inference.emulator.evidence import Evidence
from orchestrator.inference.emulator.hyperparameters import draw_particles, find_mode, laplace_root
from orchestrator.inference.emulator.kernels import Kernel, Matern52, RunNoise, SquaredExponential, Trend
from orchestrator.inference.emulator.process import condition
from orchestrator.inference.emulator.training import Focus, Training
from orchestrator.inference.emulator.transforms import PowerTransform
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.likelihood.model import Model
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.paper.emulators import MatrixNormal, PaperProcess, fit_paper_emulator, output_correlation
from orchestrator.inference.paper.likelihood import Misfit, MixtureLikelihood
from orchestrator.inference.posterior.error import posterior_error, redrawn_ratios
from orchestrator.inference.sampling.importance import WeightedSample
from orchestrator.inference.search.gain import Gain
from orchestrator.inference.settings import Parameter, Search

N, P, Q = 9, 2, 4
RNG = np.random.default_rng(0)
X, NEW = RNG.random((N, P)), RNG.random((5, P))
Y = np.exp(np.sin(3 * X @ RNG.normal(size=(P, Q)))) * [1, 10, -0.1, 3]
TRAINING = Training(X, Y, np.arange(N))
AXIS = np.array([0.0, 0.2, 0.5, 1.0])
ROOT = RNG.normal(size=(Q, Q))
NOISE = 0.01 * (ROOT @ ROOT.T + np.eye(Q))
OBSERVATION = Observation(Y[3] + 0.1, NOISE)
PSI = np.log([1.3, 0.3, 0.45, 0.25])
KERNEL = Kernel(
    np.array([0.4, 0.7]), np.array([0.8, -0.3]), [SquaredExponential(), Matern52(0.1), Trend(0.7, 0.2)], RunNoise(1e-4)
)


def plain(size):
    return Model({f"x{i}": Parameter(min=0, max=1) for i in range(size)}, {}, [], {}, [], {})


def squared_exponential(a, b, lengths):
    return np.exp(-0.5 * (((a[:, None] - b[None]) / lengths) ** 2).sum(axis=-1))


def differences(function, point, step=1e-5):
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))])


@pytest.mark.parametrize("correlation", [np.eye(Q), output_correlation(AXIS, 0.4)], ids=["IND", "COR"])
def test_the_kronecker_forms_equal_one_dense_process_over_all_outputs(correlation):
    model, psi = MatrixNormal(TRAINING, correlation), PSI[:3]
    stacked = ((Y - Y.mean(axis=0)) / Y.std(axis=0)).T.ravel()

    def dense(a, b):
        return np.kron(correlation, np.exp(2 * psi[0]) * squared_exponential(a, b, np.exp(psi[1:])))

    assert model.value(psi) == pytest.approx(multivariate_normal(cov=dense(X, X)).logpdf(stacked), rel=1e-6)
    process = model.process(psi)
    for point in NEW[:, None]:
        gain = dense(point, X) @ np.linalg.inv(dense(X, X))
        covariance = (dense(point, point) - gain @ dense(X, point)) * np.outer(Y.std(axis=0), Y.std(axis=0))
        at = process.project(point)
        assert at.mean[0] == pytest.approx(gain @ stacked * Y.std(axis=0) + Y.mean(axis=0), rel=1e-6)
        assert at.variance[0] * process.output_covariance == pytest.approx(covariance, rel=1e-5, abs=1e-10)


def test_inp_is_one_process_with_the_output_coordinate_as_a_further_input():
    inputs = np.array([[*x, k] for k in AXIS for x in X])
    covariance = np.exp(2 * PSI[0]) * squared_exponential(inputs, inputs, np.exp(PSI[1:]))
    expected = multivariate_normal(cov=covariance).logpdf(((Y - Y.mean(axis=0)) / Y.std(axis=0)).T.ravel())
    assert MatrixNormal(TRAINING, None, AXIS).value(PSI) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("noise", [NOISE, np.diag(np.diag(NOISE))], ids=["correlated", "independent"])
@pytest.mark.parametrize("outputs", [np.outer(ROOT[0], ROOT[0]), np.diag([1.0, 2, 0, 4])], ids=["singular", "own"])
def test_the_fast_misfit_equals_the_dense_one(noise, outputs):
    shared = np.count_nonzero(outputs) > Q
    variance = np.random.default_rng(1).random((N, 1 if shared else Q))
    misfits, log_determinants = Misfit(Observation(Y[0] + 1, noise), outputs)(Y, variance)
    for mean, v, misfit, log_determinant in zip(Y, variance, misfits, log_determinants, strict=True):
        total, residual = noise + v * outputs, Y[0] + 1 - mean
        assert misfit == pytest.approx(residual @ np.linalg.solve(total, residual))
        assert log_determinant == pytest.approx(np.log(np.linalg.det(total) / np.linalg.det(noise)))


def test_the_restricted_likelihood_is_the_particles_mixture_of_gaussians():
    emulator = fit_paper_emulator(Search(emulator="INP"), AXIS, TRAINING, np.random.default_rng(0))
    expected = np.zeros(len(NEW))
    for process in emulator.processes:
        at = process.project(NEW)
        for i, (mean, variance) in enumerate(zip(at.mean, at.variance, strict=True)):
            expected[i] += multivariate_normal(mean, NOISE + variance * process.output_covariance).pdf(OBSERVATION.data)
    assert np.ptp(MixtureLikelihood(emulator, OBSERVATION, plain(P))(NEW) - np.log(expected)) < 1e-7


@pytest.mark.parametrize(
    ("model", "psi"),
    [(MatrixNormal(TRAINING, output_correlation(AXIS, 0.4)), PSI[:3]), (MatrixNormal(TRAINING, None, AXIS), PSI)],
    ids=["COR", "INP"],
)
def test_the_likelihoods_gradient_matches_finite_differences(model, psi):
    assert model.value_and_gradient(psi)[1] == pytest.approx(differences(model.value, psi), rel=1e-5)


@pytest.mark.parametrize("cheap", [False, True])
def test_the_evidences_gradient_matches_finite_differences(cheap):
    focus = Focus(OBSERVATION.data, OBSERVATION.errors)
    evidence = Evidence(Training(X, Y, np.arange(N) // 3), focus, (np.zeros(P), np.ones(P)), np.array([False, cheap]))
    psi = np.array([-0.5, -0.2, 0.7, -0.4, *[-0.6] * cheap, -2.0, 0.3, -1.0, -5.0, -4.0])
    assert evidence.value_and_gradient(psi)[1] == pytest.approx(differences(evidence.value, psi), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", ["MS", "IND", "COR", "INP"])
def test_the_misfits_gradient_matches_finite_differences(name):
    search = Search(emulator=name, hyperparameters="mle")
    likelihood = MixtureLikelihood(
        fit_paper_emulator(search, AXIS, TRAINING, np.random.default_rng(0)), OBSERVATION, plain(P)
    )
    misfits, gradients = likelihood.misfits_and_gradients(NEW[0])
    assert misfits == pytest.approx(likelihood.misfits(NEW[:1])[0][:, 0])
    assert gradients[0] == pytest.approx(differences(lambda x: likelihood.misfits(x[None])[0][0, 0], NEW[0]), rel=1e-4)


def test_a_free_level_is_the_limit_of_a_wide_prior_on_the_mean():
    process = condition(TRAINING, KERNEL, PowerTransform.identity(Q), Y[0])
    old, new = KERNEL.warp(X), KERNEL.warp(NEW)
    gain = (KERNEL(new, old) + 1e6) @ np.linalg.inv(KERNEL(old, old) + 1e6 + KERNEL.noise.row * np.eye(N))
    at = process.project(NEW)
    covariance = (
        KERNEL(new, new)
        + 1e6
        - np.linalg.solve(KERNEL(old, old) + 1e6 + 1e-4 * np.eye(N), KERNEL(old, new) + 1e6).T
        @ (KERNEL(old, new) + 1e6)
    )
    assert at.mean == pytest.approx(gain @ Y, rel=1e-3)
    assert process.covariance(at, at) == pytest.approx(covariance, abs=1e-5)
    assert at.variance == pytest.approx(np.diag(covariance), abs=1e-5)


def test_leaving_a_simulation_out_equals_refitting_without_it():
    training = Training(X, Y, np.arange(N) // 3)
    scale = PowerTransform(np.array([0.0, 0.5, 0.0, 1.0]), np.sign(Y[0]), np.full(Q, 1e-3))
    mean, _ = condition(training, KERNEL, scale, Y[0]).left_out()
    refitted = condition(training.select(np.arange(3, N)), KERNEL, scale, Y[0])
    assert mean[:3] == pytest.approx(refitted.project(X[:3]).mean)


@pytest.mark.parametrize("running", [0, 2])
def test_the_gain_is_the_drop_in_log_determinant_on_refitting_with_the_trial(running):
    outputs, pending, trial = ROOT @ ROOT.T, NEW[:running], NEW[2:4]
    samples, weights = np.random.default_rng(2).random((20, P)), np.full(20, 0.05)

    def process(*extra):
        inputs = np.vstack([X, *extra])
        training = Training(inputs, np.zeros((len(inputs), Q)), np.arange(len(inputs)))
        return PaperProcess.given(training, KERNEL, outputs)

    before, after = (process(*extra).project(samples).variance for extra in ([pending], [pending, trial]))
    hidden = [
        0.5 * np.linalg.slogdet(NOISE + v[:, None, None] * outputs)[1].mean()
        for v in (before, after + 0.01 * (before - after))
    ]
    likelihood = Likelihood(Emulator([process()]), OBSERVATION, plain(P))
    gain = Gain(likelihood, likelihood.spectrum, WeightedSample(samples, weights, None), {None: pending})
    assert gain(trial[None])[0] == pytest.approx(hidden[0] - hidden[1], rel=2e-3)


def test_particles_have_the_moments_of_a_skewed_density():
    class LogGamma:
        low, high, widths = np.array([-10.0]), np.array([5.0]), np.array([2.0])

        def value(self, psi):
            return 3 * psi[0] - np.exp(psi[0])

        def value_and_gradient(self, psi):
            return self.value(psi), 3 - np.exp(psi)

    mode = find_mode(LogGamma(), [np.zeros(1)])
    draws = np.exp(draw_particles(LogGamma(), mode, laplace_root(LogGamma(), mode), 1500, np.random.default_rng(0)))
    assert np.exp(mode[0]) == pytest.approx(3, rel=0.01)
    assert (draws.mean(), draws.var()) == pytest.approx((3, 3), rel=0.12)


@pytest.mark.parametrize("positive", [False, True], ids=["both signs", "three transforms"])
def test_the_evidence_of_one_output_is_its_density_with_level_and_amplitude_integrated_out(positive):
    y, error = Y[:, 0] - (0 if positive else Y[:, 0].mean()), 0.01
    evidence = Evidence(
        Training(X, y[:, None], np.arange(N)),
        Focus(y[:1], np.array([error])),
        (np.zeros(P), np.ones(P)),
        np.zeros(P, bool),
    )

    def by_quadrature(psi):
        lengths, exponents, (rough, linear, quadratic, noise, _) = np.exp(psi[:P]), psi[P:-5], np.exp(psi[-5:])
        w = (np.exp(exponents * X) - 1) / (np.exp(exponents) - 1) - 0.5
        r = np.sqrt(5) * np.linalg.norm((w[:, None] - w) / lengths, axis=-1)
        shape = np.exp(-(r**2) / 10) + rough * (1 + r + r**2 / 3) * np.exp(-r) + noise * np.eye(N)
        shape += linear * w @ w.T + quadratic * (w @ w.T) ** 2
        u = y + 0.02 * error
        options = [(u, np.ones(N)), (np.sqrt(u), 0.5 / np.sqrt(u)), (np.log(u), 1 / u)] if positive else [(y, y**0)]
        levels, densities = np.linspace(-150, 150, 6001)[:, None], []
        for z, jacobian in options:
            # The flat prior on the level takes up one of the N factors of the Jacobian.
            each = [multivariate_normal(z, s**2 * shape).logpdf(levels + 0 * z) for s in np.geomspace(0.05, 60, 80)]
            densities.append(logsumexp(each) + (N - 1) * np.log(jacobian).mean())
        return logsumexp(densities) + norm(evidence.centre, evidence.widths).logpdf(psi).sum()

    first = np.array([-0.5, -0.2, 0.7, -0.4, 0.3, -1.0, -2.0, -5.0, -4.0])
    second = np.array([-1.1, -0.7, -0.3, 0.9, -1.0, 0.5, -0.5, -3.0, -9.0])
    expected = by_quadrature(first) - by_quadrature(second)
    assert evidence.value(first) - evidence.value(second) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("amplitude", [0.05, 0.3])
def test_the_estimated_error_is_that_of_simulators_drawn_from_the_dense_process(amplitude):
    rng, x, grid = np.random.default_rng(0), np.linspace(0, 1, 4)[:, None], np.linspace(0, 1, 201)[:, None]
    y, outputs = np.hstack([2 * x, np.sin(2 * x)]), amplitude**2 * np.array([[1.0, 0.6], [0.6, 2.0]])
    data, noise = np.array([0.9, 0.85]), 0.2**2 * np.array([[1.0, -0.3], [-0.3, 1.0]])
    kernel = Kernel(np.array([0.25]), np.zeros(1), [SquaredExponential()], RunNoise())
    process = PaperProcess.given(Training(x, y, np.arange(4)), kernel, outputs)
    likelihood = Likelihood(Emulator([process]), Observation(data, noise), plain(1))
    emulated = softmax(likelihood(grid))

    gain = squared_exponential(grid, x, 0.25) @ np.linalg.inv(squared_exponential(x, x, 0.25))
    shape = squared_exponential(grid, grid, 0.25) - gain @ squared_exponential(x, grid, 0.25)
    errors = rng.multivariate_normal(np.zeros(402), np.kron(shape, outputs), 2000, method="eigh").reshape(-1, 201, 2)
    exact = softmax(multivariate_normal(data, noise).logpdf(y.mean(0) + gain @ (y - y.mean(0)) + errors), axis=1)
    expected = np.sqrt(np.mean(1 - np.sqrt(exact) @ np.sqrt(emulated)))
    found = posterior_error(emulated, redrawn_ratios(likelihood, None, grid, 2000, rng))
    assert found == pytest.approx(expected, rel=0.06)
