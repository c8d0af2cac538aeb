"""Nothing but its own failure or the user's word ends a running simulation."""

import errno
import os
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import orchestrator
from orchestrator import CampaignStopped, Learner, load
from orchestrator.campaign.journal import journal
from orchestrator.campaign.running import coordinator
from orchestrator.report.html import page
from orchestrator.report.terminal import live
from simkernels import records
from tests import flaky
from tests.project import EXACT_SD, PYTHON, TRUTH, Project

# Simulation 1 runs for as long as the file `hold` exists, and a little longer.
SCRIPT = """#!/bin/sh
echo began ${PWD##*/} >> ../../../calls.log
case $PWD in *0001) while [ -e ../../../hold ]; do sleep 0.02; done; sleep 0.4;; esac
awk "BEGIN { print $1, $2, $1 + $2 }" > y
"""


def fail(*_, **__):
    raise np.linalg.LinAlgError("not positive definite")


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    """The report is slow to draw, and no campaign may depend on it."""
    monkeypatch.setattr(page, "write_report", fail)


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "sim").write_text(SCRIPT)
    (tmp_path / "sim").chmod(0o755)
    (tmp_path / "hold").touch()
    full = Learner.posterior
    monkeypatch.setattr(Learner, "posterior", lambda self, quick=False: full(self, quick=True))  # no chain is needed
    monkeypatch.setattr(records, "RETRY_SECONDS", 0.1, raising=False)
    return Project(tmp_path, simulator='kind = "command"\ncommand = ["./sim", "{a}", "{b}"]\noutput = "y"', budget=3)


def run(project):
    return orchestrator.run(project.file, project.out, overrides=["search.parallel=2"])


def release(project):
    (project.folder / "hold").unlink(missing_ok=True)


def assert_each_ran_once(project):
    assert sorted(project.calls()) == sorted(event["id"] for event in project.events("completed")) == [0, 1, 2]
    assert not project.events("failed")


def break_decisions(project, monkeypatch, while_done):
    """Make each decision raise while so many simulations are done, and note how many that was."""
    decide, raised = Learner.decide, []

    def broken(self, among=None):
        if (done := len(project.events("completed"))) in while_done:
            raised.append(done)
            release(project)
            fail()
        return decide(self, among)

    monkeypatch.setattr(Learner, "decide", broken)
    return raised


def test_a_decision_that_raises_is_tried_again_with_more_results(project, monkeypatch):
    raised = break_decisions(project, monkeypatch, while_done=[1])
    assert (run(project).state, raised) == ("finished", [1])
    assert_each_ran_once(project)


def test_a_decision_that_keeps_raising_pauses_once_the_running_simulations_are_recorded(project, monkeypatch):
    raised = break_decisions(project, monkeypatch, while_done=[1, 2])
    with pytest.raises(CampaignStopped, match=r"could not be chosen \(LinAlgError: not pos.*errors\.log") as stopped:
        run(project)
    assert (stopped.value.state, load(project.out).state, raised) == ("paused", "paused", [1, 2])
    assert [event["id"] for event in project.events("completed")] == [0, 1]
    assert "in broken" in (project.out / "errors.log").read_text()


def test_an_interim_posterior_or_a_view_that_raises_only_warns(project, monkeypatch, caplog, capsys):
    posterior = Learner.posterior
    monkeypatch.setattr(
        Learner, "posterior", lambda self, quick=False: fail(release(project)) if quick else posterior(self)
    )
    monkeypatch.setattr(coordinator, "STALE", 0.0)
    monkeypatch.setattr(live, "_log", fail)
    assert run(project).state == "finished"
    assert_each_ran_once(project)
    assert "The posterior so far could not be estimated (LinAlgError" in caplog.text
    assert "progress cannot be shown (LinAlgError" in capsys.readouterr().err


def test_if_the_full_posterior_raises_the_quick_one_is_given_with_a_warning(project, monkeypatch):
    posterior = Learner.posterior
    monkeypatch.setattr(Learner, "posterior", lambda self, quick=False: posterior(self) if quick else fail())
    release(project)
    result = run(project)
    assert (result.state, result.samples.shape[1]) == ("finished", 2)
    assert any("The full posterior could not be sampled (LinAlgError" in warning for warning in result.warnings)


def test_a_journal_that_refuses_each_event_once_loses_none(project, monkeypatch):
    append, refused = journal.Writer.append, []

    def hiccup(self, event):
        if project.events("created") and event not in refused:
            refused.append(event)
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        append(self, event)

    monkeypatch.setattr(journal.Writer, "append", hiccup)
    release(project)
    assert run(project).state == "finished"
    assert_each_ran_once(project)


@pytest.mark.parametrize("number", [errno.ESTALE, errno.ENOSPC])
def test_a_journal_that_stays_unwritable_lets_running_simulations_finish(project, monkeypatch, number):
    append = journal.Writer.append

    def outage(self, event):
        if (project.out / "simulations/0000/y").exists() and len(project.events("started")) == 2:
            threading.Timer(0.3, release, [project]).start()
            raise OSError(number, os.strerror(number))
        append(self, event)

    (project.folder / "sim").write_text(SCRIPT.replace("case", "until [ -d ../0001 ]; do sleep 0.02; done\ncase"))
    with monkeypatch.context() as patch:
        patch.setattr(journal.Writer, "append", outage)
        with pytest.raises(CampaignStopped, match=os.strerror(number)):
            run(project)
    assert run(project).state == "finished"
    assert_each_ran_once(project)


def test_a_result_that_cannot_be_read_for_a_while_is_recorded_later(project, monkeypatch):
    read = Path.read_bytes

    def outage(path):
        if path.match("0000/exit.json") and path.exists() and not (project.out / "simulations/0001/y").exists():
            release(project)
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", outage)
    assert run(project).state == "finished"
    assert_each_ran_once(project)


def test_a_step_of_the_clock_does_not_bring_the_allocations_end_nearer(project, monkeypatch):
    choose, clock = coordinator.choose_backend, time.time
    monkeypatch.setattr(coordinator, "choose_backend", lambda *x: replace(choose(*x), deadline=clock() + 3600))
    monkeypatch.setattr(time, "time", lambda: clock() + 7200 * (project.folder / "calls.log").exists())
    release(project)
    assert run(project).state == "finished"
    assert_each_ran_once(project)


def test_one_read_in_twenty_failing_changes_nothing(tmp_path):
    calm = Project(tmp_path / "calm")
    orchestrator.run(calm.file, calm.out)
    rough, log = Project(tmp_path / "rough", "time.sleep(0.6)", PYTHON + "\nretries = 0"), tmp_path / "faults.log"
    rough.run(env=os.environ | flaky.environment(rough.out, log))
    assert rough.calls() == [0, 1, 2, 3]
    assert not rough.events("interrupted") + rough.events("failed") + rough.events("paused")
    assert rough.points() == calm.points()
    np.testing.assert_array_equal(load(rough.out).samples, load(calm.out).samples)
    assert {line.split()[0] for line in log.read_text().splitlines()} >= {"fewsim", "orchestrator.dispatch.guard.guard"}


# Simulation 0 goes on only when it finds in the journal what it has streamed, and then the posterior of the other six.
STREAMING = """
import time
from pathlib import Path

def wait_for(found):
    end = time.monotonic() + 60
    while not found(Path("../../journal.jsonl").read_text()):
        assert time.monotonic() < end
        time.sleep(0.05)

def simulate(run):
    if run.folder.name == "0000":
        for step in (1, 2):
            run.shared["scale"] = run.derived["scale"] = step / 4
            yield
            wait_for(lambda journal: journal.count('"progressed"') == step)
        wait_for(lambda journal: '"estimated"' in "".join(journal.split('"completed"')[6:]))
    run.shared["scale"], run.last = 1, True
    yield

def analyse(run):
    a, b = run.parameters["a"], run.parameters["b"]
    return [run.shared["scale"] * value for value in (a, b, a + b)]
"""


def test_streamed_results_and_the_posterior_so_far_reach_the_journal_while_a_simulation_runs(tmp_path, monkeypatch):
    (tmp_path / "stream.py").write_text(STREAMING)
    simulator = 'kind = "python"\nsimulation = "stream.py:simulate"\nanalysis = "stream.py:analyse"\nretries = 0'
    project = Project(tmp_path, simulator=simulator, budget=7)
    monkeypatch.setattr(coordinator, "STALE", 0.0)
    run(project)
    assert [event["id"] for event in project.events("completed")] == [1, 2, 3, 4, 5, 6, 0]

    [[a, b]] = project.points()[0]
    for event, scale in zip(project.events("progressed"), (0.25, 0.5), strict=True):
        assert (event["id"], event["derived"]) == (0, {"scale": scale})
        np.testing.assert_allclose(event["values"], [[scale * a, scale * b, scale * (a + b)]])
    interim = project.events("estimated")[-1]["posterior"]
    for name, mean, deviation in zip("ab", TRUTH, EXACT_SD, strict=True):
        found = [interim[name][level] for level in ("q16", "median", "q84")]
        np.testing.assert_allclose(found, mean + deviation * np.array([-1, 0, 1]), atol=0.3 * deviation)
