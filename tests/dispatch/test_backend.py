"""Launching on this machine, with a launcher or a Parsl configuration of one's own, and the probe's diagnoses."""

import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from orchestrator.campaign.definition.preflight import check_campaign
from orchestrator.campaign.definition.settings import load_campaign
from orchestrator.dispatch.backend import choose_backend
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.launchers import local_launcher
from orchestrator.dispatch.parsl.dispatcher import Dispatcher
from orchestrator.dispatch.probe import check_launch, prove_launch
from orchestrator.dispatch.slurm import steps
from orchestrator.dispatch.slurm.steps import Demand
from orchestrator.errors import InputError
from orchestrator.settings.site import Site
from tests.dispatch.campaigns import Sleepers
from tests.dispatch.launches import saves_itself
from tests.pages import blocks

pytestmark = pytest.mark.usefixtures("no_job")

OPEN_MPIRUN = shutil.which("mpirun.openmpi")
needs_open_mpi = pytest.mark.skipif(not OPEN_MPIRUN, reason="Debian's openmpi-bin is not installed")


def backend_for(folder, **options):
    campaign = load_campaign(Sleepers.write(folder, {}, **options).file)
    return choose_backend(campaign.site, campaign.demands, folder)


def prove(folder, ranks, site=""):
    backend = backend_for(folder, ranks=ranks, site=site)
    with Dispatcher(backend, folder) as dispatcher:
        prove_launch(dispatcher, backend, folder / "probe")
    return (folder / "probe" / "stdout").read_text()


@pytest.mark.quick
def test_more_ranks_than_cores_form_one_job_without_the_environment_activated(tmp_path, monkeypatch):
    folders = os.environ["PATH"].split(":")
    monkeypatch.setenv("PATH", ":".join(folder for folder in folders if not folder.startswith(f"{sys.prefix}/bin")))
    ranks = min(os.cpu_count(), 8) + 1
    assert prove(tmp_path, ranks).count(f'"size": {ranks}') == ranks


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system does not pin processes")
def test_local_ranks_are_not_pinned(tmp_path):
    backend = backend_for(tmp_path)
    with Dispatcher(backend, tmp_path) as dispatcher:
        dispatcher.run(
            tmp_path, [*backend.launcher, sys.executable, "-c", "import os; print(*os.sched_getaffinity(0))"]
        )
    assert set(map(int, (tmp_path / "stdout").read_text().split())) == os.sched_getaffinity(0)


def test_a_launcher_of_another_mpi_is_explained(tmp_path):
    # Like such a launcher, this starts processes that find nothing to join.
    with pytest.raises(InputError, match=r"2 separate processes.*does not belong to the MPI"):
        prove(tmp_path, 2, """launcher = ["sh", "-c", '"$@"; "$@"', "sh"]""")


def test_a_launcher_with_the_wrong_number_of_ranks_is_explained(tmp_path):
    with pytest.raises(InputError, match=r"job of 3 rank.*simulator.ranks is 2"):
        prove(tmp_path, 2, f"launcher = {json.dumps(local_launcher(3))}")


def test_an_answer_that_is_cut_off_counts_as_none(tmp_path):
    with pytest.raises(InputError, match="No simulation was started"):
        prove(tmp_path, 1, """launcher = ["sh", "-c", '"$@" | head -c 30', "sh"]""")


def test_a_trial_launch_that_fails_once_in_mpi_init_is_tried_again(tmp_path):
    script = 'if mkdir once; then echo Fatal error in internal_Init: Out of memory >&2; exit 15; fi; exec "$@"'
    assert '"size": 1' in prove(tmp_path, 1, f"launcher = ['sh', '-c', '{script}', 'sh']")


def test_the_trial_launch_waits_as_long_as_the_site_says(tmp_path):
    with pytest.raises(InputError, match=r"within 1 s.*raise site\.trial_timeout"):
        prove(tmp_path, 1, 'launcher = ["sh", "-c", "sleep 600"]\ntrial_timeout = 1')


def test_a_launcher_that_cannot_start_is_explained(tmp_path):
    with pytest.raises(InputError, match="cannot start no-such-launcher"):
        prove(tmp_path, 2, 'launcher = ["no-such-launcher"]')


def test_a_plugin_that_slurm_cannot_load_is_explained(tmp_path):
    with pytest.raises(InputError, match="no working --mpi plugin"):
        prove(tmp_path, 2, """launcher = ["sh", "-c", "echo Invalid MPI type pmix >&2; exit 1"]""")


@pytest.mark.parametrize(
    ("launcher", "message"), [("false", "ended with exit code 1"), ("no-such-launcher", "no program no-such-launcher")]
)
def test_check_catches_a_sites_own_launcher_that_does_not_start(tmp_path, launcher, message):
    campaign = Sleepers.write(tmp_path, {}, site=f'launcher = ["{launcher}", "-n", "{{ranks}}"]')
    with pytest.raises(InputError, match=message):
        check_campaign(campaign.file)


def test_check_asks_for_no_job_and_says_so(tmp_path):
    (srun := tmp_path / "srun").write_text('#!/bin/sh\ntouch "$0.called"\n')
    srun.chmod(0o755)
    (note,) = check_launch(Site(launcher=[str(srun), "-n", "{ranks}"]), Demand(2, 1))[1]
    assert "not tried" in note and not (tmp_path / "srun.called").exists()


def test_a_program_with_its_own_mpi_needs_only_the_right_number_of_processes():
    twice = Site(launcher=["sh", "-c", '"$@"; "$@"', "sh"])
    assert check_launch(twice, Demand(2, 1, mpi4py=False))[1] == []
    with pytest.raises(InputError, match=r"started 2 process.*ranks is 3"):
        check_launch(twice, Demand(3, 1, mpi4py=False))


@needs_open_mpi
def test_a_program_of_open_mpi_gets_that_launcher_and_no_other(tmp_path):
    demand = Demand(min(os.cpu_count(), 8) + 1, 1, mpi4py=False, mpi="Open MPI")
    assert Path(OPEN_MPIRUN).samefile(choose_backend(Site(), demand, tmp_path).launcher[0])
    assert check_launch(Site(launcher=[OPEN_MPIRUN, "-n", "{ranks}"]), demand)[1] == []  # also as root
    with pytest.raises(InputError, match="would run the whole simulation alone"):
        choose_backend(Site(launcher=[OPEN_MPIRUN, "-n", "{ranks}"]), replace(demand, mpi="MPICH"), tmp_path)


@pytest.mark.parametrize(("family", "seconds"), [(None, 3.5), pytest.param("Open MPI", 2.5, marks=needs_open_mpi)])
def test_ranks_under_mpiexec_get_the_warning_and_the_whole_grace(tmp_path, family, seconds):
    assert saves_itself(tmp_path, Site(), Demand(2, 1, mpi4py=False, mpi=family), seconds) == 2


def test_outputs_reach_the_disk_before_the_word_that_the_program_succeeded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / guard.OUTPUTS).write_text('["missing.txt", "y.txt"]')
    for name in ("y.txt", guard.EXIT):
        (tmp_path / name).touch()
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    guard._write_exit(guard.Exit("exited", 0, 0.0, 1.0))
    assert synced == [(tmp_path / name).stat().st_ino for name in ("y.txt", guard.EXIT)]


def test_the_wheel_is_refused_where_it_would_shadow_crays_mpi(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "has_mpich_wheel", lambda: True)
    monkeypatch.setenv("CRAY_MPICH_DIR", "/opt/cray/pe/mpich")
    with pytest.raises(InputError, match=r"(?s)shadows Cray's MPI.*pip uninstall mpich"):
        backend_for(tmp_path, site='name = "perlmutter-cpu"\nmode = "pilot"')


def test_ones_own_parsl_configuration_and_launcher_are_used(tmp_path):
    (tmp_path / "mine.py").write_text(blocks("docs/slurm.md", "python")[0])
    launcher = json.dumps(["env", "GREETING=mine", *local_launcher(1)[:-1], "{ranks}"])
    site = f'parsl = "mine.py:configure"\nlauncher = {launcher}'
    campaign = Sleepers.write(tmp_path, dict(os.environ), ranks=2, site=site)
    campaign.fewsim("run")
    campaign.await_finish()
    assert [(note["GREETING"], len(note["nodes"])) for note in campaign.notes("ended")] == [("mine", 2)] * 2
    assert list(campaign.out.glob("parsl/*/HighThroughputExecutor/block-0"))


def test_ctrl_c_pauses_a_campaign_with_ones_own_parsl_configuration(tmp_path):
    (tmp_path / "mine.py").write_text(blocks("docs/slurm.md", "python")[0])
    campaign = Sleepers.write(tmp_path, dict(os.environ), hold=1, site='parsl = "mine.py:configure"')
    assert campaign.interrupt_when(lambda: campaign.notes("began")) == 75


def test_ones_own_parsl_configuration_works_where_the_installation_and_the_campaign_have_spaces(tmp_path, monkeypatch):
    home, folder = tmp_path / "my environment", tmp_path / "Ada's campaign {1}"
    (home / "bin").mkdir(parents=True)
    for name in ("pyvenv.cfg", "lib", "bin/python"):
        (home / name).symlink_to(Path(sys.prefix, name))
    (program := home / "bin/process_worker_pool.py").write_text(f"#!{home}/bin/python\n")  # as pip begins it
    program.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(home / "bin/python"))
    monkeypatch.setenv("PATH", f"{sys.prefix}/bin{os.pathsep}{os.environ['PATH']}")  # for mpiexec
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    folder.mkdir()
    (folder / "mine.py").write_text(blocks("docs/slurm.md", "python")[0])
    assert '"size": 1' in prove(folder, 1, 'parsl = "mine.py:configure"')
    assert list(folder.glob("parsl/*/HighThroughputExecutor/block-0"))


def test_a_parsl_file_without_a_configuration_is_refused(tmp_path):
    (tmp_path / "mine.py").write_text("config = 3")
    with pytest.raises(InputError, match=r"must define config as a parsl.Config"):
        backend_for(tmp_path, site='parsl = "mine.py:config"').parsl_config(tmp_path)
