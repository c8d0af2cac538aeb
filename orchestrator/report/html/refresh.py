"""Keeping report.html up to date while a campaign runs.

The work is done in a child process. A thread would share the coordinator's limit on BLAS threads, and change the
rounding of its decisions.
"""

import contextlib
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Self

from orchestrator.report import files
from simkernels.records import python_module

if TYPE_CHECKING:
    from orchestrator.campaign.journal.state import State

FIRST, INTERVAL = 20.0, 60.0  # seconds before the first refresh, and between two
REST = 4  # after a slow one, it rests this many times as long as it took
POLL = 0.5

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Refresher:
    """Refreshes the report after news. Once it has been left, no child of it can write anything."""

    def __init__(self, state: "State", directory: Path) -> None:
        self._state, self._directory = state, directory
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()

    def _keep_up(self) -> None:
        shown, rest = None, FIRST
        while not self._over.wait(rest):
            rest = POLL
            if self._state.updated != shown and not self._state.conclusion:
                shown, began = self._state.updated, time.monotonic()
                with contextlib.suppress(OSError):
                    self._refresh()
                rest = max(INTERVAL, REST * (time.monotonic() - began))

    def _refresh(self) -> None:
        with subprocess.Popen(
            [*python_module(__name__), str(self._directory)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD,
        ) as child:
            while child.poll() is None:
                if self._over.wait(POLL):
                    child.kill()
                    child.wait()
        files.remove_partial(self._directory, child.pid)


def _follow_parent() -> None:
    """Standard input ends when the coordinator does, however it dies."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_follow_parent, daemon=True).start()
    os.nice(10)

    from orchestrator.report.html.page import write_report

    write_report(Path(sys.argv[1]))
