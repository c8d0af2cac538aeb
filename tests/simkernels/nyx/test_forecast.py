"""The disk and memory that Nyx will need. test_real_nyx.py compares the sizes with those of real outputs."""

import json

import pytest

from orchestrator.campaign.definition.preflight import check_campaign
from simkernels.nyx import forecast
from simkernels.nyx.check import check
from simkernels.nyx.recipe import Recipe
from simkernels.records import SimulationError
from tests.dispatch.conftest import no_job  # noqa: F401 (a fixture)
from tests.project import fewsim

POWER = [9.0, 5.0, 2.0, 0.5, 0.1]


def large(stand_in, cells, ranks, **keys):
    grid = {"amr.n_cell": [cells] * 3, "amr.max_grid_size": 64, "nyx.plot_z_values": [6, 5]}
    return stand_in.changed(ranks=ranks, overrides=grid, **keys)


def test_the_size_of_a_real_plotfile_is_foreseen(stand_in, reference_data):
    plotfile = reference_data / "nyx/lya32"
    recipe = Recipe.of(stand_in.changed(inputs=str(plotfile / "the_parameters")).request)
    size = sum(file.stat().st_size for file in plotfile.rglob("*") if file.is_file())
    assert forecast.plotfile_size(recipe) == pytest.approx(size, rel=0.01)


def test_only_what_is_written_and_kept_is_counted(stand_in):
    kept, deleted, hosted, unsaved = (
        forecast.forecast(large(stand_in, 2048, 4096).changed(**keys).request)
        for keys in (
            {},
            {"keep_plotfiles": False},
            {"coupling": "memory"},
            {"overrides": {"amr.checkpoint_files_output": 0}},
        )
    )
    plotfile, checkpoint = 2048**3 * (13 * 8 + 36), 2048**3 * (10 * 8 * (66 / 64) ** 3 + 36)
    assert (kept.kept, kept.passing) == pytest.approx((3 * plotfile, 3 * checkpoint))
    assert (deleted.kept, deleted.passing) == pytest.approx((0, 2 * plotfile + 3 * checkpoint))
    assert (hosted.kept, hosted.passing, unsaved.passing) == (0, kept.passing, 0)


@pytest.mark.usefixtures("no_job")
def test_check_and_a_dry_run_give_the_disk_of_the_whole_campaign(stand_in):
    file = large(stand_in, 2048, 4096).campaign(POWER, "max_simulations = 30\nparallel = 2")
    site = ["--set", 'site.name="perlmutter-cpu"', "--set", 'site.mode="pilot"']
    (note,) = (note for note in json.loads(fewsim("check", file, "--json", *site).stdout)["notes"] if "Disk" in note)
    assert "about 110 TB for 30 simulation(s), 2 at a time. Each leaves 3.6 TB" in note
    assert "keep_plotfiles = false" in note
    assert f"# {note}" in fewsim("submit", file, "--dry-run", *site).stdout


def test_a_grid_that_no_rank_could_hold_is_refused_and_one_that_few_could_is_doubted(stand_in):
    with pytest.raises(SimulationError, match=r"4096 cells on 2 rank.* 8.4 TB .* Raise simulator.ranks"):
        check(large(stand_in, 4096, 2).request)
    (doubt,) = forecast.forecast(large(stand_in, 1024, 2).request).doubts
    assert "130 GB" in doubt and not forecast.forecast(large(stand_in, 1024, 64).request).doubts


def test_a_cosmology_that_varies_over_one_file_of_particles_is_doubted(stand_in):
    simulation = stand_in.changed(overrides={"nyx.comoving_OmB": "0.0{A:.0f}", "nyx.comoving_h": 0.7})
    (warning,) = check_campaign(simulation.campaign(POWER, "")).state.warnings
    assert 'overrides."nyx.comoving_OmB" varies, but every run starts from the same particles' in warning
    own = simulation.changed(overrides={"nyx.binary_particle_file": "ics-{A}"}, varying=["A", "B"])
    assert not forecast.forecast(own.request).doubts
    assert not forecast.forecast(simulation.changed(varying=["B"]).request).doubts  # A is fixed
