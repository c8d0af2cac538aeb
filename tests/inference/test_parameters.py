"""Parameters of interest, whole numbers, angles, computed inputs and tight constraints."""

import numpy as np
import pytest

from orchestrator.inference.learner import Learner, Trial
from orchestrator.inference.settings import Parameter

UNIT = {"min": 0, "max": 1}


def told(learner, points, model):
    for number, point in enumerate(points):
        learner.tell(trial := Trial(number, point), model(trial.points))
    return learner


def test_simulated_false_is_a_nuisance():
    assert Parameter(**UNIT, simulated=False) == Parameter(**UNIT, nuisance=True)
    assert Parameter(**UNIT, simulated=True) == Parameter(**UNIT)
    with pytest.raises(ValueError, match="contradict"):
        Parameter(**UNIT, simulated=True, nuisance=True)


def test_the_error_is_that_of_the_parameters_of_interest():
    def model(points):
        a, b = points.T
        return np.column_stack([a, 2 * a, b + 0.03 * np.sin(40 * a + 90 * b)])

    points = np.random.default_rng(0).random((12, 2))
    errors = [
        told(Learner({"a": UNIT, "b": UNIT}, [0.5, 1, 0.5], 1e-4 * np.eye(3), **keys), points, model).decide().error
        for keys in ({}, {"interest": ["a"]})
    ]
    assert errors[1] < 0.8 * errors[0]


def test_interest_may_name_a_formula_or_a_parameter_for_each_redshift():
    parameters = {"a": UNIT, "b": UNIT, "c": UNIT | {"per_redshift": True}}

    def served(*interest):
        keys = {"columns": {"z": [2, 3]}, "formulas": {"twice": "2 * b"}, "interest": interest}
        return Learner(parameters, [1, 1], np.eye(2), **keys)._model.interest.tolist()

    assert served("twice", "c_z3.0") == [False, True, False, True]
    assert served("c") == [False, False, True, True]
    with pytest.raises(ValueError, match=r"interest: twise is neither .* Did you mean twice\?"):
        served("twise")
