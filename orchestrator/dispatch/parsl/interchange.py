"""Parsl's interchange, made to end with its coordinator and no sooner.

Left alone it would outlive a killed coordinator, and die of a Ctrl-C or of Slurm's TERM, after which Parsl waits for it
for ever.
"""

import os
import runpy
import signal
import sys
import threading
import time

from orchestrator.dispatch.parsl.workers import steady_clock


def _end_with(parent: int) -> None:
    while os.getppid() == parent and not _terminated_by(parent, within=0.5):
        pass
    os._exit(1)


def _terminated_by(parent: int, within: float) -> bool:
    if sys.platform != "linux":
        time.sleep(within)
        return False
    received = signal.sigtimedwait([signal.SIGTERM], within)
    return received is not None and received.si_pid == parent


if __name__ == "__main__":
    os.setsid()  # out of the terminal's reach
    if sys.platform == "linux":  # elsewhere the sender of a signal cannot be told
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    steady_clock()
    runpy.run_module("parsl.executors.high_throughput.interchange", run_name="__main__")
