"""Whole numbers, angles and computed parameters, from the campaign file to the program and back to the views."""

import json
import re

import numpy as np
import pytest

from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.results import posterior
from orchestrator.report.figures import corner
from orchestrator.report.findings import Findings
from tests.campaign.test_manual_runs import call
from tests.report.journals import writing

pytestmark = pytest.mark.usefixtures("no_report")

CAMPAIGN = """
[parameters]
n = { min = 1, max = 3, integer = true }
a = { min = 0, max = 1 }
log_rate = { min = -1, max = 1 }
rate = { formula = "10 ** log_rate" }
rest = { formula = "whole - a" }
cells = { formula = "2 ** n", integer = true }

[formulas]
whole = "1"

[data]
values = [1.0, 2.0]
errors = 0.1

[simulator]
kind = "manual"
templates = ["in.txt"]
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "in.txt").write_text("{n} {n:d} {cells} {a:.2f} {rest} {rate}")
    (tmp_path / "campaign.toml").write_text(CAMPAIGN)
    return tmp_path / "campaign.toml"


def test_the_program_gets_integers_and_what_is_computed_from_the_numbers_that_it_gets(file):
    for asked in json.loads(call("ask", file, "--dir", file.parent / "out", "-n", 3, "--json"))["simulations"]:
        n, again, cells, a, rest, rate = (file.parent / f"out/simulations/{asked['id']:04}/in.txt").read_text().split()
        assert n == again == str(asked["parameters"]["n"]) and cells == str(2 ** int(n))
        assert float(a) + float(rest) == pytest.approx(1, abs=1e-15)
        assert float(rate) == pytest.approx(10 ** asked["parameters"]["log_rate"])


def test_check_shows_the_roles_and_warns_of_a_format_that_only_rounds(file):
    shown = call("check", file)
    assert "n 1 3 uniform whole numbers" in shown and "rest = whole - a computed" in shown and "Add int" not in shown
    undeclared = "parameters.n={min=1, max=8}"
    assert "Add integer = true to parameters.n" in call("check", file, "--set", undeclared)


def test_a_format_that_would_change_a_whole_number_is_refused(file):
    (file.parent / "in.txt").write_text("{n:.1e} {cells} {a} {rest} {rate}")
    assert "would turn 999 into 1.0e+03" in call("check", file, "--set", "parameters.n.max=1000", expect=2)


def test_results_do_not_outlive_a_change_of_what_is_computed(file):
    out, result = file.parent / "out", file.parent / "result.txt"
    call("ask", file, "--dir", out)
    result.write_text("1 2")
    call("tell", out, 0, result)
    other = ["--set", 'formulas.whole="2"']
    assert "parameters.rest.formula" in call("ask", file, "--dir", out, *other, expect=2)
    assert "do not fit here" in call("check", file, *other, "--set", f"start_from={out}", expect=2)


def test_the_views_give_whole_intervals_and_one_narrow_interval_around_a_seam(tmp_path):
    parameters = {"n": {"min": 1, "max": 5, "integer": True}, "phase": {"min": 0, "max": 360, "periodic": True}}

    def model(points):
        angle = np.radians(points[:, 1])
        return np.column_stack([points[:, 0] / 35, np.sin(angle), np.cos(angle)])

    with writing(tmp_path, parameters=parameters, model=model, values=[0.1, 0, 1], error=0.02) as author:
        for step in range(10):
            author.complete(author.start([1 + 2 * step % 5, 18 + 36 * step]))
        author.finish()
    state = read_state(tmp_path)
    assert re.search(r"n [34] 3 to 4 2 to 5 ", call("status", tmp_path))
    phase = state.estimate.posterior["phase"]
    assert phase["q84"] - phase["q16"] == pytest.approx(2 * np.degrees(0.02), rel=0.2)
    assert not [warning for warning in state.warnings if "phase" in warning]
    assert posterior.final(state, tmp_path)

    findings = Findings.of(state, tmp_path)
    side = corner._sides(findings, findings.fitted)[1]
    assert side.high - side.low < 20
    call("export", tmp_path, "--format", "csv")
    assert re.match(r"n,phase\n\d,", (tmp_path / "posterior.csv").read_text())
