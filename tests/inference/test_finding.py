"""The search in boxes far wider than the posterior: it descends, refines, and looks for other modes."""

from dataclasses import replace
from functools import cached_property
from unittest.mock import patch

import numpy as np
import pytest
from scipy.optimize import approx_fprime, least_squares

from orchestrator.inference.learner import Learner, Trial
from orchestrator.inference.posterior.surrogate import Surrogate
from orchestrator.inference.sampling.mcmc import Chain
from orchestrator.inference.survey.sketch import _Evidence
from tests.benchmarks.problems.made_up import PROBLEMS
from tests.benchmarks.problems.problem import LIMITS, Exact, Problem, columns, flat, log
from tests.inference.controls import fails_with, tuned
from tests.seeds import SEED

GALAXY, EXACT = PROBLEMS["sed5"], Exact.stored("made_up", "sed5")


def finish(learner, simulate):
    """The trials of a whole search. `simulate` gives a trial's outputs, or None where it fails."""
    trials = []
    while batch := learner.ask():
        for trial in batch:
            outputs = simulate(trial)
            learner.fail(trial) if outputs is None else learner.tell(trial, outputs)
        trials += batch
    return trials


def told(problem, points, **search):
    learner = problem.learner(SEED, **search)
    for number, point in enumerate(points):
        problem.run(learner, Trial(number, point))
    return learner


def codes(posterior):
    return [notice.code for notice in posterior.notices]


def assert_right(learner, order=slice(None)):
    assert learner.decide().reason == "converged"
    assert EXACT.shifts(GALAXY.scaled(learner.posterior().samples[:, order]))[LIMITS].max() < 0.5


def exactly(trial):
    return GALAXY.simulate(trial.points)


def with_parameters(**changes):
    parameters = GALAXY.parameters | {name: GALAXY.parameters[name] | keys for name, keys in changes.items()}
    return replace(GALAXY, parameters=parameters)


def failing_when_hot(trial):
    return None if trial.points[0, 1] > 27 else exactly(trial)


def noisily(trial):
    noise = np.random.default_rng(trial.seed).standard_normal(len(GALAXY.data))
    return exactly(trial) * (1 + 0.003 * noise)


def coarsely(trial):
    return exactly(trial) * (1.15 if trial.fidelity == "coarse" else 1)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("problem", "keys", "simulate"),
    [
        (GALAXY, {"parallel": 4}, exactly),
        (with_parameters(radio={"cheap": True}), {}, exactly),
        (GALAXY, {"fidelities": {"coarse": {"cost": 0.1}, "fine": {"cost": 1}}}, coarsely),
        (GALAXY, {}, failing_when_hot),
        (GALAXY, {"constraints": ["dust > 5 * radio", "temperature < 12 * beta + 10"]}, exactly),
        (GALAXY, {}, noisily),
    ],
    ids=["parallel", "cheap", "fidelities", "failures", "constraints", "noise"],
)
def test_a_descent_leads_to_the_posterior(problem, keys, simulate):
    learner = problem.learner(SEED, max_simulations=60, restarts=0, **keys)
    with tuned(fewest_to_descend=4):
        trials = finish(learner, simulate)
        assert_right(learner)
    assert len({trial.points.tobytes() for trial in trials}) == len(trials)


@pytest.mark.statistical
def test_a_descent_gives_each_run_its_best_nuisance_parameters():
    """The model is scaled by a factor that may be a thousand, so the first amplitude is no input."""
    parameters = {name: keys for name, keys in GALAXY.parameters.items() if name != "radio"}
    parameters |= {"dust": parameters["dust"] | {"nuisance": True}, "ratio": log(1e-4, 10)}
    learner = Learner(parameters, GALAXY.data, GALAXY.covariance, SEED, model="dust * y", restarts=0)

    def unscaled(trial):
        temperature, beta, slope, ratio = trial.points[0]
        return GALAXY.simulate(np.array([[1, temperature, beta, ratio, slope]]))

    with tuned(fewest_to_descend=4):
        assert len(finish(learner, unscaled)) < 25
    dust, temperature, beta, slope, ratio = learner.posterior().samples.T
    samples = np.column_stack([dust, temperature, beta, dust * ratio, slope])
    assert EXACT.shifts(GALAXY.scaled(samples))[LIMITS].max() < 0.5


@pytest.mark.statistical
@fails_with(tuned(caution=1e9, step_pull=1e9))
def test_a_descent_finds_two_narrow_lines():
    problem = PROBLEMS["peaks7"]

    def best_misfit(seed):
        learner, misfits = problem.learner(seed, restarts=0), []
        while len(misfits) < 60 and (decision := learner.decide()).reason == "initial":
            misfits.append(problem.misfit(problem.run(learner, decision.trial))[0])
        return min(misfits)

    assert any(best_misfit(seed) < 2 * len(problem.data) for seed in (2 * SEED, 2 * SEED + 1))


@pytest.mark.statistical
def test_a_descent_ends_at_the_optimum_of_a_model_that_cannot_fit():
    wrong = replace(GALAXY, data=GALAXY.data * np.resize([1.2, 0.8], len(GALAXY.data)))
    errors = np.sqrt(np.diag(wrong.covariance))
    optimum = least_squares(
        lambda scaled: (wrong.simulate(wrong.unscaled(scaled[None]))[0] - wrong.data) / errors, EXACT.quantiles[2]
    )
    learner = wrong.learner(SEED, restarts=0)
    assert len(finish(learner, exactly)) < 50
    posterior = learner.posterior(quick=True)
    assert posterior.best_misfit == pytest.approx(2 * optimum.cost, abs=1)
    assert "poor-fit" in codes(posterior)


def arrival_times(points):
    """At stations on a line, which cannot tell north from south."""
    east, north, origin = columns(points)
    return origin + np.sqrt((east - np.linspace(-45, 45, 10)) ** 2 + north**2 + 25) / 5.8


MIRRORED = Problem.made_up(
    {"east": flat(-60, 60), "north": flat(-60, 60), "origin": flat(-10, 10)},
    arrival_times,
    (13, 22, 2.5),
    lambda times: np.full(len(times), 0.08),
)


@pytest.mark.statistical
@fails_with(tuned(most_restarts=0))
def test_a_mirror_image_is_found_and_gets_half_of_the_weight():
    with tuned(fewest_to_descend=3):
        learner = MIRRORED.learner(SEED)
        finish(learner, lambda trial: arrival_times(trial.points))
        posterior = learner.posterior()
    assert np.mean(posterior.samples[:, 1] < 0) == pytest.approx(0.5, abs=0.06)
    assert codes(posterior) == ["several-modes"]
    mirrored = posterior.samples[:200] * [1, -1, 1]
    assert learner.log_posterior(mirrored) == pytest.approx(learner.log_posterior(posterior.samples[:200]), abs=1)


@pytest.mark.statistical
def test_a_search_that_may_not_restart_says_so_and_one_that_could_not_has_not_converged():
    with tuned(fewest_to_descend=3):
        learner = MIRRORED.learner(SEED, restarts=0)
        runs = [trial.points for trial in finish(learner, lambda trial: arrival_times(trial.points))]
        assert codes(learner.posterior(quick=True)) == ["no-restarts"]
        spent = told(MIRRORED, runs, max_simulations=len(runs))
        assert spent.decide().reason == "budget"
        assert codes(spent.posterior(quick=True)) == ["modes-not-ruled-out"]


def test_decisions_follow_from_the_trials_alone_though_a_template_rounds_them():
    def rebuilt(trials):
        learner = GALAXY.learner(SEED, restarts=1, tolerance=0.5)
        for trial in trials:
            learner.expect(trial)
            GALAXY.run(learner, replace(trial, points=np.array([[float(f"{x:.3g}") for x in trial.points[0]]])))
        return learner

    trials = []
    while (trial := rebuilt(trials).decide().trial) and len(trials) < 40:
        trials.append(trial)
    assert len(trials) < 40  # a restart that was not recognised would be made again and again
    assert rebuilt(trials[-2::-1]).decide().trial == trials[-1]


def storage(points):
    """A leaking tank that rain fills, on 300 days."""
    share, leak = columns(points)
    days = np.arange(300)
    rain = np.maximum(np.random.default_rng(0).standard_normal(300), 0) ** 3
    return share * np.array([np.convolve(rain, rate * np.exp(-rate * days))[:300] for rate in leak])


@pytest.mark.statistical
@fails_with(tuned(chance_residual=np.inf, least_trusted=np.inf))
def test_the_posterior_prefers_no_unknown_place_to_the_optimum_of_a_wrong_model():
    data = storage(np.array([[0.5, 0.9], [0.5, 0.05]])).sum(axis=0)
    problem = Problem.measured({"share": flat(0.1, 3), "leak": flat(0.01, 2)}, storage, data, 0.05)
    optimum = least_squares(lambda point: storage(point[None])[0] - data, [1, 0.5]).x
    runs = [*(optimum + 0.01 * np.array([[0, 0], [1, 0], [0, 1]])), [2.5, 0.1], [2, 1.8], [0.3, 1.2], [1, 0.04]]
    median = np.median(told(problem, runs).posterior(quick=True).samples, axis=0)
    assert median == pytest.approx(optimum, abs=0.15)


@pytest.mark.statistical
@fails_with(tuned(narrow_box=np.inf, wild=np.inf))
def test_wild_runs_do_not_spoil_the_emulator():
    """Beyond the posterior, this simulator gives nonsense."""
    rng = np.random.default_rng(SEED)
    near = GALAXY.unscaled(EXACT.quantiles[2] + 2 * EXACT.sd * rng.standard_normal((20, 5)))
    far = GALAXY.unscaled(EXACT.quantiles[2] + 12 * EXACT.sd * rng.standard_normal((15, 5)))
    learner = told(GALAXY, near)
    for number, point in enumerate(far, len(near)):
        learner.tell(Trial(number, point), GALAXY.simulate(point[None]) * rng.lognormal(0, 2, len(GALAXY.data)))
    assert EXACT.shifts(GALAXY.scaled(learner.posterior().samples))[LIMITS].max() < 0.3
    left_out = learner.leave_one_out()
    assert [one.id for one in left_out] == list(range(35))
    assert np.vstack([one.mean for one in left_out]) == pytest.approx(GALAXY.simulate(np.vstack([near, far])), rel=0.5)


@pytest.mark.statistical
def test_mass_that_only_the_final_samples_have_gets_a_run_or_is_named():
    """A stand-in chain has strayed, as a real one does once in many campaigns."""
    times = np.arange(8.0)
    problem = Problem.measured({"x": flat(0, 6)}, lambda x: np.sin(x + times), np.sin(1 + times), 0.01)
    runs, real = np.array([[1.0], [0.97], [1.03], [0.9], [1.1], [0.8]]), Surrogate.chain.func

    def strayed(self):
        samples = real(self).samples.copy()
        samples[::10] = np.linspace(0.8, 0.9, len(samples[::10]))[:, None]
        return Chain(samples[np.random.default_rng(0).permutation(len(samples))], True)

    chain = cached_property(strayed)
    chain.__set_name__(Surrogate, "chain")
    assert told(problem, runs, restarts=0).decide().reason == "converged"
    with patch.object(Surrogate, "chain", chain):
        learner = told(problem, runs, restarts=0)
        assert learner.decide().trial.points[0, 0] > 3
        assert "unsupported-mass" in codes(learner.posterior())


@pytest.mark.parametrize(("budget", "code"), [(100, "still-finding"), (8, "not-found")])
def test_an_unfinished_descent_gives_its_best_run_and_blames_nothing_else(budget, code):
    problem = PROBLEMS["peaks7"]
    learner = problem.learner(SEED, max_simulations=budget)
    misfits = [problem.misfit(problem.run(learner, learner.ask()[0]))[0] for _ in range(8)]
    posterior = learner.posterior(quick=True)
    assert codes(posterior) == [code]
    assert posterior.best_misfit == pytest.approx(min(misfits))
    assert f"χ² = {min(misfits):.4g}" in posterior.warnings[0]


@pytest.mark.statistical
def test_an_exact_simulator_that_is_hard_to_follow_is_not_called_noisy():
    def jagged(points):
        return GALAXY.simulate(points) * (1 + 0.01 * np.sin(1e3 * points[:, :1] * np.arange(len(GALAXY.data))))

    rough = replace(GALAXY, model=jagged)
    learner = rough.learner(SEED, max_simulations=25)
    finish(learner, lambda trial: jagged(trial.points))
    found = codes(learner.posterior(quick=True))
    assert found[0] == "budget-spent"
    assert "simulator-noise" not in found


def test_a_rough_posterior_is_called_provisional_while_budget_remains():
    runs = [[-40, 30, -5], [40, -20, 0], [10, 50, 8], [0, 0, -8]]
    assert codes(told(MIRRORED, runs).posterior(quick=True))[0] == "provisional"


@pytest.mark.parametrize("restarts", [-1, 31, 1.5, True, "many"])
def test_restarts_are_counted_in_whole_numbers(restarts):
    with pytest.raises(ValueError, match='restarts: must be "auto", or a whole number from 0 to 30'):
        GALAXY.learner(restarts=restarts)


def test_the_sketch_has_the_gradient_of_its_evidence():
    rng = np.random.default_rng(0)
    offsets, residuals = rng.normal(size=(9, 3)) / 3, rng.normal(size=(9, 4))
    evidence, psi = _Evidence(offsets, rng.random(9), np.array([0.3, 0.1, 0.2])), rng.normal(size=8) / 2 + 0.5
    gram = residuals @ residuals.T
    differences = approx_fprime(psi, lambda x: evidence.loss(x, gram)[0], 1e-6)
    assert evidence.loss(psi, gram)[1] == pytest.approx(differences, rel=1e-3, abs=1e-3)
