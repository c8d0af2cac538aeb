"""A job for each simulation, on a real Slurm. Jobs that are held show what is queued, and cost nothing."""

import json
import stat

import pytest

from orchestrator.dispatch.slurm.job_files import job_name
from tests.dispatch.campaigns import Sleepers
from tests.jobs.ordeals import JOBS, Kills, mishaps, own_jobs

pytestmark = pytest.mark.xdist_group("slurm")

HELD = JOBS + 'sbatch_options = ["--hold"]\n'


def states(campaign):
    return [one["state"] for one in campaign.status()["simulations"]]


@pytest.mark.parametrize("cluster", ["unpacked"], indirect=True)
def test_a_campaign_comes_through_a_time_limit_scancel_a_lost_node_and_a_late_sbatch(cluster, sleepers, tmp_path):
    campaign = mishaps(cluster, tmp_path, count=3, late=1, whole_minute=False)
    seconds = 3600 * campaign.status()["node_hours"], 3600 * cluster.node_hours(job_name(campaign.out))
    assert seconds[0] == pytest.approx(seconds[1], rel=0.02, abs=5)  # the run on the lost node has only its meter


def test_kills_lose_no_result_and_double_no_job(cluster, sleepers, tmp_path):
    assert Kills(cluster, tmp_path, count=2, approve=True).run()["finish"]


def test_several_wait_at_once_are_shown_are_never_queued_twice_and_are_ended_by_stop(cluster, sleepers):
    campaign = sleepers(count=5, parallel=3, site=HELD)
    campaign.fewsim("submit")
    jobs = sorted(own_jobs(cluster, campaign))
    assert "has job" in campaign.fewsim("submit")
    status = campaign.status()
    assert status["state"] == "queued"
    assert [(one["state"], one["job"]) for one in status["simulations"]] == [("queued", job) for job in jobs]
    assert len(jobs) == 3 and sorted(own_jobs(cluster, campaign)) == jobs
    assert f"{jobs[1]}, simulation 1: pending (JobHeld" in campaign.fewsim("status")
    assert "already has Slurm job" in campaign.fewsim("submit", "--set", 'site.mode="allocation"', code=2)
    assert "already has Slurm job" in campaign.fewsim("try", code=2)

    cluster.run("scancel", jobs[0], check=True)
    assert states(campaign) == ["pending", "queued", "queued"]
    campaign.fewsim("submit")
    assert len(own_jobs(cluster, campaign)) == 3

    assert jobs[2] in campaign.fewsim("stop")
    assert not own_jobs(cluster, campaign)
    assert (campaign.status()["state"], states(campaign)) == ("paused", ["pending"] * 3)


def test_a_job_that_the_journal_lacks_is_taken_on_and_a_second_is_cancelled(cluster, sleepers):
    campaign = sleepers(site=HELD)
    campaign.fewsim("submit")
    (job,), journal = own_jobs(cluster, campaign), campaign.out / "journal.jsonl"
    *earlier, last = journal.read_text().splitlines(keepends=True)
    assert json.loads(last)["event"] == "queued"
    journal.write_text("".join(earlier))
    assert campaign.status()["state"] == "queued"
    campaign.fewsim("submit")
    cluster.run("sbatch", campaign.out / "slurm/0000/job.sh", check=True)
    campaign.fewsim("submit")
    assert own_jobs(cluster, campaign) == [job] == [campaign.state.simulations[0].job.job]


def test_a_simulation_has_no_more_jobs_than_it_may_however_they_come(cluster, sleepers):
    campaign = sleepers(site=HELD + "max_allocations = 1")
    campaign.fewsim("submit")
    cluster.cancel(f"--name={job_name(campaign.out)}-simulation")
    cluster.run("sbatch", campaign.out / "slurm/0000/job.sh", check=True)  # as if Slurm had requeued it
    assert "site.max_allocations" in campaign.fewsim("submit", code=2)
    assert not own_jobs(cluster, campaign)
    assert "is queued as job" in campaign.fewsim("submit")


@pytest.mark.parametrize("mode", [JOBS, ""], ids=["jobs", "chain"])
def test_a_waiting_job_shows_its_start_and_keeps_its_place_unless_its_script_changes(cluster, sleepers, mode):
    campaign = sleepers(site=mode + 'sbatch_options = ["--begin=2040-01-02T03:04:05"]')
    campaign.fewsim("submit")
    assert "pending (BeginTime), expected to start 2040-01-02 03:04:05" in campaign.fewsim("status")
    job = campaign.status()["job"]["id"]
    campaign.fewsim("submit", "--set", "search.max_simulations=9", "--set", "site.max_allocations=3")
    assert (campaign.status()["job"]["id"], campaign.status()["max_simulations"]) == (job, 9)
    campaign.fewsim("submit", "--time", "30", code=0 if mode else 2)
    assert (job in cluster.jobs()) != bool(mode)
    assert len(campaign.status()["job"]["each"]) == 1


def test_approval_shows_the_cost_and_queues_only_what_was_approved(cluster, sleepers):
    campaign = sleepers(count=2, parallel=2, ranks=6, site=HELD + "approve = true\ntime = 90")
    assert "Awaiting approval: simulation 0, 1" in campaign.fewsim("submit")
    assert not own_jobs(cluster, campaign)
    assert [one["node_hours"] for one in campaign.status()["proposals"]] == [3, 3]
    assert "3 node hours (2 nodes for 1 h 30 min)" in campaign.fewsim("status")
    campaign.fewsim("approve", 1)
    campaign.fewsim("approve", 1)
    assert states(campaign) == ["proposed", "queued"]
    campaign.fewsim("reject", 0)
    assert states(campaign) == ["rejected", "queued", "proposed"]
    assert len(own_jobs(cluster, campaign)) == 1


def test_a_chain_is_not_queued_until_there_is_something_approved_to_run(cluster, sleepers):
    campaign = sleepers(site='approve = true\nsbatch_options = ["--hold"]')
    assert "Awaiting approval" in campaign.fewsim("submit")
    assert campaign.status()["job"] is None
    assert "Submitted job" in campaign.fewsim("approve")
    assert (campaign.status()["state"], states(campaign)) == ("queued", ["pending"])


def test_nothing_is_queued_that_could_pass_the_cap(cluster, sleepers):
    campaign = sleepers(count=5, parallel=3, site=HELD + "time = 60\nmax_node_hours = 2.5")
    assert "site.max_node_hours" in campaign.fewsim("submit")
    assert states(campaign) == ["queued", "queued", "pending"]
    campaign.fewsim("stop")
    (campaign.out / "slurm/7.0.used").write_text("2 0\n2 3000\n2 36")  # the meter of a job that Slurm has forgotten
    assert "spent or promised" in campaign.fewsim("submit", code=2)
    assert "spent or promised" in campaign.fewsim("submit", "--set", 'site.mode="allocation"', code=2)
    pilot = ["--set", 'site.mode="pilot"', "--set", 'site.address="127.0.0.1"']
    assert "spent or promised" in campaign.fewsim("run", *pilot, code=75)
    assert not cluster.jobs("--partition=main")
    (campaign.out / "slurm/7.0.used").unlink()
    assert campaign.status()["node_hours"] == pytest.approx(2 * 3000 / 3600)


def test_a_refused_job_gives_slurms_words_and_loses_nothing(cluster, sleepers):
    campaign = sleepers(site=HELD)
    assert "Invalid feature" in campaign.fewsim("submit", "--set", 'site.constraint="quantum"', code=2)
    campaign.fewsim("submit")
    assert states(campaign) == ["queued"]


def test_where_a_job_may_not_submit_another_run_does_it_for_them(cluster, sleepers):
    campaign = sleepers(site=JOBS + 'partition = "main"\nlimits.main = { chain = false }')
    assert "leave `fewsim run` going" in campaign.fewsim("submit", "--dry-run")
    campaign.fewsim("run")
    campaign.await_finish()
    assert "may not queue another" in campaign.logs()


def test_a_set_up_that_fails_is_shown(cluster, sleepers):
    campaign = sleepers(site=JOBS + 'setup = ["ls /no/such/module"]')
    campaign.fewsim("submit")
    campaign.await_(lambda: not own_jobs(cluster, campaign), "the job to end")
    status = campaign.status()
    assert status["state"] == "paused" and "site.setup failed: ls /no/such/module" in status["message"]


def test_all_in_a_folder_that_the_group_may_write_to_is_left_to_the_group(cluster, sleepers):
    campaign = sleepers(site=HELD + "approve = true")
    campaign.out.mkdir()
    campaign.out.chmod(0o2775)
    campaign.fewsim("submit")
    campaign.fewsim("approve")
    assert all(path.stat().st_mode & stat.S_IWGRP for path in campaign.out.rglob("*"))


def test_the_most_that_a_campaign_can_cost_is_known_beforehand(no_job, tmp_path):
    site = 'name = "perlmutter-gpu"\ntime = "20:00:00"\n'
    campaign = Sleepers.write(tmp_path, None, count=30, ranks=1024, parallel=3, site=site)
    chain = campaign.fewsim("submit", "--dry-run")
    assert 'set site.mode = "jobs"' in chain and f"at most {3 * 256 * 20:,} node hours" in chain
    jobs = ["--set", 'site.mode="jobs"']
    script = campaign.fewsim("submit", "--dry-run", *jobs)
    assert "#SBATCH --nodes=256" in script and f"at most {30 * 256 * 20:,} node hours" in script
    assert "--time=01:10:00" in campaign.fewsim("submit", "--dry-run", *jobs, "--set", "simulator.timeout=3600")
    capped = [*jobs, "--set", "site.max_node_hours=150000"]
    assert json.loads(campaign.fewsim("check", "--json", *capped))["node_hours"] == 150000
    assert "one job could cost 5,120" in campaign.fewsim("submit", *jobs, "--set", "site.max_node_hours=5000", code=2)
    assert not campaign.out.exists()
