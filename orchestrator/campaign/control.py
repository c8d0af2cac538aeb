"""Requests to pause, which come as signals, as the end of an allocation, and as a file from `fewsim stop`."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from types import FrameType
from typing import Any, Self, TypeVar

from orchestrator.dispatch import lease

STOP = "stop"

T = TypeVar("T")


class Pause(Exception):
    """Leave off now. The campaign can be resumed."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Control:
    """Notes requests as they come; the coordinator acts on them between two events, never within one."""

    def __init__(self) -> None:
        self.directory: Path | None = None  # where to look for a stop file
        self.deadline: float | None = None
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

    def check(self) -> None:
        """Raise `Pause` if running simulations must be given up."""
        if urgent := self._signals - {signal.SIGUSR1}:
            raise Pause("signal", f"Received {signal.Signals(min(urgent)).name}.")
        if self._stop() == "now":
            raise Pause("stop", "Stopped on request.")
        if (time.time() >= self.deadline) if self.deadline else (signal.SIGUSR1 in self._signals):
            raise Pause("time limit", "The allocation is ending.")

    def winding_down(self) -> Pause | None:
        """Why nothing new may start, although running simulations may finish."""
        warned = Pause("time limit", "The allocation is ending.") if signal.SIGUSR1 in self._signals else None
        return self.stop_request() or warned

    def stop_request(self) -> Pause | None:
        return None if self._stop() is None else Pause("stop", "Stopped on request.")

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

    def _stop(self) -> str | None:
        try:
            return (self.directory / STOP).read_text() if self.directory else None
        except FileNotFoundError:
            return None


def request_stop(directory: Path, now: bool) -> str | None:
    """Ask the campaign's coordinator, on whatever host, to pause, and say what came of it. None if it has none."""
    if not lease.attended(directory):
        return None
    if not now:
        with contextlib.suppress(FileExistsError), (directory / STOP).open("x") as file:
            file.write("after")
        return "The campaign will pause when its running simulations have finished. --now does not wait for them."
    (directory / STOP).write_text("now")
    end = time.monotonic() + lease.PATIENCE
    while lease.attended(directory):
        if time.monotonic() > end:
            return "The campaign was asked to pause, but its coordinator has not answered yet."
        time.sleep(0.05)
    return "The campaign is paused."
