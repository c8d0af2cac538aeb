"""What simulations left on disk, as this release reads it. Nothing is run again whose output is there.

The events are worked out from the state each time, so a crash between two of them loses nothing.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from orchestrator.campaign.definition.definition import define, read_data
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.simulation import Simulation
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.dispatch.guard import guard
from orchestrator.errors import InputError
from orchestrator.files import status_of
from orchestrator.settings.releases import LATEST
from simkernels.records import SimulationError, retry

# Smaller corrections are not worth reopening a finished campaign for.
OUTPUT_MATTERS = 0.01  # of the data's errors
POINT_MATTERS = 1e-3  # of a parameter's range

_READ_AGAIN = "misread by an earlier fewsim, and now read again from the stored files. Nothing was run again."
_UNCHECKED = (
    "fewsim 0.1 took the output's rows in order, and the file is no longer there to check that. If its coordinates "
    "were not the data's, exclude it."
)


def upgrade(state: State, directory: Path, record: Callable[[e.Event], None]) -> None:
    """Correct what an earlier release recorded wrongly, and say what is in doubt. `record` applies to `state`."""
    if not is_owed(state):
        return
    workspace, notes = Workspace(state, directory), defaultdict(list)
    for one in state.simulations:
        if one.source is None and one.answer and (one.state == "done" or one.withheld):
            try:
                if correction := retry(partial(_corrected, state, workspace, one)):
                    record(correction)
            except (InputError, SimulationError) as problem:
                notes[f"the output that an earlier fewsim accepted may be wrong. {problem} If so, exclude it."].append(
                    one.id
                )
    if state.phase != "finished" and state.setup.data.axes:
        for one in state.having("done"):
            names = workspace.simulator(one).output_files if one.release == "0.1" else []
            if not all(status_of(workspace.folder(one) / name) for name in names):
                notes[_UNCHECKED].append(one.id)
    recover(state, directory, record, [one.id for one in state.having("failed", "pending")])
    for one, changes in _given_otherwise(state):
        if one.state == "failed":
            record(e.Revived(id=one.id))
        elif one.state == "done":
            notes[changes].append(one.id)
    if reread := [one.id for one in state.simulations if one.reread]:
        notes[_READ_AGAIN] = reread
    if notes or state.phase != "finished":
        told = [{"ids": ids, "text": f"{_named(ids)}: {text}"} for text, ids in notes.items()]
        record(e.Upgraded(rules=state.campaign.simulator.rules, notes=told))


def is_owed(state: State) -> bool:
    return bool(state.simulations) and state.created.settings.simulator.rules != LATEST and not state.upgraded


def recover(state: State, directory: Path, record: Callable[[e.Event], None], ids: list[int]) -> None:
    """Adopt those of the simulations that failed only because their output could not be read, if now it can."""
    workspace = Workspace(state, directory)
    for one in (state.simulations[number] for number in ids):
        simulator, end = workspace.simulator(one), one.attempts[-1].end if one.attempts else None
        if isinstance(end, e.Failed) and simulator.LAUNCHES:
            # An edit of the code since then may be the cure, so what it wrote before is not to be kept in part.
            with contextlib.suppress(InputError, SimulationError):
                found = retry(partial(_read, state, workspace, one))
                if found and all(None not in row for row in found.values):
                    record(_as_reread(found, workspace.given(one)))


def _corrected(state: State, workspace: Workspace, one: Simulation) -> e.Reread | None:
    assert one.answer
    given = None
    # Where 0.2 ran it in a campaign of the first release, it got that release's numbers, which were recorded.
    if one.release != "0.2" or state.campaign.simulator.rules == "0.2":
        with contextlib.suppress(OSError, InputError):  # a template may be gone
            given = workspace.given(one) or one.asked
    widths = [state.campaign.parameters[name].high - state.campaign.parameters[name].low for name in state.inputs]
    moved = given and _differ(given, one.points, POINT_MATTERS * np.array(widths))
    found = _read(state, workspace, one)
    if found and _differ(found.values, one.answer.values, OUTPUT_MATTERS * np.array(state.setup.data.errors)):
        return _as_reread(found, given)
    if not moved:
        return None
    kept = {"values": one.answer.values, "errors": one.answer.errors, "derived": one.derived, "notes": one.notes}
    return e.Reread(id=one.id, **_timing(one), **kept, given=given)  # type: ignore[arg-type]


def _read(state: State, workspace: Workspace, one: Simulation) -> e.Completed | None:
    """Its result from the user's files, if it ran to its end and they are still there."""
    simulator, folder, task = workspace.simulator(one), workspace.folder(one), workspace.task(one)
    if not simulator.can_read_again(task, folder) or not (simulator.LAUNCHES or state.catalogues):
        return None  # a table counts only if it was just read, and found to be the campaign's
    if simulator.LAUNCHES:
        ending = guard.read_exit(folder)
        if not (ending and ending.ok and workspace.owns(one)):
            return None
    result = simulator.result(task, folder, succeeded=True)
    return workspace.completed(one, result, **_timing(one)) if result else None


def _timing(one: Simulation) -> dict[str, float]:
    last = one.attempts[-1] if one.attempts else None
    return {"began": last.began if last else 0.0, "seconds": last.seconds if last else 0.0}


def _as_reread(found: e.Completed, given: e.Rows | None) -> e.Reread:
    return e.Reread(**vars(found), given=given)


def _differ(new: e.Outputs | e.Rows, old: e.Outputs | e.Rows, slack: np.ndarray) -> bool:
    one, other = np.array(new, float), np.array(old, float)
    return bool(((np.abs(one - other) > slack) | (np.isnan(one) != np.isnan(other))).any())


def _given_otherwise(state: State) -> Iterator[tuple[Simulation, str]]:
    """Those that a release ran which did not keep the campaign's rules, with what was different."""
    for one in state.simulations:
        simulator = state.setup.simulators[one.fidelity]
        if one.release == "0.2":  # the first release had no others, and the later ones keep them
            with contextlib.suppress(OSError, InputError):
                if changes := simulator.given_otherwise(one.release, state.campaign.given(one.fidelity)):
                    yield (
                        one,
                        (
                            f"fewsim {one.release} gave the program something else than the campaign's rules do: by "
                            f"those, {'; '.join(changes)}. If that matters to it, add the numbers to exclude."
                        ),
                    )


def _named(ids: list[int]) -> str:
    return f"Simulation{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"


def todays_setup(state: State, setup: e.Setup, directory: Path) -> e.Setup:
    """With the data's coordinates, which the first release did not keep, if the data's file still has these values."""
    if state.created.settings.simulator.rules == "0.1":
        with contextlib.suppress(InputError, OSError):
            data, _, doubts = read_data(setup.settings)
            if (data.values, data.covariance) == (state.setup.data.values, state.setup.data.covariance):
                return define(setup.settings, data, doubts, str(directory), directory)[0]
    return setup


def as_read_today(state: State, setup: e.Setup, directory: Path) -> State:
    """A copy of the state, with `setup` and with all the corrections. Nothing is written."""
    simulations = [replace(one, attempts=list(one.attempts)) for one in state.simulations]
    copy = replace(state, setup=setup, simulations=simulations, catalogues=setup.catalogues)
    upgrade(copy, directory, copy.apply)
    return copy
