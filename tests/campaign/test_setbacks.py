"""The machine's faults, and runs that get nowhere. A deadline of the test's own stands in for a job's."""

import time
from dataclasses import replace

import pytest

import orchestrator
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.running import control, coordinator, setbacks
from orchestrator.errors import CampaignStopped
from orchestrator.notices import Cause
from tests.project import Project

pytestmark = pytest.mark.usefixtures("no_report")

PROGRAM = 'kind = "command"\ncommand = ["sh", "run.sh", "{a}", "{b}"]\noutput = "out.txt"\nlaunch = false\n'
ANSWER = 'echo "$1 $2 1" > out.txt'


def project_of(folder, script, keys="", budget=2):
    project = Project(folder, simulator=PROGRAM + keys, budget=budget)
    (folder / "run.sh").write_text(script)
    return project


def pause_of(project):
    with pytest.raises(CampaignStopped):
        orchestrator.run(project.file, project.out)
    return read_state(project.out).paused


@pytest.mark.parametrize(
    "words", ["CUDA error 46: all CUDA-capable devices are busy", "srun: error: Task launch for StepId=7.0 failed"]
)
def test_a_fault_of_the_machine_uses_no_retry_and_no_budget_until_it_pauses_the_campaign(tmp_path, words):
    project = project_of(tmp_path, f'[ -d attempt-5 ] || [ -d ../0001 ] || {{ echo "{words}" >&2; exit 1; }}; {ANSWER}')
    paused = pause_of(project)
    assert paused.cause == Cause.MACHINE and words in paused.message
    assert len(project.events("started")) == setbacks.MACHINE_FAULTS
    orchestrator.run(project.file, project.out)
    assert not project.events("failed")
    assert [(one.state, len(one.attempts)) for one in read_state(project.out).simulations] == [("done", 6), ("done", 1)]


@pytest.fixture
def jobs(monkeypatch, tmp_path):
    """Each run is a job that offers `longest` seconds, and whose time is up once its simulation has made `ready`."""
    choose, check = coordinator.choose_backend, control.Control.check

    def limit(longest):
        monkeypatch.setattr(coordinator, "choose_backend", lambda *given: replace(choose(*given), longest=longest))

    def time_is_up(self):
        if (tmp_path / "ready").exists():
            (tmp_path / "ready").unlink()
            raise control.Pause(Cause.TIME_LIMIT, "The allocation is ending.")
        check(self)

    monkeypatch.setattr(control.Control, "check", time_is_up)
    return limit


@pytest.mark.parametrize(
    ("saving", "causes"),
    [
        ("echo step", [Cause.NO_PROGRESS]),
        ("echo 1 > state; date +%N >> run.log", [Cause.TIME_LIMIT, Cause.NO_PROGRESS]),
        ("mkdir -p chk; echo 1 >> chk/state", [Cause.TIME_LIMIT, Cause.TIME_LIMIT]),
    ],
)
def test_a_run_that_saves_nothing_new_in_a_whole_job_pauses_the_campaign(tmp_path, jobs, saving, causes):
    script = f"{saving}; sleep 0.3; touch ../../../ready; sleep 600"
    project = project_of(tmp_path, script, "checkpoint_interval = 0.1")
    jobs(longest=0.4)
    assert [pause_of(project).cause for _ in causes] == causes


def test_the_job_that_finds_that_no_simulation_fits_says_so_itself(tmp_path, jobs):
    project = project_of(tmp_path, "sleep 0.3; touch ../../../ready; sleep 600")
    jobs(longest=0.3)
    assert pause_of(project).cause == Cause.TOO_LONG


def test_in_ones_own_allocation_a_hung_run_ends_at_the_cap(tmp_path, monkeypatch):
    project, choose = project_of(tmp_path, "sleep 600"), coordinator.choose_backend
    project.file.write_text(f"{project.file.read_text()}[site]\nmax_node_hours = {100 * 60 / 3600}")

    def in_a_job(*given):
        backend = replace(choose(*given), job="7", deadline=time.time() + 3600, leaving=58.0)
        monkeypatch.setenv("SLURM_JOB_ID", "7")
        monkeypatch.setenv("SLURM_JOB_NUM_NODES", "100")
        return backend

    monkeypatch.setattr(coordinator, "choose_backend", in_a_job)
    assert pause_of(project).cause == Cause.NODE_HOURS
    assert 100 * 1.5 < 3600 * read_state(project.out).node_hours < 100 * 60
