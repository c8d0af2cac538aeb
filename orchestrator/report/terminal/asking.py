"""What `ask`, `tell` and `try` print."""

import math
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import RenderableType
from rich.text import Text

from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.running import approval
from orchestrator.notices import ROUGH
from orchestrator.report import plan
from orchestrator.report.terminal import terminal
from orchestrator.report.terminal.live import watching
from orchestrator.report.wording import counted, duration, number, one_line

if TYPE_CHECKING:
    from orchestrator.campaign.running.manual import Asking, Wanted

ROWS = 60  # of a trial's outputs
SLIGHT = 0.01  # nats, below which a gain hardly moves a posterior


def ask_json(asking: "Asking") -> dict[str, Any]:
    state = asking.state
    return {
        "simulations": [asdict(one) for one in asking.simulations],
        "finished": state.phase == "finished",
        "error": state.estimate and state.estimate.error,
        "warnings": state.warnings,
    }


def show_asking(asking: "Asking") -> None:
    state, place = asking.state, shlex.quote(str(asking.directory))
    if not asking.simulations and (awaited := approval.awaited(state, asking.directory)):
        terminal.show(Text(str(awaited)))
        return
    if not asking.simulations:
        _show_end(state, asking.directory)
        return
    if asking.advice:
        sequel = (
            "This is advice, and nothing was recorded. Add the results to a table of models, or use "
            'kind = "manual" with start_from to have fewsim keep track of them.'
        )
    else:
        sequel = f"When one has ended: fewsim tell {place} ID FILE, or fewsim tell {place} ID --failed"
    terminal.show(
        *(_simulation(one, place) for place, one in enumerate(asking.simulations, 1)),
        terminal.posterior(state, state.estimate) if state.estimate else None,
        terminal.facts(terminal.fit_and_error(state, state.estimate)) if state.estimate else None,
        terminal.warnings([*state.warnings, *_cautions(asking)]),
        Text(f" {sequel}"),
    )


def _cautions(asking: "Asking") -> list[str]:
    """What the figures mean for somebody who is about to spend weeks on these runs."""
    estimate, cautions = asking.state.estimate, []
    if estimate and (estimate.error or 0) > ROUGH:
        cautions.append("These intervals are provisional, and more runs will change them.")
    first, *others = (one.gain for one in asking.simulations)
    if slight := sum(gain is not None and first is not None and gain < min(SLIGHT, first / 10) for gain in others):
        cautions.append(f"{counted(slight, 'run')} here would add very little. Consider waiting for the others first.")
    return cautions


def _simulation(one: "Wanted", place: int) -> RenderableType:
    """Values have all their digits, since somebody may type them into an input file."""
    columns = {name: [point[name] for point in one.points] for name in one.points[0]}
    values = [
        (one_line(name), ", ".join(map(str, column if len(set(column)) > 1 else column[:1])))
        for name, column in columns.items()
    ]
    rows = [
        ("Advice", str(place)) if one.id is None else ("Simulation", str(one.id)),
        *values,
        ("Fidelity", one.fidelity),
        ("Seed", one.seed and str(one.seed)),
        ("Expected gain", None if one.gain is None else f"{number(one.gain, 2)} nats"),
        ("Command", shlex.join(one.command)),
        ("Folder", one.folder),
    ]
    return terminal.facts((label, value) for label, value in rows if value)


def show_told(state: State, directory: Path, news: str) -> None:
    terminal.show(Text(f"{news} {state.message}".strip()))
    if state.phase == "finished":
        _show_end(state, directory)


def _show_end(state: State, directory: Path) -> None:
    with watching(state, directory):  # which closes with the posterior, and writes the report
        pass


def show_trial(state: State, simulation: Simulation, directory: Path) -> None:
    """A simulation's outputs beside the data, at the setting of the cheap parameters that is nearest to them."""
    data = state.setup.data

    def pulls(row: list[float | None]) -> list[float]:
        return [math.nan if x is None else (x - y) / s for x, y, s in zip(row, data.values, data.errors, strict=True)]

    rows = simulation.values or []
    best = min(range(len(rows)), key=lambda row: sum(x * x for x in pulls(rows[row]) if not math.isnan(x)))
    labels, along = plan.data_places(data)
    axis = plan.data_labels(data.blocks).columns[0]
    shown = terminal.table(["block"] if labels else [], [axis, "data", "error", "simulated", "difference / error"])
    cells = list(enumerate(zip(along, data.values, data.errors, rows[best], pulls(rows[best]), strict=True)))
    reach, spread = max(along) - min(along), max(data.values) - min(data.values)
    for i, (x, datum, error, value, pull) in cells[:: (step := math.ceil(len(cells) / ROWS))]:
        ours = ["missing", ""] if value is None else [number(value, 6, spread), number(pull, 3)]
        shown.add_row(*labels[i : i + 1], number(x, 6, reach), number(datum, 6, spread), number(error, 6), *ours)
    point = zip(state.inputs, simulation.points[best], strict=True)
    facts = [
        (f"Simulation {simulation.id}", ", ".join(f"{name} = {value:.12g}" for name, value in point)),
        ("Fidelity", simulation.fidelity),
        ("Time", duration(simulation.seconds)),
        ("Read as", next((one.reading["text"] for one in (simulation, *state.simulations) if one.reading), "")),
        ("Shown", f"one in {step} of {counted(len(cells), 'output')}" * (step > 1)),
        ("", "The outputs are as simulated, before the data's model is applied." * bool(state.setup.models)),
    ]
    terminal.show(
        shown,
        terminal.facts((label, value) for label, value in facts if value),
        terminal.warnings(state.warnings),
        Text(f" The campaign keeps this result. To go on: fewsim run {shlex.quote(str(directory))}"),
    )
