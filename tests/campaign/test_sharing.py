"""A run during which a shared file changed does not train the emulator."""

import os
import time
from contextlib import nullcontext

import pytest

from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.results.replay import replay
from orchestrator.campaign.running.ledger import open_campaign
from orchestrator.errors import CampaignStopped
from tests.campaign.test_manual_runs import call
from tests.project import Project

pytestmark = pytest.mark.usefixtures("no_report")

MODEL = 'awk "BEGIN { print $(cat ${3:-state}) + $1, $2, $1 + $2 }" > o.txt\n'


def project_with(folder, script, keys='files = ["state"]', argument=""):
    command = f'command = ["sh", "sim.sh", "{{a}}", "{{b}}"{argument}]'
    project = Project(folder, simulator=f'kind = "command"\n{command}\noutput = "o.txt"\nlaunch = false\n{keys}')
    (folder / "sim.sh").write_text(script)
    (folder / "state").write_text("0\n")
    return project


def run(project, *overrides, expect=75):
    return call(*project.words(overrides), expect=expect)


def attempt(project, *overrides, expect=0):
    """One simulation, which spares the cost of a posterior."""
    return call("try", *project.words(overrides)[1:], expect=expect)


def states(project):
    return [one.state for one in read_state(project.out).simulations]


def test_a_write_through_a_link_pauses_and_a_copy_cures_it(tmp_path):
    project = project_with(tmp_path, MODEL + "echo 1$$ > state")
    message = run(project)
    assert "wrote through a link" in message and "simulator.copy" in message and states(project) == ["excluded"]
    cure = "simulator.files=", "simulator.copy=state"
    assert "has not been restored" in run(project, *cure)
    (kept,) = project.out.glob("originals/*/state")
    assert str(kept) in message and kept.read_text() == "0\n"
    (tmp_path / "state").write_text("0\n")
    assert "Simulation 0 is left out" in attempt(project, *cure)
    assert (tmp_path / "state").read_text() == "0\n" and states(project) == ["excluded", "done"]
    assert not replay(project.out).problems
    assert "ran with other inputs" in run(project, *cure, "trust=0", expect=2)


def test_a_withheld_result_can_be_trusted_only_for_the_inputs_and_outputs_that_it_ran_with(tmp_path):
    project = project_with(tmp_path, MODEL + "echo 1 > table.txt", 'files = ["state", "table.txt"]')
    (tmp_path / "table.txt").write_text("0\n")
    run(project)
    assert "ran with other inputs" in run(project, "trust=0", expect=2)
    (tmp_path / "table.txt").write_text("0\n")
    assert "for other outputs" in run(project, "trust=0", "data.values=[1, 2]", "data.errors=0.1", expect=2)
    with open_campaign(project.file, project.out, ["trust=0"]):
        assert states(project) == ["done"]


def test_every_run_that_overlapped_a_write_to_an_argument_is_withheld(tmp_path):
    wait = f"touch {tmp_path}/$$.up; until [ $(ls {tmp_path}/*.up | wc -l) = 2 ]; do sleep 0.05; done\n"
    project = project_with(tmp_path, wait + "echo $1 > $3\n" + MODEL, "", f', "{tmp_path}/state"')
    assert "simulations 0, 1 ran" in run(project, "search.parallel=2") and states(project) == ["excluded"] * 2


def test_a_write_to_a_finished_simulations_output_is_noticed_and_can_be_vouched_for(tmp_path):
    project = project_with(tmp_path, MODEL + "case $PWD in *1) echo 7 > ../0000/o.txt; esac")
    assert "outside its own folder" in run(project) and states(project) == ["done", "excluded"]
    assert "was not withheld" in run(project, "trust=0", expect=2)
    with open_campaign(project.out, None, ["trust=1"]) as ledger:
        assert [one.id for one in ledger.state.informative] == [0, 1] and not ledger.state.warnings


@pytest.mark.parametrize(("later", "state"), [(0, "excluded"), (600, "done")])
def test_after_a_crash_a_write_during_the_run_is_told_from_one_after_it(tmp_path, later, state):
    project = project_with(tmp_path, MODEL + "echo 5 > state")
    run(project)
    kept = project.events("started")[0]["line"]
    project.journal.write_text("".join(project.journal.read_text().splitlines(True)[:kept]))
    if later:
        os.utime(tmp_path / "state", (time.time() + later,) * 2)
    outcome = nullcontext() if later else pytest.raises(CampaignStopped, match="wrote through a link")
    with outcome, open_campaign(project.out, None):
        pass
    assert states(project) == [state]


def test_edited_code_a_log_and_a_rewrite_that_changes_nothing_withhold_no_run(tmp_path):
    script = f"echo $1 $2 1 > o.txt; echo 0 > state; echo ran >> $3; echo '#' >> {tmp_path}/helper\n"
    project = project_with(tmp_path, script, 'files = ["state", "helper"]', f', "{tmp_path}/log"')
    (tmp_path / "helper").write_text("#!/bin/sh\n")
    (tmp_path / "log").write_text("begun\n")
    attempt(project)
    assert "was edited" in attempt(project) and states(project) == ["done"] * 2
