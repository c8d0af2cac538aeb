"""A small process that stands over one launch, so that nothing the launch starts can outlive it.

It ends the whole process tree on a timeout, on a `halt` file, on SIGTERM, and when the process that started it or the
campaign's coordinator is gone; but a simulation in a pilot block outlasts those two.
It leaves `exit.json`, which tells a later coordinator how the launch ended.
A read that fails is never a reason to end a launch, and nor is the time of day.
Every launch pays for this module's imports, so they are few.
"""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import IO, Literal, NamedTuple

from orchestrator.dispatch import kinship
from orchestrator.dispatch.guard import lease
from orchestrator.dispatch.guard.first_step import FirstStep
from simkernels.records import retry

EXIT, HALT, STDOUT, STDERR = "exit.json", "halt", "stdout", "stderr"
OUTPUTS = ".fewsim-outputs"  # a JSON list of the files that an exit code of 0 vouches for, if there are any
GRACE = 3.0  # seconds between TERM and KILL, unless the user says
SLOW_POLL = 15.0  # seconds between looks for a halt file, at the most

Ending = Literal["exited", "timeout", "interrupted", "unstarted"]

_MARK = "FEWSIM_GUARDED"  # a variable that everything in a launch inherits
_KILLED = {code for number in (signal.SIGTERM, signal.SIGKILL) for code in (number, -number, 128 + number)}

_lifelines: dict[str, IO[bytes]] = {}  # to the guards that this process started, by folder


class Exit(NamedTuple):
    ending: Ending
    code: int | None  # None unless the launch exited by itself
    began: float
    seconds: float
    pool: str | None = None  # of pilot blocks, if it ran in one

    @property
    def ok(self) -> bool:
        return self.code == 0


class Terms(NamedTuple):
    grace: float = GRACE
    among: int = 1  # guards that share the file system
    left: float | None = None  # seconds until the launch must be interrupted, because its pilot block is ending
    pool: str | None = None  # that this block belongs to
    warning: float = 0.0  # seconds before the block's end at which `left` is over
    lasting: bool = False  # once begun, the launch needs neither its coordinator nor its Parsl worker
    patience: float | None = None  # seconds for which its first step may wait for nodes that should be free


USUAL_TERMS = Terms()


def read_exit(folder: Path) -> Exit | None:
    """How the launch ended, or None if its guard has not said. Raises `OSError` if that cannot be read."""
    try:
        return Exit(**json.loads(retry((folder / EXIT).read_bytes)))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return None


def last_bytes(path: Path, size: int) -> bytes:
    """The end of a log, however large, or nothing if it cannot be read."""

    def read_end() -> bytes:
        with path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - size, 0))
            return file.read(size)

    try:
        return retry(read_end)
    except OSError:
        return b""


def tail(path: Path, lines: int = 20) -> str:
    """The last lines of a log, whatever its bytes."""
    return "\n".join(last_bytes(path, 4000).decode(errors="replace").strip().splitlines()[-lines:])


def error_tail(folder: Path) -> str:
    """The end of a launch's standard error, or else of its output, where launchers report a rank's death."""
    return tail(folder / STDERR) or tail(folder / STDOUT)


def guarded(
    folder: str,
    argv: list[str],
    timeout: float | None,
    environment: dict[str, str],
    owner: list[str],
    terms: Terms = USUAL_TERMS,
    in_steps: bool = False,
    warning: float | None = None,
    defaults: dict[str, str] | None = None,
) -> int:
    """Run `argv` in `folder` under a guard. `owner` is a leased folder and its holder, or is empty.

    `in_steps` says that our own srun lines will start the ranks. In a pilot block, the launch is interrupted `warning`
    seconds before the block's end. `environment` beats this process's variables, and those beat `defaults`.
    """
    from orchestrator.dispatch.slurm import endings, steps  # which the guard's own process does without

    inherited = steps.without_options(os.environ) if in_steps else dict(os.environ)
    if warning and (end := endings.end_of_block()):
        terms = terms._replace(left=end - warning - time.monotonic(), warning=warning)
    if owner and lease.is_this_process(owner[1]):
        owner = []  # the coordinator is the guard's parent, so the lifeline says all that its lease could
    line = [sys.executable, "-P", "-m", "orchestrator.dispatch.guard.guard", json.dumps([argv, timeout, owner, terms])]
    # The guard's standard input is its lifeline: it closes when this process dies, however it dies.
    # A session of its own keeps the terminal's Ctrl-C from the ranks.
    variables = (defaults or {}) | inherited | environment | {_MARK: _mark(Path(folder))}
    with retry(
        lambda: subprocess.Popen(line, cwd=folder, env=variables, stdin=subprocess.PIPE, start_new_session=True)
    ) as guard:
        assert guard.stdin
        _lifelines[folder] = guard.stdin
        code = guard.wait()
        _lifelines.pop(folder, None)
    if code < 0:
        end_strays(Path(folder))
    return code


def halt(folder: Path) -> None:
    """Tell the folder's guard, on whatever host, to end its launch. One that this process started hears at once."""
    # On a full disk this can fail. A guard elsewhere then acts when its Parsl worker goes.
    with contextlib.suppress(OSError):
        retry((folder / HALT).touch, seconds=0.2)
    if lifeline := _lifelines.get(str(folder.absolute())):
        lifeline.close()


def _mark(folder: Path) -> str:
    try:
        return retry(lambda: os.path.realpath(folder, strict=True), seconds=1.0)
    except OSError:
        return str(folder.absolute())


def end_strays(folder: Path) -> None:
    """Kill what a launch in this folder has left on this machine because its guard was killed."""
    import psutil

    mark = _mark(folder)
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.environ().get(_MARK) == mark:
                process.kill()


class _Watch:
    """Sleeps until a child ends or the launch is to be stopped."""

    def __init__(self, coordinator: lease.Monitor | None, terms: Terms) -> None:
        self._shortest = max(0.25, lease.rationed(terms.among, SLOW_POLL))
        self._end = time.monotonic() + (float("inf") if terms.left is None else terms.left)
        self._warning = terms.warning
        self._coordinator, self.signalled, self._halted = coordinator, False, False
        self._lifelines = [] if terms.lasting else [sys.stdin]
        self._signals, write = os.pipe()
        os.set_blocking(write, False)
        signal.set_wakeup_fd(write)
        for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1):
            signal.signal(number, lambda *_: None)

    def follow_files(self) -> None:
        """Look now, and from now on in a thread, so that a file system that hangs leaves signals and timeouts heard."""
        self._look()
        threading.Thread(target=self._keep_looking, daemon=True).start()

    def stop_requested(self, wait: float) -> bool:
        ready = select.select([self._signals, *self._lifelines], [], [], wait)[0]
        if self._signals in ready and set(os.read(self._signals, 4096)) - {signal.SIGCHLD}:
            self.signalled = True
        return self.signalled or sys.stdin in ready or self._halted or self._out_of_time()

    def _out_of_time(self) -> bool:
        if time.monotonic() > self._end:
            from orchestrator.dispatch.slurm import endings

            left = endings.work_left(self._warning) or 0.0  # the block's limit may have been extended
            self._end = time.monotonic() + left
            return left <= 0
        return False

    def _look(self) -> None:
        with contextlib.suppress(OSError):
            self._halted |= retry(Path(HALT).exists, seconds=0.2)
        if self._coordinator and self._coordinator.gone():
            self._halted = True

    def _keep_looking(self) -> None:
        began = time.monotonic()
        while not self._halted:
            time.sleep(lease.backing_off(began, self._shortest, SLOW_POLL))
            self._look()


def _supervise(launch: subprocess.Popen[bytes], timeout: float | None, watch: _Watch, step: FirstStep) -> Ending:
    limit = time.monotonic() + (timeout or float("inf"))
    while True:
        stop = watch.stop_requested(0.25)
        if launch.poll() is not None:
            # A scheduler that ends a job signals the ranks and us in no fixed order.
            if launch.returncode in _KILLED and not stop:
                stop = any(watch.stop_requested(0.25) for _ in range(8))
            # A signal that reached us reached the program too, which may answer it with half an output and code 0.
            return "interrupted" if watch.signalled or (stop and launch.returncode) else "exited"
        if stop:
            return "interrupted"
        step.look(now=time.monotonic() > limit + step.waited)
        if step.overdue:
            return "unstarted"
        if time.monotonic() > limit + step.waited:
            return "timeout"


def _reap() -> bool:
    """Collect the children that have ended, and say whether any is left."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def _end_descendants(grace: float) -> None:
    """Warn what is left with TERM, and kill it once the grace is over."""
    if not _reap():
        return
    from orchestrator.dispatch.guard.process_tree import ProcessTree

    def outlast(seconds: float) -> bool:
        began = time.monotonic()
        while (left := _reap()) and time.monotonic() < began + seconds:
            time.sleep(lease.backing_off(began, 0.02, 0.25))
        return left

    tree = ProcessTree()
    spared = tree.warn()
    if outlast(grace) and spared:
        # A launcher ends its ranks on other nodes when it gets TERM, but can do nothing about KILL.
        tree.send(signal.SIGTERM, spared)
        outlast(GRACE)
    for _ in range(100):
        tree.send(signal.SIGKILL)
        if not outlast(0.25):
            break


def _launch(
    argv: list[str], timeout: float | None, grace: float, watch: _Watch, step: FirstStep
) -> tuple[Ending, int | None]:
    watch.follow_files()
    if watch.stop_requested(0):
        return "interrupted", None
    kinship.adopt_orphans()
    with retry(lambda: Path(STDOUT).open("ab")) as stdout, retry(lambda: Path(STDERR).open("ab")) as stderr:
        try:
            launch = retry(
                lambda: subprocess.Popen(
                    argv,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    # If we are killed the launcher dies too, and a dead launcher's helpers kill the ranks.
                    preexec_fn=kinship.die_with_parent,
                )
            )
        except OSError as error:
            stderr.write(f"cannot start {argv[0]}: {error.strerror}\n".encode())
            return "exited", 127
    ending: Ending = "interrupted"
    try:
        ending = _supervise(launch, timeout, watch, step)
        return ending, launch.returncode if ending == "exited" else None
    finally:
        step.close()
        # What a finished launch leaves behind has nothing to save.
        _end_descendants(min(grace, GRACE) if ending == "exited" else grace)


def _sync_outputs() -> None:
    """Or a power cut could leave word of success beside half an output."""
    with contextlib.suppress(OSError, ValueError):
        for name in json.loads(Path(OUTPUTS).read_bytes()):
            with contextlib.suppress(OSError), Path(name).open("rb") as file:
                os.fsync(file.fileno())


def _write_exit(ended: Exit) -> None:
    if ended.ok:
        _sync_outputs()
    with Path(EXIT).open("r+b", buffering=0) as file:
        file.write(json.dumps(ended._asdict()).encode())
        os.fsync(file.fileno())


def main() -> None:
    argv, timeout, owner, given = json.loads(sys.argv[1])
    terms = Terms(*given)
    # In a pilot block the coordinator is not our parent, and only its lease shows that it is still there.
    coordinator = lease.Monitor(Path(owner[0]), owner[1], terms.among) if owner else None
    watch = _Watch(None if terms.lasting else coordinator, terms)
    if coordinator and (lease.holder(Path(owner[0])) != owner[1] or coordinator.gone()):
        return  # a task left in a queue by an earlier coordinator: the folder is no longer its own
    block = os.environ.get("SLURM_JOB_ID") if terms.lasting else None
    with lease.Lease(Path(), terms.among, terms.grace + (SLOW_POLL if coordinator else 0), block):
        # This is overwritten in place, which works on a disk that has filled meanwhile.
        retry(lambda: Path(EXIT).write_bytes(b" " * 256))
        began, start = time.time(), time.monotonic()
        step = FirstStep(argv, terms.patience)
        ending, code = _launch(argv, timeout, terms.grace, watch, step)
        ended = Exit(ending, code, began + step.waited, time.monotonic() - start - step.waited, terms.pool)
        # Without this a command's output cannot be trusted, so it is worth some minutes of waiting.
        for _ in range(15):
            with contextlib.suppress(OSError):
                return retry(lambda: _write_exit(ended))
        _write_exit(ended)


if __name__ == "__main__":
    try:
        main()
    except (OSError, lease.HeldError) as error:
        sys.exit(f"fewsim: cannot launch in {Path.cwd()}: {error}")
