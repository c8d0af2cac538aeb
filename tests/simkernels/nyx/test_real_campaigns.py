"""Whole campaigns at two redshifts with the real Nyx. These run when FEWSIM_NYX names an executable."""

import subprocess
from contextlib import suppress
from dataclasses import replace

import numpy as np
import psutil
import pytest

import orchestrator
from orchestrator.campaign.journal.state import read_state
from tests.dispatch.cluster import wait_for
from tests.dispatch.conftest import cluster, clusters  # noqa: F401 (fixtures)
from tests.project import FEWSIM
from tests.simkernels.nyx.test_real_nyx import early_checkpoint

TRUTH = {"A": 1.6, "B": -0.3, "mean_flux": 0.36}


def at_truth(simulation):
    return replace(simulation, request=replace(simulation.request, points=[TRUTH])).result()


def freeze_at(folder, pattern):
    """Stop the ranks of a simulation's Nyx once it has written an output. This box would be done within seconds."""
    wait_for(lambda: list(folder.glob(pattern)), f"{pattern} in {folder.name}", 120)
    ranks = []
    for process in psutil.process_iter():  # those of a Slurm step are nobody's children
        with suppress(psutil.Error):
            if process.cwd() == str(folder) and process.cmdline()[1:2] == ["inputs"]:
                process.suspend()
                ranks.append(process)
    assert ranks
    return ranks


def test_a_campaign_recovers_its_truth_and_keeps_the_first_redshift_of_a_killed_run(real, tmp_path):
    shared = real.changed(checkpoint=early_checkpoint(real), retries=0).at(6.0, 4.2)
    made, out = at_truth(shared), tmp_path / "out"
    file = shared.campaign(made.values[0], "max_simulations = 10")
    with subprocess.Popen([FEWSIM, "run", file, "--dir", out]) as campaign:
        (nyx,) = freeze_at(out / "simulations/0001", "plt?????")
        wait_for(lambda: read_state(out).simulations[1].values, "the first redshift to reach the journal")
        nyx.kill()
    assert campaign.returncode == 0

    killed = read_state(out).simulations[1]
    assert killed.state == "failed"
    assert [value is not None for value in killed.values[0]] == [True] * 5 + [False] * 5
    result = orchestrator.load(out)
    posterior = dict(zip(result.names, result.samples.T, strict=True)) | dict(result.derived)
    for name, value in (TRUTH | {name: x for name, x in made.derived.items() if "lambda" not in name}).items():
        low, high = np.quantile(posterior[name], [0.025, 0.975])
        print(f"{name}: {value:.4g} in {low:.4g} to {high:.4g}")
        assert low < value < high, name
    assert np.std(posterior["A"]) < 0.5 * 2.5 / np.sqrt(12)  # half the prior's, so the data have spoken


@pytest.mark.xdist_group("slurm")
def test_two_runs_at_once_are_cut_by_a_time_limit_and_go_on_in_the_next_job(real, cluster, tmp_path):  # noqa: F811
    simulation = real.changed(grace=25, overrides={"amr.check_int": 10}).at(6.0, 4.2)
    file = simulation.campaign([9.0, 5.0, 2.0, 0.5, 0.1] * 2, 'method = "lhd"\nmax_simulations = 2\nparallel = 2')
    out, limit = tmp_path / "out", ["--time", "00:02:00", "--set", "site.warning=60"]
    folders = [out / "simulations" / name for name in ("0000", "0001")]
    try:
        cluster.run(FEWSIM, "submit", file, "--dir", out, "--site", "generic", *limit, check=True)
        frozen = [freeze_at(folder, "chk00010") for folder in folders]
        for folder, ranks in zip(folders, frozen, strict=True):
            wait_for((folder / "dump_and_stop").exists, "the warning of the time limit", 180)
            for rank in ranks:
                rank.resume()
        wait_for(lambda: not cluster.jobs(), "the next job to finish", 400)
    finally:
        cluster.cancel()

    state = read_state(out)
    assert state.phase == "finished"
    for own, folder in zip(state.simulations, folders, strict=True):
        assert (own.state, own.failures) == ("done", 0)
        log = (folder / "nyx.stdout").read_text()
        steps = [line.split()[2] for line in log.splitlines() if line.startswith("STEP = ")]
        assert log.count("restarting calculation from file: chk") >= 1  # a busy machine may need a third job
        assert len(steps) == len(set(steps))  # the warning brought a checkpoint, so no step was taken twice
    points = [dict(zip(TRUTH, row, strict=True)) for row in state.simulations[0].points]
    whole = replace(simulation, request=replace(simulation.request, points=points)).result()
    np.testing.assert_allclose(state.simulations[0].values, whole.values, rtol=1e-4)


@pytest.mark.xdist_group("slurm")
def test_approved_runs_have_jobs_of_their_own_and_one_goes_on_in_a_second(real, cluster, tmp_path):  # noqa: F811
    simulation = real.changed(grace=25, overrides={"amr.check_int": 10})
    file = simulation.campaign([9.0, 5.0, 2.0, 0.5, 0.1], 'method = "lhd"\nmax_simulations = 3\nparallel = 2')
    file.write_text(f'{file.read_text()}\n[site]\nmode = "jobs"\napprove = true\ntime = 2\nwarning = 60\n')
    out = tmp_path / "out"
    folder = out / "simulations/0000"
    try:
        assert "Awaiting approval" in cluster.run(FEWSIM, "submit", file, "--dir", out, check=True).stdout
        assert not cluster.jobs()
        cluster.run(FEWSIM, "approve", out, check=True)
        frozen = freeze_at(folder, "chk00010")
        wait_for((folder / "dump_and_stop").exists, "the warning of the time limit", 180)
        for rank in frozen:
            rank.resume()
        wait_for(lambda: read_state(out).having("proposed"), "the third to be proposed")
        cluster.run(FEWSIM, "approve", out, 2, check=True)
        wait_for(lambda: not cluster.jobs(), "the last job to finish", 400)
    finally:
        cluster.cancel()

    state = read_state(out)
    assert state.phase == "finished"
    assert [(one.state, one.failures) for one in state.simulations] == [("done", 0)] * 3
    assert len({attempt.job for attempt in state.simulations[0].attempts}) >= 2
    log = (folder / "nyx.stdout").read_text()
    steps = [line.split()[2] for line in log.splitlines() if line.startswith("STEP = ")]
    assert "restarting calculation from file: chk" in log and len(steps) == len(set(steps))
