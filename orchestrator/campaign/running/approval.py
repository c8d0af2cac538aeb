"""Verdicts on proposed simulations. Each is left as a file, since a coordinator may be holding the journal."""

import json
import os
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.running.control import Pause
from orchestrator.dispatch.slurm.batch import this_user
from orchestrator.errors import InputError
from orchestrator.files import entries_of, replace_synced
from orchestrator.notices import Cause
from simkernels.records import retry

VERDICTS = "verdicts"


def leave(state: State, directory: Path, numbers: Sequence[int], approved: bool) -> list[Simulation]:
    """Give a verdict on these simulations, or without any on all that wait. Giving it twice does no harm."""
    waiting = state.having("proposed")
    for number in numbers:
        if problem := _obstacle(state, number, approved):
            raise InputError(
                f"{directory}: simulation {number} {problem} Awaiting approval: {_ids(waiting) or 'none'}."
            )
    chosen = [one for one in waiting if one.id in numbers or not numbers]
    for simulation in chosen:
        (directory / VERDICTS).mkdir(exist_ok=True)
        verdict = {"approved": approved, "user": this_user(), "points": simulation.asked}
        replace_synced(directory / VERDICTS / str(simulation.id), json.dumps(verdict).encode(), f".{os.getpid()}")
    return chosen


def _obstacle(state: State, number: int, approved: bool) -> str | None:
    if number >= len(state.simulations):
        return "was never proposed."
    now = state.simulations[number].state
    if now == "proposed" or (now == "rejected") != approved:
        return None
    return "was rejected." if approved else f"is {now}, and past rejecting. To strike it out, add it to exclude."


def unread(directory: Path) -> list[Path]:
    return [file for file in entries_of(directory / VERDICTS) if file.name.isdecimal()]


def take_up(state: State, directory: Path, record: Callable[[e.Event], None]) -> None:
    """Record the verdicts that were left. Once `site.approve` is off, none is needed."""
    for file in unread(directory):
        verdict = json.loads(retry(file.read_bytes))
        for simulation in state.having("proposed"):
            if (simulation.id, simulation.asked) == (int(file.name), verdict["points"]):
                record((e.Approved if verdict["approved"] else e.Rejected)(id=simulation.id, user=verdict["user"]))
        file.unlink(missing_ok=True)
    for simulation in [] if state.campaign.site.approve else state.having("proposed"):
        record(e.Approved(id=simulation.id, user=None))


def awaited(state: State, directory: Path) -> Pause | None:
    if not (waiting := state.having("proposed")):
        return None
    folder = shlex.quote(str(directory))
    return Pause(
        Cause.APPROVAL,
        f"Awaiting approval: simulation {_ids(waiting)}. See `fewsim status {folder}`, and answer with "
        f"`fewsim approve {folder}` or `fewsim reject {folder} ID`.",
    )


def _ids(simulations: list[Simulation]) -> str:
    return ", ".join(str(one.id) for one in simulations)
