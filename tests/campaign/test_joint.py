"""Roles, formulas and several blocks, from the file to the posterior."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest

from orchestrator import InputError, load
from orchestrator.campaign.course import compatibility
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.results.replay import replay
from orchestrator.lya.contaminants import FUNCTIONS
from orchestrator.report.export import export
from orchestrator.report.terminal.status import show_status, status_json
from tests.pages import ROOT, follow, save_files

pytestmark = pytest.mark.xdist_group("joint")

PAGE = "docs/joint-fits.md"
NAMES = ["slope", "middle", "growth", "bend"]


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    follow(PAGE, folder := tmp_path_factory.mktemp("joint"))
    return folder


def test_a_linear_model_with_a_law_and_a_nuisance_has_its_closed_form(example):
    z, x, values, errors = np.loadtxt(example / "lines.csv", delimiter=",", skiprows=1).T
    design = np.column_stack([x, np.ones(6), z - 3, x**2]) / errors[:, None]
    covariance = np.linalg.inv(design.T @ design)
    mean, sd = covariance @ design.T @ (values / errors), np.sqrt(np.diag(covariance))
    result, status = load(example / "out"), status_json(example / "out")
    with h5py.File(example / "out/posterior.h5") as file:
        assert result.names == list(file.attrs["names"]) == list(status["posterior"]) == NAMES
    assert np.all(np.abs(result.samples.mean(axis=0) - mean) < 0.2 * sd)
    np.testing.assert_allclose(result.samples.std(axis=0), sd, rtol=0.15)
    np.testing.assert_allclose(result.derived["early"], result.samples[:, 1] + result.samples[:, 2])
    by_block = ((design @ mean - values / errors) ** 2).reshape(2, 3).sum(axis=1)
    np.testing.assert_allclose([one["misfit"] for one in status["misfits"].values()], by_block, atol=0.1)


def test_the_simulator_gets_fixed_values_and_a_seed_but_no_nuisance(example):
    request = json.loads((example / "out/simulations/0000/request.json").read_text())
    assert all(list(point) == ["slope", "length", "height"] and point["length"] == 2 for point in request["points"])
    assert request["seed"] == status_json(example / "out")["simulations"][0]["seed"] > 0
    assert [(block["z"], block["size"]) for block in request["blocks"]] == [(2, 3), (4, 3)]


@pytest.mark.quick
def test_the_journal_alone_replays_and_every_view_works(example, tmp_path, capsys):
    found = replay(shutil.copy(example / "out/journal.jsonl", tmp_path / "journal.jsonl"))
    assert not found.problems and set(found.verdicts) == {"exact"}
    page = (example / "out/report.html").read_text()
    assert "could not be drawn" not in page and "χ² by block" in page and "y + bend * x ** 2" in page
    show_status(example / "out")
    assert "χ² by block" in capsys.readouterr().out
    export(example / "out", "getdist", tmp_path)
    ranges = ["slope 0.0 1.0", "middle 0.5 1.5", "growth -1.0 1.0", "bend -0.5 0.5"]
    assert (tmp_path / "posterior.ranges").read_text().splitlines() == ranges


@pytest.mark.parametrize(
    "override",
    [
        "data.model=y * (1 + bend * x)",
        "parameters.height.law=middle * (z / 3) ** growth",
        "constraints=['growth > 0']",
        "formulas.early=middle",
    ],
)
def test_another_question_needs_a_new_campaign_and_reuses_the_simulations(example, override):
    state, (new, _) = read_state(example / "out"), read_campaign(example / "campaign.toml", [override])
    with pytest.raises(InputError, match="start_from"):
        compatibility.change(state, new, example / "out")
    assert [one.values for one in compatibility.imports(example / "out", [], new)] == [
        x.values for x in state.simulations
    ]


def test_a_block_is_reused_alone_and_a_fixed_value_is_physics(example):
    out, file = example / "out", example / "campaign.toml"
    found = compatibility.imports(out, [], read_campaign(file, ["data.redshift=4"])[0])
    assert found[0].values == [row[3:] for row in read_state(out).simulations[0].values]
    longer, _ = read_campaign(file, ["parameters.length.value=3"])
    for attempt in (
        lambda: compatibility.imports(out, [], longer),
        lambda: compatibility.change(read_state(out), longer, out),
    ):
        with pytest.raises(InputError, match=r"parameters\.length: 2 → 3"):
            attempt()


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("y + bend * x ** 2", "y + bend * (x", r"data\.model: .*character 12"),
        ("y + bend * x ** 2", "y + bent * x", r"data\.model: bent .*Did you mean bend"),
        ("growth > -0.5", "growth - 1", r"constraints\[1\]: a constraint is a comparison"),
        ("(z - 3)", "x", r"parameters\.height\.law: x is not known there"),
        ('"middle + growth"', '"early + 1"', r"formulas\.early: it is defined through itself"),
    ],
)
def test_a_bad_formula_is_refused_with_its_file_and_key(tmp_path, old, new, told):
    file = save_files(PAGE, tmp_path)
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{re.escape(str(file))}: {told}"):
        read_campaign(file)


def test_data_sets_are_told_apart_by_name_and_redshifts_get_their_own_parameters(tmp_path):
    file = save_files(PAGE, tmp_path)
    sets = "".join(f'[[data]]\nname = "{x}"\nvalues = [1.0]\nerrors = 0.1\nredshift = {z}\n' for x, z in ("a2", "b3"))
    simulator = '[simulator]\nkind = "python"\nfunction = "model.py:predict"\n'
    file.write_text(f"[parameters]\nh = {{ min = 0, max = 2, per_redshift = true }}\n{sets}{simulator}")
    setup, _ = read_campaign(file, ["data.b.model=2 * y"])
    assert list(setup.sampled) == ["h_z2.0", "h_z3.0"]
    assert setup.models == {setup.data.blocks[1].label: "2 * y"}
    with pytest.raises(InputError, match=r"data\[2\]\.model: q is not"):
        read_campaign(file, ["data.b.model=q * y"])
    with pytest.raises(InputError, match=r"data\.NAME\.model"):
        read_campaign(file, ["data.model=y"])


def test_the_page_names_every_function():
    assert all(f"`{name}(" in (ROOT / PAGE).read_text() for name in FUNCTIONS)
