"""A job for each simulation, on private Slurm clusters: python -m tests.benchmarks.own_jobs [PART ...]

`mishaps` takes 12 simulations through an sbatch that is 75 s late, an scancel, a lost node and a time limit. `kills`
sends 100 SIGKILLs. `hung` leaves runs that never end to their cap and their time limit, in each mode.
"""

import sys
import tempfile
from collections import Counter
from itertools import count
from pathlib import Path

from orchestrator.dispatch.slurm.job_files import job_name
from tests.dispatch.campaigns import Sleepers
from tests.dispatch.cluster import UNPACKED, private_cluster
from tests.jobs import ordeals

KILLS = 100
CAP = 150  # node seconds, which is two and a half jobs


def node_seconds(cluster, campaign):
    ours, slurms = campaign.status()["node_hours"], cluster.node_hours(job_name(campaign.out))
    return f"{3600 * ours:.0f} node seconds, where Slurm's record has {3600 * slurms:.0f}"


def mishaps(folder):
    for name, unpacked in (("installed", None), ("unpacked", UNPACKED)):
        with private_cluster(unpacked) as cluster:
            campaign = ordeals.mishaps(cluster, folder / name, count=12, late=75, whole_minute=True)
            version = cluster.run("sbatch", "--version").stdout.strip()
            print(f"{version}: 12 simulations in {len(campaign.state.runs)} jobs, {node_seconds(cluster, campaign)}")


def kills(folder):
    made = Counter()
    with private_cluster(UNPACKED) as cluster:
        for seed in count():
            made += ordeals.Kills(cluster, folder / str(seed), count=14, approve=seed % 2 == 0, seed=seed).run()
            print(f"{made.total()} kills, {dict(made)}: no result lost, and no job doubled", flush=True)
            if made.total() >= KILLS:
                break


def hung(folder):
    site = f'time = 1\nwarning = 20\naddress = "127.0.0.1"\nmax_node_hours = {CAP / 3600}\n'
    with private_cluster(UNPACKED) as cluster:
        campaigns = {}
        for mode in ("jobs", "allocation", "pilot"):
            for saves in (True, False):
                options = {"site": f'{site}mode = "{mode}"', "seconds": 9999, "saves": saves}
                campaigns[mode, saves] = Sleepers.write(folder / f"{mode}-{saves}", cluster.environment, **options)
                campaigns[mode, saves].fewsim("submit", "--set", "simulator.checkpoint_interval=1")
        for (mode, saves), campaign in campaigns.items():
            campaign.await_(lambda campaign=campaign: _is_at_rest(campaign), "the pause", 600)
            assert 3600 * cluster.node_hours(job_name(campaign.out)) <= CAP
            behaviour = "saving all the time" if saves else "saving nothing"
            print(f"{mode}, {behaviour}: paused for {campaign.state.paused.cause}, {node_seconds(cluster, campaign)}")


def _is_at_rest(campaign):
    return campaign.state.phase == "paused" and campaign.state.paused and not campaign.status()["job"]


PARTS = {part.__name__: part for part in (mishaps, kills, hung)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as name:
            PARTS[part](Path(name))
