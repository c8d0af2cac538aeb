import os
import signal
import subprocess

import numpy as np
import psutil
import pytest

from orchestrator import load
from simkernels import records
from tests.benchmarks.kills import endure
from tests.project import PYTHON, Project, fewsim, wait_for

# The rank ignores TERM, and leaves a grandchild in a session of its own that does too.
STUBBORN = """
if (HERE / "hold").exists() and NUMBER == 1:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    subprocess.run(["sh", "-c", "sleep 600 > /dev/null 2>&1 &"], start_new_session=True)
    note("holding")
    hold()
"""


@pytest.fixture
def held(tmp_path):
    """A campaign whose second simulation is running, and stays so while the file `hold` exists."""
    project = Project(tmp_path, STUBBORN, PYTHON + "\nranks = 2\nretries = 0", budget=3)
    (tmp_path / "hold").touch()
    process = project.start()
    wait_for(lambda: project.calls("holding") or process.poll() is not None)
    assert process.poll() is None, (tmp_path / "run.log").read_text()
    yield project, process
    process.kill()
    process.wait()


def test_a_campaign_killed_at_random_moments_is_the_undisturbed_one(tmp_path):
    assert len(endure(tmp_path, kills=5, budget=7, seed=1)) >= 3


@pytest.mark.parametrize("way", ["ctrl-c", "term", "stop --now"])
def test_pausing_ends_every_rank_and_uses_no_retry(held, way):
    project, process = held
    if way == "stop --now":
        fewsim("stop", project.out, "--now")
    else:
        os.killpg(process.pid, signal.SIGINT if way == "ctrl-c" else signal.SIGTERM)
    assert process.wait(60) == 75
    assert not project.survivors()
    status = project.status()
    assert (status["state"], [x["state"] for x in status["simulations"]]) == ("paused", ["done", "pending"])
    assert "Traceback" not in (project.folder / "run.log").read_text()
    assert not project.events("failed")


def test_stop_lets_the_running_simulation_finish_and_a_second_coordinator_is_refused(held):
    project, process = held
    journal = project.journal.read_bytes()
    assert f"already running, as process {process.pid}" in project.run(expect=2).stderr
    assert project.journal.read_bytes() == journal
    assert project.status()["state"] == "running"

    fewsim("stop", project.out)
    (project.folder / "hold").unlink()
    assert process.wait(60) == 75
    assert not project.survivors()
    fewsim("run", project.out, drawn=False)
    assert (project.status()["state"], project.calls()) == ("finished", [0, 1, 2])


@pytest.mark.parametrize("guard_too", [False, True])
def test_no_rank_outlives_a_killed_coordinator(held, guard_too):
    project, process = held
    coordinator = psutil.Process(process.pid)
    coordinator.suspend()
    for victim in [*(coordinator.children() if guard_too else []), coordinator]:
        victim.kill()
    # Without its guard, a child that a rank has detached is found only when the campaign is taken up again.
    wait_for(lambda: all(guard_too and left["cmdline"] == ["sleep", "600"] for left in project.survivors()), 30)
    assert project.status()["state"] == "paused"
    (project.folder / "hold").unlink()
    project.run()
    assert project.calls() == [0, 1, 1, 2]
    assert not project.survivors()


def test_a_journal_restored_from_a_backup_adopts_what_has_finished_since(tmp_path):
    project = Project(tmp_path, budget=5)
    project.run("search.parallel=2")
    samples = load(project.out).samples
    project.journal.write_text("".join(project.journal.read_text().splitlines(keepends=True)[:4]))
    project.run("search.parallel=2")
    assert sorted(project.calls()) == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(load(project.out).samples, samples)


@pytest.mark.parametrize("kind", ["python", "command"])
def test_a_result_survives_a_disk_that_fills_as_it_is_computed(tmp_path, kind):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["sh", "-c", 'mount -t tmpfs -o size=4m tmpfs "$0"', disk], capture_output=True).returncode:
        pytest.skip("cannot mount a small file system")
    try:
        fill = f"cat /dev/zero > {disk}/filler 2> /dev/null"
        script = (
            f"echo began ${{PWD##*/}} >> {tmp_path}/calls.log; echo $0 $1 1 > y; case $PWD in *1) {fill};; esac; true"
        )
        command = f'kind = "command"\ncommand = ["sh", "-c", "{script}", "{{a}}", "{{b}}"]\noutput = "y"'
        project = Project(tmp_path, f"if NUMBER == 1: os.system({fill!r})", PYTHON if kind == "python" else command, 3)
        project.out = disk / "out"
        assert "space" in project.run(expect=75).stderr
        (disk / "filler").unlink()
        project.run()
        assert project.calls() == [0, 1, 2]
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.quick
def test_a_result_that_came_while_the_coordinator_was_down_is_adopted(held):
    project, process = held
    process.send_signal(signal.SIGSTOP)
    (project.folder / "hold").unlink()
    wait_for(lambda: records.read(project.out / "simulations" / "0001"))
    process.kill()
    process.wait()
    assert len(project.events("completed")) == 1
    project.run()
    assert project.calls() == [0, 1, 2]
    assert [x["attempts"] for x in project.status()["simulations"]] == [1, 1, 1]


def test_results_of_a_campaign_whose_journal_was_deleted_are_kept_but_not_used(tmp_path):
    project = Project(tmp_path, budget=2)
    project.run()
    project.journal.unlink()
    project.write_model("a += 1")
    project.run()
    assert all(event["values"][0][0] > 1 for event in project.events("completed"))
    assert len(list(project.out.glob("simulations/*/results.jsonl"))) == 4
