"""The emulator's claimed error, held to what leaving out whole runs shows."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from orchestrator.inference.emulator import fitting
from orchestrator.inference.emulator.calibration import calibrate, calibration_notices
from orchestrator.inference.emulator.ensemble import Emulator
from orchestrator.inference.emulator.kernels import RunNoise
from orchestrator.inference.emulator.noisy import separate_noise
from orchestrator.inference.emulator.process import condition
from orchestrator.inference.learner import Learner, Trial
from orchestrator.inference.tuning import Tuning
from tests.inference.controls import fails_with
from tests.inference.processes import KERNEL, SQUARE, Q, drawn, process_of, rms


def calibrated(process, misfits=0.0):
    return calibrate(Emulator([process]), np.full(Q, 1e-3), misfits + np.zeros(len(process.warped)))


@pytest.mark.parametrize(("wrong", "code"), [(0.2, "emulator-overconfident"), (5, "emulator-cautious")])
@fails_with(patch.object(Tuning, "calibration_luck", 1e9))
def test_an_error_that_is_five_times_off_is_put_right_and_reported(wrong, code):
    training, points, values = drawn(40, rows=3)
    emulator = calibrated(process_of(training).with_error_times(wrong))
    mean, sd = emulator.predict(points)
    assert 0.65 < rms((mean - values) / sd) < 1.3
    assert emulator.calibration.ratio == pytest.approx(1 / wrong, rel=0.25)
    assert [notice.code for notice in calibration_notices(emulator.calibration)] == [code]


@pytest.mark.parametrize(("runs", "wrong"), [(40, 1), (7, 2), (7, 0.9)])
def test_a_ratio_that_luck_or_tuning_may_give_changes_nothing(runs, wrong):
    process = process_of(drawn(runs)[0]).with_error_times(wrong)
    emulator = calibrated(process)
    assert emulator.calibration.correction == 1 != emulator.calibration.ratio
    assert np.array_equal(emulator.processes[0].root, process.root)
    assert not list(calibration_notices(emulator.calibration))


@fails_with(patch.object(Tuning, "near_misfit", 1e99))
def test_runs_far_from_the_data_have_no_say_in_the_error():
    training, points, values = drawn(60)
    far = training.inputs[:, 0] > 0.85
    wild = training.outputs + 0.5 * far[:, None] * np.random.default_rng(1).standard_normal(training.outputs.shape)
    mean, sd = calibrated(process_of(replace(training, outputs=wild)), 1e6 * training.inputs[:, 0] ** 2).predict(points)
    near = points[:, 0] < 0.3
    assert 0.5 < rms((mean - values)[near]) / rms(sd[near]) < 2


def two_parameters():
    learner, b = Learner(SQUARE, [1.5, 0.5], 0.01 * np.eye(2)), np.linspace(0, 1, 3)
    for run, a in enumerate(np.linspace(0, 1, 10)):
        learner.tell(Trial(run, np.column_stack([a + 0 * b, b])), np.column_stack([np.sin(9 * a) + b, a * np.exp(b)]))
    return learner


@patch.object(Tuning, "particles", 1)
@patch.object(Tuning, "negligible_misfit", 1e-20)
def test_the_learner_predicts_with_the_correction_and_its_posterior_reports_it():
    with patch.object(fitting, "condition", lambda *arguments: condition(*arguments).with_error_times(0.03)):
        with patch.object(Tuning, "calibration_luck", 1e9):
            claimed = two_parameters().predict([[0.5, 0.5]])[1]
        learner = two_parameters()
        posterior = learner.posterior(quick=True)
    check = posterior.calibration
    assert check.ratio > check.correction > 5 and 5 < check.runs <= 10
    assert learner.predict([[0.5, 0.5]])[1] == pytest.approx(check.correction * claimed, rel=0.05)
    assert "emulator-overconfident" in [notice.code for notice in posterior.notices]


def test_leaving_a_run_out_of_a_noisy_process_equals_the_dense_formula():
    training = drawn(10, rows=2)[0]
    noisy = training.outputs[:, :1] + 0.05 * np.random.default_rng(1).standard_normal((20, 1))
    kernel = replace(KERNEL, noise=RunNoise(0.01))
    process = separate_noise(process_of(replace(training, outputs=noisy), kernel), np.ones(1), np.arange(20))
    signal = KERNEL(process.warped, process.warped) + process.offset
    total = signal + process.noise.row * np.eye(20)
    gain = signal[:2, 2:] @ np.linalg.inv(total[2:, 2:])
    size = process.components.signals * process.components.loadings[0] ** 2
    mean, variance = process.left_out()
    assert mean[:2] == pytest.approx(process.level + gain @ (noisy[2:] - process.level), rel=1e-4)
    assert variance[:2, 0] == pytest.approx(size * np.diag(total[:2, :2] - gain @ signal[2:, :2]), rel=1e-4)
