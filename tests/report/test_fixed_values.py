"""A fixed parameter may be text or a switch, and has no range for a view to use."""

from orchestrator.report.figures import corner, search, style
from orchestrator.report.findings import Findings
from orchestrator.report.html import page
from orchestrator.report.terminal import status
from orchestrator.report.terminal.lines import line
from tests.report.journals import LINE, writing


def test_every_view_shows_a_campaign_that_fixes_text_and_a_switch(tmp_path, capsys):
    said = []
    with writing(tmp_path, parameters={"scheme": {"value": "ppm"}, **LINE, "cool": {"value": True}}) as author:
        author.observer = lambda event: said.append(line(author.state, event))
        for point in ([1, 1], [3, 0], [2, -2], [0.5, -1]):
            author.complete(author.start(point))
        author.finish()
    assert "Simulation 1 started: slope = 3, offset = 0" in said
    status.show_status(tmp_path)
    assert "68% interval" in capsys.readouterr().out
    findings = Findings.of(author.state, tmp_path)
    assert "<td>ppm</td>" in page._render(findings, tmp_path, {})
    with style.house_style():
        assert [panel.get_ylabel() for panel in search.design(findings).figure.axes] == ["$v$ [m/s]", "offset"]
    assert len(corner._sides(findings, findings.fitted)) == 2
