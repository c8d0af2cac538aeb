"""The copies of what `tell` was given. The journal has only what meets the data.

They are numbered in each simulation's folder: told-1.txt, a folder told-2, or an empty told-3-failed.
"""

import contextlib
import re
import shutil
from pathlib import Path

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation
from orchestrator.campaign.running import incidents
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.simulators.manual import Manual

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
