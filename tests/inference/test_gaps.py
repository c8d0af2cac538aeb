"""Outputs that some runs lack, against processes that are given only the rows which have them."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from orchestrator.inference.emulator.cokriging import _Link
from orchestrator.inference.emulator.ensemble import Emulator
from orchestrator.inference.emulator.gaps import Gaps
from orchestrator.inference.emulator.process import Process, SeparableProcess
from orchestrator.inference.learner import Learner
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.likelihood.observation import Observation
from tests.inference.controls import fails_with
from tests.inference.processes import SQUARE, Q, drawn, process_of

EVEN = patch.object(SeparableProcess, "unevenness", Process.unevenness)


def gappy():
    """Two outputs are whole, two lack the right of the square, and two lack every third row."""
    training, points, _ = drawn(12, rows=2)
    training.outputs[training.inputs[:, 0] > 0.5, 2:4] = np.nan
    training.outputs[::3, 4:] = np.nan
    alone = []
    for columns in np.arange(Q).reshape(3, 2):
        rows = np.flatnonzero(np.isfinite(training.outputs[:, columns[0]]))
        own = replace(training, outputs=training.outputs[:, columns]).select(rows)
        alone.append((columns, rows, Emulator([process_of(own)])))
    return Emulator([process_of(training)]), alone, points[:6]


@fails_with(EVEN)
def test_each_output_has_the_error_of_a_process_on_the_rows_that_have_it():
    whole, alone, points = gappy()
    groups = [np.arange(3), np.arange(3, Q)]
    for columns, rows, emulator in alone:
        assert np.array(whole.predict(points))[..., columns] == pytest.approx(np.array(emulator.predict(points)))
        assert np.array(whole.left_out())[:, rows][..., columns] == pytest.approx(np.array(emulator.left_out()))
    sd = whole.predict(points)[1]
    assert whole.predict(points, groups)[1] == pytest.approx(np.hstack([sd[:3, :3], sd[3:, 3:]]))


@fails_with(patch.object(_Link, "_taken_up", lambda link, weights, _: weights @ link._among_rows))
def test_a_coarse_error_vanishes_at_the_fine_rows_whatever_other_groups_lack():
    whole, alone, points = gappy()
    groups, link = [columns for columns, _, _ in alone], _Link(whole.processes[0], points)
    at = link.process.project(np.tile(points, (3, 1)), groups)
    assert link.corrected(at, np.tile(np.eye(6), (3, 1)), groups).variance == pytest.approx(0, abs=1e-9)


@fails_with(EVEN)
def test_the_likelihood_charges_no_output_for_the_gaps_of_another():
    whole, alone, points = gappy()
    model = Learner(SQUARE, np.zeros(Q), np.eye(Q))._model
    likelihood = Likelihood(whole, Observation(np.zeros(Q), np.eye(Q)), model, around=points[:1])
    variances = likelihood.residuals(points[:1]).variance * (likelihood.axes**2 @ likelihood.spectrum)
    assert variances == pytest.approx(np.hstack([one.predict(points[:1])[1][0] for _, _, one in alone]) ** 2)


def everywhere(gaps, _, covariance=Gaps.covariance):
    return covariance(gaps, np.arange(Q))


@fails_with(patch.object(Gaps, "covariance", everywhere))
def test_a_group_of_outputs_is_not_charged_for_the_gaps_of_another():
    whole, alone, points = gappy()
    at = whole.processes[0].project(np.tile(points, (3, 1)), [columns for columns, _, _ in alone])
    expected = [emulator.processes[0].project(points).variance for _, _, emulator in alone]
    assert at.variance == pytest.approx(np.concatenate(expected))
