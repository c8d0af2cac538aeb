"""Parsl's pool of workers in a pilot block, on a clock that cannot be set."""

import re
import runpy
import shlex
import time

from simkernels.records import python_module


def started_by_this_python(launch_command: str) -> str:
    """Parsl's launch command, with this module in place of the worker program that it would look for on PATH."""
    program = literal(shlex.join(python_module(__name__)))
    return re.sub(r"(?<!\S)process_worker_pool\.py", lambda _: program, launch_command)


def literal(text: str) -> str:
    """Parsl formats its launch command twice."""
    return text.replace("{", "{{{{").replace("}", "}}}}")


def steady_clock() -> None:
    """Parsl times heartbeats by the time of day, so setting that forward would pass for silence and end a block."""
    offset = time.time() - time.monotonic()
    time.time = lambda: time.monotonic() + offset


if __name__ == "__main__":
    steady_clock()
    # Workers are spawned, and find their code through the main module.
    runpy.run_module("parsl.executors.high_throughput.process_worker_pool", run_name="__main__", alter_sys=True)
