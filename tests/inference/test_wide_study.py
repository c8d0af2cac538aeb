"""The yardsticks of the study of wide boxes."""

import json

import numpy as np
import pytest
from scipy.stats import norm

from tests.benchmarks import wide
from tests.benchmarks.problems import made_up, sampling, unseen
from tests.benchmarks.problems.problem import LEVELS, Exact, Problem, flat, log


def test_the_sampler_gives_the_quantiles_of_a_closed_form_and_avoids_failures():
    def model(points):
        return np.where(points[:, 1:] > 0, np.column_stack([np.log10(points[:, 0]), points[:, 1]]), np.nan)

    problem = Problem.measured({"a": log(1e-3, 1e3), "b": flat(-9, 9)}, model, np.array([1.0, 0.0]), [0.01, 1])
    quantiles = np.column_stack([norm.ppf(LEVELS, 1, 0.01), norm.ppf((1 + np.array(LEVELS)) / 2)])
    exact = Exact(quantiles, np.array([0.01, (1 - 2 / np.pi) ** 0.5]))
    assert exact.shifts(sampling.sample(problem, 0)[0]).max() < 0.15


@pytest.mark.parametrize("name", sorted({*made_up.PROBLEMS, *unseen.PROBLEMS} - {"quake6", "dose3", "battery8"}))
def test_stored_medians_of_single_modes_still_fit_their_problems(name):
    problem, exact = wide.posed(name, 0, None)
    rng = np.random.default_rng(0)
    median = problem.misfit(problem.simulate(problem.unscaled(exact.quantiles[2:3])))
    around = problem.unscaled(exact.quantiles[2] + 3 * exact.sd * rng.standard_normal((20, len(exact.sd))))
    assert median < np.nanquantile(problem.misfit(problem.simulate(around)), 0.2)


def test_a_logged_campaign_is_not_run_again_and_a_wrong_convergence_is_counted(tmp_path, capsys):
    common = {"problem": "sed5", "runs": 20, "best_misfit": 9.0, "seconds": 1.0}
    results = [("converged", 0.4), ("converged", 1.5), ("budget", 3.0)]
    with (tmp_path / "log").open("a+") as file:
        for seed, (ending, shift) in enumerate(results):
            print(json.dumps({**common, "seed": seed, "ending": ending, "shift": shift}), file=file)
        assert [wide.claim(file, "sed5", seed) for seed in (2, 3)] == [False, True]
        wide.table(wide.logged(file), ["sed5"])
    assert "| sed5 | 3 | 1 | 2 | 20 (20–20) | 3.00σ | 1 |" in capsys.readouterr().out
