"""report.html: one page that needs no network, no script and no other file."""

import base64
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import jinja2

from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.running.costs import spending
from orchestrator.notices import ROUGH
from orchestrator.report import files, plan, quantities, summary, verdict, wording
from orchestrator.report.figures import corner, differences, emulator, fit, search, style, timeline
from orchestrator.report.findings import Findings
from orchestrator.report.proposals import proposals

_FIGURES = {
    "corner": corner.corner,
    "ranges": corner.ranges,
    "fit": fit.fit,
    "differences": differences.differences,
    "cost": search.cost,
    "history": search.history,
    "design": search.design,
    "leave-one-out": emulator.leave_one_out,
    "calibration": emulator.calibration,
    "timeline": timeline.timeline,
}


@dataclass(frozen=True)
class _Picture:
    caption: str
    svg: bytes
    pdf: bytes
    width: float  # inches
    height: float


def write_report(place: Path) -> Path:
    """Write the report of a campaign folder or journal beside it, with each figure as a PDF file."""
    directory = journal.locate(place).parent
    state = read_state(place)
    if state.phase == "queued":  # only then can Slurm's answer change the page, which a running job often refreshes
        state, _ = summary.state_and_job(place)
    findings = Findings.of(state, directory)
    page = _render(findings, directory, _draw(findings, directory / files.FIGURES))
    return files.replace(directory / files.REPORT, page.encode(errors="replace"))


def _draw(findings: Findings, folder: Path) -> dict[str, _Picture | str]:
    """The figures that have something to show. One that fails leaves its error, and does not take the page with it."""
    folder.mkdir(exist_ok=True)
    pictures: dict[str, _Picture | str] = {}
    with style.house_style():
        for name, draw in _FIGURES.items():
            try:
                if drawn := draw(findings):
                    width, height = drawn.figure.get_size_inches()
                    pictures[name] = _Picture(drawn.caption, drawn.render("svg"), drawn.render("pdf"), width, height)
            except Exception as error:
                pictures[name] = f"{type(error).__name__}: {error}"
            if isinstance(picture := pictures.get(name), _Picture):
                files.replace(folder / f"{name}.pdf", picture.pdf)
            else:
                (folder / f"{name}.pdf").unlink(missing_ok=True)
    return pictures


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: wording.visible(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": wording.number, "duration": wording.duration, "counted": wording.counted}
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template("page.html.jinja")


def _render(findings: Findings, directory: Path, pictures: dict[str, _Picture | str]) -> str:
    # The warnings are to be those of the posterior on the page, which may be newer than the journal's.
    state = replace(findings.state, estimate=findings.fitted.estimate if findings.fitted else None)
    return _template().render(
        title=summary.title(state, directory),
        as_of=time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(state.updated)),
        verdict=verdict.verdict(state),
        warnings=verdict.condensed_warnings(state),
        bounds_reached=verdict.bounds_reached(state),
        derived=quantities.spreads(state),
        widths=quantities.widths(state),
        spent={name: spending(state.campaign, state.simulations, name) for name in state.campaign.fidelities},
        fidelity_marks=style.fidelity_marks(state),
        proposals=proposals(state),
        state=state,
        findings=findings,
        pictures=pictures,
        marks=style.MARKS,
        rough=ROUGH,
        summary=summary,
        quantities=quantities,
        plan=plan,
    )
