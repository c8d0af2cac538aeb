"""The watch on a running campaign's files, for the user's edits and for the simulations' writes.

Each launch reads the simulator's files anew, so an edit under way counts as one made before a resume.
A `started` event has a mark for each file that the simulation could write though it is not its own, so that a write is
found after a crash too. Code has no marks: programs do not write to it, and users do.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from orchestrator.campaign.course import compatibility, resuming
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.digests import Mark
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.provenance.fingerprint import SMALL, File, digests_of, files_at, mark, was_written
from orchestrator.campaign.running.control import Pause
from orchestrator.files import SIMULATIONS, replace_synced, simulation_folder, status_of
from orchestrator.notices import Cause
from orchestrator.simulators.arguments import is_script

ORIGINALS = "originals"
_COPIED = ("templates", "copy", "command")  # keys whose files are shared only if `shared_inputs` says so


class Watch:
    def __init__(self, state: State, directory: Path, record: Callable[[e.Event], None], checked: bool = True) -> None:
        """`checked` says that the files have just been compared with the journal, as when a campaign is opened."""
        self._state, self._directory, self._record = state, directory.absolute(), record
        self._revived: set[int] = set()
        self._checked: list[File] | None = None  # the files when their fingerprints were last found to hold
        with contextlib.suppress(OSError):
            self._checked = self._files() if checked else None

    def before_launch(self) -> Pause | None:
        """Record edits to code and the fresh starts that they earn, or give the pause that an input calls for."""
        if pause := self._unrestored() or self._edited() or self._unread():
            return pause
        # Once each, or a simulator that rewrites its own code and then fails would be run for ever.
        for number in sorted(set(resuming.revivals_owed(self._state)) - self._revived):
            self._record(e.Revived(id=number))
            self._revived.add(number)
        return None

    def _unread(self) -> Pause | None:
        for one in (one for one in self._state.simulations if one.unread):
            return Pause(
                Cause.UNREAD,
                f"Simulation {one.id} ran to its end, but its output cannot be read. {one.unread} It is kept, and is "
                f"read again when the campaign goes on. If the run itself went wrong, delete the file to run it "
                f"again, or add {one.id} to exclude.",
            )
        return None

    def marks(self, simulation: Simulation) -> dict[str, Mark]:
        """How the shared files stand at its launch. A copy of each small input is kept."""
        found, done = {}, self._state.having("done")
        for path, is_argument in self._inputs(simulation.fidelity).items():
            if now := mark(path):
                found[str(path)] = now._replace(may_grow=is_argument)
                if not is_argument or not done:  # or a log would be copied at every launch
                    self._keep(path, now)
        # A program that takes up another run's files goes, as a rule, for the first run or the latest.
        launched = [one for one in done if one.attempts]
        for one in launched[:1] + launched[-1:]:
            for name in self._state.setup.simulators[one.fidelity].output_files:
                path = simulation_folder(self._directory, one.id) / name
                if now := mark(path):
                    found[str(path)] = now
        return found

    def withhold(self, until: float | None = None) -> Pause | None:
        """Withhold the running simulations under which a file was written, unless that was after `until`."""
        running = [one for one in self._state.having("running") if not one.withheld]
        marks = {entry for one in running for entry in one.shared.items()}
        written = {(path, before) for path, before in marks if was_written(Path(path), before)}
        if until is not None:
            written = {(path, before) for path, before in written if _last_written(Path(path)) <= until}
        for one in running:
            if paths := [path for path, before in one.shared.items() if (path, before) in written]:
                self._record(e.Withheld(id=one.id, paths=paths))
        return self._pause([one for one in running if one.withheld]) if written else None

    def _files(self) -> list[File]:
        return [file for _, path in self._state.setup.paths for file in files_at(Path(path))]

    def _edited(self) -> Pause | None:
        old, now = self._state.setup, self._files()
        if now != self._checked:
            new = replace(old, digests=old.digests | digests_of(old.settings))
            for file in compatibility.edits(old, new):
                if file.edit == "input":
                    return Pause(Cause.EDITED, f"{file} while the campaign was running. Undo that.")
            if changed := compatibility.change(self._state, new, self._directory):
                self._record(changed)
            self._checked = now
        return None

    def _unrestored(self) -> Pause | None:
        """No simulation begins from what a withheld one left in an original."""
        named = {path for _, path in self._state.setup.paths}
        for one in self._state.having("excluded"):
            for path in named.intersection(one.withheld) if one.id not in self._state.campaign.exclude else ():
                copy = self._copy(Path(path), one.shared[path])
                if status_of(copy) and was_written(Path(path), one.shared[path]):
                    return Pause(
                        Cause.EDITED,
                        f"{path} changed while simulation {one.id} ran, and has not been restored. Copy {copy} over "
                        f"it or, if it is right as it is, add {one.id} to exclude.",
                    )
        return None

    def _pause(self, withheld: list[Simulation]) -> Pause:
        path, numbers = Path(withheld[0].withheld[0]), ", ".join(str(one.id) for one in withheld)
        cause = (
            "The program probably wrote through a link or a path that all simulations share: list the file in "
            "simulator.copy instead, and each gets its own."
        )
        if path.is_relative_to(self._directory / SIMULATIONS):
            cause = "The program probably wrote outside its own folder."
        copy = self._copy(path, withheld[0].shared[str(path)])
        kept = f" What it held before is kept as {copy}." if status_of(copy) else ""
        return Pause(
            Cause.SHARED,
            f"{path} changed while simulation{'s' * (len(withheld) > 1)} {numbers} ran, which will not train the "
            f"emulator. {cause}{kept} If the change was your own and did no harm, set trust = [{numbers}].",
        )

    def _inputs(self, fidelity: str | None) -> dict[Path, bool]:
        """Each with whether it is only an argument of the command."""
        simulator, digests = self._state.setup.simulators[fidelity], self._state.setup.digests_at(fidelity)
        if not simulator.LAUNCHES:
            return {}
        keys = {Path(path): key for key, files in digests.items() for path in files if key not in _COPIED}
        words, found = list(getattr(simulator, "command", [])), {}
        for path in dict.fromkeys([*simulator.shared_inputs(), *keys]):
            before = words[: words.index(str(path))] if str(path) in words else []
            if keys.get(path) not in simulator.CODE and not is_script(path, before):
                found[path] = path not in keys
        return found

    def _copy(self, path: Path, before: Mark) -> Path:
        return self._directory / ORIGINALS / before.digest / path.name

    def _keep(self, path: Path, now: Mark) -> None:
        copy = self._copy(path, now)
        with contextlib.suppress(OSError):  # a courtesy, which must not hold up a launch
            if now.size <= SMALL and path.is_file() and not copy.exists():
                copy.parent.mkdir(parents=True, exist_ok=True)
                replace_synced(copy, path.read_bytes())


def _last_written(path: Path) -> float:
    return max((file.written_ns / 1e9 for file in files_at(path)), default=0)
