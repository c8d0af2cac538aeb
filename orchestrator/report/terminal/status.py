"""`fewsim status`. It must answer at once, so it imports no numerical library, and for JSON not even rich."""

import contextlib
import math
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.running.costs import spending
from orchestrator.dispatch.guard import lease
from orchestrator.report import summary
from orchestrator.report.proposals import proposals

WATCH = 1.0  # seconds between looks at the journal


def status_json(place: Path) -> dict[str, Any]:
    state, job = summary.state_and_job(place)
    estimate = state.estimate
    return {
        "state": state.phase,
        "message": state.message or None,
        "job": job,
        "max_simulations": summary.budget(state)[1],
        "core_hours": state.core_hours,
        "node_hours": state.node_hours,
        "max_node_hours": state.campaign.site.max_node_hours,
        "cost": state.cost,
        "max_cost": state.campaign.search.max_cost,
        "fidelities": {
            name: asdict(spending(state.campaign, state.simulations, name)) for name in state.campaign.fidelities
        },
        "simulations": [_simulation(state, simulation) for simulation in state.simulations],
        "proposals": [one._asdict() | {"gain": state.simulations[one.id].gain} for one in proposals(state)],
        "posterior": estimate and estimate.posterior,
        "derived": estimate and estimate.derived,
        "error": estimate and estimate.error,
        "best_misfit": estimate.best_misfit if estimate and math.isfinite(estimate.best_misfit) else None,
        "calibration": estimate and estimate.calibration,
        "misfits": estimate and estimate.misfits,
        "differences": estimate and estimate.differences,
        "advice": estimate and estimate.advice,
        "warnings": state.warnings,
        "notices": [{"code": one.code, "severity": one.severity, "text": one.text} for one in state.notices],
    }


def _simulation(state: State, simulation: Simulation) -> dict[str, Any]:
    latest = simulation.progress
    return {
        "id": simulation.id,
        "state": simulation.state,
        "parameters": state.parameters(simulation),
        "fidelity": simulation.fidelity,
        "seed": simulation.seed,
        "job": _job(simulation),
        "attempts": len(simulation.attempts),
        "seconds": simulation.seconds,
        "derived": simulation.derived,
        "failure": simulation.failure and simulation.failure.reason,
        "progress": latest
        and {
            "redshift": latest.redshift,
            "k": state.setup.data.axes.get("k"),
            "values": latest.values,
            "derived": latest.derived,
        },
    }


def _job(simulation: Simulation) -> str | None:
    if simulation.job and (simulation.away or not simulation.attempts):
        return simulation.job.job
    return simulation.attempts[-1].job if simulation.attempts else None


def show_status(place: Path) -> None:
    from orchestrator.report.terminal import board, terminal

    console = terminal.console()
    terminal.show(board.board(*summary.state_and_job(place), journal.locate(place).parent, console), on=console)


def watch(place: Path) -> None:
    """Show the status until the campaign is neither queued nor running. In a log, only when it has changed."""
    from rich.live import Live

    from orchestrator.report.terminal import board, terminal

    console, directory, shown = terminal.console(), journal.locate(place).parent, None
    state, job = summary.state_and_job(place)
    live = Live(console=console, auto_refresh=False, transient=True) if console.is_interactive else None
    with contextlib.suppress(KeyboardInterrupt), live or contextlib.nullcontext():
        # A campaign reads as paused for a moment while it starts, and while it queues its next allocation.
        while state.phase in ("queued", "running") or (state.phase == "paused" and lease.attended(directory)):
            if live:
                live.update(board.board(state, job, directory, console, fit=True), refresh=True)
            elif shown != (shown := (state.updated, job)):
                terminal.show(board.board(state, job, directory, console), "", on=console)
            time.sleep(WATCH)
            state, job = summary.state_and_job(place)
    terminal.show(board.board(state, job, directory, console), on=console)
