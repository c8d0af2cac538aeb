"""The `fewsim` command in a process of its own, forked from one that has done its imports, which take seconds."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from multiprocessing import forkserver
from pathlib import Path

# Variables that are read as Python or a library starts, so that a fork would take no notice of them.
_READ_AT_START = ("PYTHON", "LD_", "OPENBLAS_", "MPL", "LANG", "LC_", "TZ", "TMPDIR")

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])


def _start_up_variables(environment):
    return {name: value for name, value in environment.items() if name.startswith(_READ_AT_START)}


_USUAL = _start_up_variables(os.environ)


def can_fork(cwd=".", env=None, **others):
    """Whether a fork would do as a new process that is given these options of `subprocess.run`."""
    return not others and _start_up_variables(env or os.environ) == _USUAL


def _command(words, cwd, environment, logs, drawn, ready):
    from orchestrator import cli
    from tests.undrawn import leave_out_the_report

    os.setsid()
    ready.close()
    for number, log in enumerate(logs, start=1):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["fewsim", *words]
    if not drawn:
        leave_out_the_report()
    cli.main(prog_name="fewsim")


class Forked:
    """As `subprocess.Popen` with a session of its own. `logs` are the files for standard output and error."""

    def __init__(self, words, logs, drawn=True, cwd=".", env=None):
        with contextlib.chdir(Path(__file__).parents[1]):  # where the server finds `tests`, and no campaign
            forkserver.ensure_running()
        self.args = words
        waiting, ready = _CONTEXT.Pipe(duplex=False)
        given = words, Path(cwd).absolute(), dict(env or os.environ), logs, drawn, ready
        self._process = _CONTEXT.Process(target=_command, args=given, daemon=True)
        with waiting:
            with ready:
                self._process.start()
            waiting.poll(None)  # until its process group can be signalled
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.wait()

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run_forked(words, drawn=True, **options):
    """As `subprocess.run` with the output captured."""
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, "stdout"), Path(folder, "stderr")]
        with Forked(words, logs, drawn, **options) as process:
            try:
                process.wait(900)
            finally:
                process.kill()
        return subprocess.CompletedProcess(words, process.returncode, *(log.read_text() for log in logs))
