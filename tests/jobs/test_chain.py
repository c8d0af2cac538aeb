"""A chain of allocations among faults of the machine and other users, on a real Slurm unless a test says otherwise."""

import subprocess

import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.running.ledger import open_journal
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.guard.first_step import WAITING
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.job_files import job_name
from tests.dispatch.campaigns import Sleepers
from tests.dispatch.cluster import wait_for
from tests.dispatch.conftest import on_both_slurms

pytestmark = pytest.mark.xdist_group("slurm")


def test_a_lost_node_ends_only_the_simulation_that_was_on_it(cluster, sleepers):
    campaign = sleepers(parallel=2, hold=1, site="nodes = 2")
    campaign.fewsim("submit")
    healthy, lost = sorted(campaign.await_began(2), key=lambda note: note["nodes"])  # the script is on the first node
    try:
        cluster.run("scontrol", "update", f"NodeName={lost['nodes'][0]}", "State=DOWN", "Reason=test", check=True)
        campaign.await_(lambda: campaign.state.having("pending"), "the loss to be noticed")
    finally:
        cluster.run("scontrol", "update", f"NodeName={lost['nodes'][0]}", "State=RESUME")  # unless it is back already
    campaign.behave()
    ends = {one.points[0][0]: [x.end for x in one.attempts] for one in campaign.await_finish().simulations}
    assert len(ends[healthy["x"]]) == 1
    assert ends[lost["x"]][0].fault


@on_both_slurms
def test_a_step_that_waits_for_its_cores_is_marked_and_its_timeout_waits_too(slurm, tmp_path, monkeypatch):
    job = slurm.run("sbatch", "--parsable", "--ntasks=1", "--output=/dev/null", "--wrap=sleep 600").stdout.strip()
    monkeypatch.setenv("SLURM_JOB_ID", job)
    wait_for(lambda: slurm.jobs(f"--jobs={job}", "--states=RUNNING"), "the job to start")
    srun = ["srun", "--ntasks=1", "--exact"]
    holding = f"touch held; until [ -e armed -a -e {WAITING} ]; do sleep 0.1; done; sleep 3; touch freed"

    def launch(*line, timeout, patience):
        guard.guarded(str(tmp_path), [*srun, *line], timeout, {}, [], guard.Terms(patience=patience))
        return guard.read_exit(tmp_path).ending

    with subprocess.Popen([*srun, "sh", "-c", holding], cwd=tmp_path):
        try:
            wait_for((tmp_path / "held").exists, "the cores to be taken")
            assert launch("true", timeout=60, patience=1) == "unstarted"
            (tmp_path / "armed").touch()
            assert launch("sleep", "600", timeout=1, patience=120) == "timeout"
            assert (tmp_path / "freed").exists()
        finally:
            slurm.cancel(f"--jobs={job}")


@pytest.fixture
def colleagues(no_job, tmp_path, monkeypatch):
    """A campaign that somebody else has queued, on a STAND-IN Slurm: the private cluster has only one user."""
    campaign = Sleepers.write(tmp_path, None, site='name = "perlmutter-cpu"')
    row = f"7|PENDING|1:00|1:00|0|N/A|Priority|{job_name(campaign.out)}|ada|1|0:00|2040-01-02T03:04:05|job.sh|"
    programs = {
        "sbatch": "echo 7",
        "squeue": f'case "$*" in *--user*) ;; *) [ -e {tmp_path}/hidden ] || echo "{row}";; esac',
        "scancel": "echo 'Access/permission denied' >&2; exit 1",
        "scontrol": "echo 'PrivateData             = accounts,jobs'",
    }
    for name, body in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    campaign.fewsim("submit")
    with open_journal(campaign.out) as ledger:
        ledger.record(e.Queued(job="7", number=1, user="ada"))
    return campaign


def test_a_colleagues_job_is_seen_and_not_doubled(colleagues):
    assert "of ada: pending (Priority), expected to start 2040-01-02" in colleagues.fewsim("status")
    assert "already has Slurm job 7 of ada" in colleagues.fewsim("submit", code=2)
    assert "Only ada can cancel job 7" in colleagues.fewsim("stop")
    assert "Job 7 keeps its place" in colleagues.fewsim("submit")
    colleagues.fewsim("stop")
    own = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": job_name(colleagues.out), "SLURM_JOB_CPUS_PER_NODE": "256"}
    with pytest.MonkeyPatch.context() as patch:
        for name, text in own.items():
            patch.setenv(name, text)
        assert "Stopped on request" in colleagues.fewsim("run")
    assert not colleagues.state.simulations


def test_a_job_that_slurm_hides_is_not_taken_for_gone(colleagues):
    (colleagues.folder / "hidden").touch()
    assert "hides other users' jobs" in colleagues.fewsim("submit", code=2)
    assert (colleagues.status()["state"], colleagues.status()["job"]["state"]) == ("queued", "unknown")


def test_a_job_that_appears_long_after_sbatch_gave_up_is_found(no_job, tmp_path, monkeypatch):
    """With a STAND-IN Slurm, which shows it at the third look."""
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho 'Socket timed out on send/recv operation' >&2; exit 1\n")
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setattr(scheduler.time, "sleep", lambda _: None)
    looks = iter([[], [], [scheduler.Job("8", "PENDING", 60, 60, 0, False, "None")]])
    monkeypatch.setattr(scheduler, "jobs_named", lambda _: next(looks))
    assert scheduler.submit_script(tmp_path / "sbatch", "name", set()) == "8"
