"""One live process to a folder, across hosts and without `flock`, which HPC file systems often lack.

A lease is a numbered file in `.lease/`, and the highest number holds. A newcomer creates the next number exclusively,
so of two that find the holder dead only one wins. On the holder's own machine its process is looked up; from anywhere
else it is known by its heartbeat, the file's modification time.
"""

import contextlib
import json
import os
import threading
import time
from pathlib import Path
from typing import Any, Self

BEAT = 2.0  # seconds between heartbeats
PATIENCE = 20.0  # a newcomer listens this long for one
SILENCE = 120.0  # a heartbeat this old, by our own clock, has stopped


class HeldError(Exception):
    """Another process holds the lease. The message names it."""


class Lease:
    def __init__(self, folder: Path) -> None:
        self._folder = folder / ".lease"
        self._released = threading.Event()

    def __enter__(self) -> Self:
        self._folder.mkdir(exist_ok=True)
        pid = os.getpid()
        self._holder = {
            "host": os.uname().nodename,
            "machine": _machine(),
            "pid": pid,
            "birth": _birth(pid),
            "folder": self._folder.stat().st_ino,
        }
        while not self._claim():
            pass
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            if self.held():
                for file in _files(self._folder):
                    file.unlink()
                self._folder.rmdir()

    def held(self) -> bool:
        """False once another process has taken over, as it may if this one was frozen on another host."""
        return _files(self._folder)[-1:] == [self._file] and _read(self._file)[0] == self._holder

    def _claim(self) -> bool:
        files = _files(self._folder)
        if files and _alive(files[-1], listen=True):
            holder = _read(files[-1])[0]
            raise HeldError(f"process {holder.get('pid', '?')} on {holder.get('host', 'another host')}")
        self._file = self._folder / str(int(files[-1].name) + 1 if files else 1)
        try:
            self._folder.mkdir(exist_ok=True)
            with self._file.open("x") as file:
                json.dump(self._holder, file)
        except (FileExistsError, FileNotFoundError):
            return False
        except OSError:
            self._file.unlink(missing_ok=True)
            raise
        return self.held()

    def _beat(self) -> None:
        while not self._released.wait(BEAT):
            with contextlib.suppress(OSError):
                os.utime(self._file)


def attended(folder: Path) -> bool:
    """Whether a live process seems to hold the folder. This answers at once and writes nothing."""
    return any(_alive(file, listen=False) for file in _files(folder / ".lease")[-1:])


def holder(folder: Path) -> str:
    """A name for the process that holds the folder, which changes when another takes over."""
    return "".join(json.dumps(_read(file)[0]) for file in _files(folder / ".lease")[-1:])


def _files(folder: Path) -> list[Path]:
    try:
        return sorted((file for file in folder.iterdir() if file.name.isdecimal()), key=lambda file: int(file.name))
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return []


def _read(file: Path) -> tuple[dict[str, Any], float]:
    """The holder and its last heartbeat. Opening the file gets past a network file system's cached attributes."""
    try:
        with file.open("rb") as stream:
            beat, content = os.fstat(stream.fileno()).st_mtime, stream.read()
    except FileNotFoundError:
        return {}, 0.0
    try:
        return dict(json.loads(content)), beat
    except (ValueError, TypeError):
        return {}, beat


def _alive(file: Path, listen: bool) -> bool:
    holder, beat = _read(file)
    if holder.get("machine") == _machine():
        # A copy of a live campaign carries the lease of the original.
        with contextlib.suppress(FileNotFoundError):
            return holder["folder"] == file.parent.stat().st_ino and _birth(holder["pid"]) == holder["birth"]
        return False
    if not listen:
        return time.time() - beat < SILENCE
    # Clocks differ between hosts, so even an old heartbeat is given two beats in which to change.
    end = time.monotonic() + (PATIENCE if time.time() - beat < SILENCE else 2.5 * BEAT)
    while time.monotonic() < end:
        if (latest := _read(file)[1]) != beat or not latest:
            return bool(latest)
        time.sleep(0.1)
    return False


def _machine() -> str:
    """The space in which process ids mean something: a host, since its last boot, in one container."""
    try:
        boot, namespace = Path("/proc/sys/kernel/random/boot_id").read_text(), Path("/proc/self/ns/pid").readlink()
    except OSError:
        return os.uname().nodename
    return f"{os.uname().nodename} {boot.strip()} {namespace}"


def _birth(pid: int) -> str | None:
    """When a running process started, which tells it from a later one with the same id."""
    if not Path("/proc/self/stat").exists():
        import psutil

        try:
            process = psutil.Process(pid)
            return None if process.status() == psutil.STATUS_ZOMBIE else str(process.create_time())
        except psutil.Error:
            return None
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except OSError:
        return None
    return None if fields[0] in "ZX" else fields[19]
