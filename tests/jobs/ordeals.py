"""What a campaign with a job for each simulation must come through, on a real Slurm. Tests and a benchmark share it."""

import contextlib
import json
import random
import signal
import time
from collections import Counter

import psutil

from orchestrator.campaign.journal import events as e
from orchestrator.dispatch.guard import lease
from orchestrator.dispatch.slurm.job_files import job_name
from orchestrator.files import simulation_folder
from simkernels import records
from tests.dispatch.campaigns import Sleepers
from tests.forked import Forked

JOBS = 'mode = "jobs"\n'
# A stand-in for a busy controller: once the file `late` is there, sbatch gives up and the job appears after all.
LATE_SBATCH = """#!/bin/bash
export PATH=${PATH#*:}
late=$(dirname "$0")/late
mv "$late" "$late.taken" 2> /dev/null || exec sbatch "$@"
setsid bash -c 'sleep "$0"; exec sbatch "$@"' "$(< "$late.taken")" "$@" &> /dev/null &
echo "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation" >&2
exit 1
"""


def own_jobs(cluster, campaign, *filters):
    return cluster.jobs(f"--name={job_name(campaign.out)}-simulation", *filters)


def await_rest(cluster, campaign):
    campaign.await_(lambda: not own_jobs(cluster, campaign), "the last job to end")


def mishaps(cluster, folder, count, late, whole_minute):
    """Three at a time, through an sbatch that is `late` by so many seconds, an scancel, a lost node and a time limit.

    That is the `whole_minute` of a job, or else one that is lowered while the job runs.
    """
    limit = "time = 1\nwarning = 20" if whole_minute else "time = 20\nwarning = 300"
    site = f'{JOBS}{limit}\nsbatch_options = ["--exclusive"]'
    campaign = Sleepers.write(folder, cluster.environment, count=count, parallel=3, site=site, saves=True, seconds=900)
    (folder / "sbatch").write_text(LATE_SBATCH)
    (folder / "sbatch").chmod(0o755)
    (folder / "late").write_text(str(late))
    campaign.environment["PATH"] = f"{folder}:{campaign.environment['PATH']}"
    campaign.fewsim("submit", "--set", "simulator.checkpoint_interval=1")
    cancelled, lost, limited = campaign.await_began(3)
    campaign.behave(saves=True, seconds=2)
    cluster.run("scancel", cancelled["SLURM_JOB_ID"], check=True)
    node, job = lost["nodes"][0], lost["SLURM_JOB_ID"]
    _signal_all_of(cluster, job, signal.SIGSTOP)  # since this node's daemon lives on, and would give them a warning
    try:
        cluster.run("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=test", check=True)
    finally:
        _signal_all_of(cluster, job, signal.SIGKILL)
        cluster.run("scontrol", "update", f"NodeName={node}", "State=RESUME")  # unless it is back already
    if not whole_minute:
        cluster.run("scontrol", "update", f"JobId={limited['SLURM_JOB_ID']}", "TimeLimit=5", check=True)
        cluster.run("scancel", "--batch", "--signal=USR1", limited["SLURM_JOB_ID"])  # Slurm's own takes 30 s
    campaign.await_(lambda: cluster.jobs(f"--jobs={job}", "--states=PENDING"), "Slurm to requeue the job")
    # It would wait two minutes, and the daemon that lived on would refuse to start it a second time.
    cluster.run("scontrol", "update", f"JobId={job}", f"ExcNodeList={node}", "StartTime=now+2", check=True)
    state = campaign.await_finish(900)
    await_rest(cluster, campaign)

    first_ends = {one.points[0][0]: one.attempts[0].end for one in state.simulations}
    assert all(isinstance(first_ends[note["x"]], e.Interrupted) for note in (cancelled, lost, limited))
    assert first_ends[lost["x"]].fault
    assert len(state.having("done")) == count
    assert (folder / "late.taken").exists()
    record = cluster.record(job_name(campaign.out))
    assert Counter(one["JobId"] for one in record) == Counter(job for job, _ in state.runs)
    ends = {one["JobId"]: one["JobState"] for one in record}
    assert (ends.pop(cancelled["SLURM_JOB_ID"]), set(ends.values())) == ("CANCELLED", {"COMPLETED"})
    assert "finished" in campaign.fewsim("status")
    campaign.fewsim("replay")
    return campaign


def _signal_all_of(cluster, job, number):
    marks = {"SLURM_JOB_ID": job, "SLURM_CONF": cluster.variables["SLURM_CONF"]}
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if marks.items() <= process.environ().items():
                process.send_signal(number)


class Kills:
    """SIGKILL for `submit`, `approve` and jobs that are finishing, at a random moment of their work on the journal."""

    def __init__(self, cluster, folder, count, approve, seed=0):
        site = f"{JOBS}approve = {json.dumps(approve)}"
        self.campaign = Sleepers.write(folder, cluster.environment, count=count, parallel=3, site=site, hold=1)
        self.cluster, self.approve, self.random = cluster, approve, random.Random(seed)
        self.made = Counter()

    def run(self):
        """The kills of each kind that found their process alive. No result may be lost, and no job doubled."""
        campaign, let_go = self.campaign, 0
        while not (campaign.out / "posterior.h5").exists():
            commands = ["submit", "approve"] if self.approve else ["submit"]
            for command in commands:
                self._kill_command(command)
                campaign.fewsim(command)
            if open_ones := len(campaign.state.away):
                waiting = campaign.await_began(let_go + open_ones)[let_go:]
                ending = waiting[: self.random.choice([1, 1, 2])]
                let_go += len(ending)
                self._kill_jobs(ending, let_go)
        campaign.fewsim("submit")
        state = campaign.await_finish()
        await_rest(self.cluster, campaign)
        assert len(campaign.notes("began")) == len(state.having("done")) == len(state.simulations)
        assert len(self.cluster.record(job_name(campaign.out))) == len(state.simulations)
        return self.made

    def _delay(self, longest):
        return 0.002 * (longest / 0.002) ** self.random.random()

    def _kill_command(self, command):
        campaign, log = self.campaign, self.campaign.folder / "killed.log"
        with Forked([command, str(campaign.file)], [log, log], drawn=False, env=campaign.environment) as process:
            while process.poll() is None and f'"pid": {process.pid},' not in lease.holder(campaign.out):
                time.sleep(0.002)
            time.sleep(self._delay(0.5 if command == "submit" else 0.1))
            process.kill()
        self.made[command] += process.returncode == -9

    def _kill_jobs(self, notes, let_go):
        campaign = self.campaign
        numbers = {one.points[0][0]: one.id for one in campaign.state.simulations}
        jobs = [(numbers[note["x"]], self._process_of(numbers[note["x"]])) for note in notes]
        campaign.behave(hold=let_go + 1)
        for number, _ in jobs:
            while not records.read(simulation_folder(campaign.out, number)):
                time.sleep(0.01)
        for _, process in jobs:
            if self.random.random() < 0.8:  # or else at once, before its result is in the journal
                while _is_alive(process) and f'"pid": {process.pid},' not in lease.holder(campaign.out):
                    time.sleep(0.002)
                time.sleep(self._delay(1.0))
            with contextlib.suppress(psutil.NoSuchProcess):
                alive = _is_alive(process)
                process.kill()
                self.made["finish"] += alive
        ids = {note["SLURM_JOB_ID"] for note in notes}
        campaign.await_(lambda: ids.isdisjoint(own_jobs(self.cluster, campaign)), "the killed jobs to end")

    def _process_of(self, number):
        words = ["job", str(self.campaign.out.resolve()), str(number)]
        return next(one for one in psutil.process_iter(["cmdline"]) if (one.info["cmdline"] or [])[-3:] == words)


def _is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
