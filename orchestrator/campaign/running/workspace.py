"""The simulator as the coordinator sees it: what to launch in a simulation's folder, and what came of it.

A read that fails raises its `OSError`, and never passes for a missing file or a failed simulation. Each method can then
be called again.
"""

import itertools
import math
import signal
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from orchestrator.campaign.definition.definition import catalogues
from orchestrator.campaign.definition.points import named_points
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.outputs import Answer
from orchestrator.campaign.journal.state import Attempt, Simulation, State
from orchestrator.campaign.provenance import stamp
from orchestrator.campaign.running import incidents, setbacks
from orchestrator.campaign.running.control import Pause
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.guard.first_step import WAITING
from orchestrator.dispatch.placement import Placement
from orchestrator.errors import InputError, NoValuesError
from orchestrator.files import SIMULATIONS, entries_of, simulation_folder, status_of
from orchestrator.settings.simulator import FileResult, Simulator, Task
from simkernels import records
from simkernels.faults import machine_fault

_SPARE = 1 << 14  # bytes
_IN_PART = "Some simulations lack some of their outputs, and are used in part, as simulator.partial allows."


class Workspace:
    def __init__(self, state: State, directory: Path, record: Callable[[e.Event], None] = lambda event: None) -> None:
        """`record` is told of a folder that is about to be set aside."""
        self._state, self._directory, self._record = state, directory.absolute(), record
        self._data = state.setup.data
        self._catalogues = cache(lambda: state.catalogues or catalogues(state.campaign, self._data))

    def folder(self, simulation: Simulation) -> Path:
        return simulation_folder(self._directory, simulation.id)

    def simulator(self, simulation: Simulation) -> Simulator:
        return self._state.setup.simulators[simulation.fidelity]

    def task(self, simulation: Simulation, place: Placement | None = None) -> Task:
        fidelity = simulation.fidelity
        return Task(
            named_points(self._state.campaign, self.simulator(simulation), fidelity, simulation.asked),
            self._data,
            lambda: self._catalogues().get(fidelity),
            place.launcher if place else [],
            place.side_launcher if place else [],
            simulation.seed,
            fidelity,
            self._state.campaign.given(fidelity),
            next(filter(None, (other.reading for other in self._peers(simulation))), None),
        )

    def _peers(self, simulation: Simulation) -> list[Simulation]:
        """The others that this campaign has had results from, at the same fidelity."""
        done = (one for one in self._state.having("done") if one.source is None and one.id != simulation.id)
        return [one for one in done if one.fidelity == simulation.fidelity]

    def given(self, simulation: Simulation) -> e.Rows | None:
        """The points as the program gets them, unless that is as they were asked for."""
        task = self.task(simulation)
        points = [self.simulator(simulation).as_given(point, task.parameters) for point in task.points]
        rows = [[float(point[name]) for name in self._state.inputs] for point in points]
        return None if rows == simulation.asked else rows

    def claim(self, simulation: Simulation) -> Path:
        """The simulation's folder, made now unless it is there already."""
        folder = self.folder(simulation)
        if not self.owns(simulation):
            self._set_aside(folder)
            folder.mkdir(parents=True, exist_ok=True)
            stamp.write(folder, self._state, simulation)
        return folder

    def stage(self, simulation: Simulation, place: Placement) -> list[str]:
        """Make the simulation's folder ready for an attempt, and give the line to launch there."""
        folder, task, simulator = self.claim(simulation), self.task(simulation, place), self.simulator(simulation)
        # Everything else stays, so that the simulator finds its checkpoints.
        names = [guard.EXIT, WAITING, records.RESULTS, guard.STDOUT, guard.STDERR, *simulator.output_files]
        if leftovers := [folder / name for name in names if status_of(folder / name)]:
            earlier = _unused(folder, "attempt")
            earlier.mkdir()
            for path in leftovers:
                path.rename(earlier / path.name)
        # Room for the result, claimed before the cost of computing it. On a full disk this fails, and nothing starts.
        (folder / records.RESERVE).write_bytes(bytes(_SPARE + 64 * len(simulation.points) * len(self._data)))
        simulator.stage(task, folder)
        setbacks.note_saved(folder, simulator)
        return simulator.launch_line(task)

    def outcome(self, simulation: Simulation) -> e.Ended:
        """How the latest attempt ended, from what is on disk. A whole result counts however its launch ended."""
        folder, task, simulator = self.folder(simulation), self.task(simulation), self.simulator(simulation)
        if not simulator.LAUNCHES:
            result = simulator.result(task, folder, succeeded=True)
            assert result
            try:
                return self.completed(simulation, result, began=time.time(), seconds=0.0)
            except records.SimulationError as gap:
                return e.Failed(id=simulation.id, began=time.time(), seconds=0, reason=str(gap), stderr="", retry=False)
        began = simulation.attempts[-1].began
        if not self.owns(simulation):
            return e.Interrupted(id=simulation.id, began=began, seconds=0.0)
        ending = guard.read_exit(folder) or guard.Exit("interrupted", None, began, _last_activity(folder, began))
        attempt: dict[str, Any] = {"began": ending.began, "seconds": ending.seconds}
        try:
            if result := simulator.result(task, folder, ending.ok):
                return self.completed(simulation, result, **attempt)
            raise _why_no_result(folder, ending, simulator)
        except (InputError, records.SimulationError) as problem:
            if ending.ending == "interrupted":
                return e.Interrupted(id=simulation.id, **attempt)
            if ending.ok and self._is_a_misreading(simulation, problem):
                return e.Interrupted(id=simulation.id, **attempt, unread=self._unless_mended(problem, ending.began))
            stderr = guard.error_tail(folder)
            fatal = isinstance(problem, records.SimulationError) and problem.fatal
            if not fatal and (fault := _fault_of_machine(problem, ending, stderr)):
                return e.Interrupted(id=simulation.id, **attempt, fault=fault)
            retry = simulation.failures < simulator.retries and not fatal
            return e.Failed(id=simulation.id, **attempt, reason=str(problem), stderr=stderr, retry=retry, fatal=fatal)

    def _is_a_misreading(self, simulation: Simulation, problem: Exception) -> bool:
        """A run has failed if its output says so, as with NaN, or lacks what those of other runs had."""
        if isinstance(problem, NoValuesError) and (problem.stated or self._peers(simulation)):
            return False
        simulator, task = self.simulator(simulation), self.task(simulation)
        return isinstance(problem, InputError) and simulator.can_read_again(task, self.folder(simulation))

    def _unless_mended(self, problem: Exception, began: float) -> str | None:
        """None if the program was edited since it `began`, so that running it again is the cure."""
        then = next((setup for setup in reversed(self._state.setups) if setup.time < began), self._state.created)
        was, now = (
            {file.digest for files in setup.digests.values() for file in files.values()}
            for setup in (then, self._state.setup)
        )
        return str(problem) if was == now else None

    def setback(self, simulation: Simulation, longest: float | None) -> Pause | None:
        """The pause that the end of its latest attempt calls for. A fresh job offers `longest` seconds."""
        return setbacks.setback(simulation, self.folder(simulation), self.simulator(simulation), longest)

    def release(self, simulation: Simulation) -> bool:
        """Give back the room that was kept for a launch's result, and say whether the disk was full without it."""
        reserve = self.folder(simulation) / records.RESERVE
        try:
            with reserve.open("ab") as file:
                file.write(bytes(4 * _SPARE))
        except OSError as error:
            return error.errno in records.DISK_FULL
        finally:
            reserve.unlink(missing_ok=True)
        return False

    def clean_up(self, simulation: Simulation) -> None:
        """For once its result is in the journal. What cannot be removed costs only room."""
        simulator = self.simulator(simulation)
        try:
            if simulator.LAUNCHES and simulation.attempts and self.owns(simulation):
                simulator.clean_up(self.folder(simulation))
        except OSError as error:
            incidents.warn(f"The folder of simulation {simulation.id} could not be cleaned up: {error}")

    def unrecorded(self) -> list[e.Imported]:
        """This campaign's finished simulations beyond the journal's last, as after it was restored from a backup."""
        known, found = [(one.points, one.fidelity) for one in self._state.simulations], []
        for folder in [] if self._state.campaign.elsewhere else entries_of(self._directory / SIMULATIONS):
            beyond = folder.name.isdecimal() and int(folder.name) >= len(known)
            if beyond and (one := stamp.made_for(folder, self._state, int(folder.name))):
                one.attempts, points = [Attempt(0.0, 0)], one.points
                if (points, one.fidelity) not in known and isinstance(end := self.outcome(one), e.Completed):
                    result = {key: getattr(end, key) for key in ("id", "values", "errors", "derived", "notes")}
                    found.append(e.Imported(**result, points=points, source=None, fidelity=one.fidelity, seed=one.seed))
        return found

    def progress(self, simulation: Simulation, result: records.Result) -> e.Progressed | None:
        """The event for a result on the way, unless it is a part that says nothing new."""
        answer = self._usable(simulation, result)
        if answer and result.partial:
            return self._streamed(simulation, answer, result)
        values = answer.values if answer else []
        return e.Progressed(id=simulation.id, values=values, derived=_finite(result.derived), redshift=result.redshift)

    def unrecorded_part(self, simulation: Simulation) -> e.Streamed | None:
        """What the latest attempt streamed, if the journal lacks any of it."""
        if not self.simulator(simulation).LAUNCHES or not self.owns(simulation):
            return None
        answer, last = self._parts(simulation, [self.folder(simulation)])
        return self._streamed(simulation, answer, last) if answer and last else None

    def completed(self, simulation: Simulation, result: records.Result, began: float, seconds: float) -> e.Completed:
        """The event for a final result, with the parts before it. Raises `SimulationError` if it is unusable."""
        simulator, notes = self.simulator(simulation), list(result.notes)
        answer = Answer.of(result, len(simulation.points), self._data)
        if answer.gap is not None and simulator.LAUNCHES:
            folder = self.folder(simulation)
            earlier = itertools.takewhile(status_of, (folder / f"attempt-{n}" for n in itertools.count(1)))
            answer = answer.after(self._parts(simulation, [*earlier, folder])[0]).after(simulation.answer)
        if answer.gap is not None:
            if answer.empty or not simulator.partial:
                raise records.SimulationError(f"Output {answer.gap + 1} is NaN.")
            notes += [] if simulator.has_catalogue and not simulator.LAUNCHES else [_IN_PART]
        return e.Completed(
            id=simulation.id,
            began=began,
            seconds=seconds,
            values=answer.values,
            derived=_finite(result.derived),
            notes=notes,
            errors=answer.errors,
            reading=result.reading if isinstance(result, FileResult) else None,
        )

    def _usable(self, simulation: Simulation, result: records.Result) -> Answer | None:
        try:
            answer = Answer.of(result, len(simulation.points), self._data)
        except records.SimulationError:
            return None
        return None if answer.empty else answer

    def _parts(self, simulation: Simulation, folders: list[Path]) -> tuple[Answer | None, records.Result | None]:
        """All that was streamed in these folders, and the last record of it."""
        merged, last = None, None
        for record in (record for folder in folders for record in records.read(folder)):
            if isinstance(record, records.Result) and record.partial and (part := self._usable(simulation, record)):
                merged, last = part.after(merged), record
        return merged, last

    def _streamed(self, simulation: Simulation, part: Answer, result: records.Result) -> e.Streamed | None:
        if part.after(simulation.answer) == simulation.answer:
            return None
        values, derived = part.values, _finite(result.derived)
        return e.Streamed(
            id=simulation.id, values=values, derived=derived, redshift=result.redshift, errors=part.errors
        )

    def owns(self, simulation: Simulation) -> bool:
        """Whether the folder was made for this very simulation, and not by another campaign or another simulator."""
        return stamp.owns(self.folder(simulation), self._state, simulation)

    def _set_aside(self, folder: Path) -> None:
        """Move a folder that is in the way, unless it holds only what a launch that never began can leave."""
        if {entry.name for entry in entries_of(folder)} - {guard.HALT, f"{stamp.NAME}.partial"}:
            other = _unused(folder.parent, f"{folder.name}.other")
            path, kept_as = (str(place.relative_to(self._directory)) for place in (folder, other))
            reason = "it was made for other points, other settings or another campaign"
            self._record(e.Archived(path=path, kept_as=kept_as, reason=reason))
            folder.rename(other)


def _why_no_result(folder: Path, ending: guard.Exit, simulator: Simulator) -> records.SimulationError:
    if ending.ending == "unstarted":
        return records.SimulationError("Slurm did not start its step, whose nodes something else holds.", machine=True)
    if ending.ending == "timeout":
        return records.SimulationError(f"It ran past its timeout of {simulator.timeout or 0:g} s.")
    for record in records.read(folder):
        if isinstance(record, records.Failure):
            return records.SimulationError(record.message, record.fatal, record.machine)
    return records.SimulationError(_told(ending.code))


def _fault_of_machine(problem: Exception, ending: guard.Exit, stderr: str) -> str | None:
    if isinstance(problem, records.SimulationError) and problem.machine:
        return str(problem)
    return None if ending.ok else machine_fault(f"{problem}\n{stderr}")


def _told(code: int | None) -> str:
    if not code:
        return "It ended without a result."
    if code < 0:
        return f"It was killed: {signal.strsignal(-code)}."
    if code % 128 in (signal.SIGSEGV, signal.SIGBUS, signal.SIGKILL):
        return f"It exited with code {code}, which is how a launcher reports a rank's '{signal.strsignal(code % 128)}'."
    return f"It exited with code {code}."


def _finite(derived: dict[str, float]) -> dict[str, float]:
    return {
        name: float(value) for name, value in derived.items() if isinstance(value, int | float) and math.isfinite(value)
    }


def _last_activity(folder: Path, began: float) -> float:
    """Seconds from `began` to the last sign of life of a launch whose guard was killed with it."""
    leases = filter(None, map(status_of, entries_of(folder / ".lease")))
    return max([began, *(found.st_mtime for found in leases)]) - began


def _unused(folder: Path, stem: str) -> Path:
    return next(path for number in itertools.count(1) if not status_of(path := folder / f"{stem}-{number}"))
