"""The real Nyx, on a 16³ box. These run when FEWSIM_NYX names an executable; see docs/testing.md."""

import subprocess

import numpy as np
import pytest

from simkernels.kinds.nyx import Nyx
from simkernels.nyx.forecast import checkpoint_size, plotfile_size
from simkernels.nyx.recipe import Recipe
from simkernels.records import SimulationError
from tests.simkernels.nyx import problem
from tests.simkernels.workers import launch, skewers


def assert_same(result, expected, what):
    worst = np.abs(np.divide(result.values, expected.values) - 1).max()
    print(f"{what}: P(k) differs by at most {worst:.1e}")
    assert worst < 1e-5
    assert result.derived == pytest.approx(expected.derived, rel=1e-4)


def early_checkpoint(real):
    """One from before reionisation, left by a run with other heating that was told to stop there."""
    early = real.changed("early", overrides={"max_step": 44, "nyx.uvb_density_A": 9})
    assert "without an output at the data's redshift" in early.failure()
    return str(early.folder / "chk00044")


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_couplings_give_the_same_power(real, in_memory, ranks):
    by_file = real.changed(ranks=ranks, overrides={"nyx.plot_z_values": 6, "amr.plot_vars": "density"}).at(5.0, 4.2)
    hosted = by_file.changed("hosted", **in_memory)
    assert_same(hosted.result(), by_file.result(), f"in memory against plotfile, {ranks} rank(s)")
    assert [record.redshift for record in hosted.records()] == pytest.approx([6, 5, 4.2], rel=1e-4)
    assert [record.partial for record in hosted.records()] == [False, True, False]
    assert hosted.records()[0].derived == pytest.approx(by_file.records()[0].derived, rel=1e-4)
    assert hosted.names("plt*") == []


@pytest.mark.parametrize("coupling", ["plotfile", "memory"])
def test_a_run_killed_half_way_resumes_to_the_same_power(real, coupling, request):
    keys = request.getfixturevalue("in_memory") if coupling == "memory" else {}
    killed = real.changed(overrides={"amr.check_int": 10}, **keys).at(7.0, 4.2)
    killed.kill_at("chk00060")  # of 73 steps, and after z = 7
    assert_same(killed.result(), killed.changed("whole").result(), f"resumed against uninterrupted, {coupling}")
    assert "restarting calculation from file: chk000" in killed.log()
    assert killed.log().count("STEP = 59 ") == 1


def test_nyx_writes_a_checkpoint_when_the_interval_has_passed(real):
    timed = real.changed(checkpoint_interval=0.01, overrides={"max_step": 25})
    timed.failure()
    assert timed.names("chk*") == ["chk00020", "chk00025"]
    assert timed.names("plt*") == ["plt00025"]


def test_nyx_reads_conditions_as_we_do_and_its_outputs_are_as_large_as_foreseen(real, tmp_path):
    (tmp_path / "inputs").write_text(problem.INPUTS + problem.CONDITIONAL)
    real.failure()
    recipe = Recipe.of(real.request)
    for name, foreseen in (("chk00002", checkpoint_size(recipe)), ("plt00002", plotfile_size(recipe))):
        size = sum(file.stat().st_size for file in (real.folder / name).rglob("*_0000?"))
        assert size == pytest.approx(foreseen, rel=0.02)


def test_a_checkpoint_whose_particles_are_cut_short_is_set_aside(real):
    short = real.changed(overrides={"amr.check_int": 2, "max_step": 4})
    short.failure()
    (short.folder / "chk00004/DM/Level_0/DATA_00000").write_bytes(b"")
    assert "code 0" in short.changed(overrides={"max_step": 3}).failure()
    assert short.names("chk*") == ["chk00002", "chk00003", "chk00004.aside"]


def test_a_nyx_that_is_warned_leaves_a_checkpoint_and_no_plotfile(real):
    warned = real.changed(grace=60)
    process = warned.start()
    warned.wait_until(process, lambda: warned.names("nyx.stdout") and "STEP = 1 " in warned.log())
    process.terminate()
    assert (process.wait(), warned.names("plt*")) == (143, [])
    assert warned.names("chk*")[-1] == f"chk{warned.log().count('STEP = '):05}"


def test_a_shared_start_gives_the_same_power(real):
    shared = real.changed("shared", checkpoint=early_checkpoint(real))
    assert_same(shared.result(), real.result(), "shared start against whole run")


@pytest.mark.parametrize("coupling", ["plotfile", "memory"])
def test_quiet_and_loud_failures_are_caught(real, coupling, request):
    keys = request.getfixturevalue("in_memory") if coupling == "memory" else {}
    brief = real.changed(ranks=2, overrides={"max_step": 1}, **keys)
    assert "code 0 at z = 29." in brief.changed("short").failure()
    assert "never read nyx.uvb_densty_A" in brief.changed("misspelt", overrides={"nyx.uvb_densty_A": 2}).failure()
    aborted = brief.changed("aborted", overrides={"nyx.strang_split": 0, "nyx.cfl": "fast"})
    assert 'can\'t be parsed from the string "fast"' in aborted.failure()


@pytest.mark.parametrize(("without", "lines", "message"), problem.ABORTS)
def test_nyx_aborts_on_what_the_check_says_it_does(real, tmp_path, without, lines, message):
    (tmp_path / "inputs").write_text(problem.inputs_with(without, lines))
    line = [real.request.simulator["executable"], "inputs", "nyx.final_z=29.9", "amr.plot_files_output=0"]
    assert subprocess.run(line, cwd=tmp_path, capture_output=True, timeout=60).returncode != 0


@pytest.mark.parametrize("coupling", ["plotfile", "memory"])
def test_a_run_of_no_steps_tells_a_misspelt_override_from_one_that_is_read_later(real, coupling, request):
    keys = request.getfixturevalue("in_memory") if coupling == "memory" else {}
    sound = {"nyx.cfl": 0.5, "nyx.reionization_T_zHI": 2e4, "amr.plot_vars": "density", "particles.particles_nfiles": 2}
    sound |= {"amr.derive_plot_vars": "NONE", "gravity.sl_tol": 1e-10, "amr.max_grid_size": 16, "amr.plot_nfiles": 2}
    slips = {"nyx.uvb_densty_A": 2, "amr.uvb_density_B": 0, "amr.cfl": 0.5}
    with pytest.raises(SimulationError, match="never read") as refusal:
        Nyx().check(real.changed(overrides=sound | slips, **keys).request)
    assert {key for key in sound | slips if f"{key}," in str(refusal.value)} == set(slips)


def test_plotfiles_of_every_header_version_hold_the_same_gas(real, tmp_path):
    powers = []
    for version in (1, 2, 3, 4):
        keys = ["max_step=1", f"amr.plot_headerversion={version}", f"amr.plot_file=v{version}_"]
        subprocess.run([real.request.simulator["executable"], "inputs", *keys], cwd=tmp_path, capture_output=True)
        powers.append(launch(tmp_path, skewers(snapshot=str(tmp_path / f"v{version}_00001")))[0][0].values)
    assert powers == [powers[0]] * 4
