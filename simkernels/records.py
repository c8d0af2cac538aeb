"""What the coordinator and a simulation say to each other, as files in the simulation's folder.

The coordinator imports this module, so it needs nothing but the standard library.
"""

import contextlib
import errno
import itertools
import json
import os
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

REQUEST = "request.json"
RESULTS = "results.jsonl"
FORECAST = "forecast.json"
RESERVE = ".reserve"  # keeps room on the disk for the final result
DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
# What a network file system says while a server fails over or a client reconnects, and a system that is briefly short.
TRANSIENT = (
    *(errno.ESTALE, errno.EIO, errno.ETIMEDOUT, errno.ESHUTDOWN, errno.ENOTCONN, errno.EHOSTDOWN, errno.EHOSTUNREACH),
    *(errno.EAGAIN, errno.EBUSY, errno.ENFILE, errno.EMFILE),
)
RETRY_SECONDS = 20.0  # a transient error that goes on for longer counts as lasting

Value = TypeVar("Value")


class SimulationError(ValueError):
    """A failure with a known cause. Its message is recorded as a `Failure` and shown without a traceback."""

    def __init__(self, message: str, fatal: bool = False, machine: bool = False) -> None:
        super().__init__(message)
        self.fatal, self.machine = fatal, machine


@dataclass(frozen=True)
class Request:
    """One launch. It runs with the simulation's folder as its working directory."""

    simulator: dict[str, Any]  # the [simulator] table, with absolute paths
    # The settings to return outputs for; they differ only in cheap parameters. A fixed value may be int, text or bool.
    points: list[dict[str, Any]]
    k: list[float] | None = None  # the data's wavenumbers in s/km, where it has any
    redshift: float | None = None  # the data's
    launcher: list[str] = field(default_factory=list)  # starts a program on the simulation's ranks
    side_launcher: list[str] = field(default_factory=list)  # the same, on cores that `launcher` already holds
    blocks: list[dict[str, Any]] = field(default_factory=list)  # the data's, in order: label, z, k, measured, size
    seed: int | None = None  # for a simulator that draws random numbers; every attempt gets the same
    fidelity: str | None = None

    @property
    def ranks(self) -> int:
        """Of the worker. With `launch = false` it runs once, and the ranks are for the programs that it starts."""
        return int(self.simulator.get("ranks", 1)) if self.simulator.get("launch", True) else 1

    def write(self, folder: Path) -> None:
        retry(lambda: (folder / REQUEST).write_text(json.dumps(asdict(self), indent=1), encoding="utf-8"))

    @classmethod
    def read(cls, folder: Path) -> "Request":
        return cls(**json.loads(retry((folder / REQUEST).read_bytes)))


@dataclass(frozen=True)
class Result:
    """An analysis of the simulation as it stands. The one marked `final` is the simulation's answer.

    One marked `partial` has the final values of some outputs, and None for the others. One that is neither only shows
    progress. The answer may hold None where a partial result, of any attempt, has given the value.
    """

    values: list[list[Any]]  # (points, outputs) of float, or of None for an output that it lacks
    final: bool = True
    derived: dict[str, float] = field(default_factory=dict)  # measured outputs of the run, such as T0 and gamma
    redshift: float | None = None
    k: list[float] | None = None  # the wavenumbers of `values`, for a power spectrum
    notes: list[str] = field(default_factory=list)  # caveats for the user
    errors: list[list[Any]] | None = None  # the simulation's own standard deviations of `values`, in the same shape
    partial: bool = False


@dataclass(frozen=True)
class Failure:
    """Why the simulation gave up, in words for the user."""

    message: str
    fatal: bool = False  # the settings are at fault, so another attempt or another point would fail too
    machine: bool = False  # the machine is at fault, so this says nothing of the parameters


@dataclass(frozen=True)
class Forecast:
    """What `simkernels.check` can tell of a simulation that it finds no fault with."""

    kept: float  # bytes that stay on disk
    passing: float  # and those that are there besides while it runs
    cure: str = ""  # how to keep less
    doubts: list[str] = field(default_factory=list)  # about its settings

    def write(self, folder: Path) -> None:
        retry(lambda: (folder / FORECAST).write_text(json.dumps(asdict(self)), encoding="utf-8"))

    @classmethod
    def read(cls, folder: Path) -> "Forecast | None":
        try:
            return cls(**json.loads(retry((folder / FORECAST).read_bytes)))
        except FileNotFoundError:
            return None


def in_bytes(size: float) -> str:
    """To two digits, such as "1.2 TB"."""
    size = float(f"{size:.2g}")
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:g} {unit}"
        size /= 1000
    return f"{size:g} PB"


def retry(operation: Callable[[], Value], seconds: float = float("inf")) -> Value:
    """Do something to files that is safe to repeat, until it meets no transient error or the time is up."""
    end, delay = time.monotonic() + min(seconds, RETRY_SECONDS), 0.001
    while True:
        try:
            return operation()
        except OSError as error:
            if error.errno not in TRANSIENT or time.monotonic() >= end:
                raise
        time.sleep(delay)
        delay = min(1.4 * delay, 1.0)


def python_module(name: str) -> list[str]:
    """The command that runs a module in this environment. -P keeps a user's files from shadowing our imports."""
    return [sys.executable, "-P", "-m", name]


def append(folder: Path, record: Result | Failure) -> None:
    """Add a record to the folder's results; it is on disk when this returns."""
    line = json.dumps({"record": type(record).__name__.lower(), **asdict(record)}, default=_plain) + "\n"
    # An answer is worth the room that was kept for it and, should the disk stay full or away, some minutes of waiting.
    end = time.monotonic() + (300 if isinstance(record, Result) and record.final else 0)
    for attempt in itertools.count():
        try:
            return retry(lambda: _append(folder / RESULTS, line.encode()))
        except OSError as error:
            if error.errno not in DISK_FULL + TRANSIENT or time.monotonic() >= end:
                raise
        with contextlib.suppress(OSError):
            (folder / RESERVE).unlink()
        time.sleep(2.0 if attempt else 0.0)


def _plain(value: Any) -> Any:
    """NumPy's arrays and scalars as JSON takes them."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"A result can hold numbers and text, but not {value!r:.80}.")
    return value.tolist()


def _append(path: Path, line: bytes) -> None:
    with path.open("a+b", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        if size and os.pread(file.fileno(), 1, size - 1) != b"\n":
            line = b"\n" + line  # an earlier write was torn, and could not be taken back
        try:
            while line:
                line = line[file.write(line) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise


def read(folder: Path) -> list[Result | Failure]:
    """The folder's whole records, in order. A line that is still being written, or was torn, is left out."""
    try:
        lines = retry((folder / RESULTS).read_bytes).splitlines()
    except FileNotFoundError:
        return []
    records: list[Result | Failure] = []
    for line in lines:
        try:
            fields = json.loads(line)
            records.append(Result(**fields) if fields.pop("record") == "result" else Failure(**fields))
        except (ValueError, TypeError, KeyError, AttributeError):
            continue
    return records
