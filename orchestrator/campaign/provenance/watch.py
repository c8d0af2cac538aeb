"""Files that a simulation could write though they are not its own, and the runs during which one of them changed.

A `started` event has a mark for each such file, so that a change is found after a crash too. Code is not watched:
programs do not write to it, and users do.
"""

import contextlib
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.provenance.fingerprint import files_in, is_program, short_digest
from orchestrator.campaign.running.control import Pause
from orchestrator.files import SIMULATIONS, replace_synced, simulation_folder, status_of
from orchestrator.notices import Cause
from orchestrator.simulators.arguments import is_script
from simkernels.records import retry

ORIGINALS = "originals"
SMALL = 1 << 22  # bytes; a larger file is judged by its size and time, and no copy is kept
_LOG = "+"  # before the mark of a command's argument, which may be a log that every run adds to
_COPIED = ("templates", "copy", "command")  # keys whose files are shared only if `shared_inputs` says so


class Sharing:
    def __init__(self, state: State, directory: Path, record: Callable[[e.Event], None]) -> None:
        self._state, self._directory, self._record = state, directory.absolute(), record
        self._kept: set[Path] = set()

    def marks(self, simulation: Simulation) -> dict[str, str]:
        """How the shared files stand before a launch. A copy of each small input is kept."""
        found = {}
        for path, argument in self._inputs(simulation.fidelity).items():
            if mark := _mark(path):
                found[str(path)] = _LOG + mark if argument else mark
                if not argument or not self._state.having("done"):  # or a log would be copied at every launch
                    self._keep(path, mark)
        # A program that takes up another run's files goes, as a rule, for the first run or the latest.
        done = [one for one in self._state.having("done") if one.attempts]
        for one in done[:1] + done[1:][-1:]:
            for name in self._state.setup.simulators[one.fidelity].output_files:
                path = simulation_folder(self._directory, one.id) / name
                found |= {str(path): mark} if (mark := _mark(path)) else {}
        return found

    def inspect(self, until: float | None = None) -> Pause | None:
        """Withhold the running simulations under which a file has changed, unless that was after `until`."""
        running = [one for one in self._state.having("running") if not one.withheld]
        now = {path: _mark(Path(path)) for path in {path for one in running for path in one.shared}}
        withheld = []
        for one in running:
            paths = [path for path, mark in one.shared.items() if _differs(Path(path), mark, now[path])]
            if paths := [path for path in paths if until is None or _last_written(Path(path)) <= until]:
                self._record(e.Withheld(id=one.id, paths=paths))
                withheld.append(one)
        return self._pause(withheld) if withheld else None

    def unrestored(self) -> Pause | None:
        """No simulation begins from what a withheld one left in an original."""
        digested = {path for files in self._state.setup.digests.values() for path in files}
        for one in self._state.having("excluded"):
            for path in digested.intersection(one.withheld) if one.id not in self._state.campaign.exclude else ():
                copy = self._copy(Path(path), one.shared[path])
                if status_of(copy) and _differs(Path(path), one.shared[path], _mark(Path(path))):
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

    def _copy(self, path: Path, mark: str) -> Path:
        return self._directory / ORIGINALS / mark.rpartition(":")[2] / path.name

    def _keep(self, path: Path, mark: str) -> None:
        if (copy := self._copy(path, mark)) not in self._kept:
            self._kept.add(copy)
            with contextlib.suppress(OSError):  # a courtesy, which must not hold up a launch
                if path.is_file() and path.stat().st_size <= SMALL and not copy.exists():
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    replace_synced(copy, path.read_bytes())


def _differs(path: Path, before: str, now: str | None) -> bool:
    """A file that is gone was moved or tidied away, which the digests speak of."""
    if now is None or before.removeprefix(_LOG) == now:
        return False
    size, _, digest = before.removeprefix(_LOG).partition(":")
    if not before.startswith(_LOG) or int(size) >= int(now.partition(":")[0]):
        return True
    return int(size) <= SMALL and short_digest(retry(partial(_start_of, path, int(size)))) != digest


def _mark(path: Path) -> str | None:
    """SIZE:DIGEST. A file is read only when its size or its times are new."""
    if not (found := status_of(path)):
        return None
    if not stat.S_ISDIR(found.st_mode):
        return f"{found.st_size}:{_content(path, _version(found))}"
    parts = (
        os.fsencode(file.relative_to(path)) + _content(file, version).encode()
        for file, version in _versions(files_in(path))
        if not _is_code(file, version)
    )
    return f"0:{short_digest(b'/'.join(parts))}"


def _version(found: os.stat_result) -> tuple[int, int, int]:
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _versions(files: Iterable[Path]) -> Iterator[tuple[Path, tuple[int, int, int]]]:
    return ((file, _version(found)) for file in files if (found := status_of(file)))


@lru_cache(maxsize=1 << 17)
def _content(path: Path, version: tuple[int, int, int]) -> str:
    with contextlib.suppress(PermissionError, FileNotFoundError):
        if version[0] <= SMALL:
            return short_digest(retry(path.read_bytes))
    return short_digest(repr(version[:2]).encode())


@lru_cache(maxsize=1 << 17)
def _is_code(path: Path, version: object) -> bool:
    with contextlib.suppress(PermissionError, FileNotFoundError):
        return retry(partial(is_program, path))
    return False


def _last_written(path: Path) -> float:
    return max((version[1] / 1e9 for _, version in _versions(files_in(path) if path.is_dir() else [path])), default=0)


def _start_of(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)
