"""What Nyx is told, and what is refused before it starts."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.campaign.definition.settings import load_campaign
from orchestrator.errors import InputError
from orchestrator.lya import nyx as settings
from simkernels.kinds.nyx import Nyx
from simkernels.nyx import parmparse, uvb
from simkernels.nyx.check import check
from simkernels.nyx.recipe import Recipe
from simkernels.records import SimulationError
from tests.simkernels.nyx import problem


def told(simulation, restart=None):
    _inputs, *arguments = Recipe.of(simulation.request).arguments(restart)
    return dict(argument.split("=", 1) for argument in arguments)


def with_inputs(simulation, lines):
    simulation.folder.with_name("inputs").write_text(problem.INPUTS + lines)
    return simulation


def refusal(simulation):
    with pytest.raises(SimulationError) as caught:
        check(simulation.request)
    return str(caught.value)


@given(st.lists(st.text("ab /#=(.", max_size=6).filter(lambda text: text != "="), max_size=4))
def test_values_survive_the_command_line(values):
    assert parmparse.split(parmparse.join(values)) == values


def test_the_last_definition_counts_across_lines_comments_and_included_files(tmp_path):
    (tmp_path / "more").write_text("b = 3\nc = 4")
    (tmp_path / "main").write_text('a = 1 # a = 9\n  2\nb=0\nFILE = more\nc = "x # y"  d = ""')
    table = parmparse.read(tmp_path / "main", {"more": tmp_path / "more"})
    assert table == {"a": ["1", "2"], "b": ["3"], "c": ["x # y"], "d": [""]}


def test_only_the_branch_for_three_dimensions_counts(tmp_path):
    (tmp_path / "main").write_text(problem.CONDITIONAL)
    assert parmparse.read(tmp_path / "main", {}) == {"max_step": ["2"]}


def test_the_settings_of_a_real_run_are_read_as_nyx_used_them(reference_data):
    table = parmparse.read(reference_data / "nyx/lya32/the_parameters", {})
    assert (table["nyx.final_z"], table["amr.n_cell"]) == (["4.2"], ["32", "32", "32"])


def test_parameters_reach_nyx_in_full_precision_and_it_runs_to_the_redshift_of_the_data(stand_in):
    simulation = stand_in.changed(overrides={"nyx.plot_z_values": "6 4.2 3", "a.flag": True, "a.path": ["my files"]})
    simulation.request = replace(simulation.request, points=[{"A": 1 / 3, "B": 0.0}])
    arguments = told(simulation)
    assert float(arguments["nyx.uvb_density_A"]) == 1 / 3
    assert (arguments["nyx.final_z"], arguments["nyx.plot_z_values"]) == ("4.2", "6.0 4.2")
    assert (arguments["a.flag"], arguments["a.path"]) == ("1", '"my files"')


def test_nyx_lands_on_every_redshift_of_the_data_in_order(stand_in):
    arguments = told(stand_in.changed(overrides={"nyx.plot_z_values": "4.4 5.00001 7 2"}).at(4.2, 5.0, 4.6))
    assert (arguments["nyx.final_z"], arguments["nyx.plot_z_values"]) == ("4.2", "7.0 5.0 4.6 4.4 4.2")


def test_settings_that_would_defeat_the_analysis_are_undone(stand_in):
    lines = "amr.plot_vars = Ne density\namrex.async_out = 1\namrex.v = 0\nnyx.final_a = 0.3\namr.plot_file = /a/b"
    arguments = told(with_inputs(stand_in, lines))
    assert arguments["amr.plot_vars"] == "Ne density xmom ymom zmom Temp"
    undone = [arguments[key] for key in ("amrex.async_out", "amrex.v", "nyx.final_a", "amr.plot_file")]
    assert undone == ["0", "1", "-1", "plt"]
    assert told(with_inputs(stand_in, "amr.plot_headerversion = 2"))["amr.plot_headerversion"] == "1"


@pytest.mark.parametrize(
    ("lines", "overrides", "expected"),
    [
        ("amr.check_int = 10000", {}, ("1", "50")),
        ("amr.checkpoint_files_output = 1\namr.check_int = 400", {}, ("1", None)),
        ("", {"amr.check_int": 7}, ("1", "7")),
        ("", {"amr.checkpoint_files_output": 0}, ("0", None)),
    ],
)
def test_checkpoints_are_written_unless_the_user_has_decided_otherwise(stand_in, lines, overrides, expected):
    arguments = told(with_inputs(stand_in, lines).changed(overrides=overrides))
    assert (arguments["amr.checkpoint_files_output"], arguments.get("amr.check_int")) == expected


def test_a_checkpoint_of_its_own_comes_before_the_shared_one(stand_in):
    shared = stand_in.changed(checkpoint="/early/chk00010")
    assert (told(shared)["amr.restart"], told(shared, "chk00050")["amr.restart"]) == ("/early/chk00010", "chk00050")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows[:-1], "has 300 rows, and Nyx reads exactly 301"),
        (lambda rows: [*rows, "9 0 0 0 0 0 0"], "has 302 rows"),
        (lambda rows: ["# z rates", *rows], "line 1: .* Nyx would hang"),
        (lambda rows: [*rows[:4], rows[4] + " 0", *rows[5:]], "line 5: 8 columns"),
        (lambda rows: rows[::-1], "line 2: .* must increase"),
        (lambda rows: ["0 nan 0 0 0 0 0", *rows[1:]], "line 1: .* finite"),
    ],
)
def test_a_malformed_uvb_table_is_refused_by_line(stand_in, tmp_path, spoil, message):
    check(stand_in.request)
    (tmp_path / "uvb").write_text("\n".join(spoil((tmp_path / "uvb").read_text().splitlines())))
    with pytest.raises(SimulationError, match=message):
        check(stand_in.request)


def test_heating_begins_at_reionisation():
    assert uvb.heating_begins(problem.uvb_table().tolist()) == pytest.approx(problem.REIONISATION)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("nyx.sdc_split = 0\nnyx.strang_split = 1", "would do nothing with Strang splitting"),
        ("nyx.heat_cool_type = 0", "would do nothing"),
        ("amr.max_level = 2", "refined levels"),
        ("nyx.initial_z = 3", "must be above the data's redshift"),
        ("nyx.binary_particle_file = 64.nyx", '"64.nyx", which will not be in the simulation\'s folder'),
        ("nyx.uvb_rates_file = /no/such/table", "/no/such/table, which does not exist"),
        ("amr.n_cell = 4 4 4", "is outside the range"),
        ("nyx.comoving_h = abc", "nyx.comoving_h must be a number"),
        ("nyx.cfl =", "nyx.cfl has no value"),
    ],
)
def test_inputs_that_would_waste_a_run_are_refused(stand_in, lines, message):
    assert message in refusal(with_inputs(stand_in, lines))


@pytest.mark.parametrize(
    ("without", "lines", "message"),
    [
        *problem.ABORTS,
        ("nyx.sdc_split nyx.strang_split", "", "would do nothing with Strang splitting, which is Nyx's default"),
        ("", "nyx.particle_init_type = BinaryMetaFile\nnyx.binary_particle_file = list", '"list", which will not'),
        ("", "fab.format = ASCII", "cannot be analysed"),
    ],
)
def test_the_check_has_the_defaults_and_the_aborts_of_nyx(stand_in, tmp_path, without, lines, message):
    (tmp_path / "inputs").write_text(problem.inputs_with(without, lines))
    assert message in refusal(stand_in)


@pytest.mark.parametrize(
    ("listed", "message"),
    [
        ("particles\nlost\n", 'line 2 names "lost"'),
        ("particles\nparticles", "line 2: Nyx skips a line that does not end"),
        ("particles\r\n", "Windows line ends"),
    ],
)
def test_each_file_in_a_list_of_particle_files_must_be_there(stand_in, tmp_path, listed, message):
    with_inputs(stand_in, f"nyx.particle_init_type = BinaryMetaFile\nnyx.binary_particle_file = {tmp_path}/list")
    (tmp_path / "list").write_text("particles\n")
    check(stand_in.request)
    (tmp_path / "list").write_text(listed)
    assert message in refusal(stand_in)


def test_a_misspelt_override_is_refused_by_the_check(stand_in):
    with pytest.raises(SimulationError, match=r"never read nyx\.misspelt"):
        Nyx().check(stand_in.changed(overrides={"nyx.misspelt": 1, "nyx.cfl": 0.5}).request)


def test_fixed_values_and_the_seed_reach_nyx_as_they_are(stand_in):
    overrides = {"amr.n_cell": "{n} {n} {n}", "a.file": "{name}_{n}.nyx", "a.seed": "{seed}", "a.flag": "{on}"}
    simulation = stand_in.changed(overrides=overrides)
    simulation.request = replace(simulation.request, points=[{"n": 64, "name": "ic", "on": True}], seed=123456789)
    assert [told(simulation)[key] for key in overrides] == ["64 64 64", "ic_64.nyx", "123456789", "1"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_inputs_with_a_byte_order_mark_are_refused_for_that(stand_in, tmp_path, encoding):
    (tmp_path / "inputs").write_text(problem.INPUTS, encoding)
    assert "byte-order mark" in refusal(stand_in)


def test_data_without_a_redshift_are_refused(stand_in):
    assert "data.redshift" in refusal(replace(stand_in, request=replace(stand_in.request, redshift=None)))


def test_a_checkpoint_is_shared_only_from_before_the_parameters_act(stand_in):
    for name, steps in (("early", 4), ("late", 8)):
        stand_in.changed(name, coupling="memory", overrides={"max_step": steps}).failure()
    early = stand_in.changed(checkpoint=str(stand_in.folder.with_name("early") / "chk00004"))
    check(early.request)
    late = stand_in.changed(checkpoint=str(stand_in.folder.with_name("late") / "chk00008"))
    assert "is at z = 8.2, but nyx.uvb_density_A acts from z = 9," in refusal(late)
    assert "nyx.comoving_OmM acts from the start" in refusal(early.changed(overrides={"nyx.comoving_OmM": "{A}"}))
    assert "made with nyx.comoving_h = 0.7, not 0.71" in refusal(early.changed(overrides={"nyx.comoving_h": 0.71}))
    assert "not a whole checkpoint" in refusal(stand_in.changed(checkpoint=str(stand_in.folder.parent)))


def test_what_the_memory_coupling_lacks_is_named(stand_in, tmp_path, monkeypatch):
    in_memory = stand_in.changed(coupling="memory")
    monkeypatch.setitem(sys.modules, "pyhenson", None)
    assert "needs pyhenson" in refusal(in_memory)
    monkeypatch.setitem(sys.modules, "pyhenson", np)
    check(in_memory.request)
    assert "without Henson support" in refusal(in_memory.changed(executable=sys.executable))
    assert "does not hold fewsim's bridge" in refusal(in_memory.changed(bridge=str(tmp_path / "inputs")))


CAMPAIGN = """
[parameters]
A = {{ min = 0.5, max = 3{cheap} }}
mean_flux = {{ min = 0.2, max = 0.5, cheap = true }}
[data]
values = [1.0]
errors = [0.1]
k = [0.03]
redshift = 4.2
[simulator]
kind = "nyx"
executable = "./stand-in-nyx"
inputs = "inputs"
overrides = {{ {overrides} }}
"""


def load(folder, overrides, cheap=""):
    (folder / "campaign.toml").write_text(CAMPAIGN.format(overrides=overrides, cheap=cheap))
    return load_campaign(folder / "campaign.toml")


@pytest.mark.usefixtures("stand_in")
def test_a_key_means_the_same_with_and_without_quotes(tmp_path):
    assert load(tmp_path, 'nyx.uvb_density_A = "{A}"') == load(tmp_path, '"nyx.uvb_density_A" = "{A}"')


@pytest.mark.usefixtures("stand_in")
@pytest.mark.parametrize(
    ("overrides", "cheap", "message"),
    [
        ('"nyx.cfl" = 0.5', "", "parameters.A: it never reaches Nyx"),
        ('"nyx.uvb_density_A" = "{a}"', "", "Did you mean {A}"),
        ('"nyx.uvb_density_A" = "{A:,}"', "", "{A:,} cannot be filled in"),
        ('"nyx.uvb_density_A" = "{A}"', ", cheap = true", "A is cheap"),
        ('"nyx.uvb_density_A" = "{A}", "nyx.final_z" = 3', "", "set data.redshift instead"),
        ('"nyx.uvb_density_A=" = "{A}"', "", "cannot be a key"),
    ],
)
def test_overrides_that_cannot_work_are_refused_in_the_campaign_file(tmp_path, overrides, cheap, message):
    with pytest.raises(InputError) as caught:
        load(tmp_path, overrides, cheap)
    assert message in str(caught.value)


@pytest.mark.parametrize("key", ["checkpoint_interval", "grace"])
def test_a_run_without_checkpoints_does_not_claim_to_save_its_state(key):
    keys = {"kind": "nyx", "executable": "nyx", "inputs": "inputs", key: 60}
    assert settings.Nyx(**keys).saves_within == 60
    assert settings.Nyx(**keys, overrides={"amr.checkpoint_files_output": 0}).saves_within is None
