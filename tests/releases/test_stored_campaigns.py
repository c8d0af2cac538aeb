"""Folders that the releases left open whole, go on under their own rules, and replay.

In each the model is the line a + b t, and the data are its values for a = b = 0.5.
"""

import json
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

from orchestrator import load, run
from orchestrator.campaign.course.start_from import inherited
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.running import manual
from orchestrator.campaign.running.ledger import open_campaign
from orchestrator.campaign.running.workspace import Workspace
from tests.project import Stored, fewsim

pytestmark = pytest.mark.usefixtures("no_report")


def assert_all_lie_on_the_line(simulations):
    for one in simulations:
        ((a, b),) = one.points
        assert_allclose(one.values, [a + b * np.arange(1, 4)], atol=1e-4)


def opened(project, *overrides):
    with open_campaign(project.file, project.out, overrides) as ledger:
        return ledger.state


@pytest.mark.parametrize(
    ("name", "states"),
    [("manual", ["done"] * 4 + ["pending"]), ("joint", ["done"] * 5), ("fidelities", ["done"] * 5 + ["pending"])],
)
def test_a_campaign_of_the_second_release_opens_whole_and_replays(tmp_path, name, states):
    project = Stored(tmp_path / name, name)
    state = read_state(project.out)
    assert [one.state for one in state.simulations] == states
    assert [one.values for one in state.having("done")] == [event["values"] for event in project.events("completed")]
    assert {simulator.rules for simulator in state.setup.simulators.values()} == {"0.2"}
    found = json.loads(fewsim("replay", project.out, "--until", 3, "--json").stdout)
    assert found["intact"] and found["rules_kept"]


def test_its_finished_joint_campaign_is_left_as_it_is_and_can_be_extended(tmp_path):
    project = Stored(tmp_path / "joint", "joint")
    before = project.journal.read_bytes()
    for source in (project.file, project.out):
        assert run(source, project.out).state == "finished"
    assert project.journal.read_bytes() == before
    assert_allclose(np.median(load(project.out).samples, axis=0), 0.5, atol=0.005)
    state = opened(project, "search.max_simulations=6")
    assert (state.phase, len(state.having("done"))) == ("paused", 5)


def test_its_manual_campaign_takes_the_result_that_it_was_waiting_for(tmp_path):
    project = Stored(tmp_path / "manual", "manual")
    template = (project.out / "simulations/0004/line.ini").read_bytes()
    (wanted,) = manual.ask(project.file, project.out, None).simulations
    assert (wanted.id, (project.out / "simulations/0004/line.ini").read_bytes()) == (4, template)
    ((a, b),) = read_state(project.out).simulations[4].points
    (tmp_path / "told").write_text(f"{a + b} {a + 2 * b} {a + 3 * b}")
    fewsim("tell", project.out, 4, tmp_path / "told", drawn=False)
    done = read_state(project.out).having("done")
    assert len(done) == 5
    assert_all_lie_on_the_line(done)


def test_its_two_fidelities_go_on_beside_their_checkpoint(tmp_path):
    project = Stored(tmp_path / "fidelities", "fidelities")
    run(project.file, project.out, overrides=["search.max_simulations=6"])
    assert [event["id"] for event in project.events("completed")] == [0, 1, 2, 3, 4, 5]
    assert (project.out / "simulations/0005/checkpoint").exists()
    assert {one.fidelity for one in read_state(project.out).simulations} == {"coarse", "fine"}


def test_the_first_releases_campaign_keeps_its_rules_and_is_read_again_where_they_erred(tmp_path):
    """Its template has Windows line ends, a coarse b and braces of its own. Its output is at other times."""
    project = Stored(tmp_path / "misread", "misread")
    state = opened(project)
    assert_all_lie_on_the_line(state.having("done"))
    assert [event["id"] for event in project.events("reread")] == [0, 1, 2]
    assert any("Simulations 0, 1, 2: misread" in warning for warning in state.warnings)

    workspace, fourth = Workspace(state, project.out), state.simulations[3]
    task, simulator, folder = workspace.task(fourth), workspace.simulator(fourth), workspace.folder(fourth)
    as_then = (folder / "line.ini").read_bytes()
    simulator.stage(task, folder)
    assert (folder / "line.ini").read_bytes() == as_then
    assert simulator.launch_line(task)[1:] == [str(project.folder / "mesh.dat")]
    subprocess.run(simulator.launch_line(task), cwd=folder, check=True)

    before = project.journal.read_bytes()
    opened(project)
    assert project.journal.read_bytes() == before


def test_an_output_that_is_gone_is_not_trusted_in_silence(tmp_path):
    project = Stored(tmp_path / "misread", "misread")
    (project.out / "simulations/0001/out.txt").unlink()
    assert any("Simulation 1: fewsim 0.1 took the output's rows in order" in x for x in opened(project).warnings)


def test_start_from_gets_the_corrected_outputs_and_is_told_of_the_other_rules(tmp_path):
    project = Stored(tmp_path / "misread", "misread")
    before = project.journal.read_bytes()
    setup, _ = read_campaign(project.file, ['start_from=["out"]'])
    imported, _ = inherited(setup, setup.settings.start_from)
    assert len(imported) == 3
    for one in imported:
        ((a, b),) = one.points
        assert_allclose(one.values, [a + round(b, 1) * np.arange(1, 4)], atol=1e-4)
    assert any('simulator.rules was changed from "0.1"' in note for note in imported[0].notes)
    assert project.journal.read_bytes() == before


def test_a_campaign_that_both_releases_ran_gets_back_what_the_second_refused(tmp_path):
    """0.2 gave simulations 3 and 4 carriage returns, failed them for their column of steps, and finished."""
    project = Stored(tmp_path / "twice", "twice")
    started = project.events("started")
    state = opened(project)
    assert (state.campaign.simulator.rules, len(state.having("done"))) == ("0.1", 5)
    assert_all_lie_on_the_line(state.simulations)
    assert project.events("started") == started
    assert any(x.startswith("Simulations 3, 4: fewsim 0.2 gave") and "carriage returns" in x for x in state.warnings)


def test_what_failed_under_the_second_releases_rules_gets_a_fresh_start_under_the_firsts(tmp_path):
    project = Stored(tmp_path / "twice", "twice")
    (project.out / "simulations/0004/out.txt").unlink()
    state = opened(project)
    assert [one.state for one in state.simulations] == ["done"] * 4 + ["pending"]
    assert "mesh.dat, not mesh.dat" in " ".join(state.warnings)


def test_a_failed_simulation_whose_output_can_now_be_read_is_not_run_again(tmp_path):
    project = Stored(tmp_path / "fidelities", "fidelities")
    (project.folder / "line.sh").write_text("#!/bin/sh\necho 1 nan 3 > out.txt\n")
    overrides = ["search.max_simulations=6", "simulator.retries=0"]
    run(project.file, project.out, overrides=overrides)
    assert [event["id"] for event in project.events("failed")] == [5]
    (project.out / "simulations/0005/out.txt").write_text("1 2 3")
    state = opened(project, "search.max_simulations=7", "simulator.timeout=99")
    assert (state.simulations[5].values, project.events("revived")) == ([[1, 2, 3]], [])


def test_this_release_has_a_number_of_its_own():
    assert fewsim("--version").stdout == "fewsim, version 0.3.0\n"
