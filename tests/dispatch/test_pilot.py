"""Pilot blocks: their nodes, their traffic and their clock."""

import json
import subprocess
import sys
import time
from collections import Counter
from unittest.mock import Mock

import parsl
import psutil
import pytest
from parsl.jobs.states import JobState, JobStatus

from orchestrator.dispatch.backend import choose_backend
from orchestrator.dispatch.guard import guard, lease
from orchestrator.dispatch.parsl import pilot
from orchestrator.dispatch.parsl.dispatcher import Dispatcher
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.sites import resolve_site
from orchestrator.dispatch.slurm.sizing import size_blocks
from orchestrator.dispatch.slurm.steps import Demand
from orchestrator.settings.site import Site
from tests.dispatch.cluster import wait_for
from tests.dispatch.launches import running

pytestmark = pytest.mark.usefixtures("no_job")

PILOT = {"mode": "pilot", "address": "127.0.0.1"}
TWO_SIZES = [Demand(1, 2), Demand(256, 2)]


@pytest.fixture
def slurm(slurm):
    yield slurm
    slurm.cancel("--partition=main,nersc")


@pytest.mark.xdist_group("slurm")
def test_the_workers_of_a_block_keep_to_their_own_nodes(slurm, tmp_path):
    site = PILOT | {"name": "perlmutter-cpu", "partition": "nersc", "nodes": 2, "cores_per_rank": 1}
    with running(tmp_path, site, [Demand(1, 2, steps=2)] * 2) as (_, placements, seen):
        assert sorted(node for ((node, _),) in seen) == ["cpu1", "cpu2"]
    assert placements[0].side_launcher[:5] == placements[0].launcher[:5]


@pytest.mark.xdist_group("slurm")
def test_coarse_and_fine_simulations_get_blocks_of_their_own_sizes(slurm, cluster, tmp_path):
    with running(tmp_path, PILOT, [Demand(1, 2), Demand(4, 2, nodes=2)]) as (_, _, (coarse, fine)):
        assert sorted(cluster.run("squeue", "-h", "-p", "main", "--format=%C").stdout.split()) == ["1", "4"]
    assert (len(coarse), list(Counter(fine).values())) == (1, [2, 2])
    assert [guard.read_exit(tmp_path / name).pool for name in "01"] == ["blocks", "blocks-1"]


@pytest.mark.xdist_group("slurm")
def test_a_block_with_slots_to_spare_keeps_its_place_in_the_queue(slurm, cluster, tmp_path):
    site = Site(name="perlmutter-cpu", partition="nersc", sbatch_options=["--hold"], **PILOT)
    with Dispatcher(choose_backend(site, Demand(1, 3), tmp_path), tmp_path) as dispatcher:
        dispatcher.start(tmp_path / "0", ["true"])
        first = wait_for(lambda: cluster.jobs("--partition=nersc"), "a block")
        time.sleep(3)  # Parsl reconsiders its blocks every second
        assert cluster.jobs("--partition=nersc") == first


@pytest.mark.xdist_group("slurm")
def test_a_simulation_that_parsl_has_lost_is_followed_to_its_end(slurm, tmp_path):
    folder = tmp_path / "simulations/0000"
    with Dispatcher(choose_backend(Site(**PILOT), Demand(1, 1), tmp_path), tmp_path) as dispatcher:
        dispatcher.start(folder, ["sh", "-c", "until [ -e release ]; do sleep 0.1; done"], lasting=True)
        wait_for(lambda: lease.lasting_block(folder), "the launch")
        psutil.Process(json.loads(lease.holder(folder))["pid"]).parent().kill()  # its worker
        wait_for(lambda: dispatcher.wait(0.1) or dispatcher._running[folder].lost, "Parsl to give it up")
        assert not dispatcher.wait(1)
        (folder / "release").touch()
        wait_for(lambda: dispatcher.wait(0.1), "its end")
    assert guard.read_exit(folder).ok


def test_simulations_whose_blocks_would_be_alike_share_them():
    (pool,) = size_blocks(resolve_site(Site(name="perlmutter-cpu")), [Demand(1, 3), Demand(4, 3)]).values()
    assert [len(size.steps) for size in pool.values()] == [3, 3]


def test_blocks_that_slurm_refuses_do_not_end_a_simulation_that_runs_in_another(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(pilot, "LOOK", 0)
    monkeypatch.setattr(scheduler, "submit_script", Mock(side_effect=scheduler.SlurmError("too many jobs")))
    monkeypatch.setattr(scheduler, "cancel_named", cancel := Mock())
    backend = choose_backend(Site(name="perlmutter-cpu", account="m1", **PILOT), TWO_SIZES, tmp_path)
    blocks, others = (executor.provider for executor in backend.parsl_config(tmp_path).executors)
    executor, failed = Mock(bad_state_is_set=False, blocks_to_job_id={}), {"0": JobStatus(JobState.FAILED)}
    with pytest.raises(scheduler.SlurmError):
        blocks.submit("true", 1)
    (folder := tmp_path / "simulations/0000").mkdir(parents=True)
    with lease.Lease(folder):
        for _ in range(2):
            blocks.fail_if_none_starts(executor, failed)
    assert not cancel.called and not executor.set_bad_state_and_fail_all.called
    assert blocks.max_blocks == 0 and caplog.text.count("too many jobs") == 1
    blocks.fail_if_none_starts(executor, failed)
    assert cancel.called and "too many jobs" in str(executor.set_bad_state_and_fail_all.call_args)
    others.fail_if_none_starts(other := Mock(bad_state_is_set=False), {})  # whose blocks were cancelled too
    assert "too many jobs" in str(other.set_bad_state_and_fail_all.call_args)


def test_a_block_takes_simulations_while_those_of_its_own_size_would_finish(tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "submit_script", Mock(return_value="7"))
    site = Site(name="perlmutter-cpu", time=60, warning=600, setup="SECONDS=100", **PILOT)  # a slow set-up
    coarse, fine = choose_backend(site, TWO_SIZES, tmp_path).parsl_config(tmp_path).executors

    def finish(executor, seconds):
        (folder := tmp_path / "simulations" / executor.label).mkdir(parents=True)
        (folder / guard.EXIT).write_text(json.dumps(guard.Exit("exited", 0, 0, seconds, executor.label)._asdict()))

    def drain_period(executor):
        executor.provider.submit("echo --drain_period=None", 1)
        return int(subprocess.check_output(["bash", tmp_path / "slurm/block.sh"]).partition(b"=")[2])

    finish(coarse, 40)
    assert drain_period(fine) == pytest.approx(3000 / 2 - 100, abs=3)
    finish(fine, 2950)
    assert drain_period(fine) == 10
    assert drain_period(coarse) == pytest.approx(3000 - 40 - pilot.START_UP - 100, abs=3)


def test_encryption_is_asked_for_since_older_parsl_does_without(tmp_path, monkeypatch):
    original = parsl.HighThroughputExecutor.__init__

    def older(self, *, encrypted=False, **options):
        original(self, encrypted=encrypted, **options)

    monkeypatch.setattr(parsl.HighThroughputExecutor, "__init__", older)
    backend = choose_backend(Site(name="perlmutter-cpu", **PILOT), Demand(1, 1), tmp_path)
    assert [executor.encrypted for executor in backend.parsl_config(tmp_path).executors] == [True]


@pytest.mark.parametrize("module", ["interchange", "workers"])
def test_setting_the_clock_does_not_move_the_time_that_parsls_heartbeats_go_by(module):
    script = f"""if True:
        import runpy, time
        real, step, run = time.time, [0], runpy.run_module
        time.time = lambda: real() + step[0]

        def parsl(*_, **__):  # a stand-in
            before, step[0] = time.time(), 3600
            print(time.time() - before)

        runpy.run_module = parsl
        run("orchestrator.dispatch.parsl.{module}", run_name="__main__")
    """
    assert float(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) < 60
