"""A campaign's jobs, whoever submitted them. This is all that the campaign asks of the scheduler about them.

Parsl's providers do not serve here: they know only the jobs that the same process submitted.
"""

import contextlib
import functools
import math
import os
import pwd
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.job_files import job_name, simulations_job_name
from orchestrator.dispatch.slurm.scheduler import Job, Run, SlurmError


@functools.cache
def this_user() -> str:
    with contextlib.suppress(KeyError):
        return pwd.getpwuid(os.getuid()).pw_name
    return str(os.getuid())


def this_run() -> Run | None:
    """Of the job that this process is in."""
    job = os.environ.get("SLURM_JOB_ID")
    return (job, int(os.environ.get("SLURM_RESTART_COUNT", 0))) if job else None


class Batch:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._name = simulations_job_name(directory)

    def jobs(self, patience: float | None = None) -> list[Job]:
        """Those of every mode, with those that ended in the last few minutes. Raises `SlurmError` if that's unknown."""
        names = [job_name(self._directory), job_name(self._directory, block=True), self._name]
        return scheduler.recent_jobs(names, patience)

    def hides(self, user: str | None) -> bool:
        """Whether this user may have jobs that `jobs` lacks."""
        return user not in (None, this_user()) and scheduler.hides_others_jobs()

    def simulation_of(self, job: Job) -> int | None:
        """The simulation that a job was queued for, if it was for one."""
        folder = Path(job.script).parent.name
        return int(folder) if job.name == self._name and folder.isdecimal() else None

    def submit(self, script: Path, known: Collection[str]) -> str:
        """Queue a simulation's script once, and give the job's id. `known` are the ids of all earlier jobs."""
        return scheduler.submit_script(script, self._name, known)

    def cancel(self, job: Job) -> bool:
        """Whether it is gone. Only its owner can cancel a job."""
        with contextlib.suppress(SlurmError):
            scheduler.call("scancel", job.id)
        found = scheduler.find_job(job.id)
        return found is None or found.ended or found.state == "COMPLETING"

    def requeue(self, run: Run) -> None:
        """Have a job wait again under its id, unless Slurm has seen to that or does not let us."""
        with contextlib.suppress(SlurmError):
            if (job := scheduler.find_job(run[0])) and job.run == run:
                scheduler.call("scontrol", "requeue", job.id)

    def shorten(self, job: Job, left: float) -> Job:
        """Lower a running job's time limit to leave it so many seconds, if Slurm lets us. Gives the job as it is."""
        minutes = math.ceil((job.used + left) / 60)
        if 60 * minutes < (job.limit or math.inf):
            with contextlib.suppress(SlurmError):
                scheduler.call("scontrol", "update", f"JobId={job.id}", f"TimeLimit={minutes}")
                return replace(job, limit=60 * minutes)
        return job
