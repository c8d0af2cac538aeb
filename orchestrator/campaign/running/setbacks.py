"""When an interrupted simulation is not to be started again: the machine keeps failing it, or it gets nowhere."""

import contextlib
import hashlib
import os
import stat
from fnmatch import fnmatch
from pathlib import Path

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation
from orchestrator.campaign.running.control import Pause
from orchestrator.dispatch.guard import guard
from orchestrator.notices import Cause
from orchestrator.settings.simulator import Simulator
from simkernels import records

MACHINE_FAULTS = 4  # in one simulation, at which the campaign pauses
WHOLE_JOB = 0.5  # of what a job offers: one that has had so much, and saved nothing, would do no better in the next
SMALL = 1 << 16  # bytes, up to which a file goes by its contents, so that writing the same again is no progress

_BEFORE = ".fewsim-saved"
_NOT_STATE = (
    *(guard.EXIT, guard.HALT, guard.STDOUT, guard.STDERR, records.REQUEST, records.RESULTS, records.RESERVE),
    *(".lease", ".fewsim-*", "attempt-[0-9]*", "__pycache__", "*.log"),
)


def note_saved(folder: Path, simulator: Simulator) -> None:
    """Before an attempt, keep a digest of what the simulation has saved."""
    if simulator.saves_within:
        (folder / _BEFORE).write_text(_saved(folder, simulator))


def setback(simulation: Simulation, folder: Path, simulator: Simulator, longest: float | None) -> Pause | None:
    end = simulation.attempts[-1].end
    if not isinstance(end, e.Interrupted) or end.unread:
        return None
    if end.fault and simulation.faults >= MACHINE_FAULTS:
        return Pause(
            Cause.MACHINE,
            f"The machine has failed simulation {end.id} {simulation.faults} times, and last so: {end.fault} "
            f"Its logs are in {folder}. If its parameters are the cause, add it to exclude.",
        )
    had_a_job = longest and simulator.saves_within and end.seconds >= WHOLE_JOB * longest
    if had_a_job and not end.fault and _is_as_before(folder, simulator):
        return Pause(
            Cause.NO_PROGRESS,
            f"Simulation {end.id} ran for {end.seconds:.0f} s and saved nothing new in {folder}, so it may be hung. "
            "Read its logs there. If it is sound, have it keep its checkpoints in that folder, or raise site.time.",
        )
    return None


def _is_as_before(folder: Path, simulator: Simulator) -> bool:
    with contextlib.suppress(OSError):
        return records.retry((folder / _BEFORE).read_text) == records.retry(lambda: _saved(folder, simulator))
    return False


def _saved(folder: Path, simulator: Simulator) -> str:
    digest = hashlib.sha256()
    entries = [one for one in folder.glob(simulator.SAVES) if not any(fnmatch(one.name, x) for x in _NOT_STATE)]
    while entries:
        entries.sort()
        path = entries.pop()
        status = path.lstat()
        digest.update(os.fsencode(path.relative_to(folder)))
        if stat.S_ISDIR(status.st_mode):
            entries += path.iterdir()
        elif stat.S_ISREG(status.st_mode):
            digest.update(path.read_bytes() if status.st_size <= SMALL else b"%d" % status.st_mtime_ns)
    return digest.hexdigest()
