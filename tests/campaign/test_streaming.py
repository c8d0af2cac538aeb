"""Outputs that come in parts, with errors, or at rounded points."""

import numpy as np
import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.outputs import Answer
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.results.learning import learner_of
from orchestrator.campaign.results.replay import replay
from orchestrator.campaign.running import follower
from orchestrator.campaign.running.ledger import open_campaign
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.dispatch.placement import Placement
from orchestrator.simulators.python import Python
from simkernels import records
from simkernels.records import Result
from tests.project import Project, fewsim, wait_for

FIRST = Result([[0.5, None, None]], final=False, partial=True, errors=[[0.01, None, None]], redshift=5.0)

STAGED = """
import time
from pathlib import Path
from simkernels.records import Result

def simulation(run):
    for stage in (0, 1):
        run.shared["stage"] = stage
        yield
        if run.folder.name == "0001":
            raise RuntimeError("it breaks after its first part")
        while (Path(__file__).parent / "hold").exists():
            time.sleep(0.02)

def analysis(run):
    a, b = run.parameters["a"], run.parameters["b"]
    return Result([[None, b, a + b] if run.shared["stage"] else [a, None, None]], partial=True)
"""


def attempt(ledger, *results):
    """Begin an attempt at simulation 0, which writes these records."""
    state, grounds = ledger.state, {"score": None, "error": None, "best_misfit": None}
    if not state.simulations:
        ledger.record(e.Proposed(id=0, points=[[0.5, 0.25]], reason="initial", **grounds))
    workspace, simulation = Workspace(state, ledger.directory), state.simulations[0]
    ledger.record(e.Started(id=0, given=workspace.given(simulation)))
    workspace.stage(simulation, Placement([], []))
    for result in results:
        records.append(workspace.folder(simulation), result)
    return workspace, simulation


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr("orchestrator.campaign.definition.preflight.check_request", lambda request: [])
    return Project(tmp_path)


def test_a_part_outlives_its_coordinator_and_completes_the_next_attempt(project, monkeypatch):
    cleaned = []
    monkeypatch.setattr(Python, "clean_up", lambda self, folder: cleaned.append(folder.name))
    with open_campaign(project.file, project.out) as ledger:
        attempt(ledger, FIRST)
    with open_campaign(project.file, project.out) as ledger:
        assert ledger.state.simulations[0].values == FIRST.values and not cleaned
        attempt(ledger, FIRST, Result([[None, 0.25, 0.75]]))
    with open_campaign(project.file, project.out):
        (end,) = project.events("completed")
    assert (end["values"], end["errors"]) == ([[0.5, 0.25, 0.75]], [[0.01, None, None]])
    assert len(project.events("streamed")) == 1 and cleaned == ["0000"]


@pytest.mark.parametrize("allowed", [False, True])
def test_missing_outputs_are_used_in_part_only_if_that_is_allowed(project, allowed):
    with open_campaign(project.file, project.out, [f"simulator.partial={str(allowed).lower()}"]) as ledger:
        workspace, simulation = attempt(ledger)
        result = Result([[0.5, float("nan"), 0.75]])
        if allowed:
            ledger.record(workspace.completed(simulation, result, 0.0, 1.0))
            assert simulation.values == [[0.5, None, 0.75]] and "used in part" in ledger.state.warnings[0]
        else:
            with pytest.raises(records.SimulationError, match="Output 2 is NaN"):
                workspace.completed(simulation, result, 0.0, 1.0)


def test_the_emulator_trains_on_what_the_program_was_given(project, monkeypatch):
    monkeypatch.setattr(Python, "as_given", lambda self, point, parameters: point | {"b": round(point["b"], 1)})
    with open_campaign(project.file, project.out) as ledger:
        attempt(ledger, Result([[0.5, 0.2, 0.7]]))
    with open_campaign(project.file, project.out) as ledger:
        (simulation,) = ledger.state.having("done")
    assert (simulation.points, simulation.asked) == ([[0.5, 0.2]], [[0.5, 0.25]])


def test_parts_are_never_thinned_out(tmp_path, monkeypatch):
    monkeypatch.setattr(follower, "UNTHROTTLED", 2)
    following, interim = follower.Follower(tmp_path), Result([[1.0]], final=False)
    for written, expected in [([interim] * 3, [interim] * 2), ([interim], []), ([FIRST, interim, FIRST], [FIRST] * 2)]:
        for result in written:
            records.append(tmp_path, result)
        assert following.news(1, last=True) == expected


def test_a_part_is_journalled_at_once_and_teaches_though_its_run_is_killed_or_fails(tmp_path):
    keys = 'kind = "python"\nsimulation = "staged.py:simulation"\nanalysis = "staged.py:analysis"\nretries = 0'
    project = Project(tmp_path, simulator=keys)
    (tmp_path / "staged.py").write_text(STAGED)
    (tmp_path / "hold").touch()
    with project.start() as process:
        try:
            wait_for(lambda: project.events("streamed"))
        finally:
            process.kill()
    (tmp_path / "hold").unlink()
    project.run()
    state = read_state(project.out)
    assert [one.state for one in state.simulations] == ["done", "failed", "done", "done"]
    failed = state.simulations[1]
    assert failed.values == [[failed.points[0][0], None, None]]
    for value in (0.0, 1.0):  # the emulator goes through whatever was streamed
        failed.answer = Answer([[value, None, None]])
        assert learner_of(state).predict(failed.points)[0][0, 0] == pytest.approx(value, abs=0.1)
    np.testing.assert_allclose(state.simulations[0].values[0][:2], state.simulations[0].points[0])
    fewsim("report", project.out)
    assert "could not be drawn" not in (project.out / "report.html").read_text()
    assert not replay(project.out).problems
