"""Whether a launch is still waiting for Slurm to start its ranks. srun says nothing of that for a minute or more.

It forks a helper once its step exists, so one without a child is waiting. That can be seen without asking Slurm.
"""

import contextlib
import os
import time
from pathlib import Path

from orchestrator.dispatch.guard import lease

WAITING = ".fewsim-waiting"  # a file that is there while it does
FIRST_LOOK, SLOW_LOOK = 1.0, 5.0  # seconds before the first look, and between two at the most
NO_SRUN = 120.0  # seconds after which a launch that has called none is taken to be running without


class FirstStep:
    def __init__(self, argv: list[str], patience: float | None) -> None:
        """The step is `overdue` once it has waited for so many seconds."""
        self.waited, self.overdue, self._patience = 0.0, False, patience
        self._began = self._looked = time.monotonic()
        self._watching = "SLURM_JOB_ID" in os.environ or any(Path(word).name == "srun" for word in argv)

    def look(self, now: bool = False) -> None:
        """If a look is due, or `now`."""
        since = time.monotonic() - self._looked
        if not self._watching or not (now or since > lease.backing_off(self._began, FIRST_LOOK, SLOW_LOOK)):
            return
        self._looked += since
        sruns = _sruns()
        if sruns and not any(sruns.values()):
            self.waited += since
            with contextlib.suppress(OSError):
                Path(WAITING).touch()
            if self._patience and self.waited > self._patience:
                self._ask_slurm(set(sruns))
        elif sruns or self._looked > self._began + NO_SRUN:
            self.close()

    def close(self) -> None:
        if self._watching and self.waited:
            with contextlib.suppress(OSError):
                Path(WAITING).unlink()
        self._watching = False

    def _ask_slurm(self, sruns: set[int]) -> None:
        """Nothing is ended on the strength of srun's habits alone."""
        from orchestrator.dispatch.slurm import scheduler

        try:
            self.overdue = not scheduler.steps_of(os.environ["SLURM_JOB_ID"], os.uname().nodename, sruns)
        except scheduler.SlurmError:
            self._patience = 2 * self.waited
            return
        if not self.overdue:
            self.close()


def _sruns() -> dict[int, bool]:
    """Those below this process, each with whether it has a child."""
    import psutil

    parents = {}
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if process.name() == "srun":
                parents[process.pid] = process.ppid()
    return {pid: pid in parents.values() for pid in parents}
