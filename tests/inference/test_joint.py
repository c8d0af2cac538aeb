"""Parameters of every role, constraints and partial outputs, against closed forms."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from orchestrator.inference.emulator.ensemble import Emulator
from orchestrator.inference.emulator.kernels import Kernel, RunNoise, SquaredExponential
from orchestrator.inference.emulator.process import condition
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.emulator.transforms import PowerTransform
from orchestrator.inference.learner import Learner, Trial
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.likelihood.model import Model
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.paper.emulators import PaperProcess
from orchestrator.inference.posterior.density import LogPosterior
from orchestrator.inference.posterior.nuisance import Marginal
from orchestrator.inference.sampling.importance import WeightedSample
from orchestrator.inference.settings import Parameter
from orchestrator.inference.space import Space
from tests.inference.controls import fails_with
from tests.inference.problems import Problem, decay
from tests.seeds import SEED

Z, K = np.repeat([2.0, 3.0, 4.0], 4), np.tile(np.linspace(0.5, 2, 4), 3)
WIDE = {"min": -3, "max": 3}


def finish(learner, model):
    trials = []
    while batch := learner.ask():
        learner.tell(batch[0], model(batch[0].points))
        trials += batch
    return trials


def assert_least_squares(samples, design, data, error):
    covariance = error**2 * np.linalg.inv(design.T @ design)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - np.linalg.lstsq(design, data)[0]).T)
    assert white.mean(axis=1) == pytest.approx(0, abs=0.15)
    assert np.cov(white) == pytest.approx(np.eye(len(white)), abs=0.2)


@pytest.mark.statistical
@pytest.mark.parametrize("as_text", [True, False], ids=["text", "functions"])
def test_a_law_a_nuisance_and_a_fixed_value_give_the_posterior_of_least_squares(as_text):
    law, model, derived = "t0 + t1 * (z - pivot)", "2 * y + n / k", "a + n"
    if not as_text:
        law, model, derived = (
            lambda t0, t1, z, pivot: t0 + t1 * (z - pivot),
            lambda y, n, k: 2 * y + n / k,
            lambda a, n: a + n,
        )
    nuisance = WIDE | {"nuisance": True}
    parameters = {"a": WIDE, "t": {"min": -7, "max": 7, "cheap": True, "law": law}, "pivot": {"value": 3}}
    design = np.column_stack([2 * K**2, 2 * K, 2 * K * (Z - 3), 1 / K])
    data = design @ [0.5, 1.0, -0.4, 0.7] + np.random.default_rng(SEED).normal(0, 0.1, 12)
    learner = Learner(
        parameters | {"t0": nuisance, "t1": nuisance, "n": nuisance},
        data,
        0.01 * np.eye(12),
        SEED,
        columns={"z": Z, "k": K},
        blocks={"near": 4, "far": 8},
        model=model,
        formulas={"sum": derived},
    )
    trials = finish(learner, lambda x: x[:, :1] * K**2 + x[:, 1:] * K)
    posterior = learner.posterior(quick=True)
    assert (learner.inputs, posterior.names) == (("a", "t"), ("a", "t0", "t1", "n"))
    assert len(trials) <= 6
    assert_least_squares(posterior.samples, design, data, 0.1)
    assert posterior.derived["sum"] == pytest.approx(posterior.samples[:, 0] + posterior.samples[:, 3])
    squares = ((data - design @ posterior.best_fit) / 0.1) ** 2
    assert posterior.misfits == {
        "near": (pytest.approx(squares[:4].sum(), abs=0.05), 4),
        "far": (pytest.approx(squares[4:].sum(), abs=0.05), 8),
    }


def at_one_redshift(model, unit, inputs=Model.inputs):
    each = inputs(model, unit)
    return np.broadcast_to(each[0], each.shape)


@pytest.mark.statistical
@fails_with(patch.object(Model, "inputs", at_one_redshift))
def test_a_parameter_for_each_redshift_is_read_at_that_redshift_alone():
    parameters = {
        "f": WIDE | {"per_redshift": True, "cheap": True},
        "a": WIDE,
        "r": WIDE | {"per_redshift": True, "nuisance": True},
    }
    own = Z[:, None] == [2, 3, 4]
    design = np.column_stack([own * K[:, None], K**3, own])
    data = design @ [0.3, -1, 1.5, 0.6, 0.2, 0, -0.5]
    learner = Learner(parameters, data, 0.01 * np.eye(12), SEED, columns={"z": Z}, model="y + r")
    for number, (f, a) in enumerate(np.random.default_rng(SEED).uniform(-3, 3, (12, 2))):
        learner.tell(Trial(number, [f, a]), f * K + a * K**3)
    assert learner.names == ("f_z2.0", "f_z3.0", "f_z4.0", "a", "r_z2.0", "r_z3.0", "r_z4.0")
    assert_least_squares(learner.posterior(quick=True).samples, design, data, 0.1)


@pytest.mark.statistical
@pytest.mark.parametrize(("cheap", "method"), [((), "posterior"), (("b",), "posterior"), ((), "lhd"), ((), "paper")])
def test_no_point_that_a_constraint_forbids_is_simulated_or_sampled(cheap, method):
    problem = Problem({"a": (0, 1), "b": (0, 1)}, lambda x: x, (0.5, 0.5), 0.01 * np.eye(2), measured=np.full(2, 0.5))
    learner = problem.learner(cheap, constraints=["a > b"], method=method, max_simulations=7)
    points = np.vstack([trial.points for trial in finish(learner, problem.model)])
    a, b = learner.posterior(quick=True).samples.T
    assert (points[:, 0] > points[:, 1]).all() and (a > b).all()
    assert stats.kstest(a - b, stats.halfnorm(0, 0.1 * 2**0.5).cdf).statistic < 0.1


@pytest.mark.statistical
@fails_with(patch.object(Space, "meets_constraints", lambda space, unit: np.ones(len(unit), bool)))
def test_a_constraint_cuts_the_posterior_of_given_runs():
    problem = Problem({"a": (0, 1), "b": (0, 1)}, lambda x: x, (0.5, 0.5), 0.01 * np.eye(2), measured=np.full(2, 0.5))
    a, b = problem.told(problem.sobol(3), constraints=["a > b"]).posterior(quick=True).samples.T
    assert stats.kstest(a - b, stats.halfnorm(0, 0.1 * 2**0.5).cdf).statistic < 0.1


def test_nuisance_parameters_are_integrated_out_of_the_error_as_the_dense_formula_says():
    x, inputs, prior = np.linspace(-1, 1, 6), np.linspace(0, 1, 4)[:, None], {"mean": 0, "sd": 0.2}
    parameters = {"a": Parameter(min=0, max=1), "n": Parameter(min=-30, max=30, prior=prior, nuisance=True)}
    model = Model(parameters, {}, [("model", "y + n", np.arange(6))], {}, [], {})
    outputs, noise = 1e-3 * (1 + 0.01 * np.outer(x**2, x**2)), 0.05**2 * np.eye(6)
    kernel = Kernel(np.full(1, 0.3), np.zeros(1), [SquaredExponential()], RunNoise())
    process = PaperProcess.given(Training(inputs, inputs * x, np.arange(4)), kernel, outputs)
    likelihood = Likelihood(Emulator([process]), Observation(0.5 * x, noise), model)
    peak = WeightedSample(np.array([[0.5, 0.5]]), np.ones(1), np.zeros(1))
    found = Marginal(LogPosterior(model.space, likelihood), peak, ~model.interest).spectrum
    expected = np.sort(np.linalg.eigvals(np.linalg.solve(noise + 0.2**2, outputs)).real)[::-1]
    assert found[:2] == pytest.approx(expected[:2] / np.trace(outputs / 0.05**2), rel=0.02)
    assert found.sum() < 0.02 * likelihood.spectrum.sum()


def test_an_output_with_gaps_is_the_process_on_the_rows_that_have_it():
    rng, kernel = np.random.default_rng(0), Kernel(np.full(2, 0.5), np.zeros(2), [SquaredExponential()], RunNoise(1e-6))
    x, new, y = rng.random((9, 2)), rng.random((4, 2)), rng.normal(size=(9, 1))
    gaps = np.isin(np.arange(9), [1, 5, 6])
    whole, part = (
        condition(training, kernel, PowerTransform.identity(1), y[0])
        for training in (
            Training(x[~gaps], y[~gaps], np.arange(6)),
            Training(x, np.where(gaps[:, None], np.nan, y), np.arange(9)),
        )
    )
    a, b = whole.project(new), part.project(new)
    assert b.mean == pytest.approx(a.mean)
    assert part.covariance(b, b) == pytest.approx(whole.covariance(a, a), abs=1e-8)
    assert part.root.T @ part.root == pytest.approx(whole.root.T @ whole.root)


@pytest.mark.statistical
@fails_with(patch.object(Learner, "stream", lambda learner, trial, outputs: learner.expect(trial)))
def test_streamed_outputs_train_at_once_and_outlive_a_failure():
    """With one seed in eight, five rows leave room for noise, and the mean need not pass through them."""
    misses = []
    for problem in (decay().with_seed(9 * SEED + i) for i in range(9)):
        learner, running = problem.learner(), Trial(4, [1.7, 0.6])
        for i, point in enumerate(problem.sobol(2)):
            learner.tell(Trial(i, point), problem.model(point[None]))
        exact, (before, _) = problem.model(running.points), learner.predict(running.points)
        learner.stream(running, np.where(np.arange(8) < 4, exact, np.nan))
        mean, deviation = learner.predict(running.points)
        learner.fail(running)
        np.testing.assert_array_equal(learner.predict(running.points), (mean, deviation))
        assert (deviation[0, 4:] > 1e-3).all()
        misses.append(np.abs(mean - exact)[0, :4].max() / np.abs(before - exact)[0, :4].max())
    assert np.median(misses) < 0.1


def test_a_suite_that_is_not_enough_names_runs_near_the_posterior():
    problem = decay()
    rows = problem.sobol(4)
    rows = rows[np.linalg.norm(rows - problem.truth, axis=1) > 0.6][:7]
    learner = problem.learner(pool=dict(zip(problem.bounds, rows.T, strict=True)))
    finish(learner, problem.model)
    posterior = learner.posterior(quick=True)
    assert "These runs would help most: size = " in posterior.warnings[-1]
    assert np.linalg.norm(np.array(posterior.advice[0].points[0]) - problem.truth) < 0.5
    for number, advice in enumerate(posterior.advice, 100):
        learner.tell(Trial(number, advice.points), problem.model(np.array(advice.points)))
    assert learner.posterior(quick=True).error < 0.5 * posterior.error


def test_a_somewhat_poor_fit_costs_no_blind_simulations():
    problem = decay(outputs=200)
    learner = Learner(
        {name: {"min": a, "max": b} for name, (a, b) in problem.bounds.items()},
        problem.data,
        problem.covariance / 1.8,
        SEED,
        blocks={"early": 100, "late": 100},
    )
    assert len(finish(learner, problem.model)) <= 12
    assert "It is worst in" in learner.posterior(quick=True).warnings[0]


def test_a_covariance_in_blocks_whitens_as_the_whole_matrix_does():
    blocks = [0.5 ** np.abs(np.subtract.outer(range(n), range(n))) * n for n in (3, 1, 1, 4)]
    outputs = np.arange(9.0)
    for covariance in (blocks, block_diag(*blocks)):
        assert Observation(np.zeros(9), covariance).misfit(outputs) == pytest.approx(
            outputs @ np.linalg.solve(block_diag(*blocks), outputs)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": ["a > 9"]}, "no point of the prior"),
        ({"model": "y / (k - 1)", "columns": {"k": [0, 1]}}, "not a finite number at value 2"),
        ({"model": "2 * y", "method": "paper"}, "know nothing of"),
        ({"blocks": {"one": 3}}, "add up to the data's 2"),
        ({"fidelities": {"low": {"cost": 1}, "high": {"cost": 8}}, "max_cost": 5}, "costs at least 10"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Learner({"a": WIDE}, [0, 0], np.eye(2), **options)


def test_without_the_emulators_error_the_density_is_that_of_its_mean():
    problem = decay()
    learner, points = problem.learner(add_emulator_error=False), problem.sobol(5)
    for i, point in enumerate(problem.sobol(2)):
        learner.tell(Trial(i, point), problem.model(point[None]))
    misfits = (((learner.predict(points)[0] - problem.data) / 0.02) ** 2).sum(axis=1)
    assert np.ptp(learner.log_posterior(points) + misfits / 2) < 1e-6


def test_one_block_may_constrain_parameters_alone_but_some_model_must_use_the_simulator():
    arguments = {"a": {"min": 0, "max": 1}}, [0.5, 0.2], 0.01 * np.eye(2)
    blocks = {"curve": 1, "prior": 1}
    assert Learner(*arguments, blocks=blocks, model={"prior": "a ** 2"}).ask()
    with pytest.raises(ValueError, match="model of curve: it does not use y"):
        Learner(*arguments, blocks=blocks, model={"curve": "a", "prior": "a ** 2"})
