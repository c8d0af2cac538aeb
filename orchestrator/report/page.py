"""report.html: one page that needs no network, no script and no other file."""

import base64
import time
from dataclasses import dataclass, replace
from pathlib import Path

import jinja2

from orchestrator.campaign import journal
from orchestrator.campaign.state import State
from orchestrator.report import files, summary, wording
from orchestrator.report.figures import corner, emulator, search, style
from orchestrator.report.findings import Findings

_FIGURES = {
    "corner": corner.corner,
    "fit": emulator.fit,
    "history": search.history,
    "design": search.design,
    "leave-one-out": emulator.leave_one_out,
    "calibration": emulator.calibration,
    "timeline": search.timeline,
}


@dataclass(frozen=True)
class _Picture:
    caption: str
    svg: str  # in base 64
    pdf: str
    width: float  # inches
    height: float


def write_report(place: Path) -> Path:
    """Write the report of a campaign folder or journal beside it, with each figure as a PDF file."""
    directory = journal.locate(place).parent
    state, _ = summary.current(place)
    findings = Findings.of(state, directory)
    page = _render(findings, directory, _draw(findings, directory / files.FIGURES))
    return files.replace(directory / files.REPORT, page.encode(errors="replace"))


def _draw(findings: Findings, folder: Path) -> dict[str, _Picture]:
    folder.mkdir(exist_ok=True)
    pictures = {}
    with style.house_style():
        for name, draw in _FIGURES.items():
            if not (plate := draw(findings)):
                (folder / f"{name}.pdf").unlink(missing_ok=True)
                continue
            svg, pdf = plate.render("svg"), plate.render("pdf")
            files.replace(folder / f"{name}.pdf", pdf)
            encoded = (base64.b64encode(content).decode() for content in (svg, pdf))
            pictures[name] = _Picture(plate.caption, *encoded, *plate.figure.get_size_inches())
    return pictures


def _render(findings: Findings, directory: Path, pictures: dict[str, _Picture]) -> str:
    # The warnings are to be those of the posterior on the page, which may be newer than the journal's.
    state = replace(findings.state, estimate=findings.answer and findings.answer.estimate)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: wording.visible(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": wording.number, "duration": wording.duration, "counted": wording.counted}
    return environment.get_template("page.html.jinja").render(
        title=summary.title(state, directory),
        as_of=time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(state.updated)),
        verdict=_verdict(state),
        derived=list(dict.fromkeys(name for simulation in state.simulations for name in simulation.derived)),
        state=state,
        findings=findings,
        pictures=pictures,
        summary=summary,
    )


def _verdict(state: State) -> tuple[str, str, str]:
    """Whether to trust the answer: a tone, a headline, and the grounds."""
    done = wording.counted(len(state.having("done")), "simulation")
    if state.phase == "failed":
        return "bad", "The campaign failed.", state.message
    if state.phase != "finished" or not state.conclusion or not state.estimate:
        grounds = f"The posterior below rests on {done} so far, and will change."
        grounds = grounds if state.estimate else "There is no posterior yet: that takes two simulations."
        return "open", f"The campaign is {state.phase}.", f"{state.message} {grounds}".strip()
    ending = f"{summary.ENDINGS[state.conclusion.reason].capitalize()} after {done}"
    if state.warnings:
        return "doubt", f"Read the {'warnings' if state.warnings[1:] else 'warning'} before you use this.", f"{ending}."
    return "good", f"{ending}.", "No check raised a warning."
