"""An output's reading is settled once, and one that cannot be read costs no simulation."""

import pytest

from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.results.replay import replay
from tests.campaign.test_manual_runs import ask, call, manual

pytestmark = pytest.mark.usefixtures("no_report")

SCRIPT = 'kind = "command"\ncommand = ["sh", "sim.sh", "{a}", "{b}"]\noutput = "o.txt"\nlaunch = false\nretries = 0'
TWO_COLUMNS = r'printf "u v\n1 $1\n3 $2\n2 1\n" > o.txt'


def writing(folder, line, budget=2):
    project = manual(folder, budget, simulator=SCRIPT)
    (folder / "sim.sh").write_text(f"echo ${{PWD##*/}} >> ../../../ran\n{line}")
    return project, ("run", project.file, "--dir", project.out), lambda: (folder / "ran").read_text().split()


def test_an_unreadable_output_pauses_the_campaign_and_is_read_again_without_a_run(tmp_path):
    project, run, ran = writing(tmp_path, TWO_COLUMNS)
    for _ in range(2):
        assert 'simulator.columns = { value = "v" }' in call(*run, expect=75)
    state = read_state(project.out)
    assert (state.paused.cause, ran(), project.events("failed")) == ("unread", ["0000"], [])
    assert "Read as v, in order" in call("try", *run[1:], "--set", "simulator.columns.value=v")
    found = replay(project.out)
    (first,) = found.state.simulations
    assert (first.values, len(first.attempts), ran()) == ([[*first.points[0], 1]], 1, ["0000"])
    assert not found.problems


@pytest.mark.parametrize("cure", ["edit", "delete"])
def test_it_is_run_again_once_the_program_is_edited_or_the_file_deleted(tmp_path, cure):
    project, run, ran = writing(tmp_path, f"if [ -e ../../../ok ]; then echo $1 $2 1 > o.txt; else {TWO_COLUMNS}; fi")
    assert "without being run" in call("try", *run[1:], expect=1)
    (tmp_path / "ok").touch()
    if cure == "edit":
        (tmp_path / "sim.sh").write_text((tmp_path / "sim.sh").read_text() + "\n")
    else:
        (project.out / "simulations/0000/o.txt").unlink()
    call("try", *run[1:])
    assert (ran(), project.events("failed")) == (["0000"] * 2, [])


def test_a_run_that_writes_nan_has_failed(tmp_path):
    project, run, _ = writing(tmp_path, "echo 1 nan 2 > o.txt")
    call("try", *run[1:], expect=1)
    assert read_state(project.out).simulations[0].state == "failed"


def test_the_first_reading_is_printed_recorded_and_held(tmp_path):
    project = manual(tmp_path, budget=5)
    ask(project, "-n", 3)
    outputs = ["step,value\n1,4\n2,5\n3,7\n", "y,value\n0,1\n5,3\n0,2\n", "step,speed\n1,9\n2,8\n3,7\n"]
    said = []
    for number, output in enumerate(outputs):
        (tmp_path / "o.csv").write_text(output)
        said.append(call("tell", project.out, number, tmp_path / "o.csv"))
    state = read_state(project.out)
    assert ["read as: value, in order" in text for text in said] == [True, False, False]
    assert project.events("completed")[0]["reading"]["value"] == ["value"]
    assert (state.simulations[1].values, state.simulations[1].notes) == ([[1, 3, 2]], [])
    assert "read otherwise than the campaign's first" in " ".join(state.simulations[2].notes)
