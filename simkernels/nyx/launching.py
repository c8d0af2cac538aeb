"""Starting Nyx or an analysis, with its output in logs, and ending it with whoever started it."""

import ctypes
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from simkernels.nyx import logs
from simkernels.records import SimulationError, python_module, retry

MAILBOX = "nyx-analysis"  # the subfolder through which the driver and the ranks speak
RANKS = python_module("simkernels.nyx.ranks")
DEAF_TO_TERM = ["sh", "-c", 'trap "" TERM; exec "$@"', "sh"]  # to go before a rank's command


@dataclass(frozen=True)
class Job:
    """A launch whose output is added to NAME.stdout and NAME.stderr."""

    process: subprocess.Popen[bytes]
    log: Path
    offsets: dict[str, int]  # where this attempt's part of each log begins

    def ends_within(self, seconds: float) -> bool:
        try:
            self.process.wait(seconds)
        except subprocess.TimeoutExpired:
            return False
        return True

    def read(self, stream: str) -> str:
        def read_log() -> str:
            with self.log.with_suffix(f".{stream}").open("rb") as file:
                file.seek(self.offsets[stream])
                return file.read().decode(errors="replace")

        return retry(read_log)

    def failure(self, name: str) -> SimulationError:
        stderr = self.read("stderr")
        error_tail = logs.error_line(self.read("stdout"), stderr)
        ending = f"{name} {logs.describe_exit(self.process.returncode)}"
        message = f"{ending}{f': {error_tail}' if error_tail else ''} (see {self.log.name}.stderr)"
        return SimulationError(message, machine=logs.blames_the_machine(stderr))


def say(text: str, stream: int = 1) -> None:
    """Write to a log, which is on the same file system and as little to be relied on."""
    with suppress(OSError):
        os.write(stream, os.fsencode(f"{text}\n"))


def _die_with_parent() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(1, signal.SIGKILL, 0, 0, 0)  # PR_SET_PDEATHSIG


@contextmanager
def launch(command: list[str], cwd: Path, log: Path) -> Iterator[Job]:
    def start() -> Job:
        with log.with_suffix(".stdout").open("ab") as stdout, log.with_suffix(".stderr").open("ab") as stderr:
            offsets = {"stdout": stdout.tell(), "stderr": stderr.tell()}
            process = subprocess.Popen(
                command, cwd=cwd, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, preexec_fn=_die_with_parent
            )
        return Job(process, log, offsets)

    say(shlex.join(command))
    job = retry(start)
    try:
        yield job
    finally:
        job.process.terminate()  # the launcher forwards TERM to its ranks
        if not job.ends_within(5):  # which may be deaf to it
            job.process.kill()
            job.process.wait()
