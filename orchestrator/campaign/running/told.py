"""The copies of what `tell` was given, from which a journal that lacks them is made whole again.

They are numbered in each simulation's folder: told-1.txt, a folder told-2, or an empty told-3-failed.
"""

import contextlib
import itertools
import re
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.provenance import stamp
from orchestrator.campaign.running import incidents
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.errors import InputError
from orchestrator.files import simulation_folder
from orchestrator.simulators.manual import Manual
from simkernels.records import SimulationError

_NAME = re.compile(r"told-(\d+)")
_FAILED = "told-{}-failed"
_PARTIAL = ".told.partial"


def copies(folder: Path) -> dict[int, Path]:
    """By their numbers, the latest last."""
    numbered = ((_NAME.match(path.name), path) for path in folder.glob("told-*"))
    return dict(sorted((int(number[1]), path) for number, path in numbered if number))


def end(workspace: Workspace, simulation: Simulation, place: Path | None) -> e.Completed | e.Failed:
    """The event for an output, or without one for a failure."""
    began = simulation.attempts[-1].began
    if place is None:
        return e.Failed(
            id=simulation.id, began=began, seconds=0.0, reason="It was told as failed.", stderr="", retry=False
        )
    result = workspace.simulator(simulation).told(workspace.task(simulation), place)
    return workspace.completed(simulation, result, began, seconds=0.0)


def keep(workspace: Workspace, simulation: Simulation, place: Path | None) -> int:
    """Copy an output whole or not at all, or mark a failure. Gives the number of the latest copy that there then is."""
    simulator, folder = workspace.simulator(simulation), workspace.folder(simulation)
    assert isinstance(simulator, Manual)
    number, partial = max(copies(folder), default=0) + 1, folder / _PARTIAL
    try:
        _remove(partial)
        folder.mkdir(parents=True, exist_ok=True)
        if place is None:
            (folder / _FAILED.format(number)).touch()
        else:
            simulator.keep(workspace.task(simulation), place, partial)
            partial.rename(folder / f"told-{number}{place.suffix if place.is_file() else ''}")
    except OSError as error:
        _remove(partial)
        if place:
            incidents.warn(f"No copy of {place} could be kept in {folder}: {error.strerror}. Keep your own.")
        return number - 1
    return number


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


def forgotten(state: State, directory: Path) -> list[e.Event]:
    """The simulations that were handed out after the journal's last. They keep the numbers that their owner knows."""
    events: list[e.Event] = []
    for number in itertools.count(len(state.simulations)) if state.campaign.elsewhere else ():
        one = stamp.made_for(simulation_folder(directory, number), state, number)
        if one is None:
            break
        events.append(e.Recovered(id=number, points=one.asked, fidelity=one.fidelity, seed=one.seed))
        given = None if one.points == one.asked else one.points
        with contextlib.suppress(OSError, InputError):  # older stamps lack the rounding, which the templates still show
            given = given or Workspace(state, directory).given(one)
        events.append(e.Asked(id=number, given=given))
    return events


def adopt(state: State, directory: Path, record: Callable[[e.Event], None]) -> None:
    """Record what was asked and told that the journal lacks, as after it was restored from a backup."""
    for event in forgotten(state, directory):
        record(event)
    workspace = Workspace(state, directory)
    for simulation in state.having("pending", "done", "failed"):
        if not simulation.handed_out or simulation.told is None:
            continue
        kept = copies(workspace.folder(simulation))
        number = max(kept, default=0)
        if number <= simulation.told or not workspace.owns(simulation):
            continue
        copy, lacked = kept[number], f"The journal lacked what was told of simulation {simulation.id}"
        try:
            found = end(workspace, simulation, None if copy.name == _FAILED.format(number) else copy)
        except (InputError, SimulationError) as problem:
            incidents.warn(f"{lacked}, and {copy} cannot be used: {problem} Tell it again.")
            continue
        if simulation.state != "pending":
            record(e.Corrected(id=simulation.id))
        record(replace(found, told=number))
        incidents.warn(f"{lacked}. It is adopted from {copy}.")
