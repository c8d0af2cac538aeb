"""Launches as real steps, in allocations that were asked for in many ways."""

import contextlib
import os
import signal
import subprocess
import time
import tomllib
from collections import Counter

import pytest

from orchestrator.campaign.running.control import Control, Pause
from orchestrator.dispatch.backend import choose_backend
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.probe import check_launch
from orchestrator.dispatch.slurm import endings, node_lists
from orchestrator.dispatch.slurm.steps import Demand
from orchestrator.errors import InputError
from orchestrator.settings.site import Site
from tests.dispatch.conftest import on_both_slurms
from tests.dispatch.launches import NOTE, ranks_in, running, saves_itself
from tests.pages import blocks
from tests.project import wait_for

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.usefixtures("no_job")]

GPU_NODES = "--partition=nersc --constraint=gpu"
PERLMUTTER_GPU = {"name": "perlmutter-gpu"}


@pytest.fixture
def enter(slurm, cluster, monkeypatch, tmp_path):
    """Gets an allocation, and gives this process the variables that its shell or script has."""
    with contextlib.ExitStack() as stack:

        def enter_allocation(request, wait="true"):
            seen = tmp_path / "variables"
            script = f"{wait} || exit 0; env -0 > {seen}.new; mv {seen}.new {seen}; exec sleep 600"
            if request.startswith("sbatch"):
                cluster.run(*request.split(), "--output=/dev/null", f"--wrap={script}", check=True)
            else:
                shell = stack.enter_context(
                    subprocess.Popen([*request.split(), "sh", "-c", script], env=cluster.environment)
                )
                stack.callback(shell.kill)
            wait_for(seen.exists, 60)
            for name, _, text in (entry.partition("=") for entry in seen.read_text().split("\0")):
                if name.startswith(("SLURM", "SRUN_", "CUDA_", "PMI")):
                    monkeypatch.setenv(name, text)
            stack.callback(cluster.cancel, f"--jobs={os.environ['SLURM_JOB_ID']}")

        yield enter_allocation


@pytest.mark.parametrize(
    ("request_", "site", "ranks", "parallel", "gpus"),
    [
        (f"salloc {GPU_NODES} --nodes=2 --exclusive --gpus=8", PERLMUTTER_GPU, 2, 4, 2),
        (f"salloc {GPU_NODES} --nodes=1 --exclusive --gpus=4", PERLMUTTER_GPU, 2, 2, 2),
        (f"sbatch {GPU_NODES} --nodes=1 --ntasks=2 -c4 --gpus-per-task=2", {}, 2, 2, 2),
        (f"salloc {GPU_NODES} --nodes=1 --ntasks=4 -c2 --gres=gpu:4 --mem-per-gpu=1G", {}, 2, 2, 2),
        (f"salloc {GPU_NODES} --nodes=1 --gpus=2 --ntasks-per-gpu=2", {"gpus_per_rank": 0}, 1, 2, 0),
        ("sbatch --nodes=2 --ntasks-per-node=3 --mem-per-cpu=500M --distribution=cyclic", {}, 2, 3, 0),
        ("salloc --partition=main --ntasks=2 --cpus-per-task=2 --nodes=1 srun --ntasks=1", {}, 2, 2, 0),
        (f"salloc {GPU_NODES} --nodes=1 --ntasks=4 --hint=nomultithread", {}, 2, 2, 0),
    ],
    ids=["gpus-2-nodes", "gpus", "gpus-per-task", "gres", "ntasks-per-gpu", "mem-per-cpu", "in-a-step", "hint"],
)
def test_simulations_run_at_once_with_gpus_of_their_own_in_any_allocation(
    enter, tmp_path, request_, site, ranks, parallel, gpus
):
    enter(request_)
    with running(tmp_path, site, [Demand(ranks, parallel)] * parallel) as (_, _, seen):
        held = [{(node, gpu) for node, listed in one for gpu in listed.split(",") if gpu.isdecimal()} for one in seen]
    assert [len(own) for own in held] == [gpus] * parallel
    assert len(set().union(*held)) == gpus * parallel


@on_both_slurms
def test_the_manuals_options_give_the_first_rank_the_last_gpu(enter, tmp_path):
    (table,) = (block for block in blocks("docs/slurm.md", "toml") if "gpu-bind" in block)
    enter(f"salloc {GPU_NODES} --nodes=1 --exclusive --gpus-per-node=4")
    placement = choose_backend(Site(**tomllib.loads(table)["site"]), Demand(4, 1), tmp_path).placer.alone(Demand(4, 1))
    line = [*placement.launcher, "sh", "-c", "echo $SLURM_LOCALID:$CUDA_VISIBLE_DEVICES:$MPICH_OFI_NIC_POLICY"]
    guard.guarded(str(tmp_path), line, 60, placement.environment, [], in_steps=True)
    assert sorted((tmp_path / guard.STDOUT).read_text().split()) == ["0:3:GPU", "1:2:GPU", "2:1:GPU", "3:0:GPU"]


def test_simulations_share_a_gpu_where_there_are_too_few_to_deal_out(enter, tmp_path):
    enter(f"salloc {GPU_NODES} --nodes=1 --ntasks=4 --gpus=1")
    with running(tmp_path, {}, [Demand(1, 2)] * 2) as (_, _, seen):
        assert seen[0] == seen[1] and seen[0][0][1].isdecimal()


def test_a_node_has_no_more_steps_than_the_site_allows(enter, tmp_path):
    enter("salloc --partition=nersc --constraint=cpu --nodes=2 --exclusive")
    with running(tmp_path, {"name": "perlmutter-cpu"}, [Demand(32, 6)] * 6) as (_, _, seen):
        assert Counter(node for one in seen for node, _ in set(one)) == {"cpu1": 3, "cpu2": 3}


def test_a_side_analysis_runs_beside_its_own_simulation_which_holds_every_core(enter, tmp_path):
    enter("salloc --nodes=3 --ntasks-per-node=2")
    with running(tmp_path, {}, [Demand(2, 6, steps=2)] * 3) as (dispatcher, placements, seen):
        for placement, nodes in zip(placements, seen, strict=True):
            line = [*placement.side_launcher, "sh", "-c", NOTE, "ranks"]
            assert dispatcher.run(folder := tmp_path / f"beside-{nodes[0][0]}", line, 30, placement).ok
            assert ranks_in(folder / "ranks") == nodes


@on_both_slurms
def test_a_side_analysis_does_not_wait_behind_a_launcher_of_ones_own(enter, tmp_path):
    enter("salloc --ntasks=2")
    site = {"launcher": ["srun", "--exclusive", "-n", "{ranks}"]}
    with running(tmp_path, site, [Demand(2, 2, steps=2)]) as (dispatcher, (placement,), _):
        assert dispatcher.run(tmp_path / "beside", [*placement.side_launcher, "true"], 30, placement).ok


@on_both_slurms
@pytest.mark.parametrize("longest", [node_lists.LONGEST, 0], ids=["listed", "in-files"])
def test_coarse_and_fine_simulations_fill_an_allocation_on_the_nodes_that_they_were_given(
    enter, tmp_path, monkeypatch, longest
):
    monkeypatch.setattr(node_lists, "LONGEST", longest)
    enter("salloc --nodes=3 --exclusive")
    coarse, fine, spread = Demand(1, 9), Demand(4, 9), Demand(3, 9, nodes=2)
    with running(tmp_path, {}, [coarse, spread, fine, coarse, coarse, coarse, coarse]) as (_, placements, seen):
        found = [Counter(node for node, _ in one) for one in seen]
    assert (sorted(found[1].values()), list(found[2].values())) == ([1, 2], [4])
    assert sum(found, Counter()) == {"n1": 4, "n2": 4, "n3": 4}
    planned = [zip(placement.step.nodes, placement.step.ranks, strict=True) for placement in placements]
    assert found == [{f"n{node + 1}": count for node, count in pairs} for pairs in planned]


def test_the_trial_launch_finds_an_srun_that_refuses_only_uneven_steps(enter, tmp_path, monkeypatch):
    enter("salloc --ntasks=6")  # four cores on one node, and two on another
    refusal = 'case "$*" in *arbitrary*) echo no such layout >&2; exit 1; esac'
    (tmp_path / "srun").write_text(f'#!/bin/sh\n{refusal}\nPATH=${{PATH#*:}} exec srun "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="no such layout"):
        check_launch(Site(), Demand(3, 2, mpi4py=False, mpi="another"))


def test_check_tries_srun_while_simulations_hold_every_core(enter, tmp_path, monkeypatch):
    enter("salloc --ntasks=2")
    monkeypatch.chdir(tmp_path)
    with running(tmp_path, {}, [Demand(2, 1)]), pytest.raises(InputError, match="wrong --mpi plugin"):
        check_launch(Site(mpi="none"), Demand(2, 1))


def test_the_last_task_of_a_job_array_is_not_taken_for_one_that_has_ended(enter, tmp_path):
    enter("sbatch --array=0-2%1 --time=20", wait='[ "$SLURM_JOB_ID" = "$SLURM_ARRAY_JOB_ID" ]')
    assert choose_backend(Site(), Demand(1, 1), tmp_path).deadline - time.time() == pytest.approx(15 * 60, abs=60)
    assert saves_itself(tmp_path, Site(), Demand(1, 1), seconds=0.3) == 1


def test_ranks_under_a_scripts_srun_get_the_warning_and_the_whole_grace(enter, tmp_path):
    enter("salloc --nodes=2 --ntasks=2")
    assert saves_itself(tmp_path, Site(), Demand(2, 1), seconds=3.5, wrapper=["sh", "-c", '"$@"; exit', "sh"]) == 2


def test_ranks_under_srun_are_killed_when_the_grace_is_over(cluster, enter, tmp_path):
    enter("salloc --ntasks=1")
    assert saves_itself(tmp_path, Site(), Demand(1, 1), seconds=600, grace=0.5) == 0
    wait_for(lambda: not cluster.jobs("--steps", f"--jobs={os.environ['SLURM_JOB_ID']}"), 30)


def test_a_launch_in_a_pilot_block_is_interrupted_by_the_blocks_warning(cluster, enter, tmp_path):
    enter("sbatch --time=10")  # this process stands for the block's worker
    endings.end_of_block.cache_clear()
    for warning, ending in [(60, "exited"), (600, "interrupted")]:
        guard.guarded(str(tmp_path), ["true"], None, {}, [], warning=warning)
        assert guard.read_exit(tmp_path).ending == ending
    cluster.run("scontrol", "update", f"JobId={os.environ['SLURM_JOB_ID']}", "TimeLimit=30", check=True)
    guard.guarded(str(tmp_path), ["true"], None, {}, [], warning=600)
    assert guard.read_exit(tmp_path).ending == "exited"


def test_a_time_limit_that_is_changed_under_way_is_heeded(cluster, enter, tmp_path):
    enter("sbatch --time=10")
    backend = choose_backend(Site(warning=600), Demand(1, 1), tmp_path)
    change = ["scontrol", "update", f"JobId={os.environ['SLURM_JOB_ID']}"]
    with Control() as control:
        control.attach(tmp_path, backend.deadline, backend.ask_again)
        cluster.run(*change, "TimeLimit=30", check=True)
        control.check()  # by the first limit the time would be up
        assert control.seconds_left() == pytest.approx(20 * 60, abs=120)
        cluster.run(*change, "TimeLimit=5", check=True)
        signal.raise_signal(signal.SIGUSR1)  # as Slurm then does
        with pytest.raises(Pause, match="allocation is ending"):
            control.check()
