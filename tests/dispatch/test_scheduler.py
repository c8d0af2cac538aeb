"""A Slurm that is slow or broken. The commands here are stand-ins, since the real ones cannot be made to fail."""

import os
import time

import psutil
import pytest

from orchestrator.dispatch.backend import choose_backend
from orchestrator.dispatch.parsl.dispatcher import Dispatcher
from orchestrator.dispatch.probe import prove_launch
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.endings import job_ending, rate_limited, time_of_job
from orchestrator.dispatch.slurm.steps import Demand
from orchestrator.errors import InputError
from orchestrator.jobs.status import job_status
from orchestrator.settings.site import Site
from tests.dispatch.campaigns import Sleepers
from tests.project import wait_for

pytestmark = pytest.mark.usefixtures("no_job")

PILOT = 'name = "perlmutter-cpu"\nmode = "pilot"\naddress = "127.0.0.1"\n'


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Puts a shell script on PATH, and returns a function that counts its calls."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def write(name, body):
        calls = folder / f"{name}.calls"
        calls.touch()
        (folder / name).write_text(f'#!/bin/sh\necho >> "$0.calls"\n{body}\n')
        (folder / name).chmod(0o755)
        return lambda: len(calls.read_text())

    return write


def test_a_command_that_hangs_is_ended_with_its_children(stand_in, tmp_path):
    stand_in("squeue", f"sleep 600 & echo $! > {tmp_path}/child; wait")
    with pytest.raises(scheduler.SlurmError, match="squeue did not answer"):
        scheduler.find_job("7", patience=2)
    child = int((tmp_path / "child").read_text())
    wait_for(lambda: not psutil.pid_exists(child) or psutil.Process(child).status() == "zombie")


def test_a_hanging_sbatch_is_called_once_and_its_job_is_found(stand_in, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "PATIENCE", 2)
    calls = stand_in("sbatch", "sleep 600")
    stand_in("squeue", "echo '7|RUNNING|1:00|1:00|0|N/A|None|'; echo '8|PENDING|1:00|1:00|0|N/A|Dependency|'")
    (tmp_path / "job.sh").touch()
    assert scheduler.submit_script(tmp_path / "job.sh", "name", known={"7"}) == "8"
    assert calls() == 1


def test_a_new_job_inherits_neither_this_one_nor_defaults_that_beat_its_script(stand_in, tmp_path, monkeypatch):
    defaults = ("ACCOUNT", "TIMELIMIT", "QOS", "MEM_PER_NODE", "NO_REQUEUE", "ERROR", "ARRAY_INX", "WAIT")
    for name in ("SLURM_JOB_ID", "SLURM_MEM_PER_CPU", *(f"SBATCH_{name}" for name in defaults)):
        monkeypatch.setenv(name, "1")
    stand_in("sbatch", f"env > {tmp_path}/seen; echo 'a banner'; echo '9;cluster'")
    (tmp_path / "job.sh").write_text("#SBATCH --account=a\n#SBATCH --time=5\n#SBATCH --mem=1G\n#SBATCH --requeue\n")
    assert scheduler.submit_script(tmp_path / "job.sh", "name", set()) == "9"
    names = {line.partition("=")[0] for line in (tmp_path / "seen").read_text().splitlines()}
    assert {name for name in names if name.startswith(("SLURM_", "SBATCH_"))} == {"SLURM_CONF", "SBATCH_QOS"}


def test_while_squeue_fails_nothing_is_queued_again_and_status_asks_once(stand_in, tmp_path):
    submissions = stand_in("sbatch", "echo 7")
    questions = stand_in("squeue", "echo 'Unable to contact slurm controller' >&2; exit 1")
    campaign = Sleepers.write(tmp_path / "campaign", dict(os.environ))
    campaign.fewsim("submit", "--site", "perlmutter-cpu")
    assert "Unable to contact slurm controller" in campaign.fewsim("submit", "--site", "perlmutter-cpu", code=2)
    assert submissions() == 1
    before = questions()
    assert [job_status(campaign.state, campaign.out)["state"] for _ in range(5)] == ["unknown"] * 5
    assert questions() == before + 1


@pytest.mark.parametrize("skew", [-7200, 7200])
def test_while_squeue_fails_the_time_left_does_not_depend_on_the_controllers_clock(stand_in, monkeypatch, skew):
    stand_in("squeue", "exit 1")
    began = psutil.Process().create_time()  # this process stands for the job's script
    monkeypatch.setenv("SLURM_JOB_START_TIME", str(int(began) + skew))
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(began) + skew + 36000))
    assert time_of_job("7") == pytest.approx((36000, began + 36000 - time.time()), abs=30)


def test_gpus_are_counted_in_each_way_that_slurm_writes_them(stand_in):
    lines = ["gpu:a100:2(IDX:0,3)", "tmpfs:100,gpu:1(IDX:2),gpu:v100:2(IDX:0-1)", "gpu(CNT:4)", "gpu_mem:8", ""]
    detail = "".join(f"     Nodes=n{n} CPU_IDs=0-1,4 Mem=0 GRES={line}\n" for n, line in enumerate(lines))
    stand_in("scontrol", f"echo 'JobId=70 ArrayJobId=7\n Nodes=n9 CPU_IDs=0 GRES=gpu:1\nJobId=7 JobName=a\n{detail}'")
    assert scheduler.gpus_of_job("7") == {"n0": 2, "n1": 3, "n2": 4, "n3": 0, "n4": 0}


def test_the_advice_on_the_mpi_plugin_fits_a_launcher_of_ones_own(stand_in, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduler, "mpi_plugins", lambda: ["pmi2"])
    stand_in("srun", '[ "$1" = --mpi=pmi2 ] && shift && exec "$@"')
    backend = choose_backend(Site(launcher=[str(tmp_path / "bin/srun")]), Demand(1, 1, mpi4py=False), tmp_path)
    with Dispatcher(backend, tmp_path) as dispatcher, pytest.raises(InputError, match=r"pmi2 .* in site\.launcher"):
        prove_launch(dispatcher, backend, tmp_path / "probe")


def test_a_job_in_a_hidden_partition_is_found(stand_in):
    # The private cluster cannot show this: it hides nothing from the user who runs it.
    stand_in("squeue", """case " $* " in *" --all "*) echo '7|PENDING|1:00|1:00|0|N/A|None|';; esac""")
    assert [job.id for job in scheduler.jobs_named("name")] == ["7"]


def test_a_job_that_missed_its_deadline_has_ended(stand_in):
    stand_in("squeue", "echo '7|DEADLINE|1:00|1:00|0|N/A|DeadLine|'")
    assert scheduler.jobs_named("name") == []


def test_a_pilot_block_whose_script_cannot_be_written_ends_the_run(stand_in, tmp_path):
    submissions = stand_in("sbatch", "echo 7")
    stand_in("scancel", "")
    campaign = Sleepers.write(tmp_path / "campaign", dict(os.environ), site=PILOT + """setup = ["echo 'open"]""")
    assert "site.setup is not valid shell" in campaign.fewsim("run", code=2)
    assert submissions() == 0


def test_ctrl_c_pauses_a_pilot_campaign_and_releases_its_block(stand_in, tmp_path):
    stand_in("sbatch", "echo 7")
    stand_in("scancel", f'echo "$@" >> {tmp_path}/cancelled')
    campaign = Sleepers.write(tmp_path / "campaign", dict(os.environ), site=PILOT)
    assert campaign.interrupt_when((campaign.out / "slurm" / "7.log").exists) == 75
    assert (tmp_path / "cancelled").read_text() == "7\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("7|RUNNING|1-02:03:04|2-00:00:00|0|N/A|None|", None),
        ("7|COMPLETING|0:50|1:00|0|N/A|None|", "cancelled"),
        ("7|COMPLETING|INVALID|1:00|0|N/A|TimeLimit|", "time limit"),
        ("7|RUNNING|0:30|5:00|0|2026-01-01T00:00:00|None|", "preempted"),
        ("7|COMPLETING|5:00|5:00|1|N/A|BeginTime|", "preempted"),
    ],
)
def test_scancel_is_told_from_limits_and_failures_that_come_together_ask_once(stand_in, line, cause):
    questions = stand_in("squeue", f"echo '{line}'")
    ending = rate_limited(lambda: job_ending("7"), lasts=600)
    assert [ending(), ending()] == [cause, cause]
    assert questions() == 1
