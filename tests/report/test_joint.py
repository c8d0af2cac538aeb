"""The views of a joint fit at two fidelities, and of numbers that differ only in their later digits."""

import re

import numpy as np
import pytest

from orchestrator.blocks import Block, Covariance, Dataset
from orchestrator.campaign.definition.preflight import Checked
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import read_state
from orchestrator.report import summary
from orchestrator.report.figures import corner, curves, differences, emulator, fit, search, style
from orchestrator.report.findings import Findings
from orchestrator.report.html import page
from orchestrator.report.terminal import checking, status
from orchestrator.report.terminal.lines import line
from tests.report.journals import joint_campaign, writing
from tests.report.test_page import ALL, figures, words


@pytest.fixture(scope="module")
def joint(tmp_path_factory):
    return joint_campaign(tmp_path_factory.mktemp("joint"))


@pytest.fixture(scope="module")
def findings(joint):
    return Findings.of(read_state(joint), joint)


def test_the_page_opens_with_the_simulated_parameters_and_says_what_to_run(joint):
    top, _, rest = page.write_report(joint).read_text(encoding="utf-8").partition("<details")
    assert re.findall(r'scope="row">(\w+)', top) == ["p0", "p1"]
    assert re.findall(r'scope="row">(\w+)', rest.partition("</details>")[0]) == [f"n{i}" for i in range(7)]
    for text in ("χ² by block survey, z = 2.2", "fine 0.125 0.125 0.75", "coarse 14 0.1 1.4 26%", "fine 4 1 4 74%"):
        assert text in words(joint)
    assert figures(joint) == ALL | {"ranges", "differences", "cost"}


def test_status_opens_with_the_answer_and_keeps_to_the_worst_blocks(joint, findings, capsys):
    status.show_status(joint)
    shown = capsys.readouterr().out
    order = ["p1", "7 nuisance parameters", "χ² by block", "7 that fit better", "Runs that", "At coarse", "attempts"]
    assert sorted(order, key=shown.index) == order
    assert "n0" not in shown
    assert re.search("How the error fell +0.5 at cost 0.1, .*, 0.04 at cost 5.4", shown)
    assert re.fullmatch(r"Medians so far: p0 = \S+, p1 = \S+", line(findings.state, _interim(findings.fitted.estimate)))


def _interim(estimate):
    return e.Estimated(**{key: value for key, value in vars(estimate).items() if key != "warnings"})


def test_spectra_lie_along_k_and_a_measured_quantity_along_z(findings):
    spectra, heat = curves.curve_sets(findings.state)
    assert [curve.rows.tolist() for curve in spectra.curves] == np.arange(20).reshape(5, 4).tolist()
    assert (spectra.x_label, heat.x_label, heat.y_label) == ("$k$ [s/km]", "$z$", "$T_0$ [K]")
    assert heat.curves[0].x.tolist() == [2.2, 2.4, 2.6, 2.8, 3.0]


def test_the_difference_drawn_is_the_one_that_was_put_in(findings):
    panels = differences.differences(findings).figure.axes
    assert len(panels) == 6
    for panel in panels:
        assert panel.lines[-1].get_ydata() == pytest.approx(2, abs=0.2)
    assert len({panel.get_ylim() for panel in panels}) == 1


def test_the_leave_one_out_check_says_which_simulations_it_covers(findings):
    assert "4 simulations at fidelity fine" in emulator.leave_one_out(findings).caption


def test_error_against_cost_marks_each_fidelity(findings):
    marks = {one.get_label(): one.get_xdata() for one in search.cost(findings).figure.axes[0].lines}
    assert marks["fine"] == pytest.approx([2.0, 3.1, 4.2, 5.3])
    assert len(marks["coarse"]) == 14


def test_the_corner_plot_puts_simulated_parameters_first(findings):
    labels = [side.label for side in corner._sides(findings, findings.fitted)]
    assert len(labels) == 4 and labels[:2] == ["p0", "p1"]


def test_the_parameters_of_interest_lead_and_the_rest_is_folded_away(tmp_path, capsys):
    folder = joint_campaign(tmp_path, redshifts=2, interest=["n3", "p1"])
    status.show_status(folder)
    assert re.search(r"n3 .*\n *p1 .*\n(.*\n)? *and 7 other parameters", capsys.readouterr().out)
    findings = Findings.of(read_state(folder), folder)
    assert [side.label for side in corner._sides(findings, findings.fitted)] == ["n3", "p1"]
    assert [panel.get_ylabel() for panel in search.design(findings).figure.axes] == ["p1", "p0"]


def test_every_view_tells_apart_values_with_a_large_offset(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(page, "_FIGURES", {"fit": fit.fit, "design": search.design})
    parameters = {"epoch": {"min": 2451545.12, "max": 2451545.16}}
    data = Dataset([Block("", {"x": [2451545.25, 2451545.75]}, [1.0, 2.0])], Covariance([1.0, 1.0]))
    with writing(tmp_path, parameters=parameters, joint=(data, {})) as author:
        author.start([2451545.13579])
    assert "epoch = 2451545.1358" in summary.describe_simulation(author.state, author.state.simulations[0])
    status.show_status(tmp_path)
    checking.show_check(Checked(author.state, [], []))
    page.write_report(tmp_path)
    shown = capsys.readouterr().out
    assert "2451545.75" in shown
    for text in ("2451545.1358", "2451545.12", "2451545.16"):
        assert text in shown and text in words(tmp_path)
    with style.house_style():
        axis = search.design(Findings(author.state, None)).figure.axes[0].yaxis
    assert axis.get_label_text() == "epoch − 2451545.1"
    said = [2451545.1 + float(label.get_text()) for label in axis.get_ticklabels()]
    assert said == pytest.approx(axis.get_ticklocs(), rel=0, abs=1e-6)
