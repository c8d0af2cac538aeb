"""Parsl's interchange, made to end with its coordinator and no sooner.

Left alone it would outlive a killed coordinator, and die of a Ctrl-C, after which Parsl waits for it for ever.
"""

import os
import runpy
import threading
import time

from orchestrator.dispatch.parsl.workers import steady_clock


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


if __name__ == "__main__":
    os.setsid()  # out of the terminal's reach
    threading.Thread(target=_end_with, args=[os.getppid()], daemon=True).start()
    steady_clock()
    runpy.run_module("parsl.executors.high_throughput.interchange", run_name="__main__")
