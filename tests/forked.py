"""The `fewsim` command in a process of its own, forked from one that has done its imports, which take seconds."""

import atexit
import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
from multiprocessing import forkserver
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *(f"orchestrator.campaign.{name}" for name in ("running.coordinator", "results.replay", "results.result")),
        *(f"orchestrator.report.{name}" for name in ("terminal.live", "html.page", "terminal.checking")),
        *("orchestrator.cli", "emcee", "parsl", "matplotlib.backends.backend_pdf", "matplotlib.backends.backend_svg"),
    ]
)


def _command(words, cwd, environment, logs, drawn):
    from orchestrator import cli
    from tests.undrawn import leave_out_the_report

    for number, log in enumerate(logs, start=1):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["fewsim", *words]
    if not drawn:
        leave_out_the_report()
    try:
        cli.main(prog_name="fewsim")
    finally:
        atexit._run_exitfuncs()


def run_forked(words, drawn=True, cwd="."):
    """As `subprocess.run` with the output captured."""
    with contextlib.chdir("/"):  # or the server would seem to be left over from a campaign in this folder
        forkserver.ensure_running()
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, "stdout"), Path(folder, "stderr")]
        process = _CONTEXT.Process(target=_command, args=(words, Path(cwd).absolute(), dict(os.environ), logs, drawn))
        process.start()
        try:
            process.join(900)
        finally:
            process.kill()
        return subprocess.CompletedProcess(words, process.exitcode, *(log.read_text() for log in logs))
