"""Coarse and noisy simulations: the posterior is always the truth's, and cost is what is saved."""

import numpy as np
import pytest

from orchestrator.inference.emulator.cokriging import Baseline, Cokriging
from orchestrator.inference.emulator.ensemble import Emulator
from orchestrator.inference.emulator.kernels import Kernel, RunNoise, SquaredExponential
from orchestrator.inference.emulator.process import condition
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.emulator.transforms import PowerTransform
from orchestrator.inference.learner import Trial
from tests.inference.controls import fails_with, tuned
from tests.inference.problems import decay
from tests.seeds import SEED

PROBLEM = decay()
COSTS = {"coarse": {"cost": 0.05}, "fine": {"cost": 1}}


def biased(points):
    return 1.3 * PROBLEM.model(points) * (1 + 0.05 * points[:, 1:])


def unrelated(points):
    return 1 + 0.5 * np.sin(3 * points[:, :1] + 2 * np.arange(8) * points[:, 1:] / 8)


def test_the_coarse_emulators_error_reaches_the_truth_as_the_dense_formula_says():
    rng, plain = np.random.default_rng(0), PowerTransform.identity(1)
    kernel = Kernel(np.full(2, 0.4), np.zeros(2), [SquaredExponential()], RunNoise(1e-9))
    low, high, new = rng.random((7, 2)), rng.random((4, 2)), rng.random((3, 2))
    coarse = condition(Training(low, rng.normal(size=(7, 1)), np.arange(7)), kernel, plain, np.zeros(1))
    fine = condition(Training(high, rng.normal(size=(4, 1)), np.arange(4)), kernel, plain, np.zeros(1))
    baseline = Baseline(np.zeros(1, int), np.ones(1), np.ones(1))
    emulator = Cokriging([fine], coarse={"low": Emulator([coarse])}, baselines=[baseline])

    warped = kernel.warp(high)
    system = np.block([[kernel(warped, warped), np.ones((4, 1))], [np.ones((1, 4)), 0]])
    weights = np.linalg.solve(system, np.vstack([kernel(warped, kernel.warp(new)), np.ones(3)]))[:4].T
    everywhere = coarse.project(np.vstack([new, high]))
    covariance, left = coarse.covariance(everywhere, everywhere), np.hstack([np.eye(3), -weights])
    truth, seen = emulator(new).projections[1], emulator(new, fidelity="low").projections[1]
    assert coarse.covariance(truth, truth) == pytest.approx(left @ covariance @ left.T, abs=1e-7)
    assert coarse.covariance(truth, seen) == pytest.approx(left @ covariance[:, :3], abs=1e-7)
    assert truth.variance == pytest.approx(np.diag(left @ covariance @ left.T), abs=1e-7)


@pytest.mark.statistical
@pytest.mark.parametrize(("model", "most"), [(biased, 7), (unrelated, 13)])
def test_the_search_converges_on_the_truth_whatever_the_coarse_model_is_worth(model, most):
    learner, trials = PROBLEM.spend({"coarse": (0.05, model)})
    assert learner.decide().reason == "converged"
    assert 3 <= sum(trial.fidelity == "fine" for trial in trials) <= most
    assert PROBLEM.reference(14).distance(learner.log_posterior) < 0.1


@pytest.mark.statistical
@fails_with(tuned(trusts=()))
def test_coarse_runs_make_four_fine_ones_enough():
    learner = PROBLEM.learner(fidelities=COSTS)
    for number, point in enumerate(PROBLEM.sobol(5)):
        learner.tell(Trial(number, point, "coarse"), biased(point[None]))
    for number, point in enumerate([[1.3, 0.3], [2.2, 0.4], [1.4, 1.0], [2.1, 1.1]], 32):
        learner.tell(Trial(number, point, "fine"), PROBLEM.model(np.array([point])))
    assert PROBLEM.reference(14).distance(learner.log_posterior) < 0.2


@fails_with(tuned(own_baseline=0))
@pytest.mark.filterwarnings("ignore:divide by zero")  # the control's prior of zero
def test_each_output_leans_on_the_fidelity_that_is_good_for_it():
    first = np.arange(8) < 4
    models = {
        "early": lambda x: np.where(first, biased(x), unrelated(x)),
        "late": lambda x: np.where(first, unrelated(x), 33 * biased(x)),
    }
    learner = PROBLEM.learner(fidelities={name: {"cost": 1} for name in (*models, "fine")})
    alone, points = PROBLEM.learner(), iter(enumerate(PROBLEM.sobol(6)))
    for name, model, count in (
        ("fine", PROBLEM.model, 6),
        ("early", models["early"], 24),
        ("late", models["late"], 24),
    ):
        for _, (number, point) in zip(range(count), points, strict=False):
            for one in [learner, alone][: 1 + (name == "fine")]:
                one.tell(Trial(number, point, name if one is learner else None), model(point[None]))
    tests = PROBLEM.sobol(7)[64:]
    errors = [np.median(np.abs(one.predict(tests)[0] - PROBLEM.model(tests)), axis=0) for one in (learner, alone)]
    assert (errors[0] / errors[1]).max() < 0.5  # the last three cross zero
    truth = np.array([PROBLEM.truth])
    assert learner.differences(truth)["late"][0][4:] == pytest.approx(
        (PROBLEM.model(truth) - models["late"](truth))[0, 4:], rel=0.03
    )


def test_coarse_runs_alone_give_no_posterior_and_fill_the_room_that_is_left():
    learner = PROBLEM.learner(fidelities=COSTS)
    while trials := learner.ask(among=["coarse"]):
        assert trials[0].fidelity == "coarse"
        learner.tell(trials[0], PROBLEM.model(trials[0].points))
    assert (learner.decide(["coarse"]).reason, learner.decide().trial.fidelity) == ("wait", "fine")
    with pytest.raises(ValueError, match="tell a result of fidelity fine"):
        learner.posterior()


@pytest.mark.parametrize(("most", "method"), [(1.2, "posterior"), (2.3, "posterior"), (4.5, "lhd")])
def test_the_cost_is_never_overspent_and_a_posterior_is_always_paid_for(most, method):
    learner, trials = PROBLEM.spend({"coarse": (0.1, biased)}, max_cost=most, method=method, parallel=3)
    assert most - 1 < sum(1 if trial.fidelity == "fine" else 0.1 for trial in trials) <= most + 1e-9
    assert len({trial.seed for trial in trials}) == len(trials)
    assert learner.decide().reason == "budget" and not learner.broken_rules(learner.decide())
    assert learner.posterior(quick=True).error > 0


@pytest.mark.statistical
@fails_with(tuned(negligible_noise=np.inf))
def test_the_noise_of_many_outputs_is_told_from_their_few_signals():
    """Two parameters move the outputs in about three directions. What the emulator does in the others is noise."""
    problem, rng, followed = decay(outputs=200), np.random.default_rng(SEED), []
    for runs in problem.truth + 0.4 * rng.uniform(-1, 1, (3, 20, 2)):
        mean, _ = problem.told(runs, lambda x: problem.model(x) + rng.normal(0, 0.05, (1, 200))).predict(runs)
        assert np.std(mean - problem.model(runs)) < 0.6 * 0.05
        followed.append(np.linalg.norm(np.linalg.svd(mean - mean.mean(axis=0))[1][3:]) / np.sqrt(mean.size))
    assert np.mean(followed) < 0.08 * 0.05


@pytest.mark.statistical
@pytest.mark.parametrize(("outputs", "report"), [(200, False), (8, True)])
def test_noise_is_averaged_and_named_as_the_limit(outputs, report):
    problem = decay(outputs=outputs)
    learner, _ = problem.noisy(0.5, report, max_simulations=16, tolerance=0.02)
    assert problem.reference(14).distance(learner.log_posterior) < 0.25
    assert any("own noise is what limits" in warning for warning in learner.posterior(quick=True).warnings)
