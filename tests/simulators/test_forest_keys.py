"""What the Lyman-α simulators take in a campaign file."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from orchestrator.campaign.course.resuming import change_of_course
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.definition.preflight import check_setup
from orchestrator.campaign.journal.encoding import decode, keys
from orchestrator.campaign.journal.events import Created
from orchestrator.campaign.journal.state import State
from orchestrator.examples import copy_example
from orchestrator.inference.settings import Parameter
from orchestrator.lya.nyx import Nyx
from orchestrator.lya.skewers import Skewers

FLUX = {"mean_flux": Parameter(value=0.3)}


def fixed(**values):
    return {name: Parameter(value=value) for name, value in values.items()}


def test_fixed_parameters_and_the_seed_are_taken():
    searched = {"T0": Parameter(min=5e3, max=2e4), "smoothing": Parameter(min=40, max=90)}
    Skewers(kind="skewers").check_parameters(FLUX | searched | fixed(gamma=1.5, cells=64, for_a_formula=2))
    overrides = {"amr.n_cell": "{cells} {cells} {cells}", "nyx.particle_initrandom_iseed": "{seed}"}
    Nyx(kind="nyx", executable="nyx", inputs="inputs", overrides=overrides).check_parameters(FLUX | fixed(cells=64))


@pytest.mark.parametrize(
    ("settings", "values", "message"),
    [
        ({}, {"mean_flux": 1.2}, "mean_flux: 1.2 must lie strictly between"),
        ({}, {"mean_flux": "low"}, "mean_flux: its value must be a number"),
        ({}, {"T0": 0, "gamma": 1}, r"T0: value \(0\) must be above 0 K"),
        ({}, {"cells": 2}, "cells: .* greater than or equal to 4"),
        ({}, {"cells": 20.5}, "cells: .* integer"),
        ({"snapshot": ["a", "b"]}, {"cells": 64}, "cells: .* does nothing to a snapshot"),
    ],
)
def test_a_fixed_value_that_cannot_work_is_refused(settings, values, message):
    with pytest.raises(ValueError, match=message):
        Skewers(kind="skewers", **settings).check_parameters(FLUX | fixed(**values))


@pytest.mark.parametrize(("cells", "shared_modes"), [(64, False), (128, None)])
def test_a_campaign_of_format_1_keeps_its_own_box_when_its_file_resumes_it(tmp_path, cells, shared_modes):
    created = json.loads((Path(__file__).parents[1] / "campaign/journals/format-1.jsonl").read_text().splitlines()[0])
    created["settings"]["simulator"] = {"kind": "skewers", "mean_flux": 0.3, "box": {"cells": cells}}
    stored = decode("created", {key: created[key] for key in keys(Created) if key in created}, None)
    assert stored.settings.simulator.box.shared_modes is shared_modes
    typed = Skewers(**created["settings"]["simulator"], rules="0.1")
    as_in_its_file = replace(stored, settings=stored.settings.model_copy(update={"simulator": typed}))
    state = State.blank(stored)
    state.inherited = stored.settings.start_from
    assert change_of_course(state, as_in_its_file, tmp_path, checked=True) == []


def test_the_emulator_is_told_of_the_rounding_in_an_override():
    nyx = Nyx(
        kind="nyx",
        executable="nyx",
        inputs="inputs",
        overrides={"nyx.uvb_density_A": "{A:.2f}", "b": ["{B}"], "c": "plt{B:.0f}"},
    )
    assert nyx.as_given({"A": 1.23456, "B": 0.12345}, {}) == {"A": 1.23, "B": 0.12345}


@pytest.mark.parametrize(("example", "blocks"), [("joint", 3), ("fidelity", 1)])
def test_an_example_on_the_built_in_box_passes_its_checks(tmp_path, example, blocks):
    setup, _ = read_campaign(copy_example(example, tmp_path), ())
    check_setup(setup)
    assert len(setup.data.blocks) == blocks
