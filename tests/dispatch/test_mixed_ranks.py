"""Coarse runs on one rank and fine runs on four, in one allocation of a real Slurm."""

import subprocess

import psutil
import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.results.replay import replay
from tests.dispatch.campaigns import Sleepers
from tests.project import FEWSIM

pytestmark = pytest.mark.xdist_group("slurm")

EVENTS = ("began", "ended")
FIDELITIES = """
[fidelities]
low = { cost = 1 }
high = { cost = 8, simulator = { ranks = 4 } }
"""


def test_a_campaign_of_two_sizes_survives_kills_and_replays(cluster, tmp_path):
    campaign = Sleepers.write(tmp_path, cluster.environment, count=7, parallel=3, method="posterior", seconds=1.5)
    campaign.file.write_text(campaign.file.read_text() + FIDELITIES)
    line = ["salloc", "--nodes=1", "--exclusive", FEWSIM, "run", campaign.file, "--set", "search.max_cost=30"]
    for ranks in (1, 4):  # the coordinator is killed once during a run of each size

        def running(ranks=ranks):
            began, ended = ({x["x"] for x in campaign.notes(event) if len(x["nodes"]) == ranks} for event in EVENTS)
            return began - ended

        with subprocess.Popen(line, env=cluster.environment) as allocation:
            try:
                campaign.await_(lambda: running() or allocation.poll() is not None, f"a run on {ranks} ranks")
            finally:
                for coordinator in psutil.Process(allocation.pid).children():
                    coordinator.kill()
        cluster.cancel("--partition=main")
    campaign.behave()
    done = cluster.run(*line)
    assert done.returncode == 0, done.stdout + done.stderr

    state = campaign.state
    assert state.phase == "finished" and state.cost <= 30 and not state.having("failed")
    assert any(isinstance(attempt.end, e.Interrupted) for one in state.simulations for attempt in one.attempts)
    ran = {(note["x"], len(note["nodes"])) for note in campaign.notes("ended")}
    assert ran == {(one.points[0][0], {"low": 1, "high": 4}[one.fidelity]) for one in state.simulations}
    assert {ranks for _, ranks in ran} == {1, 4}
    found = replay(campaign.out)
    assert not found.problems and set(found.verdicts) == {"exact"}
