"""Derived quantities that are hard to emulate."""

from unittest.mock import patch

import numpy as np

from orchestrator.inference.learner import Learner, Trial
from orchestrator.inference.posterior.derived import emulate_derived
from orchestrator.inference.tuning import Tuning
from tests.inference.controls import fails_with
from tests.inference.processes import SQUARE, rms


def derived_from(function):
    """Draws, exact values and notices' codes, from ten runs near a posterior and ten anywhere."""
    rng = np.random.default_rng(0)
    learner = Learner(SQUARE, [0.0], [[1.0]])
    for number, point in enumerate(np.vstack([rng.normal(0.5, 0.03, (10, 2)), rng.random((10, 2))])):
        learner.tell(Trial(number, point), [0.0], {"x": function(*point)})
    samples = rng.normal(0.5, 0.02, (1000, 2))
    draws, notices = emulate_derived(learner._model.input_space, learner._history.having("told"), samples, rng)
    return draws["x"], function(*samples.T), [notice.code for notice in notices]


@fails_with(patch.object(Tuning, "derived_aim", np.inf))
def test_far_and_wild_runs_do_not_spoil_a_derived_quantity():
    draws, exact, codes = derived_from(lambda a, b: a / b + (np.hypot(a - 0.5, b - 0.5) > 0.2) * 1e3 * np.sin(99 * a))
    assert rms(draws - exact) < 0.05 * exact.std()
    assert not codes


@fails_with(patch.object(Tuning, "derived_doubt", np.inf))
def test_a_derived_quantity_that_jumps_within_the_posterior_comes_with_a_warning():
    assert derived_from(lambda a, b: np.where(a > 0.5, 5 * b, 30.0))[2] == ["derived-unreliable"]
