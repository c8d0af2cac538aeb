"""Whole campaigns on a real Slurm."""

import json
import shlex

import psutil
import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.running.ledger import open_campaign
from orchestrator.dispatch.guard import lease
from orchestrator.dispatch.slurm.job_files import job_name
from tests.dispatch.campaigns import Sleepers
from tests.dispatch.conftest import USUAL
from tests.project import FEWSIM

# These wait for Slurm the longest, so they get a worker, and with it a cluster, of their own.
pytestmark = pytest.mark.xdist_group("slurm-campaigns")

AWKWARD = """a b'c"d $HOME `id` %j {x} #é;"""
PILOT = 'mode = "pilot"\naddress = "127.0.0.1"\n'


@pytest.fixture(scope="module", autouse=True)
def limited(clusters, tmp_path_factory):
    """Slurm's shortest time limit is a minute, so this campaign runs behind the other tests, on a node of its own."""
    folder = tmp_path_factory.mktemp("limited")
    campaign = Sleepers.write(folder, clusters(USUAL).environment, count=12, parallel=2, seconds=8)
    campaign.fewsim("submit", "--site", "generic", "--partition", "threaded", "--time", "00:01:00")
    return campaign


@pytest.fixture
def sleepers(cluster, tmp_path):
    """Writes a campaign, and afterwards ends whatever it has left running."""
    written = []

    def write(name="campaign", **options):
        written.append(Sleepers.write(tmp_path / name, cluster.environment, **options))
        return written[-1]

    yield write
    for campaign in written:
        if lease.attended(campaign.out):
            campaign.fewsim("stop", "--now")
    cluster.cancel("--partition=main,nersc,scavenger,urgent")


def jobs(cluster, campaign, block=False):
    return cluster.jobs(f"--name={job_name(campaign.out, block)}")


def run_under_salloc(cluster, campaign, *options, code=0):
    done = cluster.run("salloc", *options, FEWSIM, "run", campaign.file)
    assert done.returncode == code and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done.stdout + done.stderr


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def worker_of(campaign):
    """Parsl's, of the first simulation."""
    return psutil.Process(json.loads(lease.holder(campaign.out / "simulations/0000"))["pid"]).parent()


def interrupted(state):
    return [s.id for s in state.simulations if any(isinstance(a.end, e.Interrupted) for a in s.attempts)]


def test_more_simulations_than_slots_share_one_node_and_awkward_text_stays_text(sleepers):
    site = f"environment.GREETING = '''{AWKWARD}\nx'''\nsbatch_options = ['''--comment={AWKWARD}''']"
    campaign = sleepers(AWKWARD, count=5, ranks=2, parallel=3, together=2, site=site)
    said = campaign.fewsim("submit", "--site", "generic", "--nodes", 1)
    assert "2 simulation(s) at a time, although search.parallel is 3" in said
    state = campaign.await_finish()
    assert campaign.most_at_once() == 2
    assert len({node for note in campaign.notes("began") for node in note["nodes"]}) == 1
    assert {note["GREETING"] for note in campaign.notes("began")} == {f"{AWKWARD}\nx"}
    assert (campaign.out / "slurm" / f"{state.queued.job}.log").stat().st_size
    assert "nothing was queued" in campaign.fewsim("submit", "--site", "generic", "--nodes", 1)


def test_a_campaign_with_uneven_steps_finishes_on_current_slurm(clusters, tmp_path):
    campaign = Sleepers.write(tmp_path, clusters("unpacked").environment, count=4, ranks=3, parallel=2, together=2)
    campaign.fewsim("submit", "--site", "generic")
    campaign.await_finish()
    assert {len(set(note["nodes"])) for note in campaign.notes("ended")} == {1, 2}


def test_a_simulation_spans_two_nodes_under_salloc(cluster, sleepers):
    campaign = sleepers(ranks=2)
    run_under_salloc(cluster, campaign, "--nodes=2", "--ntasks=2")
    campaign.await_finish()
    assert [len(set(note["nodes"])) for note in campaign.notes("began")] == [2, 2]


def test_steps_on_a_perlmutter_gpu_node_get_gpus_of_their_own(sleepers):
    campaign = sleepers(ranks=2, parallel=2, together=2)
    campaign.fewsim("submit", "--site", "perlmutter-gpu", "--account", "m1234", "--partition", "nersc")
    campaign.await_finish()
    first, second = campaign.notes("began")
    assert first["nodes"] == second["nodes"]
    assert {first["CUDA_VISIBLE_DEVICES"], second["CUDA_VISIBLE_DEVICES"]} == {"0,1", "2,3"}


def test_scancel_ends_the_chain_and_submit_resumes_it(cluster, sleepers):
    campaign = sleepers(count=3, hold=2)
    campaign.fewsim("submit", "--site", "generic")
    job = campaign.await_began(2)[0]["SLURM_JOB_ID"]
    assert f"already has Slurm job {job}" in campaign.fewsim("submit", "--site", "generic", code=2)
    assert campaign.status()["job"]["state"] == "running"
    cluster.run("scancel", job, check=True)
    campaign.await_(lambda: not jobs(cluster, campaign), "the chain to end")
    assert (campaign.state.phase, campaign.state.queued.job) == ("paused", job)
    campaign.behave()
    campaign.fewsim("submit", "--site", "generic")
    assert interrupted(campaign.await_finish()) == [1]


def test_a_waiting_job_is_shown_keeps_others_out_and_is_ended_by_stop(cluster, sleepers):
    campaign = sleepers(site='sbatch_options = ["--hold"]')
    campaign.fewsim("submit")
    (job,) = jobs(cluster, campaign)
    status = campaign.status()
    assert (status["state"], status["job"]["id"], status["job"]["state"]) == ("queued", job, "pending")
    assert "already has Slurm job" in campaign.fewsim("run", code=2)
    assert job in campaign.fewsim("stop")
    assert not jobs(cluster, campaign)
    assert campaign.status()["state"] == "paused"


def test_a_preempted_campaign_goes_on_as_one_job_until_it_is_cancelled(cluster, sleepers):
    campaign = sleepers(count=3, hold=2)
    campaign.fewsim("submit", "--partition", "scavenger")
    job = campaign.await_began(2)[0]["SLURM_JOB_ID"]
    cluster.run("sbatch", "--partition=urgent", "--exclusive", "--output=/dev/null", "--wrap=true", check=True)
    campaign.await_(lambda: campaign.state.queued.number == 2, "the job to be requeued")
    campaign.await_(lambda: cluster.jobs(f"--jobs={job}", "--states=PENDING"), "the job to wait again")
    assert jobs(cluster, campaign) == [job]
    campaign.behave(hold=4)  # lets the second simulation through, and holds the third
    # Left alone it would wait two minutes. Started within the second of its requeue, Slurm would lose it.
    cluster.run("scontrol", "update", f"JobId={job}", "StartTime=now+5", check=True)
    campaign.await_began(4)
    cluster.run("scancel", job, check=True)
    campaign.await_(lambda: not jobs(cluster, campaign), "scancel to end the chain")
    assert [simulation.state for simulation in campaign.state.simulations] == ["done", "done", "pending"]
    assert (interrupted(campaign.state), campaign.state.queued.number) == ([1, 2], 2)


def test_a_chain_ends_at_its_cap(cluster, sleepers):
    # With a warning this early an allocation is over as it begins.
    campaign = sleepers(site="max_allocations = 2\ntime = 1\nwarning = 59", hold=1)
    campaign.fewsim("submit")
    campaign.await_(lambda: "allocation 2 of 2" in campaign.logs() and not jobs(cluster, campaign), "the cap")
    assert (campaign.state.phase, campaign.state.queued.number) == ("paused", 2)


def test_a_job_in_nerscs_debug_queue_has_no_successor(cluster, sleepers):
    campaign = sleepers(site='time = 1\nwarning = 59\nlimits.debug = { time = "01:00:00" }', hold=1)
    said = campaign.fewsim("submit", "--site", "perlmutter-cpu", "--qos", "debug", "--partition", "nersc")
    campaign.await_(lambda: "Continue with" in campaign.logs() or campaign.state.queued.number > 1, "the pause")
    assert (campaign.state.phase, campaign.state.queued.number) == ("paused", 1)
    assert "may not queue another" in said and "may not queue another" in campaign.logs()


def test_a_pilot_block_in_nerscs_debug_queue_has_no_successor(cluster, sleepers):
    campaign = sleepers(hold=1, site=PILOT)
    campaign.fewsim("submit", "--site", "perlmutter-cpu", "--qos", "debug", "--partition", "nersc")
    (began,) = campaign.await_began(1)
    worker = worker_of(campaign)
    pool = worker.parent()
    others = len(pool.children())
    worker.kill()  # which Parsl notices at once, and a lost block only after half a minute
    campaign.await_(lambda: worker not in pool.children() and len(pool.children()) == others, "a new worker")
    cluster.run("scancel", began["SLURM_JOB_ID"], check=True)  # for its time limit
    campaign.await_(lambda: campaign.state.paused or len(campaign.notes("began")) > 1, "the pause")
    assert len(campaign.notes("began")) == 1 and "may not queue another" in campaign.state.paused.message


def test_pilot_blocks_replace_one_that_is_cancelled_and_are_released(cluster, sleepers):
    campaign = sleepers(AWKWARD, count=4, ranks=2, parallel=2, hold=1, site=PILOT)
    campaign.fewsim("submit")
    doomed, other = (note["SLURM_JOB_ID"] for note in campaign.await_began(2))
    assert campaign.status()["job"]["state"] == "running, running"
    cluster.run("scancel", doomed, check=True)
    campaign.await_(lambda: doomed not in jobs(cluster, campaign, block=True), "the block to end")
    assert campaign.await_began(3)[2]["SLURM_JOB_ID"] not in (doomed, other)
    campaign.behave()
    assert len(interrupted(campaign.await_finish())) == 1
    campaign.await_(lambda: not jobs(cluster, campaign, block=True), "the blocks to be released")


def submit_to_pilot_blocks(campaign):
    return psutil.Process(int(campaign.fewsim("submit").split("process ")[1].split()[0]))


def test_a_simulation_in_a_pilot_block_outlasts_coordinators_that_are_killed_or_terminated(cluster, sleepers):
    campaign = sleepers(hold=1, site=PILOT)
    coordinator = submit_to_pilot_blocks(campaign)
    (began,) = campaign.await_began(1)
    family = coordinator.children(recursive=True)
    coordinator.kill()
    campaign.await_(lambda: not any(map(alive, family)), "Parsl's interchange to end")
    lose_workers(campaign, began)
    assert [one["state"] for one in campaign.status()["simulations"]] == ["running"]
    assert "ends with its simulations" in campaign.fewsim("stop")

    submit_to_pilot_blocks(campaign).terminate()
    campaign.await_(lambda: campaign.state.paused and not lease.attended(campaign.out), "the pause")
    assert "1 simulation(s) go on" in campaign.state.paused.message
    assert jobs(cluster, campaign, block=True) == [began["SLURM_JOB_ID"]]

    submit_to_pilot_blocks(campaign)
    campaign.behave()
    assert not interrupted(campaign.await_finish())
    assert len(campaign.notes("began")) == 2
    campaign.await_(lambda: not jobs(cluster, campaign, block=True), "the blocks to end")


def lose_workers(campaign, began):
    """End the pool of Parsl's workers in a simulation's block, as half a minute without its coordinator does."""
    worker = worker_of(campaign)
    pool = worker.parent()
    for process in [pool, *pool.children()]:
        process.kill()
    campaign.await_(lambda: not alive(worker), "the workers to end")
    assert alive(psutil.Process(began["pid"]))


def test_a_simulation_that_is_struck_out_while_its_block_has_no_coordinator_is_ended(cluster, sleepers):
    campaign = sleepers(count=3, hold=1, site=PILOT)
    coordinator = submit_to_pilot_blocks(campaign)
    rank = psutil.Process(campaign.await_began(1)[0]["pid"])
    for process in [*coordinator.children(recursive=True), coordinator]:  # as Slurm ends a job
        process.terminate()
    campaign.await_(lambda: not lease.attended(campaign.out), "the pause")
    assert alive(rank)
    with open_campaign(campaign.out, None, ["exclude=[0]"]):
        campaign.await_(lambda: not alive(rank), "the rank to end")


def test_stop_does_not_wait_for_a_pilot_block_that_is_still_queued(cluster, sleepers):
    campaign = sleepers(site=PILOT + 'sbatch_options = ["--hold"]')
    campaign.fewsim("submit")
    assert jobs(cluster, campaign, block=True)
    campaign.fewsim("stop")
    campaign.await_(lambda: campaign.state.paused, "the pause")
    assert not jobs(cluster, campaign, block=True)


def test_the_wrong_mpi_plugin_is_found_before_any_simulation(cluster, sleepers):
    campaign = sleepers(ranks=2, site='mpi = "none"')
    said = run_under_salloc(cluster, campaign, "--ntasks=2", code=2)
    assert "wrong --mpi plugin" in said
    assert "site.mpi = " in said
    assert not campaign.state.simulations


def test_a_failing_set_up_line_is_named(cluster, sleepers, tmp_path):
    (tmp_path / "profile.sh").write_text("false\ntrue\n")
    site = f'setup = ["source {shlex.quote(str(tmp_path))}/profile.sh", "ls /no/such/module"]\n'
    campaign = sleepers(site=site)
    campaign.fewsim("submit")
    campaign.await_(lambda: not jobs(cluster, campaign), "the job to end")
    assert "site.setup failed: ls /no/such/module" in campaign.status()["job"]["reason"]
    assert "site.setup failed: ls /no/such/module" in sleepers("pilot", site=site + PILOT).fewsim("run", code=2)


@pytest.mark.parametrize("mode", ["", PILOT], ids=["allocation", "pilot"])
def test_a_rejected_submission_shows_slurms_message(sleepers, mode):
    assert "Invalid feature specification" in sleepers(site=mode + 'constraint = "quantum"').fewsim("submit", code=2)


def test_a_job_that_sbatch_fails_to_report_is_found_not_repeated(cluster, sleepers, tmp_path):
    wrapper = tmp_path / "sbatch"
    wrapper.write_text('#!/bin/sh\nPATH=${PATH#*:} sbatch "$@" >/dev/null\necho Socket timed out >&2\nexit 1\n')
    wrapper.chmod(0o755)
    campaign = sleepers(site='sbatch_options = ["--hold"]')
    campaign.environment["PATH"] = f"{tmp_path}:{campaign.environment['PATH']}"
    campaign.fewsim("submit")
    assert jobs(cluster, campaign) == [campaign.state.queued.job]


def test_a_campaign_outlasts_a_real_time_limit_and_loses_nothing(cluster, limited):
    state = limited.await_finish(600)
    assert len(state.having("done")) == 12
    assert len({note["SLURM_JOB_ID"] for note in limited.notes("ended")}) > 1
    assert limited.most_at_once() == 2
    limited.await_(lambda: not jobs(cluster, limited), "the chain to end")
    assert {job["JobState"] for job in cluster.record(job_name(limited.out))} == {"COMPLETED"}
    seconds = 3600 * limited.status()["node_hours"], 3600 * cluster.node_hours(job_name(limited.out))
    assert seconds[0] == pytest.approx(seconds[1], rel=0.02, abs=5)  # the last job may have only its meter by now
