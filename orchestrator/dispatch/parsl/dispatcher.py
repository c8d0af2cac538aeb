"""Launches as Parsl apps. Each runs under a guard, in a folder of its own.

Trouble in Parsl is not the end of a launch. The launch has ended when its guard has gone.
"""

import contextlib
import logging
import threading
import time
from collections import Counter
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from orchestrator.dispatch.backend import Backend
from orchestrator.dispatch.guard import guard, lease
from orchestrator.dispatch.placement import Placement
from orchestrator.errors import InputError
from simkernels.records import retry


@dataclass
class _Launch:
    executor: str  # its label
    end: futures.Future[Any]  # Parsl's task or, once Parsl has lost that, our own wait for the guard
    lost: bool = False
    lasting: bool = False  # it goes on without this process


class Dispatcher:
    """Runs launch lines on a back end. Leaving the `with` block ends those still running, but for lasting ones."""

    def __init__(self, backend: Backend, directory: Path) -> None:
        self._backend = backend
        self._directory = directory.absolute()
        self._running: dict[Path, _Launch] = {}
        self._left: set[Path] = set()  # to a later coordinator
        self._reported: set[str] = set()  # the executors whose failure the user has been told of
        self._closing = threading.Event()

    def __enter__(self) -> Self:
        import parsl

        holder = lease.holder(self._directory)
        self._owner = [str(self._directory), holder] if holder else []
        self._kernel = retry(lambda: parsl.DataFlowKernel(self._backend.parsl_config(self._directory / "parsl")))
        self._apps = {
            label: parsl.python_app(guard.guarded, self._kernel, executors=[label])
            for label in (executor.label for executor in self._kernel.config.executors)
        }
        self._waiters = futures.ThreadPoolExecutor(self._backend.demands[0].parallel)
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.leave()
            self._closing.set()
            self.halt_all()
        finally:
            self._closing.set()
            self._waiters.shutdown(cancel_futures=True)
            self._kernel.cleanup()

    def start(
        self,
        folder: Path,
        argv: list[str],
        timeout: float | None = None,
        placement: Placement | None = None,
        grace: float | None = None,
        lasting: bool = False,
    ) -> None:
        """Launch `argv`, which was written for this placement. `grace` is the time between TERM and KILL.

        A `lasting` launch outlasts this process, where the back end can see to that.
        Raises `InputError` if every executor that could run it has failed.
        """
        backend = self._backend
        placement = placement or backend.placer.alone(backend.demands[-1])
        executor = self._executor_for(placement)
        retry(partial(folder.mkdir, parents=True, exist_ok=True))
        for name in (guard.HALT, guard.EXIT):
            retry(partial((folder / name).unlink, missing_ok=True))
        parallel = backend.demands[0].parallel
        among = min(parallel, backend.slots or parallel)
        lasting = lasting and backend.outlasts
        terms = guard.Terms(guard.GRACE if grace is None else grace, among, pool=placement.pool, lasting=lasting)
        task = self._apps[executor](
            str(folder.absolute()),
            argv,
            timeout,
            backend.placer.environment,
            self._owner,
            terms._replace(patience=backend.trial_timeout) if placement.step else terms,
            in_steps=placement.step is not None,
            warning=backend.warning if grace else None,
            defaults=placement.environment,
        )
        self._running[folder] = _Launch(executor, task, lasting=lasting)

    def adopt(self, folder: Path) -> None:
        """Follow a lasting launch that an earlier coordinator has left."""
        self._running[folder] = _Launch("", self._waiters.submit(self._await_guard, folder), lost=True, lasting=True)

    def leave(self) -> set[Path]:
        """Let the lasting launches that have begun go on alone, and give their folders."""
        for folder, launch in list(self._running.items()):
            if launch.lasting and _may_be_running(folder):
                self._left.add(folder)
                del self._running[folder]
        return self._left

    def wait(self, seconds: float) -> list[Path]:
        """The folders whose launches have ended, as soon as there is one, or none after `seconds`."""
        futures.wait([launch.end for launch in self._running.values()], seconds, futures.FIRST_COMPLETED)
        return [folder for folder in list(self._running) if self._collect(folder)]

    def run(
        self, folder: Path, argv: list[str], timeout: float | None = None, placement: Placement | None = None
    ) -> guard.Exit:
        """Start a launch and wait for it. Its output is in the folder's `stdout` and `stderr`."""
        for name in (guard.STDOUT, guard.STDERR):
            retry(partial((folder / name).unlink, missing_ok=True))
        began, start = time.time(), time.monotonic()
        self.start(folder, argv, timeout, placement)
        while not self._collect(folder):
            futures.wait([self._running[folder].end])
        return guard.read_exit(folder) or guard.Exit("interrupted", None, began, time.monotonic() - start)

    def awaiting_blocks(self) -> bool:
        """Whether all that is left is waiting in Slurm's queue, so that halting it would lose nothing."""
        begun = (not lease.vacant(folder) or guard.read_exit(folder) for folder in list(self._running))
        with contextlib.suppress(OSError):
            return self._backend.name == "pilot" and not any(begun)
        return False

    def halt_all(self) -> None:
        """End every launch. One that is still waiting for a block will find its halt file and never begin."""
        settle(list(self._running))
        futures.wait([launch.end for launch in list(self._running.values())], 1.0)

    def _executor_for(self, placement: Placement) -> str:
        """The placement's own or, in a user's configuration, the least busy of those that work."""
        labels = [label for label in self._apps if label == placement.pool] or list(self._apps)
        failures = {label: self._failure_of(label) for label in labels}
        if not (working := [label for label, failure in failures.items() if failure is None]):
            raise InputError("\n".join(dict.fromkeys(map(str, failures.values()))))
        for label in failures.keys() - working - self._reported:
            self._reported.add(label)
            logging.getLogger("fewsim").warning(
                "Warning: Parsl's executor %s has failed, so the others take its work: %s", label, failures[label]
            )
        busy = Counter(launch.executor for launch in self._running.values())
        return min(working, key=lambda label: busy[label])

    def _failure_of(self, executor: str) -> Exception | None:
        """Why Parsl has given an executor up for good, if it has. Only those with blocks can fail."""
        return getattr(self._kernel.executors[executor], "executor_exception", None)

    def _collect(self, folder: Path) -> bool:
        """Forget the launch if it has ended, and say whether it has."""
        launch = self._running[folder]
        if not launch.end.done():
            return False
        if not launch.lost and (error := launch.end.exception()):
            # A guard ends with its worker, unless it is lasting. And when an executor fails, its workers may go on.
            goes_on = launch.lasting or self._failure_of(launch.executor) is not None
            launch.end, launch.lost = self._waiters.submit(self._see_out, folder, goes_on, error), True
            return False
        del self._running[folder]
        return True

    def _await_guard(self, folder: Path, goes_on: bool = True) -> None:
        """Wait for the end of a launch of which Parsl knows nothing, or end it unless it `goes_on`."""
        began = time.monotonic()
        while goes_on and _may_be_running(folder):
            if self._closing.wait(lease.backing_off(began, 0.25, guard.SLOW_POLL)):
                break
        if folder not in self._left:
            settle([folder])

    def _see_out(self, folder: Path, goes_on: bool, error: BaseException) -> None:
        """Wait for the end of a launch that Parsl has lost, and leave the reason in its log if it was cut short."""
        self._await_guard(folder, goes_on)
        if folder in self._left:
            return
        with contextlib.suppress(OSError):
            if not (ended := guard.read_exit(folder)) or ended.ending == "interrupted":
                with (folder / guard.STDERR).open("a", encoding="utf-8", errors="replace") as log:
                    log.write(f"fewsim: Parsl lost this launch. {type(error).__name__}: {error}\n")


def _may_be_running(folder: Path) -> bool:
    try:
        return lease.attended(folder)
    except OSError:
        return True


def settle(folders: list[Path]) -> None:
    """Halt whatever runs in these folders, on any host, and wait until it is gone or has had time to go."""
    for folder in folders:
        guard.halt(folder)
    lease.await_vacancy(folders)
    for folder in folders:
        with contextlib.suppress(OSError):
            if not guard.read_exit(folder):
                guard.end_strays(folder)
