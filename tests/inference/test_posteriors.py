"""Whole searches against exact posteriors."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats

from orchestrator.inference.diagnostics import hellinger
from orchestrator.inference.emulator.process import Process
from orchestrator.inference.learner import Learner, Trial
from orchestrator.inference.likelihood.noise import GaussianNoise
from orchestrator.inference.space import Space
from tests.inference.controls import fails_with, tuned
from tests.inference.problems import Problem, banana, decay, network, standard, two_modes
from tests.seeds import SEED

pytestmark = pytest.mark.statistical


def finish(learner, model):
    while trials := learner.ask():
        for trial in trials:
            learner.tell(trial, model(trial.points))
    return learner


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        pytest.param(banana(), {}, id="curved"),
        pytest.param(decay(1e-5), {}, id="tight"),
        pytest.param(decay(10.0), {}, id="loose"),
        pytest.param(network(2, 200), {}, id="200 outputs of all sizes"),
        pytest.param(
            Problem({"x": (0, 6)}, lambda x: np.sin(2 * x) + x / 10, (2,), 0.05**2 * np.eye(1)), {}, id="1 by 1"
        ),
        pytest.param(Problem({"x": (0, 1)}, lambda x: 0 * x + 1, (0.5,), np.eye(1)), {}, id="constant"),
        pytest.param(
            Problem({"x": (0, 1)}, lambda x: np.maximum(10 * x - 9, 0), (0.95,), 1e-3 * np.eye(1)),
            {},
            id="flat at first",
        ),
        pytest.param(decay(), {"parallel": 3}, id="batches"),
        pytest.param(decay(), {"cheap": ["rate"]}, id="one cheap"),
        pytest.param(decay(), {"cheap": ["size", "rate"]}, id="all cheap"),
        pytest.param(decay(), {"emulator": "COR"}, id="the paper's emulator"),
    ],
)
def test_the_search_stops_by_itself_within_twice_the_tolerance(problem, options):
    learner, count = problem.solve(max_simulations=25, **options)
    assert learner.decide().reason == "converged"
    assert count < 25
    assert problem.reference(14).distance(learner.log_posterior) < 0.1


@pytest.mark.parametrize("emulator", ["MS", "IND", "COR", "INP"])
def test_algorithm_1_stops_by_its_own_rule_near_the_best_fit(emulator):
    problem = decay(0.05)
    learner, _ = problem.solve(method="paper", emulator=emulator, hyperparameters="mle", initial=6, max_simulations=25)
    decision = learner.decide()
    assert decision.reason == "converged"
    assert decision.score < 0.01 * decision.best_misfit
    assert decision.best_misfit < 1 - 2 * problem.reference(14).log_density.max()


def test_the_standard_problem_takes_a_dozen_simulations_where_a_fixed_design_fails():
    problem = standard()
    reference = problem.reference(14)
    targeted, _ = problem.solve(max_simulations=12, tolerance=0)
    fixed, _ = problem.solve(max_simulations=12, method="lhd", emulator="IND")
    assert reference.distance(targeted.log_posterior) < 0.1 < reference.distance(fixed.log_posterior)


def test_the_distance_rejects_the_posterior_of_a_slightly_biased_simulator():
    """The control of every test here that holds a posterior within 0.1 of the exact one."""
    problem = decay()
    exact, biased = (problem.told(problem.sobol(5), lambda x, by=by: by * problem.model(x)) for by in (1, 1.01))
    reference = problem.reference(14)
    assert reference.distance(exact.log_posterior) < 0.1 < reference.distance(biased.log_posterior)


@fails_with(patch.object(GaussianNoise, "whiten", lambda noise, differences: differences / noise.errors))
def test_a_linear_model_gives_the_gaussian_of_least_squares():
    design = np.random.default_rng(0).normal(size=(10, 5))
    noise = 0.01 * 0.6 ** np.abs(np.subtract.outer(range(10), range(10)))
    problem = Problem({f"x{i}": (-1, 1) for i in range(5)}, lambda x: x @ design.T, (0.1, 0.2, -0.3, 0.4, 0), noise)
    covariance = np.linalg.inv(design.T @ np.linalg.solve(noise, design))
    mean = covariance @ design.T @ np.linalg.solve(noise, problem.data)
    posterior = problem.told(problem.sobol(4)).posterior()
    white = np.linalg.solve(np.linalg.cholesky(covariance), (posterior.samples - mean).T)
    assert white.mean(axis=1) == pytest.approx(np.zeros(5), abs=0.08)
    assert np.cov(white) == pytest.approx(np.eye(5), abs=0.1)
    assert posterior.best_fit == pytest.approx(mean, abs=2e-3)
    assert posterior.best_misfit == pytest.approx(-2 * problem.log_likelihood(mean[None])[0], abs=0.05)
    assert posterior.warnings == []


def test_two_modes_get_their_exact_weights():
    problem = two_modes()
    reference, learner = problem.reference(), problem.solve(tolerance=0.02)[0]
    expected = reference.weights[reference.points[:, 0] > 0].sum()
    assert 0.1 < expected < 0.9
    assert np.mean(learner.posterior().samples[:, 0] > 0) == pytest.approx(expected, abs=0.03)
    assert np.mean(learner.posterior(quick=True).samples[:, 0] > 0) == pytest.approx(expected, abs=0.07)


def test_samples_cover_a_thin_curved_ridge_of_exact_degeneracy():
    problem = Problem({"a": (0.5, 3), "b": (0.5, 3)}, lambda x: x[:, :1] * x[:, 1:], (1, 1.5), 0.005**2 * np.eye(1))
    a, b = problem.solve()[0].posterior().samples.T
    assert stats.kstest(a, stats.loguniform(0.5, 3).cdf).statistic < 0.04
    assert np.std(a * b) == pytest.approx(0.005, rel=0.1)


def test_four_simulations_that_a_wrong_emulator_fits_exactly_do_not_end_the_search():
    decades = {"min": 1e-8, "max": 1e2, "prior": "log-uniform"}
    learner = Learner({"a": decades, "b": decades}, [1e-3, -2], np.diag([1e-8, 0.01]), max_simulations=15, seed=SEED)
    finish(learner, lambda x: np.column_stack([x[:, 0], np.log10(x[:, 1])]))
    assert np.median(learner.posterior(quick=True).samples, axis=0) == pytest.approx([1e-3, 1e-2], rel=0.05)


@fails_with(patch("orchestrator.inference.emulator.evidence.expit", lambda log_odds: 0))
def test_eight_points_that_a_warped_quadratic_fits_exactly_leave_the_error_large():
    problem = Problem({"a": (-2, 2), "b": (-2, 2)}, lambda x: np.hypot(x[:, :1], x[:, 1:]), (1, 0.5), 0.01 * np.eye(1))
    a = [0.832, -1.269, -0.442, -0.096, 1.327, -1.74, 1.767, -0.681]
    b = [-0.027, 0.67, -1.26, 1.403, -1.239, -0.901, 0.976, -0.789]
    learner = problem.told(np.column_stack([a, b]))
    assert learner.decide().error > 0.3 * problem.reference(14).distance(learner.log_posterior) > 0.03


@fails_with(patch.object(Space, "log_weight", lambda space, unit: np.zeros(len(unit))))
def test_priors_shape_both_the_samples_and_the_density():
    parameters = {
        "a": {"min": 1e-2, "max": 1e2, "prior": "log-uniform"},
        "b": {"min": -50, "max": 50, "prior": {"mean": 1, "sd": 0.5}},
    }
    learner = finish(Learner(parameters, [2.0], [[0.25]], seed=SEED), lambda x: x[:, 1:])
    exact = stats.loguniform(1e-2, 1e2), stats.norm(1.5, 0.125**0.5)
    for samples, marginal in zip(learner.posterior().samples.T, exact, strict=True):
        assert stats.kstest(samples, marginal.cdf).statistic < 0.04
    points = np.column_stack([marginal.rvs(500, random_state=i) for i, marginal in enumerate(exact)])
    density = exact[0].logpdf(points[:, 0]) + exact[1].logpdf(points[:, 1])
    assert hellinger(density, learner.log_posterior(points), density) < 0.03


@pytest.mark.parametrize(
    "fails", [lambda x: x[0] > 2.17, lambda x: x[0] / 2.5 + x[1] / 1.9 > 1.44], ids=["side", "corner"]
)
def test_a_simulator_that_fails_in_a_third_of_the_box_still_gives_the_posterior(fails):
    problem, failures = decay(), 0
    learner = problem.learner(max_simulations=25)
    while trials := learner.ask():
        if fails(trials[0].points[0]):
            learner.fail(trials[0])
            failures += 1
        else:
            learner.tell(trials[0], problem.model(trials[0].points))
    assert learner.decide().reason == "converged"
    assert 0 < failures <= 5
    assert problem.reference(14).distance(learner.log_posterior) < 0.1


@fails_with(tuned(failure_sharpness=0))
def test_failures_take_the_worth_out_of_runs_near_them_and_of_no_others():
    problem, scores = decay(), []
    for report in (Learner.fail, Learner.exclude):
        learner = problem.told([[0.7, 0.3], [1.0, 1.7], [1.5, 0.5], [1.2, 1.0], [1.6, 1.4]])
        for number, point in enumerate([[2.4, 0.4], [2.5, 1.1], [2.3, 1.8]], 5):
            report(learner, Trial(number, point))
        scores.append([learner.score([2.45, 0.7]), learner.score([1.4, 0.7])])
    near, far = np.divide(*scores)
    assert near < 0.1 and far > 0.9


@fails_with(tuned(row_noise_prior=(-30, 0.01), negligible_noise=np.inf))
def test_a_slightly_noisy_simulator_is_smoothed_and_not_interpolated():
    problem, rng = decay(), np.random.default_rng(SEED)
    runs = problem.truth + 0.2 * rng.uniform(-1, 1, (24, 2))
    learner = problem.told(runs, lambda x: problem.model(x) + rng.normal(0, 0.003, (1, 8)))
    assert np.std(learner.predict(runs)[0] - problem.model(runs)) < 0.75 * 0.003


def test_the_search_converges_with_a_slightly_noisy_simulator():
    problem, rng = decay(), np.random.default_rng(0)
    learner = finish(problem.learner(max_simulations=40), lambda x: problem.model(x) + rng.normal(0, 0.003, (1, 8)))
    assert learner.decide().reason == "converged"
    assert problem.reference(14).distance(learner.log_posterior) < 0.1


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"bias": 0.15 * (-1.0) ** np.arange(8)}, "Even the best fit is poor"),
        ({"truth": (3.03, 0.6)}, "size presses on its upper bound, 3"),
    ],
)
def test_a_poor_fit_and_a_pressed_bound_are_warned_of_and_still_solved(change, warning):
    problem = replace(decay(), **change)
    learner, _ = problem.solve(max_simulations=25)
    (given,) = learner.posterior(quick=True).warnings
    assert warning in given
    assert problem.reference(14).distance(learner.log_posterior) < 0.1


def test_derived_quantities_follow_the_samples_though_some_runs_lack_them():
    problem = decay()
    learner = problem.learner()
    for i, (size, rate) in enumerate(problem.sobol(4)):
        derived = {"area": size / rate, "fixed": 4.2} | ({"some": rate - size} if i % 4 else {})
        learner.tell(Trial(i, [size, rate]), problem.model(np.array([[size, rate]])), derived)
    posterior = learner.posterior(quick=True)
    size, rate = posterior.samples.T
    assert posterior.derived["area"] == pytest.approx(size / rate, rel=0.01)
    assert np.sqrt(np.mean((posterior.derived["some"] - (rate - size)) ** 2)) < 0.02
    assert posterior.derived["fixed"] == pytest.approx(4.2)


@fails_with(patch.object(Process, "variances", lambda process, mean, *_: np.zeros_like(mean)))
def test_error_bars_match_the_errors_at_new_and_at_left_out_points():
    problem = network(3, 6)
    learner, _ = problem.solve(method="lhd", max_simulations=30)
    points = 0.8 * problem.sobol(8)
    mean, sd = learner.predict(points)
    assert 0.4 < np.sqrt(np.mean(((mean - problem.model(points))[:, 1:] / sd[:, 1:]) ** 2)) < 2
    pulls = np.vstack([(row.mean - row.outputs)[:, 1:] / row.sd[:, 1:] for row in learner.leave_one_out()])
    assert len(pulls) == 30
    assert 0.4 < np.sqrt(np.mean(pulls**2)) < 2


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_derived_quantity_may_be_of_any_size(size):
    problem = decay()
    learner = problem.learner()
    for i, point in enumerate(problem.sobol(3)):
        learner.tell(
            Trial(i, point), problem.model(point[None]), {"tiny": size * point[0], "wild": (-1) ** i * 1.7e308}
        )
    posterior = learner.posterior(quick=True)
    assert posterior.derived["tiny"] / size == pytest.approx(posterior.samples[:, 0], rel=0.01)
    assert "wild" not in posterior.derived
    assert "wild could not be emulated" in posterior.warnings[-1]


def test_fifty_parameters_give_the_gaussian_of_least_squares():
    design = np.random.default_rng(0).normal(size=(70, 50))
    problem = Problem({f"x{i}": (-1, 1) for i in range(50)}, lambda x: x @ design.T, (0.1,) * 50, 0.05**2 * np.eye(70))
    learner = problem.learner()
    for i, point in enumerate(np.vstack([np.zeros(50), 0.5 * np.eye(50), -0.5 * np.eye(50)]) + 0.1):
        learner.tell(Trial(i, point), problem.model(point[None]))
    samples = learner.posterior().samples
    deviations = 0.05 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert np.abs((samples.mean(axis=0) - np.linalg.lstsq(design, problem.data)[0]) / deviations).max() < 0.15
    assert samples.std(axis=0) == pytest.approx(deviations, rel=0.1)
