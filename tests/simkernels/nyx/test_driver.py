"""The driver, end to end on real MPI ranks, with a STAND-IN for Nyx. test_real_nyx.py has the real one."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import psutil
import pytest

from simkernels.lya.epochs import epochs_of
from simkernels.nyx import logs
from simkernels.nyx.folder import Folder
from simkernels.nyx.recipe import Recipe
from simkernels.records import Result
from tests import flaky
from tests.project import wait_for

COUPLINGS = pytest.mark.parametrize("coupling", ["plotfile", "memory"])


@pytest.mark.quick
def test_the_couplings_agree_and_memory_writes_no_plotfile(stand_in):
    by_file = stand_in.result()
    hosted = stand_in.changed("hosted", ranks=2, coupling="memory")
    in_memory = hosted.result()
    np.testing.assert_allclose(in_memory.values, by_file.values, rtol=1e-5)
    assert in_memory.derived == pytest.approx(by_file.derived, rel=1e-5)
    assert set(by_file.derived) == {"T0", "gamma", "lambda_P"}
    # The stand-in's law, with A = 1.5 and B = -0.3, after five steps of heating
    assert by_file.derived["T0"] == pytest.approx(1.5 * 3000 * (1 - 0.8**5) / 0.2, rel=0.01)
    assert by_file.derived["gamma"] == pytest.approx(1.35, abs=0.01)
    assert stand_in.names("plt*") == ["plt00012"]
    assert hosted.names("plt*") == hosted.names("chk*") == stand_in.names("chk*") == []


@COUPLINGS
def test_results_arrive_while_nyx_is_still_running(stand_in, coupling):
    overrides = {"nyx.plot_z_values": [6.2, 3.0], "stand_in.hold_at": 11}
    simulation = stand_in.changed(coupling=coupling, overrides=overrides, keep_plotfiles=False)
    process = simulation.start()
    try:
        simulation.wait_until(process, simulation.records)
        simulation.wait_until(process, lambda: not simulation.names("plt*"))
        [early] = simulation.records()
    finally:
        (simulation.folder / "release").touch()
    assert process.wait() == 0
    assert (early.final, early.redshift) == (False, pytest.approx(6.2))
    assert np.shape(early.values) == (2, 5)
    assert early.derived["T0"] < simulation.records()[-1].derived["T0"]
    assert [record.final for record in simulation.records()] == [False, True]
    assert simulation.names("plt*") == []


def test_failing_reads_neither_end_nyx_nor_cost_it_a_checkpoint(stand_in, monkeypatch):
    simulation = stand_in.changed(coupling="memory", overrides={"amr.check_int": 2, "stand_in.hold_at": 10})
    simulation.kill_at("chk00010")
    (simulation.folder / "release").touch()
    log = simulation.folder.with_name("faults.log")
    for name, value in flaky.environment(simulation.folder, log, one_in=5, only="simkernels.nyx").items():
        monkeypatch.setenv(name, value)
    assert simulation.result().final
    assert "from file: chk00010" in simulation.log()
    assert len(log.read_text().splitlines()) > 5


def test_a_killed_run_resumes_from_its_last_whole_checkpoint(stand_in):
    expected = stand_in.changed("whole", coupling="memory").result()
    simulation = stand_in.changed(coupling="memory", overrides={"amr.check_int": 2, "stand_in.hold_at": 10})
    simulation.kill_at("chk00010")
    state = simulation.folder / "chk00010/Level_0/SD_0_New_MF_D_00000"
    state.write_bytes(state.read_bytes()[:-1])
    (simulation.folder / "chk00012.temp").mkdir()
    (simulation.folder / "release").touch()
    assert simulation.result().values == expected.values
    log = simulation.log()
    assert "from file: chk00008" in log
    assert (log.count("STEP = 8\n"), log.count("STEP = 9\n")) == (1, 2)


def with_two_checkpoints(stand_in):
    bad_node = stand_in.folder.with_name("bad node")
    overrides = {"amr.check_int": 2, "max_step": 8, "stand_in.unrestartable": [str(bad_node)]}
    simulation = stand_in.changed(overrides=overrides)
    assert not simulation.run().machine
    assert simulation.names("chk*") == ["chk00006", "chk00008"]
    return simulation, bad_node


@pytest.mark.parametrize("damage", ["missing", "garbled"])
def test_a_checkpoint_that_nyx_cannot_read_is_set_aside_until_the_run_has_overtaken_it(stand_in, damage):
    simulation, _ = with_two_checkpoints(stand_in)
    if damage == "missing":
        shutil.rmtree(simulation.folder / "chk00008/DM")
    else:
        (simulation.folder / "chk00008/garbled").write_text("amrex::Abort::0::problem reading particles !!!")
    assert "code 0" in simulation.changed(overrides={"max_step": 7}).failure()
    assert "from file: chk00006" in simulation.log()
    assert simulation.names("chk*") == ["chk00006", "chk00007", "chk00008.aside"]
    simulation.changed(overrides={"max_step": 9}).failure()
    assert simulation.names("chk*") == ["chk00008", "chk00009"]


def test_checkpoints_that_are_cut_short_push_out_no_whole_one(stand_in, tmp_path):
    for step, content in ((2, b"data"), (4, b""), (6, b"")):
        (level := tmp_path / f"chk{step:05}/Level_0").mkdir(parents=True)
        (level.parent / "Header").write_text("header")
        (level.parent / "comoving_a").write_text(str(step / 100))
        (level / "State_H").write_text("FabOnDisk: State_D 0")
        (level / "State_D").write_bytes(content)
    folder, (epoch,) = Folder(tmp_path, Recipe.of(stand_in.request)), epochs_of(stand_in.request)
    folder.prune_checkpoints(epoch)
    assert folder.rewind(epoch).step == 2
    assert [one.name for one in tmp_path.glob("chk*")] == ["chk00002"]


def test_a_bad_node_costs_no_checkpoint_and_is_not_held_against_the_parameters(stand_in):
    simulation, bad_node = with_two_checkpoints(stand_in)
    for complaint in (
        "CUDA error 214 in file AMReX_Arena.cpp line 170: uncorrectable ECC error encountered",
        "Couldn't open file: chk00008/Header",  # which is there
        "words that nobody foresaw",
    ):
        bad_node.write_text(f"amrex::Abort::0::{complaint} !!!")
        failure = simulation.run()
        assert failure.machine and complaint in failure.message
        assert simulation.names("chk*") == ["chk00006", "chk00008"]
    assert simulation.log().count("from file: chk00006") == 1  # only the last could have been the checkpoint's fault
    bad_node.unlink()
    simulation.changed(overrides={"max_step": 9}).failure()
    assert (simulation.log().count("STEP = 8\n"), simulation.log().count("STEP = 9\n")) == (1, 1)


@pytest.mark.parametrize(
    ("stderr", "machine"),
    [
        ("amrex::Abort::3::CUDA error 46 in file a.cpp line 9: CUDA-capable device(s) is/are busy !!!", True),
        ("amrex::Abort::0::Out of gpu memory. Free: 1 Asked: 2 !!!", True),
        ("slurmstepd: error: Detected 1 oom-kill event(s) in StepId=7.0", True),
        ("Abort(68743695): Fatal error in internal_Init_thread: Other MPI error, error stack:", True),
        ("srun: error: Node failure on nid001234", True),
        ("amrex::Abort::3::CUDA error 700 in file a.cpp line 9: an illegal memory access was encountered !!!", False),
        ("amrex::Abort::0::MLMG failed !!!\nsrun: error: n1: task 0: Exited with exit code 6", False),
        ("Segfault", False),
    ],
)
def test_the_machine_is_blamed_only_for_what_parameters_cannot_cause(stderr, machine):
    assert logs.blames_the_machine(stderr) == machine


def test_checkpoints_are_asked_for_while_an_analysis_waits(stand_in):
    overrides = {"nyx.plot_z_values": 6.2, "stand_in.hold_at": 11}
    simulation = stand_in.changed(checkpoint_interval=0.01, overrides=overrides)
    waits = ["sh", "-c", "touch ../waiting; until [ -e ../release ]; do sleep 0.05; done"]
    process = replace(simulation, request=replace(simulation.request, side_launcher=waits)).start()
    try:
        simulation.wait_until(process, lambda: simulation.names("waiting") and "STEP = 11" in simulation.log())
        (simulation.folder / "dump_and_continue").unlink(missing_ok=True)
        wait_for(lambda: simulation.names("dump_and_continue"))
    finally:
        (simulation.folder / "release").touch()
    assert process.wait() == 0


def test_a_checkpoint_interval_asks_nyx_for_checkpoints(stand_in):
    simulation = stand_in.changed(checkpoint_interval=0.01, overrides={"stand_in.hold_at": 3, "max_step": 5})
    process = simulation.start()
    simulation.wait_until(process, lambda: simulation.names("nyx.stdout") and "STEP = 3" in simulation.log())
    simulation.wait_until(process, lambda: simulation.names("dump_and_continue"))
    (simulation.folder / "release").touch()
    process.wait()
    assert simulation.names("chk*") == ["chk00004", "chk00005"]


def test_a_shared_start_gives_the_same_answer_and_is_left_alone(stand_in):
    early = stand_in.changed("early", overrides={"max_step": 4, "nyx.uvb_density_A": 7})
    early.failure()
    expected = stand_in.changed("whole", coupling="memory").result()
    shared = stand_in.changed(coupling="memory", checkpoint=str(early.folder / "chk00004"))
    assert shared.result().values == expected.values
    assert "STEP = 4\n" not in shared.log()
    assert early.names("chk*") == ["chk00004"]


def test_nyx_is_not_run_again_when_only_the_analysis_failed(stand_in):
    broken = replace(stand_in.request, simulator=stand_in.request.simulator | {"ranks": 2})
    assert "1 rank(s) where 2 were asked for" in replace(stand_in, request=broken).failure()
    assert stand_in.result().redshift == pytest.approx(4.2)
    assert stand_in.log().count("STEP = 12") == 1


def test_nyx_is_run_again_when_the_grids_of_its_plotfile_are_gone(stand_in):
    expected = stand_in.result()
    shutil.rmtree(stand_in.folder / "plt00012/Level_0")
    assert stand_in.result() == expected


@COUPLINGS
def test_exit_zero_at_the_wrong_redshift_is_a_failure(stand_in, coupling):
    message = stand_in.changed(coupling=coupling, overrides={"max_step": 2}).failure()
    assert "code 0 at z = 14.2" in message
    assert "max_step" in message


@COUPLINGS
def test_an_override_that_nyx_never_read_is_a_failure(stand_in, coupling):
    simulation = stand_in.changed(coupling=coupling, overrides={"nyx.misspelt": "{A}"})
    assert "never read nyx.misspelt" in simulation.failure()
    assert simulation.records()[-1].fatal
    assert simulation.names("nyx.stdout") == []  # the simulation itself never began
    assert not any(isinstance(record, Result) and record.final for record in simulation.records())


@COUPLINGS
def test_an_abort_is_told_in_the_words_of_nyx(stand_in, coupling, tmp_path):
    (tmp_path / "last words").write_text("amrex::Abort::0::Too many iterations !!!\nSIGABRT\n")
    simulation = stand_in.changed(coupling=coupling, overrides={"stand_in.stderr": [str(tmp_path / "last words")]})
    assert simulation.failure() == "Nyx exited with code 6: Too many iterations (see nyx.stderr)"


def test_a_real_plotfile_gives_the_reference_power_and_owns_up_to_its_coarse_grid(stand_in, reference_data):
    with (reference_data / "nyx/lya64_p1d.csv").open() as file:
        native = next(row for row in csv.DictReader(file) if "native" in row.values())
    power = {float(name[2:]): float(value) for name, value in native.items() if name.startswith("P_")}
    box = {"geometry.prob_hi": [15, 15, 15], "amr.n_cell": [64, 64, 64]}
    simulation = stand_in.changed(ranks=2, overrides=box | {"stand_in.plotfile": [str(reference_data / "nyx/lya64")]})
    point = simulation.request.points[0] | {"mean_flux": float(native["mean_flux"])}
    result = replace(simulation, request=replace(simulation.request, k=list(power), points=[point])).result()
    np.testing.assert_allclose(result.values[0], list(power.values()), rtol=0.02)
    assert result.derived["T0"] == pytest.approx(9844, rel=0.01)
    assert result.derived["gamma"] == pytest.approx(1.648, abs=0.01)
    assert any("cannot resolve λ_P" in note for note in result.notes)


@COUPLINGS
def test_a_redshift_goes_back_at_once_and_is_neither_lost_nor_redone_by_a_restart(stand_in, coupling):
    overrides = {"amr.check_int": 3, "stand_in.hold_at": 11}
    simulation = stand_in.changed(coupling=coupling, overrides=overrides, keep_plotfiles=False)
    simulation = simulation.at(4.2, 6.2, measured=[("T0", 6.2)])
    simulation.kill_at("results.jsonl")
    [early] = simulation.records()
    assert (early.partial, early.final, early.values[0][:5]) == (True, False, [None] * 5)
    # The stand-in's law, with A = 1.5, after three steps of heating
    assert early.values[0][10] == early.derived["T0_z6.2"] == pytest.approx(1.5 * 3000 * (1 - 0.8**3) / 0.2, rel=0.01)

    (simulation.folder / "release").touch()
    answer = simulation.result()
    assert "from file: chk00009" in simulation.log()  # from before z = 6.2, which is at step 10
    assert simulation.records() == [early, answer]
    assert [row[5:] for row in answer.values] == [row[5:] for row in early.values]
    assert answer.derived["T0_z4.2"] == pytest.approx(1.5 * 3000 * (1 - 0.8**5) / 0.2, rel=0.01)
    assert np.isfinite(answer.values).all()


def test_a_restart_goes_back_to_before_a_redshift_whose_gas_was_lost(stand_in):
    simulation = stand_in.changed(coupling="memory", overrides={"amr.check_int": 1, "max_step": 11})
    simulation.failure()  # it made no pause at z = 6.2, as if it had been killed between its checkpoint and its plot
    assert simulation.names("chk*") == ["chk00010", "chk00011"]
    answer = simulation.changed(overrides={"max_step": 99}).at(6.2, 4.2).result()
    assert "from file" not in simulation.log()
    assert np.isfinite(answer.values).all()


@pytest.mark.parametrize("slow_plots", [0, 1])
def test_with_a_grace_nyx_outlives_a_warning_to_write_a_checkpoint_and_no_plotfile(stand_in, slow_plots):
    simulation = stand_in.changed(grace=60, overrides={"stand_in.hold_at": 3, "stand_in.slow_plots": slow_plots})
    process = simulation.start()
    simulation.wait_until(process, lambda: simulation.names("nyx.stdout") and "STEP = 3" in simulation.log())
    for member in [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]:
        if "hydra" not in member.name() and "mpi" not in member.name():
            member.terminate()
    simulation.wait_until(process, lambda: simulation.names("dump_and_stop"))
    (simulation.folder / "release").touch()
    assert (process.wait(), simulation.records(), simulation.names("chk*")) == (143, [], ["chk00004"])
    assert not simulation.names("plt*")
