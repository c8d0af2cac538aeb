"""One live process to a folder, across hosts and without `flock`, which HPC file systems often lack.

A lease is a numbered file in `.lease/`, and the highest number holds. A newcomer creates the next number exclusively,
so of two that find the holder dead only one wins. On the holder's own machine its process is looked up; from anywhere
else it is known by its heartbeat, a change in the file's modification time.

Hosts' clocks differ, so a holder is never declared dead by the age of its time stamp. Nor is it for a failed read:
these functions try again, and then raise `OSError`.
"""

import contextlib
import functools
import json
import os
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple, Self

from simkernels.records import retry

BEAT = 2.0  # seconds between a coordinator's heartbeats
SLOW_BEAT = 15.0  # and between those of guards, which are many
PATIENCE = 20.0  # a newcomer listens this long for one
SILENCE = 120.0  # after this long without one, readers say that the holder has gone
ABANDONED = 300.0  # and after this long its simulations are ended
SLOW_LOOK = 60.0  # seconds between a guard's looks at its coordinator's lease, at the most
CROWD = 48  # so many guards poll at their slowest from the start

_PROC = Path("/proc")


class HeldError(Exception):
    """Another process holds the lease. The message names it."""


class _Entry(NamedTuple):
    """A lease file as it was read."""

    file: Path
    holder: dict[str, Any]  # empty while the file is being written
    beat: float
    inode: int


def backing_off(began: float, shortest: float, longest: float) -> float:
    """Seconds to the next poll. They grow with the time since `began`, to spare a shared file system."""
    return max(shortest, min((time.monotonic() - began) / 10, longest))


def rationed(among: int, longest: float) -> float:
    """The least time between polls for one `among` so many guards, so that more of them make no more requests."""
    return longest * min(1.0, (among - 1) / CROWD)


class Lease:
    def __init__(self, folder: Path, among: int | None = None, grace: float = 0.0, block: str | None = None) -> None:
        """A guard's is one `among` so many, and may be held for `grace` seconds after it is told to end.

        `block` is the pilot block in which the guard goes on without its coordinator.
        """
        self._folder, self._among, self._grace, self._block = folder / ".lease", among, grace, block
        self._released = threading.Event()

    def __enter__(self) -> Self:
        retry(lambda: self._folder.mkdir(exist_ok=True))
        pid = os.getpid()
        self._holder = {
            "host": os.uname().nodename,
            "machine": _machine(),
            "pid": pid,
            "birth": _birth(pid),
            "folder": retry(self._folder.stat).st_ino,
            "grace": self._grace,
            "block": self._block,
        }
        while not self._claim():
            pass
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            if self.held():
                for file in retry(lambda: _files(self._folder)):
                    retry(file.unlink)
                self._folder.rmdir()

    def held(self) -> bool:
        """False once another process has taken over, as it may if this one was frozen on another host."""
        entry = _latest(self._folder)
        return entry is not None and (entry.file, entry.holder) == (self._file, self._holder)

    def _claim(self) -> bool:
        entry = _latest(self._folder)
        if entry and (_beats(entry, PATIENCE) if (alive := _alive_here(entry)) is None else alive):
            holder = (_latest(self._folder) or entry).holder
            raise HeldError(f"process {holder.get('pid', '?')} on {holder.get('host', 'another host')}")
        self._file = self._folder / str(int(entry.file.name) + 1 if entry else 1)
        try:
            retry(self._create)
        except (FileExistsError, FileNotFoundError):
            return False
        return self.held()

    def _create(self) -> None:
        self._folder.mkdir(exist_ok=True)
        file = self._file.open("x")
        try:
            with file:
                json.dump(self._holder, file)
        except OSError:
            self._file.unlink(missing_ok=True)
            raise

    def _beat(self) -> None:
        began = time.monotonic()
        shortest, longest = (max(BEAT, rationed(self._among, SLOW_BEAT)), SLOW_BEAT) if self._among else (BEAT, BEAT)
        while not self._released.wait(backing_off(began, shortest, longest)):
            with contextlib.suppress(OSError):
                retry(lambda: os.utime(self._file))


class Monitor:
    """Follows one holder of a folder's lease, for a process that must end when that holder does."""

    def __init__(self, folder: Path, name: str, among: int = 1) -> None:
        self._folder, self._holder = folder / ".lease", json.loads(name)
        self._shortest = rationed(among, SLOW_LOOK)
        self._began, self._looked = time.monotonic(), float("-inf")
        self._seen: _Entry | None = None
        self._silence = 0.0

    def gone(self) -> bool:
        """Whether it is known to be dead or replaced. Only time in which its lease could be read counts as silence."""
        try:
            return self._gone()
        except OSError:
            self._silence = 0.0
            return False

    def _gone(self) -> bool:
        if (running := _running_here(self._holder)) is False:
            return True
        waited = time.monotonic() - self._looked
        if waited < backing_off(self._began, self._shortest, SLOW_LOOK):
            return False
        self._looked = time.monotonic()
        if self._still_beats():
            self._silence = 0.0
            return False
        seen, entry = self._seen, _latest(self._folder, seconds=0)
        if entry and entry.holder and entry.holder != self._holder:
            return True
        if running or (entry and not (seen and seen.beat == entry.beat)):
            self._seen, self._silence = entry, 0.0
        else:
            # A file system that hung for us has held up the heartbeat as well.
            self._silence += min(waited, SLOW_LOOK)
        return self._silence > ABANDONED

    def _still_beats(self) -> bool:
        """One system call that settles the usual case. A cached answer only sends us the long way."""
        with contextlib.suppress(FileNotFoundError):
            if (seen := self._seen) and (now := seen.file.stat()).st_ino == seen.inode and now.st_mtime != seen.beat:
                self._seen = seen._replace(beat=now.st_mtime)
                return True
        return False


_first_seen: dict[Path, tuple[float, float, bool]] = {}  # a heartbeat, when we saw it, and whether it seemed recent


def attended(folder: Path) -> bool:
    """Whether a live coordinator seems to hold the folder. This writes nothing.

    It answers at once, but for the first sight of another host's heartbeat that our clock cannot vouch for.
    """
    if not (entry := _latest(folder / ".lease")):
        return False
    if (alive := _alive_here(entry)) is not None:
        return alive
    if (seen := _first_seen.get(entry.file)) is None or seen[0] != entry.beat:
        recent = seen is not None or abs(time.time() - entry.beat) < SILENCE or _beats(entry, 2.5 * BEAT)
        seen = _first_seen[entry.file] = entry.beat, time.monotonic(), recent
    return seen[2] and time.monotonic() < seen[1] + SILENCE


def lasting_block(folder: Path) -> str | None:
    """The pilot block in which a launch is running in this folder, if it is one that needs no coordinator."""
    entry = _latest(folder / ".lease")
    block = entry.holder.get("block") if entry else None
    return block if block and attended(folder) else None


def vacant(folder: Path) -> bool:
    """Whether it is certain that nothing holds the folder. This answers at once, and never raises."""
    try:
        entry = _latest(folder / ".lease", seconds=0)
        return entry is None or _alive_here(entry, seconds=0) is False
    except OSError:
        return False


def await_vacancy(folders: list[Path]) -> None:
    """Wait for guards that were told to end: for their grace while their hearts beat, and `PATIENCE` for the rest."""
    began, busy = time.monotonic(), folders
    heard: dict[Path, tuple[float, float]] = {}  # the latest heartbeat, and when we saw it

    def lingers(folder: Path) -> bool:
        try:
            if not (entry := _latest(folder / ".lease", seconds=0)) or (alive := _alive_here(entry, 0)) is False:
                return False
        except OSError:
            return time.monotonic() < heard.get(folder, (0.0, began))[1] + PATIENCE
        now = time.monotonic()
        if alive or folder not in heard or heard[folder][0] != entry.beat:
            heard[folder] = entry.beat, now
        return now < min(heard[folder][1], began + entry.holder.get("grace", 0.0)) + PATIENCE

    while busy := [folder for folder in busy if lingers(folder)]:
        time.sleep(backing_off(began, 0.02, max(1.0, rationed(len(busy), PATIENCE / 4))))


def holder(folder: Path) -> str:
    """A name for the process that holds the folder, which changes when another takes over."""
    return json.dumps(entry.holder) if (entry := _latest(folder / ".lease")) else ""


def is_this_process(name: str) -> bool:
    """Whether `holder` gave this name for us."""
    named = json.loads(name)
    return (named.get("machine"), named.get("pid")) == (_machine(), os.getpid())


def _files(folder: Path) -> list[Path]:
    try:
        return sorted((file for file in folder.iterdir() if file.name.isdecimal()), key=lambda file: int(file.name))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []


def _latest(folder: Path, seconds: float = float("inf")) -> _Entry | None:
    return retry(lambda: _read(files[-1]) if (files := _files(folder)) else None, seconds)


def _read(file: Path) -> _Entry | None:
    """Opening the file gets past a network file system's cached attributes."""
    try:
        with file.open("rb") as stream:
            status, content = os.fstat(stream.fileno()), stream.read()
    except FileNotFoundError:
        return None
    try:
        return _Entry(file, dict(json.loads(content)), status.st_mtime, status.st_ino)
    except (ValueError, TypeError):
        return _Entry(file, {}, status.st_mtime, status.st_ino)


def _beats(entry: _Entry, seconds: float) -> bool:
    """Listen for a heartbeat."""
    end = time.monotonic() + seconds
    while (latest := retry(lambda: _read(entry.file))) and latest.beat == entry.beat:
        if time.monotonic() > end:
            return False
        time.sleep(0.1)
    return latest is not None and (latest.holder == entry.holder or _alive_here(latest) is not False)


def _alive_here(entry: _Entry, seconds: float = float("inf")) -> bool | None:
    """Whether the holder is alive, or None if only its heartbeat can tell."""
    if entry.holder.get("machine") != _machine():
        return None
    try:
        # A copy of a live campaign carries the lease of the original.
        copied = entry.holder["folder"] != retry(entry.file.parent.stat, seconds).st_ino
    except FileNotFoundError:
        return False
    return False if copied else _running_here(entry.holder)


def _running_here(holder: dict[str, Any]) -> bool | None:
    if holder.get("machine") != _machine():
        return None
    birth = _birth(holder["pid"])
    if birth is None or _has_proc():
        return birth is not None and birth == holder["birth"]
    # Without /proc, as on macOS, a process's start is told by the wall clock and moves when that is set.
    return birth == holder["birth"] or None


def _has_proc() -> bool:
    return (_PROC / "self/stat").exists()


@functools.cache
def _machine() -> str:
    """The space in which process ids mean something: a host, since its last boot, in one container."""
    try:
        boot, namespace = (_PROC / "sys/kernel/random/boot_id").read_text(), (_PROC / "self/ns/pid").readlink()
    except OSError:
        return os.uname().nodename
    return f"{os.uname().nodename} {boot.strip()} {namespace}"


def _birth(pid: int) -> str | None:
    """When a running process started, which tells it from a later one with the same id."""
    if not _has_proc():
        import psutil

        try:
            process = psutil.Process(pid)
            return None if process.status() == psutil.STATUS_ZOMBIE else str(process.create_time())
        except psutil.NoSuchProcess:
            return None
        except psutil.Error:
            return "unknown"
    try:
        fields = retry((_PROC / f"{pid}/stat").read_bytes).rpartition(b")")[2].decode().split()
    except (FileNotFoundError, ProcessLookupError, PermissionError):
        return None
    return None if fields[0] in "ZX" else fields[19]
