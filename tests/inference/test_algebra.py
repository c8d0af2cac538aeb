"""The Gaussian processes against dense textbook formulas, and every gradient against finite differences."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from orchestrator.inference.acquisition import Gain
from orchestrator.inference.ensemble import Ensemble
from orchestrator.inference.evidence import Evidence
from orchestrator.inference.importance import Cloud
from orchestrator.inference.kernels import Kernel
from orchestrator.inference.likelihood import Misfit, Observation
from orchestrator.inference.paper import MatrixNormal, fit_paper_emulator, output_correlation
from orchestrator.inference.particles import draw_particles, find_mode, laplace_root
from orchestrator.inference.process import Process, Training
from orchestrator.inference.scales import Scale
from orchestrator.inference.settings import Search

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
KERNEL = Kernel(np.array([0.4, 0.7]), np.array([0.8, -0.3]), 0.7, 0.2, 0.1, 1e-4)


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
    emulator = fit_paper_emulator(Search(emulator="INP"), OBSERVATION, AXIS, TRAINING, np.random.default_rng(0))
    expected = np.zeros(len(NEW))
    for (process,) in emulator.members:
        at = process.project(NEW)
        for i, (mean, variance) in enumerate(zip(at.mean, at.variance, strict=True)):
            expected[i] += multivariate_normal(mean, NOISE + variance * process.output_covariance).pdf(OBSERVATION.data)
    assert np.ptp(emulator.log_likelihood(NEW) - np.log(expected)) < 1e-7


@pytest.mark.parametrize(
    ("model", "psi"),
    [(MatrixNormal(TRAINING, output_correlation(AXIS, 0.4)), PSI[:3]), (MatrixNormal(TRAINING, None, AXIS), PSI)],
    ids=["COR", "INP"],
)
def test_the_likelihoods_gradient_matches_finite_differences(model, psi):
    assert model.value_and_gradient(psi)[1] == pytest.approx(differences(model.value, psi), rel=1e-5)


def test_the_evidences_gradient_matches_finite_differences():
    evidence = Evidence(Training(X, Y, np.arange(N) // 3), OBSERVATION, (np.zeros(P), np.ones(P)))
    psi = np.array([-0.5, -0.2, 0.7, -0.4, 0.3, -1.0, -2.0, -5.0, -4.0])
    assert evidence.value_and_gradient(psi)[1] == pytest.approx(differences(evidence.value, psi), rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("name", ["MS", "IND", "COR", "INP"])
def test_the_misfits_gradient_matches_finite_differences(name):
    search = Search(emulator=name, hyperparameters="mle")
    emulator = fit_paper_emulator(search, OBSERVATION, AXIS, TRAINING, np.random.default_rng(0))
    misfits, gradients = emulator.misfits_and_gradients(NEW[0])
    assert misfits == pytest.approx(emulator.misfits(NEW[:1])[0][:, 0])
    assert gradients[0] == pytest.approx(differences(lambda x: emulator.misfits(x[None])[0][0, 0], NEW[0]), rel=1e-4)


def test_a_free_level_is_the_limit_of_a_wide_prior_on_the_mean():
    process = Process(TRAINING, KERNEL, Scale.identity(Q), Y[0])
    old, new = KERNEL.warp(X), KERNEL.warp(NEW)
    gain = (KERNEL(new, old) + 1e6) @ np.linalg.inv(KERNEL(old, old) + 1e6 + KERNEL.noise * np.eye(N))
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
    scale = Scale(np.array([0.0, 0.5, 0.0, 1.0]), np.sign(Y[0]), np.full(Q, 1e-3))
    mean, _ = Process(training, KERNEL, scale, Y[0]).left_out
    refitted = Process(training.select(np.arange(3, N)), KERNEL, scale, Y[0])
    assert mean[:3] == pytest.approx(refitted.project(X[:3]).mean)


@pytest.mark.parametrize("running", [0, 2])
def test_the_gain_is_the_drop_in_log_determinant_on_refitting_with_the_trial(running):
    outputs, pending, trial = ROOT @ ROOT.T, NEW[:running], NEW[2:4]
    samples, weights = np.random.default_rng(2).random((20, P)), np.full(20, 0.05)

    def process(*extra):
        inputs = np.vstack([X, *extra])
        training = Training(inputs, np.zeros((len(inputs), Q)), np.arange(len(inputs)))
        return Process(training, KERNEL, Scale.identity(Q), Y[0], outputs)

    before, after = (process(*extra).project(samples).variance for extra in ([pending], [pending, trial]))
    hidden = [
        0.5 * np.linalg.slogdet(NOISE + v[:, None, None] * outputs)[1].mean()
        for v in (before, after + 0.01 * (before - after))
    ]
    gain = Gain(Ensemble([[process()]], np.asarray, OBSERVATION), Cloud(samples, weights, None, None), pending)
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
