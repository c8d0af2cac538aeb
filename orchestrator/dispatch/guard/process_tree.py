"""The processes below a guard, and how a warning reaches the ranks among them."""

import contextlib
import os
import signal
from collections.abc import Iterable

import psutil

from orchestrator.dispatch.launchers import OPEN_MPI, mpi_family
from orchestrator.dispatch.slurm import scheduler

_OPEN_MPI_DAEMONS = ("orted", "prted", "orterun", "prterun", "prte")


class ProcessTree:
    def __init__(self) -> None:
        self._known: set[psutil.Process] = set()  # one whose parent has died is no longer found on every system

    def send(self, number: int, processes: Iterable[psutil.Process] | None = None) -> None:
        for process in self._members() if processes is None else processes:
            with contextlib.suppress(psutil.Error):
                process.send_signal(number)

    def warn(self) -> set[psutil.Process]:
        """Get TERM to the ranks and to all else, but for the launchers that would answer it by killing their ranks.

        Those are returned. srun kills at once, so Slurm is asked to signal its step. Open MPI kills after a second.
        """
        members, spared = self._members(), set()
        sruns = {process.pid: process for process in members if _name(process) == "srun"}
        if sruns:
            # Each srun has a child of the same name, and one that still waits for its step has nothing to warn.
            for pid in _warn_steps(sruns):
                spared |= {process for process in sruns.values() if pid in (process.pid, _parent(process))}
        spared |= {process for process in members if _is_open_mpi(process)}
        self.send(signal.SIGTERM, members - spared)
        return spared

    def _members(self) -> set[psutil.Process]:
        self._known.update(psutil.Process().children(recursive=True))
        return set(self._known)


def _warn_steps(sruns: dict[int, psutil.Process]) -> set[int]:
    """Have Slurm send TERM to the steps of these processes, and say which are to be left running."""
    if "SLURM_JOB_ID" not in os.environ:
        return set()
    try:
        if steps := scheduler.steps_of(os.environ["SLURM_JOB_ID"], os.uname().nodename, set(sruns)):
            scheduler.call("scancel", "--signal=TERM", *steps.values(), patience=scheduler.PATIENCE / 12)
    except scheduler.SlurmError:
        return set(sruns)  # some of the ranks may have heard
    return set(steps)


def _is_open_mpi(process: psutil.Process) -> bool:
    name = _name(process)
    with contextlib.suppress(psutil.Error):
        return name in _OPEN_MPI_DAEMONS or (
            name.startswith(("mpiexec", "mpirun")) and mpi_family(process.exe()) == OPEN_MPI
        )
    return False


def _name(process: psutil.Process) -> str:
    with contextlib.suppress(psutil.Error):
        return str(process.name())
    return ""


def _parent(process: psutil.Process) -> int | None:
    with contextlib.suppress(psutil.Error):
        return int(process.ppid())
    return None
