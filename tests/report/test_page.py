import html
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from orchestrator.blocks import Covariance
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import read_state
from orchestrator.dispatch.guard.lease import Lease
from orchestrator.report import summary
from orchestrator.report.figures.style import by_mark
from orchestrator.report.findings import Findings
from orchestrator.report.html import page
from orchestrator.report.html.page import write_report
from tests.report.journals import HOSTILE, writing

ALL = {"corner", "fit", "history", "design", "leave-one-out", "calibration", "timeline"}


def words(directory):
    """The page's text. No figure may have failed."""
    body = (directory / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
    assert "could not be drawn" not in body
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def figures(directory):
    return {file.stem for file in (directory / "figures").iterdir()}


def test_the_page_opens_with_the_answer_and_whether_to_trust_it(finished):
    top = words(finished).partition("The posterior Posterior.")[0]
    found = re.search(r"b/c d −(\S+) \+(\S+) −(\S+)", top).groups()
    assert list(map(float, found)) == pytest.approx([1, 0.3 / 6**0.5, 0.3 / 6**0.5], abs=0.02)
    for text in ("Read the warning", "a note", "χ² = 0.00", "Estimated error", "Core hours 1.33", "1 failed"):
        assert text in top


def test_each_figure_is_also_a_pdf_without_type_3_fonts(finished):
    assert figures(finished) == ALL
    for file in (finished / "figures").iterdir():
        content = file.read_bytes()
        assert content.startswith(b"%PDF") and b"/FontFile2" in content and b"/Type3" not in content


def test_the_journal_alone_gives_the_same_page(finished, tmp_path):
    shutil.copy(finished / "journal.jsonl", tmp_path)
    assert write_report(tmp_path / "journal.jsonl").read_bytes() == (finished / "report.html").read_bytes()
    assert (tmp_path / "journal.jsonl").read_bytes() == (finished / "journal.jsonl").read_bytes()


def test_misfits_are_those_of_the_dense_formula(tmp_path):
    with writing(tmp_path) as author:
        author.scatter(1)
    covariance = 0.5 ** np.abs(np.subtract.outer(range(6), range(6))) * np.outer(range(1, 7), range(1, 7))
    state = read_state(tmp_path)
    state.setup = replace(state.setup, data=replace(state.setup.data, covariance=Covariance.of(covariance)))
    residual = np.subtract(state.simulations[0].values[0], state.setup.data.values)
    assert Findings.of(state, tmp_path).misfits == {0: pytest.approx(residual @ np.linalg.solve(covariance, residual))}


@pytest.mark.parametrize(("count", "drawn"), [(0, {"fit"}), (1, {"fit", "history", "design", "timeline"})])
def test_a_campaign_without_a_posterior_has_a_report(tmp_path, count, drawn):
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures" / "corner.pdf").write_text("from before a simulation was excluded")
    with writing(tmp_path) as author:
        author.scatter(count)
    write_report(tmp_path)
    assert "There is no posterior yet" in words(tmp_path)
    assert figures(tmp_path) == drawn


def test_an_unfinished_campaign_of_one_parameter_and_one_value_is_called_provisional(tmp_path):
    parameters = {"A": {"min": 1e-10, "max": 1e-7, "prior": "log-uniform"}}
    with writing(tmp_path, parameters=parameters, model=np.log10, values=[-8.5], error=0.4, method="paper") as author:
        author.record(e.Imported, id=0, points=[[1e-6]], values=[[-6.0]], derived={}, notes=[], source="older")
        for point in (2e-10, 1e-9, 1e-8):
            author.complete(author.start([point], "acquisition", 0.2))
        author.start([5e-9])
    write_report(tmp_path)
    assert "provisional: it rests on the 4 simulations" in words(tmp_path)
    assert figures(tmp_path) == ALL


def test_a_simulation_found_in_its_own_folder_is_not_called_imported(tmp_path):
    with writing(tmp_path) as author:
        author.record(e.Imported, id=0, points=[[1.0, 0.5]], values=[[0.0] * 6], derived={}, notes=[], source=None)
    write_report(tmp_path)
    assert "0 done recovered" in words(tmp_path) and "imported" not in words(tmp_path)
    assert [group.look["label"] for group in by_mark(Findings.of(author.state, tmp_path))] == ["recovered"]


def test_the_report_of_a_running_campaign_does_not_ask_slurm(tmp_path, monkeypatch):
    monkeypatch.setattr(summary, "job_status", lambda *_: pytest.fail("Slurm was asked"))
    with writing(tmp_path), Lease(tmp_path):
        write_report(tmp_path)
    assert "The campaign is running" in words(tmp_path)


@pytest.mark.slow
def test_eight_parameters_and_hundreds_of_simulations_fit_on_the_page(tmp_path):
    mixing = np.random.default_rng(0).normal(size=(8, 12))
    parameters = {f"p{i}": {"min": -1, "max": 1} for i in range(8)}
    k = np.geomspace(0.001, 0.1, 12).tolist()
    options = {"parameters": parameters, "model": lambda x: 9 + x @ mixing, "values": [9] * 12, "k": k}
    with writing(tmp_path, max_simulations=200, **options) as author:
        author.scatter(200)
    assert write_report(tmp_path).stat().st_size < 5e6
    assert words(tmp_path).count("done initial design") == 200
    assert figures(tmp_path) == ALL


def test_a_figure_that_fails_is_named_and_spares_the_rest(tmp_path, monkeypatch):
    monkeypatch.setitem(page._FIGURES, "design", lambda _: 1 / 0)
    with writing(tmp_path) as author:
        author.start([1.0, 0.0])
    assert "could not be drawn: ZeroDivisionError" in write_report(tmp_path).read_text(encoding="utf-8")
    assert "fit" in figures(tmp_path)


def test_in_a_browser_the_page_loads_nothing_logs_nothing_and_keeps_text_as_text(finished, tab):
    address, requests, complaints = (finished / "report.html").as_uri(), [], []
    tab.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        tab.on(event, complaints.append)
    tab.goto(address, timeout=120_000)

    assert tab.locator(".posterior tbody th").first.inner_text() == next(iter(HOSTILE)) == "<script>"
    assert tab.title().startswith("</title><script>alert(1)</script>")
    assert tab.locator(".reason").inner_text().startswith("<img src=x onerror=alert(3)>")
    assert tab.locator("pre").text_content() == "</pre><script>alert(2)</script>"
    assert tab.locator("script, marquee, i").count() == 0
    assert tab.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * len(ALL)
    for width in (1400, 360):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert complaints == []
