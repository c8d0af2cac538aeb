"""The rules of the stop, on fixed runs."""

import numpy as np
import pytest

from tests.inference.controls import fails_with, tuned
from tests.inference.problems import Problem
from tests.seeds import SEED

pytestmark = pytest.mark.statistical

TIMES = np.linspace(0.5, 2, 4)
LIFETIME = Problem(
    {"lifetime": (0.3, 10)}, lambda x: np.exp(-TIMES / x), (1.5,), 0.12**2 * np.eye(4), measured=np.exp(-TIMES / 1.5)
)
SEEDS = range(4 * SEED, 4 * SEED + 4)


def stops(learner):
    return learner.decide().reason == "converged"


@fails_with(tuned(limit_tolerance=np.inf))
def test_the_stop_vouches_for_the_limits_of_a_skewed_posterior():
    """After four runs the bulk meets this tolerance, but a false tail puts the upper limit about 20σ off."""
    runs, reference = [[0.5], [2], [0.8], [1.26], [4], [9], [2.8], [6]], LIFETIME.reference(12)
    for seed in SEEDS:
        problem = LIFETIME.with_seed(seed)
        learners = (problem.told(runs[:count], tolerance=0.5, restarts=0) for count in range(4, len(runs) + 1))
        first = next(filter(stops, learners))
        assert reference.limit_shift(first.posterior(quick=True).samples) < 2.5  # twice what the rule aims at


@fails_with(tuned(settled=np.inf, limits_settled=np.inf))
def test_a_sudden_drop_of_the_error_is_confirmed_by_another_run():
    runs = [[0.5], [0.6], [0.7], [0.8], [3]]
    assert not any(stops(LIFETIME.with_seed(seed).told(runs, restarts=0)) for seed in SEEDS)


@fails_with(tuned(flat_outputs=0))
def test_runs_that_never_moved_the_outputs_do_not_end_the_search():
    problem = Problem({"x": (0, 1)}, lambda x: np.maximum(10 * x - 9, 0), (0.5,), np.eye(1), measured=np.ones(1))
    assert not stops(problem.told([[0.1], [0.7], [0.3], [0.5], [0.8]], restarts=0))


@fails_with(tuned(far_off=0))
def test_a_somewhat_poor_fit_is_no_sign_of_a_missed_feature():
    data = 0.5 + np.resize([0.14, -0.14], 200)
    problem = Problem({"x": (0, 1)}, lambda x: np.tile(x, 200), (0.5,), 0.01 * np.eye(200), measured=data)
    assert stops(problem.told(np.linspace(0, 1, 8)[:, None]))
