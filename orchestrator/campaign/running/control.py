"""Requests to pause, which come as signals, as the end of an allocation, and as a file from `fewsim stop`."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from types import FrameType
from typing import Any, Self, TypeVar

from orchestrator.dispatch.guard import lease
from orchestrator.notices import Cause
from simkernels.records import retry

STOP = "stop"
STOP_POLL = 1.0  # seconds between looks for that file
ASK_AGAIN = 10.0  # seconds between questions about a time limit that is about to matter, at the least

T = TypeVar("T")


class Pause(Exception):
    """Leave off now. The campaign can be resumed."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Control:
    """Notes requests as they come; the coordinator acts on them between two events, never within one."""

    def __init__(self) -> None:
        self._directory: Path | None = None  # where to look for a stop file
        self._deadline: float | None = None  # by the monotonic clock
        self._ask_again: Callable[[], float | None] = lambda: None
        self._allowance = math.inf  # when the node hours run out, by the same clock
        self._next_question = 0.0
        self._warning_is_news = False
        self._stop_file: bytes | None = None  # its content, when it was last read
        self._next_look = 0.0
        self._signals: set[int] = set()
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1]
            if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
                numbers.append(signal.SIGHUP)
            self._handlers = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def attach(
        self, directory: Path, deadline: float | None, ask_again: Callable[[], float | None] = lambda: None
    ) -> None:
        """Heed this folder's stop file, and a deadline in seconds since the epoch, which no clock step will move.

        `ask_again` gives the seconds until the deadline as it stands now, if it can.
        """
        self._directory, self._ask_again = directory, ask_again
        self._deadline = time.monotonic() + deadline - time.time() if deadline else None

    def allow(self, seconds: float) -> None:
        """Pause after so long, since the node hours are then spent."""
        self._allowance = time.monotonic() + seconds

    def seconds_left(self, wanted: float = 0.0) -> float | None:
        """Until the deadline, if there is one. It may have moved if Slurm warns, or if no more than `wanted` are."""
        if self._deadline is None:
            return None
        now = time.monotonic()
        if self._warning_is_news or (self._deadline - now <= wanted and now >= self._next_question):
            self._warning_is_news, self._next_question = False, now + ASK_AGAIN
            if (left := self._ask_again()) is not None:
                self._deadline = time.monotonic() + left
        return self._deadline - time.monotonic()

    def check(self) -> None:
        """Raise `Pause` if running simulations must be given up."""
        if urgent := self._signals - {signal.SIGUSR1}:
            raise Pause(Cause.SIGNAL, f"Received {signal.Signals(min(urgent)).name}.")
        if self._stop() == b"now":
            raise Pause(Cause.STOP, "Stopped on request.")
        if (signal.SIGUSR1 in self._signals) if (left := self.seconds_left()) is None else (left <= 0):
            raise Pause(Cause.TIME_LIMIT, "The allocation is ending.")
        if time.monotonic() > self._allowance:
            raise Pause(Cause.NODE_HOURS, "This job has used what was left of site.max_node_hours. Raise that.")

    def ends_simulations(self, pause: Pause) -> bool:
        """Whether the user wants them ended. A TERM, as before a reboot, is meant for the coordinator alone."""
        return pause.cause == Cause.STOP or signal.SIGINT in self._signals

    def winding_down(self) -> Pause | None:
        """Why nothing new may start, although running simulations may finish."""
        warned = Pause(Cause.TIME_LIMIT, "The allocation is ending.") if signal.SIGUSR1 in self._signals else None
        return self.stop_request() or warned

    def stop_request(self, fresh: bool = True) -> Pause | None:
        """The pause that `fewsim stop` has asked for. Unless it must be `fresh`, the answer may be a second old."""
        return None if self._stop(fresh) is None else Pause(Cause.STOP, "Stopped on request.")

    def during(self, work: Callable[[], T], check: Callable[[], None] | None = None) -> T:
        """Do something slow that records nothing. A pause does not wait for it, and its answer is then dropped."""
        answer: Future[T] = Future()

        def carry_out() -> None:
            try:
                answer.set_result(work())
            except BaseException as error:
                answer.set_exception(error)

        threading.Thread(target=carry_out, daemon=True).start()
        while not wait([answer], 0.1).done:
            (check or self.check)()
        self.check()
        return answer.result()

    def _note(self, number: int, _: FrameType | None) -> None:
        self._signals.add(number)
        self._warning_is_news |= number == signal.SIGUSR1

    def _stop(self, fresh: bool = False) -> bytes | None:
        if self._directory and (fresh or time.monotonic() >= self._next_look):
            with contextlib.suppress(OSError):  # what was last known then stands
                try:
                    self._stop_file = retry((self._directory / STOP).read_bytes, seconds=0.1)
                except FileNotFoundError:
                    self._stop_file = None
            self._next_look = time.monotonic() + STOP_POLL
        return self._stop_file


def request_stop(directory: Path, now: bool) -> str | None:
    """Ask the campaign's coordinator, on whatever host, to pause, and say what came of it. None if it has none."""
    if not lease.attended(directory):
        return None
    if not now:
        with contextlib.suppress(FileExistsError), retry(lambda: (directory / STOP).open("x")) as file:
            file.write("after")
        return "The campaign will pause when its running simulations have finished. --now does not wait for them."
    retry(lambda: (directory / STOP).write_text("now"))
    if not _lets_go(directory, lease.PATIENCE):
        lease.await_vacancy([held.parent for held in directory.glob("simulations/*/.lease")])  # they have their grace
        if not _lets_go(directory, lease.PATIENCE / 4):
            return "The campaign was asked to pause, but its coordinator has not answered yet."
    return "The campaign is paused."


def _lets_go(directory: Path, patience: float) -> bool:
    end = time.monotonic() + patience
    while lease.attended(directory):
        if time.monotonic() > end:
            return False
        time.sleep(0.05)
    return True
