"""The views of an existing suite: nine simulated parameters, runs that took no time here, and a large error."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from orchestrator.blocks import Block, Covariance, Dataset
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.results import posterior
from orchestrator.inference.emulator.ensemble import Calibration
from orchestrator.inference.learner import Advice
from orchestrator.inference.posterior.density import Fit
from orchestrator.inference.posterior.summary import bound_notices
from orchestrator.inference.search.outcome import _ending
from orchestrator.inference.space import Space
from orchestrator.notices import Notice
from orchestrator.report import summary, verdict
from orchestrator.report.figures import corner, search
from orchestrator.report.findings import Findings, FittedPosterior
from orchestrator.report.html import page
from orchestrator.report.terminal import status
from tests.report.journals import writing
from tests.report.test_page import words

SIMULATED = {"Ap": (1.2e-9, 2.6e-9), **{f"omegamh{i}": (0.14, 0.146) for i in range(8)}}
NUISANCE = {f"n{i}": (-1.0, 1.0) for i in range(5)}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("suite")


@pytest.fixture(scope="module")
def findings(directory):
    """The final event is made up, but its warnings are worded by the inference. The page has no figures."""
    rng, bounds = np.random.default_rng(0), SIMULATED | NUISANCE
    parameters = {name: {"min": a, "max": b, "nuisance": name in NUISANCE} for name, (a, b) in bounds.items()}
    keys = {
        "data": {"values": [1.0], "errors": [1.0], "model": f"y + {' + '.join(NUISANCE)}"},
        "simulator": {"kind": "manual"},
        "fidelities": {"low": {"cost": 1}, "high": {"cost": 16}},
    }
    data = Dataset([Block("", {}, [0.0] * 385)], Covariance([1.0] * 385))
    low, high = np.array(list(bounds.values())).T
    unit = rng.normal(0.5, 0.1, (4000, len(bounds)))
    unit[:, 1:4] = np.column_stack([1 - rng.exponential(0.05, 4000), rng.exponential(0.05, 4000), rng.random(4000)])
    advice = [Advice(dict(zip(SIMULATED, 0.63 * low + 0.37 * high, strict=False)), "high", 8.8, [])] * 3
    options = {"method": "lhd", "add_emulator_error": False, "model": lambda x: np.zeros((1, 385))}
    with writing(directory, parameters=parameters, joint=(data, keys), **options) as author:
        for fidelity in ["low"] * 60 + ["high"] * 3:
            author.complete(author.start(rng.uniform(low, high)[:9], fidelity=fidelity), seconds=0.0)
        author.record(e.Concluded, reason="budget", score=None, error=0.93, best_misfit=None)
        whole = SimpleNamespace(search=author.state.campaign.search, coarse=["low"])
        accuracy = SimpleNamespace(modes=SimpleNamespace(whole=whole), error=0.93)
        notices = [
            *bound_notices(Space(author.state.setup.sampled), unit),
            _ending(accuracy, "exhausted", "the error is too large", advice),
        ]
        final = SimpleNamespace(
            names=list(bounds),
            samples=low + unit * (high - low),
            unwrapped=None,
            derived={},
            error=0.93,
            best_fit=low,
            best_misfit=454.0,
            fit=Fit(380.0, 382),
            notices=notices,
            misfits={},
            advice=advice,
            calibration=Calibration(1.8, 1.5, 6.0),
        )
        author.record(e.Finished, **posterior.summary(final))
    found = Findings(author.state, FittedPosterior(author.state.estimate, final.samples, {}, None))
    (directory / "report.html").write_text(page._render(found, directory, {}), encoding="utf-8")
    return found


def test_a_large_error_is_the_headline_however_many_warnings_there_are(findings):
    tone, headline, grounds = verdict.verdict(findings.state)
    assert (tone, headline) == ("doubt", "This posterior is rough.")
    assert "a shift of 4σ" in grounds


def test_views_give_bounds_one_warning_and_each_advised_run_once_but_json_keeps_all(findings, directory, capsys):
    status.show_status(directory)
    for shown in (capsys.readouterr().out, words(directory)):
        assert "the bounds of omegamh0 (upper), omegamh1 (lower), omegamh2 (both)," in shown
        assert shown.count("presses on") == 1
        assert "the error is too large" in shown and "would help most" not in shown
        assert "1.718e-09" in shown
    assert status.status_json(directory)["warnings"] == findings.state.estimate.warnings
    notices = status.status_json(directory)["notices"]
    assert [one["code"] for one in notices] == ["at-bound"] * 3 + ["pool-exhausted"]
    assert notices[0] == {"code": "at-bound", "severity": "warning", "text": findings.state.warnings[0]}


def test_every_view_says_how_the_emulators_error_held_up(findings, directory, capsys):
    status.show_status(directory)
    for shown in (capsys.readouterr().out, words(directory)):
        assert "1.8 times as far off as the emulator claimed" in " ".join(shown.split())
    assert status.status_json(directory)["calibration"] == {"ratio": 1.8, "correction": 1.5, "runs": 6}


def test_the_gravest_notice_comes_first_and_sets_the_tone(findings):
    def judged(*severities):
        notices = [Notice("any", severity, severity) for severity in severities]
        estimate = replace(findings.state.estimate, error=0.01, notices=notices, best_misfit=370.0)
        state = replace(findings.state, estimate=estimate)
        return verdict.verdict(state).tone, state.warnings

    assert judged("note") == ("good", ["note"])
    assert judged("note", "warning") == ("doubt", ["warning", "note"])
    assert judged("note", "warning", "error") == ("bad", ["error", "warning", "note"])


def test_the_table_says_what_limits_an_interval_and_gives_a_power_of_ten_once(findings, directory):
    shown = words(directory)
    for text in ("omegamh0 at its upper bound", "omegamh2 at both bounds", "leave out the emulator's own error"):
        assert text in shown
    found = re.search(r"Ap (\S+) \+(\S+) −(\S+) ×10 −9", shown).groups()
    assert list(map(float, found)) == pytest.approx([1.9, 0.14, 0.14], abs=0.015)


def test_runs_that_were_made_elsewhere_are_not_said_to_take_no_time(findings, directory, capsys):
    status.show_status(directory)
    for shown in (capsys.readouterr().out, words(directory)):
        assert "Core hours" not in shown and "0.0 s" not in shown


def test_one_estimate_of_the_error_makes_no_curve(findings):
    assert search.history(findings) is None and search.cost(findings) is None


def test_figures_hold_every_simulated_parameter_and_a_few_fine_runs_stand_out(findings):
    assert [side.label for side in corner._sides(findings, findings.fitted)] == list(SIMULATED)
    panels = search.design(findings).figure.axes
    assert [panel.get_ylabel() for panel in panels] == list(SIMULATED)
    sizes = {line.get_label(): line.get_markersize() for line in panels[0].lines}
    assert sizes["high"] > sizes["low"]


def test_on_a_phone_no_interval_or_advised_value_is_cut_off(findings, directory, tab):
    tab.set_viewport_size({"width": 400, "height": 800})
    tab.goto((directory / "report.html").as_uri(), timeout=120_000)
    hidden = "[...document.querySelectorAll('#answer > .scroll')].map(box => box.scrollWidth - box.clientWidth)"
    assert tab.evaluate(hidden) == [0, 0]
    assert tab.locator(".cards .doubt dt").all_inner_texts() == ["Estimated error"]


def test_a_banner_without_warnings_still_points_to_a_block_that_fits_poorly(findings):
    def grounds(misfit):
        misfits = {"a": {"misfit": misfit, "values": 10}, "b": {"misfit": 340.0, "values": 375}}
        estimate = replace(findings.state.estimate, error=0.01, notices=[], best_misfit=370.0, misfits=misfits)
        return verdict.verdict(replace(findings.state, estimate=estimate)).grounds

    assert ["marked" in grounds(misfit) for misfit in (22.0, 25.0)] == [False, True]  # the 1% point is 23.2


def test_views_give_the_inferences_goodness_of_fit_and_older_journals_count_parameters(findings):
    state, estimate = findings.state, findings.state.estimate
    remark = f"for 382 degrees of freedom; 380 with the emulator's error, p = {stats.chi2.sf(380, 382):.2f}"
    assert summary.goodness_of_fit(state, estimate) == ("χ² = 454", remark)
    older = replace(estimate, fit=None)
    assert summary.goodness_of_fit(state, older)[1] == f"for 371 degrees of freedom, p = {stats.chi2.sf(454, 371):.3f}"
    assert [summary.whole_fit(state, one).marked for one in (estimate, older)] == [False, True]


def test_a_search_that_goes_on_below_its_aim_says_why(findings):
    settings = findings.state.campaign
    settings = settings.model_copy(update={"search": settings.search.model_copy(update={"method": "posterior"})})
    going = replace(findings.state, setup=replace(findings.state.setup, settings=settings), conclusion=None)
    assert ["not yet confirmed" in summary.estimated_error(going, error)[1] for error in (0.03, 0.07)] == [True, False]
