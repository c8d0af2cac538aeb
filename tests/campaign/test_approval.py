"""Approval, without Slurm."""

import json

import pytest

from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.results.replay import replay
from orchestrator.report.html import page
from tests.campaign.test_manual_runs import ask, call, manual
from tests.project import TABLE, Project, wait_for

pytestmark = pytest.mark.usefixtures("no_report")

ON = "site.approve=true"
write_report = page.write_report  # the real one


def states(project):
    return [one.state for one in read_state(project.out).simulations]


def test_nothing_runs_unapproved_and_a_rejection_costs_no_budget(tmp_path, monkeypatch):
    project = Project(tmp_path, simulator=TABLE, budget=4)
    assert "Awaiting approval: simulation 0" in call(*project.words([ON]), expect=75)
    assert "Rejected simulation 0" in call("reject", project.out, 0)
    assert "was rejected" in call("approve", project.out, 0, expect=2)
    assert "never proposed" in call("approve", project.out, 9, expect=2)
    for number in range(1, 5):
        call("run", project.out, expect=75)
        assert states(project)[number:] == ["proposed"]
        if number == 4:
            (last,) = json.loads(call("status", project.out, "--json"))["proposals"]
            assert last["gain"] == project.events("proposed")[-1]["score"] > 0
            assert "gains about" in call("status", project.out)
            monkeypatch.setattr(page, "_FIGURES", {})
            assert "gains about" in write_report(project.out).read_text()
        assert "Continue with: fewsim run" in call("approve", project.out)
    assert "past rejecting" in call("reject", project.out, 1, expect=2)
    call("run", project.out)
    assert states(project) == ["rejected", *["done"] * 4]
    assert project.points()[0] not in project.points()[1:]
    assert not replay(project.out).problems


def test_turning_approval_off_lets_what_waits_run(tmp_path):
    project = Project(tmp_path, simulator=TABLE, budget=2)
    call(*project.words([ON]), expect=75)
    call(*project.words([]))
    assert states(project) == ["done", "done"]


def test_a_coordinator_takes_a_verdict_while_another_simulation_runs(tmp_path):
    project, keys = Project(tmp_path, "hold()", budget=2), [ON, "search.parallel=2"]
    (tmp_path / "hold").touch()
    project.run(*keys, expect=75)
    call("approve", project.out, 0)
    with project.start(*keys) as run:
        try:
            wait_for(project.calls)
            assert states(project) == ["running", "proposed"]
            assert call("approve", project.out) == "Approved simulation 1."
            wait_for(lambda: project.calls() == [0, 1])
        finally:
            (tmp_path / "hold").unlink()
    assert run.returncode == 0


def test_only_approved_simulations_are_handed_out(tmp_path):
    project = manual(tmp_path, budget=4)
    assert ask(project, "-n", 2, "--set", ON)["simulations"] == []
    assert "fewsim ask" in call("approve", project.out, 1)
    assert [one["id"] for one in ask(project, "-n", 2, "--set", ON)["simulations"]] == [1]
    assert "never asked for" in call("tell", project.out, 0, "--failed", expect=2)
