"""A whole campaign on a real Slurm, with the STAND-IN for Nyx."""

import subprocess

import orchestrator
from tests.dispatch.cluster import wait_for
from tests.dispatch.conftest import cluster, clusters  # noqa: F401 (fixtures)
from tests.project import FEWSIM


def test_status_shows_an_analysis_while_nyx_holds_every_core(stand_in, cluster, tmp_path):  # noqa: F811
    simulation = stand_in.changed(ranks=2, overrides={"nyx.plot_z_values": 6.2, "stand_in.hold_at": 11})
    file = simulation.campaign([9.0, 5.0, 2.0, 0.5, 0.1], 'method = "lhd"\nmax_simulations = 2')
    out = tmp_path / "out"
    line = ["salloc", "--nodes=1", "--ntasks=2", FEWSIM, "run", file, "--dir", out]
    with subprocess.Popen(line, env=cluster.environment) as campaign:

        def analysed():
            assert campaign.poll() is None
            shown = cluster.run(FEWSIM, "status", out).stdout
            return "z = 6.2" in shown and shown

        try:
            wait_for((out / "simulations/0000/results.jsonl").exists, "an analysis beside Nyx")
            assert "T0" in wait_for(analysed, "status to show it")
            assert "STEP = 12" not in (out / "simulations/0000/nyx.stdout").read_text()
            (out / "simulations/0000/release").touch()
            wait_for((out / "simulations/0001/nyx.stdout").exists, "the second simulation")
            (out / "simulations/0001/release").touch()
            assert campaign.wait() == 0
        finally:
            cluster.cancel()
    assert set(orchestrator.load(out).derived) == {"T0", "gamma", "lambda_P"}
