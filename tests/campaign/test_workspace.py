"""A read that fails is never an answer, and nothing beside the samples can cost the posterior."""

import errno
import itertools
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.provenance.fingerprint import digests_of, fingerprint
from orchestrator.campaign.results import posterior
from orchestrator.campaign.running.ledger import open_campaign
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.dispatch.placement import Placement
from orchestrator.inference.posterior.density import Fit
from orchestrator.notices import texts
from tests.project import Stored


@pytest.fixture
def ledger(tmp_path):
    project = Stored(tmp_path / "paused", "paused")
    with open_campaign(project.file, project.out) as ledger:
        yield ledger


def answers_under_faults(ask, code):
    """What `ask` gives when its first use of the file system fails, then its second, and so on. It is asked again."""
    for fault in itertools.count():
        calls = itertools.count()

        def failing(real, calls=calls, fault=fault):
            def call(*arguments, **keywords):
                if next(calls) == fault:
                    raise OSError(code, os.strerror(code))
                return real(*arguments, **keywords)

            return call

        with pytest.MonkeyPatch.context() as patch:
            for name in ("open", "stat", "iterdir"):
                patch.setattr(Path, name, failing(getattr(Path, name)))
            try:
                answer = ask()
            except OSError:
                answer = ask()
        yield answer
        if next(calls) <= fault:
            assert fault > 0
            return


@pytest.mark.parametrize("code", [errno.EIO, errno.ESTALE])
def test_a_failed_read_changes_no_outcome_and_no_digest(ledger, code):
    state = ledger.state
    workspace, done = Workspace(state, ledger.directory), state.simulations[3]
    for end in answers_under_faults(lambda: workspace.outcome(done), code):
        assert isinstance(end, e.Completed)
        assert end.values == done.values
    for digests in answers_under_faults(lambda: digests_of(state.campaign), code):
        assert digests == state.setup.digests


def test_a_failed_read_sets_no_folder_aside(ledger):
    workspace, interrupted = Workspace(ledger.state, ledger.directory), ledger.state.simulations[4]
    for line in answers_under_faults(lambda: workspace.stage(interrupted, Placement([], [])), errno.ESTALE):
        assert line[0] == "python3"
        assert (workspace.folder(interrupted) / "checkpoint").exists()


def test_a_failed_read_is_not_a_lost_posterior(finished):
    summary = finished.events("finished")[-1]["posterior"]
    assert all(answers_under_faults(lambda: posterior.stored(finished.out, summary), errno.EIO))


def test_the_samples_are_saved_whatever_becomes_of_the_density_and_the_derived_quantities(tmp_path):
    samples = np.random.default_rng(0).random((9, 1))
    derived = {"fine": samples[:, 0], "overflowed": np.full(9, np.inf), "null\0": samples[:, 0]}
    final = SimpleNamespace(
        names=["a"], samples=samples, derived=derived, error=0.0, best_fit=samples[0], best_misfit=1.0, notices=[]
    )
    final.misfits, final.advice, final.fit, final.unwrapped = {}, [], Fit(1.0, 1), None
    final.calibration = None
    posterior.save(tmp_path, final, lambda points: 1 / 0)
    summary = posterior.summary(final)
    draws = posterior.stored(tmp_path, summary["posterior"])
    np.testing.assert_array_equal(draws.samples, samples)
    assert list(draws.derived) == list(summary["derived"]) == ["fine"]
    assert texts(summary["notices"]) == ["The derived quantities 'overflowed', 'null\\x00' could not be kept."]


def test_a_folder_keeps_the_digest_that_the_first_release_gave_it(tmp_path):
    names = [*(f"{number}.txt" for number in range(70)), ".git/a", "b/c", "b.d", ".hidden", "e.pyc"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "link").symlink_to("b")
    assert fingerprint(tmp_path).digest == "9c7ee9456dcde9ff"  # from that release
