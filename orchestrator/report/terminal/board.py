"""A campaign's status as one screen."""

import time
from pathlib import Path
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.text import Text

from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.dispatch.slurm.batch import this_user
from orchestrator.report import files, quantities, summary, verdict
from orchestrator.report.proposals import proposals
from orchestrator.report.terminal import terminal
from orchestrator.report.wording import counted, duration, number, one_line

ROWS = 20  # of simulations
NOTES = 6  # of streamed analyses, and of failures


def board(
    state: State, job: dict[str, Any] | None, directory: Path, console: Console, fit: bool = False
) -> RenderableType:
    """With `fit`, the table of simulations gives up rows until the whole is no taller than the console."""
    phase = (state.phase, f"bold {terminal.COLOURS[state.phase]}")
    head = Text.assemble(" ", (summary.title(state, directory), "bold"), ": ", phase)
    above = [
        head,
        terminal.facts(standing) if (standing := _standing(state, job)) else None,
        terminal.posterior(state, state.estimate) if state.estimate else None,
        terminal.facts(_facts(state, directory)),
    ]
    below = [_notes(state), terminal.warnings(verdict.condensed_warnings(state))]
    rows = ROWS
    if fit:
        rows = min(ROWS, console.height - len(console.render_lines(terminal.spaced(*above, *below))) - 5)
    return terminal.spaced(*above, _simulations(state, max(rows, 1), console.width), *below)


def _standing(state: State, job: dict[str, Any] | None) -> list[tuple[str, str]]:
    rows = [("Reason", state.message)] if state.message else []
    rows += [("Slurm job", _job(one, job["number"])) for one in job["each"]] if job else []
    if job and not job["each"]:
        reason = f" ({job['reason']})" if job["reason"] and job["reason"] != state.message else ""
        rows.append(("Slurm job", f"{job['id']}: {job['state']}{reason}"))
    rows += [("Its log", str(job["log"]))] if job and job["log"] else []
    return rows + [(f"Proposed: {one.id}", f"{one.place}; {one.cost}; {one.gain}") for one in proposals(state)]


def _job(job: dict[str, Any], allocation: int | None) -> str:
    name = [job["id"], f"allocation {allocation}" if allocation else ""]
    name += [] if job["simulation"] is None else [f"simulation {job['simulation']}"]
    name += [f"of {job['user']}"] if job["user"] not in ("", this_user()) else []
    reason = f" ({job['reason']})" if job["reason"] else ""
    start = (
        f", expected to start {job['start'].replace('T', ' ')}" if job["start"] and job["state"] == "pending" else ""
    )
    return f"{', '.join(filter(None, name))}: {job['state']}{reason}{start}"


def _facts(state: State, directory: Path) -> list[tuple[str, str]]:
    rows = terminal.quality(state, state.estimate) if state.estimate else []
    if not state.estimate and state.decisions and (error := state.decisions[-1].error) is not None:
        rows.append(("Estimated error", " ".join(summary.estimated_error(state, error))))
    rows += terminal.spending(state)
    if state.phase != "finished":
        rows.append(("Last event", f"{duration(time.time() - state.updated)} ago"))
    report = directory / files.REPORT
    return [*rows, ("Report", str(report))] if report.exists() else rows


def _simulations(state: State, rows: int, width: int) -> RenderableType | None:
    """Those that are running, and the latest of the rest, with as many parameters as there is room for."""
    if not state.simulations:
        return None
    chosen = sorted(state.simulations, key=lambda simulation: simulation.state == "running")[-rows:]
    chosen.sort(key=lambda simulation: simulation.id)
    widths = quantities.widths(state)
    fixed = [{name: number(x, width=widths[name]) for name, x in state.parameters(one).items()} for one in chosen]
    names = [name for name in quantities.interest_first(state, state.inputs) if any(name in values for values in fixed)]
    fidelity = ["fidelity"] if state.campaign.fidelities else []
    room = {name: max(len(name), 8, *(len(x.get(name, "")) for x in fixed)) + 3 for name in names + fidelity}
    timed = summary.is_timed(state) or any(one.source for one in chosen)
    while names and sum(room[name] for name in names + fidelity) > width - (40 if timed else 26):
        names.pop()
    shown = terminal.table(["id", "state", *fidelity], [*names, *(["attempts", "time"] if timed else [])])
    for simulation, values in zip(chosen, fixed, strict=True):
        attempts = "imported" if simulation.source else str(len(simulation.attempts))
        shown.add_row(
            str(simulation.id),
            Text(simulation.state, terminal.COLOURS[simulation.state]),
            *([one_line(simulation.fidelity)] if simulation.fidelity else []),
            *(values.get(name, "several") for name in names),
            *([attempts, terminal.elapsed(simulation)] if timed else []),
        )
    if not (others := len(state.simulations) - len(chosen)):
        return shown
    return Group(shown, Text(f" and {counted(others, 'other')}, which --json and the report list", "dim"))


def _notes(state: State) -> RenderableType | None:
    def note(simulation: Simulation, verb: str, style: str, text: str) -> Text:
        return Text.assemble((f" Simulation {simulation.id} {verb} ", style), text)

    streaming = [
        note(simulation, "reports", "cyan", summary.describe_progress(state, simulation.progress))
        for simulation in state.having("running")[:NOTES]
        if simulation.progress
    ]
    troubled = [
        simulation for simulation in state.having("failed", "pending", "queued", "running") if simulation.failure
    ]
    failing = [
        note(
            simulation, "failed:" if simulation.state == "failed" else "failed before:", "red", one_line(failure.reason)
        )
        for simulation in troubled[-NOTES:]
        if (failure := simulation.failure)
    ]
    return Group(*streaming, *failing) if streaming or failing else None
