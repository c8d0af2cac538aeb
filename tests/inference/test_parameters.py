"""Parameters of interest, whole numbers, angles, computed inputs and tight constraints."""

from unittest.mock import patch

import numpy as np
import pytest

from orchestrator.inference.learner import Learner, Trial
from orchestrator.inference.settings import Parameter
from orchestrator.inference.tuning import Tuning

UNIT = {"min": 0, "max": 1}


def told(learner, points, model):
    for number, point in enumerate(points):
        learner.tell(trial := Trial(number, point), model(trial.points))
    return learner


def whole(low, high):
    return {"min": low, "max": high, "integer": True}


def finish(learner, model, **options):
    """All the rows that were run."""
    rows = []
    while trials := learner.ask():
        for trial in trials:
            learner.tell(trial, model(trial.points), **options)
            rows += map(tuple, trial.points.tolist())
    return rows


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


def test_a_search_whose_posterior_is_one_pair_of_whole_numbers_converges_there():
    learner = Learner({"n": whole(1, 8), "m": whole(1, 8)}, [4, 3, 12], 0.09 * np.eye(3), constraints=["m < n"])
    rows = finish(learner, lambda points: np.column_stack([points, points.prod(axis=1)]))
    assert learner.decide().reason == "converged"
    assert len(set(rows)) == len(rows) < 12
    assert all(m < n and n % 1 == m % 1 == 0 for n, m in rows)
    assert np.unique(learner.posterior(quick=True).samples, axis=0).tolist() == [[4, 3]]
    assert not learner.posterior(quick=True).warnings


@pytest.mark.parametrize("search", [{"method": "lhd"}, {"parallel": 3}, {"method": "paper", "hyperparameters": "mle"}])
def test_every_allowed_setting_is_run_once_and_then_none_is_left(search):
    keys = {"constraints": ["m < n"], "tolerance": 0, "max_simulations": 12}
    learner = Learner({"n": whole(1, 4), "m": whole(1, 4)}, [3, 1], np.eye(2), **keys, **search)
    assert sorted(finish(learner, np.sqrt)) == [(2, 1), (3, 1), (3, 2), (4, 1), (4, 2), (4, 3)]
    assert learner.decide().reason == "exhausted"
    assert not learner.broken_rules(learner.decide())
    assert learner.advise() == []


def test_cheap_whole_numbers_fill_each_run_with_settings_that_are_new():
    learner = Learner({"n": whole(1, 3), "m": whole(1, 5) | {"cheap": True}}, [2, 3], 0.01 * np.eye(2), tolerance=0)
    rows = finish(learner, np.array)
    assert len(rows) == len(set(rows)) == 15 and learner.decide().reason == "exhausted"
    assert len(learner.leave_one_out()) == 3


def test_a_choice_of_two_that_were_both_run_leaves_no_doubt():
    learner = Learner({"n": whole(0, 1)}, [1], [[0.01]])
    assert len(finish(learner, np.array)) == 2
    assert not learner.posterior(quick=True).warnings


def test_advice_names_only_settings_that_were_not_run():
    learner = told(Learner({"n": whole(1, 6)}, [2], [[1e-4]]), [[1], [2], [4], [5]], np.sqrt)
    assert sorted(one.parameters["n"] for one in learner.advise(3)) == [3, 6]


def test_a_simulator_that_reports_noise_is_run_again_at_a_setting():
    learner = Learner({"n": whole(1, 3)}, [2], [[1]], method="lhd", max_simulations=5)
    assert len(finish(learner, np.sqrt, errors=0.1)) == 5


def test_whole_numbers_are_equally_likely_and_a_formula_sees_them_exactly():
    parameters = {"a": UNIT, "n": whole(-1, 2) | {"nuisance": True}}
    learner = Learner(parameters, [0.5], [[1e-4]], model="y + (n == 0)", constraints=["n != 1"])
    samples = told(learner, np.linspace(0, 1, 5)[:, None], np.array).posterior(quick=True).samples
    values, counts = np.unique(samples[:, 1], return_counts=True)
    assert values.tolist() == [-1, 2]
    assert counts / len(samples) == pytest.approx(0.5, abs=0.08)


def test_a_posterior_around_the_seam_is_one_narrow_piece_that_presses_on_no_bound():
    x, angle = np.arange(4.0), {"min": 0, "max": 2 * np.pi, "periodic": True}
    learner = Learner({"phase": angle}, np.sin(x), 0.02**2 * np.eye(4))
    posterior = told(learner, np.linspace(1, 5, 7)[:, None], lambda phase: np.sin(x + phase)).posterior(quick=True)
    assert posterior.samples.min() >= 0 and np.mean(posterior.samples > np.pi) == pytest.approx(0.5, abs=0.15)
    assert posterior.unwrapped.std() == pytest.approx(0.02 / np.linalg.norm(np.cos(x)), rel=0.2)
    assert not posterior.warnings
    assert learner.decide().reason == "converged"


def test_a_computed_parameter_is_no_input_and_its_bounds_cut_the_prior():
    rest = {"rest": {"formula": "1 - a - b", "min": 0}, "cells": {"formula": lambda a: 10 * a, "integer": True}}
    learner = Learner({"a": UNIT, "b": UNIT} | rest, [1], [[1]])
    assert learner.names == learner.inputs == ("a", "b")
    assert all(trial.points.sum() <= 1 for trial in learner.ask(8))
    computed = learner.computed([[0.27, 0.5]])
    assert computed["rest"] == pytest.approx([0.23]) and computed["cells"].tolist() == [3]


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        (whole(0.5, 3), "must be whole numbers"),
        (whole(0, 6) | {"periodic": True}, "takes no integer"),
        (whole(0, 6) | {"law": "a"}, "takes no integer"),
        ({"formula": "a", "nuisance": True}, "takes no nuisance"),
        ({"formula": 3}, "text in quotes"),
        ({"formula": "2 * x"}, "defined through itself"),
        ({"formula": "2 * shift"}, "a simulation has no shift"),
        ({"formula": "2 * c"}, "Add cheap = true"),
        ({"formula": "sqrt(-1 - a)"}, "no point of the prior"),
    ],
)
def test_a_parameter_that_cannot_work_is_refused(parameter, message):
    others = {"a": UNIT, "c": UNIT | {"cheap": True}, "shift": UNIT | {"nuisance": True}}
    with pytest.raises(ValueError, match=message):
        Learner(others | {"x": parameter}, [1], [[1]], model="y + shift")


FRACTIONS = dict.fromkeys("abcdefghij", UNIT)


@pytest.mark.parametrize(
    ("constraint", "means"),
    [
        (" + ".join(FRACTIONS) + " < 1", np.full(10, 1 / 11)),
        (lambda a, b, c, d, e, f, g, h, i, j: a + b + c + d + e + f + g + h + i + j < 1, np.full(10, 1 / 11)),
        (" < ".join(FRACTIONS), np.arange(1, 11) / 11),
        ("abs(a - b) + abs(c - 0.9) < 1e-4", [0.5, 0.5, 0.9, *[0.5] * 7]),
    ],
    ids=["sum", "function", "order", "needle"],
)
def test_a_sliver_of_the_box_is_found_and_filled_with_distinct_runs(constraint, means):
    learner = Learner(FRACTIONS, [1], [[1]], constraints=[constraint])
    assert learner._model.space.interior.mean(axis=0) == pytest.approx(means, rel=0.25)
    assert len(np.unique([trial.points[0] for trial in learner.ask(14)], axis=0)) == 14


def test_a_design_that_is_larger_than_the_known_points_of_a_region_repeats_none():
    with patch.object(Tuning, "interior_points", 4):
        learner = Learner({"a": UNIT, "b": UNIT}, [1], [[1]], constraints=["a + b < 0.05"], method="lhd")
        assert len(np.unique([trial.points[0] for trial in learner.ask(8)], axis=0)) == 8


def test_an_equation_is_refused_as_a_constraint():
    with pytest.raises(ValueError, match=r"constraints: .*(no volume|no point)"):
        Learner({"a": UNIT, "b": UNIT}, [1], [[1]], constraints=["a + b == 1"])
