"""Parsl's pool of workers in a pilot block, on a clock that cannot be set."""

import runpy
import time


def steady_clock() -> None:
    """Parsl times heartbeats by the time of day, so setting that forward would pass for silence and end a block."""
    offset = time.time() - time.monotonic()
    time.time = lambda: time.monotonic() + offset


if __name__ == "__main__":
    steady_clock()
    # Workers are spawned, and find their code through the main module.
    runpy.run_module("parsl.executors.high_throughput.process_worker_pool", run_name="__main__", alter_sys=True)
