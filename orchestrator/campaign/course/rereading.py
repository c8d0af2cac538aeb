"""Correcting `simulator.columns` under way: the outputs so far are read again, and nothing is run again."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from orchestrator.campaign.course import compatibility, resuming
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import Simulation, fold, read_state
from orchestrator.campaign.running import told
from orchestrator.campaign.running.ledger import Ledger, folder_for, open_campaign, open_journal
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.errors import InputError
from orchestrator.files import status_of
from simkernels.records import SimulationError


@contextlib.contextmanager
def open_rereading(
    source: Path,
    directory: Path | None,
    overrides: Sequence[str] = (),
    elsewhere: bool = False,
    reread: list[int] | None = None,
) -> Iterator[Ledger]:
    """As `open_campaign`, but other columns are accepted if every output so far can be read with them.

    Adds to `reread` the simulations that were read again.
    """
    folder = folder_for(source, directory)
    is_there = reread is not None and status_of(folder / journal.NAME)
    unread = [one.id for one in read_state(folder).simulations if one.unread] if is_there else []
    with contextlib.ExitStack() as stack:
        try:
            ledger = stack.enter_context(open_campaign(source, directory, overrides, elsewhere))
        except compatibility.OtherColumnsError as wish:
            numbers = _reread(folder, wish.setup)
            if reread is not None:
                reread += numbers
            ledger = stack.enter_context(open_campaign(source, directory, overrides, elsewhere))
        if reread is not None:
            reread += [number for number in unread if ledger.state.simulations[number].state == "done"]
        yield ledger


def _reread(directory: Path, setup: e.Setup) -> list[int]:
    """All is rehearsed first. A crash among the events leaves simulations pending, with their files in place."""
    with open_journal(directory) as ledger:
        state, before = fold(journal.read(directory / journal.NAME)), Workspace(ledger.state, directory)
        misread = compatibility.misread(ledger.state, setup)
        events: list[e.Event] = [e.Corrected(id=one.id) for one in misread]
        for event in events:
            state.apply(event)
        for event in resuming.change_of_course(state, setup, directory, checked=False):
            state.apply(event)
            events.append(event)
        after = Workspace(state, directory)
        for one in misread:
            try:
                events.append(_read_again(one, before, state.simulations[one.id], after))
            except (InputError, SimulationError) as problem:
                raise InputError(
                    f"simulator.columns cannot change, since simulation {one.id} cannot be read with the new ones. "
                    f"{problem} Undo the change, or first add {one.id} to exclude. Nothing was changed."
                ) from None
        for event in events:
            ledger.record(event)
        return [one.id for one in misread]


def _read_again(was: Simulation, before: Workspace, now: Simulation, after: Workspace) -> e.Completed:
    folder, end = before.folder(was), was.attempts[-1].end if was.attempts else None
    if not end or not after.owns(now):
        raise SimulationError(f"Its output is no longer in {folder}.")
    simulator, task = after.simulator(now), after.task(now)
    if not simulator.LAUNCHES:
        return after.completed(now, simulator.told(task, _told(was, before)), end.began, end.seconds)
    found = after.outcome(now)
    if not isinstance(found, e.Completed):
        why = found.reason if isinstance(found, e.Failed) else getattr(found, "unread", None)
        raise SimulationError(why or f"Its output is no longer in {folder}.")
    return replace(found, began=end.began, seconds=end.seconds)


def _told(simulation: Simulation, workspace: Workspace) -> Path:
    """The latest of the copies in its folder that gives the result in the journal."""
    folder, task = workspace.folder(simulation), workspace.task(simulation)
    for place in reversed(told.copies(folder).values()):
        with contextlib.suppress(InputError, SimulationError):
            result = workspace.simulator(simulation).told(task, place)
            if workspace.completed(simulation, result, 0.0, 0.0).values == simulation.values:
                return place
    raise SimulationError(f"The copy of what was told is no longer in {folder}.")
