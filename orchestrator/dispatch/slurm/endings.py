"""When a job ends, and whether Slurm is taking an allocation away.

Signals cannot say. A time limit and `scancel` both send TERM, and preemption first signals the steps alone.
"""

import contextlib
import functools
import math
import os
import time
from collections.abc import Callable
from pathlib import Path

from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.job_files import job_name
from orchestrator.errors import InputError
from orchestrator.notices import Cause


def time_of_job(job_id: str) -> tuple[float, float]:
    """The time limit of the job that this process is in, or 0 if none is known, and how many seconds of it are left."""
    try:
        job = scheduler.find_job(job_id)
    except scheduler.SlurmError:
        # These are by the controller's clock, which need not agree with ours, so only their difference is used.
        began, end = (float(os.environ.get(f"SLURM_JOB_{edge}_TIME", 0)) for edge in ("START", "END"))  # from 23.02 on
        return end - began, end - began - _time_in(job_id)
    if job is None or job.ended:
        raise InputError(f"SLURM_JOB_ID names job {job_id}, which has ended. Leave its shell, or get a new one.")
    return job.limit or 0, job.left or 0


def work_left(warning: float) -> float | None:
    """The seconds until `warning` before the end of this process's job, by its limit as that stands now.

    None if Slurm does not say.
    """
    with contextlib.suppress(scheduler.SlurmError, KeyError):
        if (job := scheduler.find_job(os.environ["SLURM_JOB_ID"], patience=10)) and job.state == "RUNNING":
            return math.inf if job.limit is None else (job.left or 0) - warning
    return None


@functools.cache
def end_of_block() -> float | None:
    """When the pilot block that this worker is in will end, by the monotonic clock, if that can be told."""
    with contextlib.suppress(InputError, KeyError):
        limit, left = time_of_job(os.environ["SLURM_JOB_ID"])
        return time.monotonic() + left if limit > 0 else None
    return None


def _time_in(job_id: str) -> float:
    """The age of the job's first process on this host: its script, or salloc's shell."""
    import psutil

    first = psutil.Process()
    for parent in first.parents():
        with contextlib.suppress(psutil.Error):
            if parent.environ().get("SLURM_JOB_ID") == job_id:
                first = parent
    return time.time() - first.create_time()


def requeued(job: scheduler.Job) -> bool:
    """Whether the job that this process is in has been requeued since it started this process."""
    return job.restarts > int(os.environ.get("SLURM_RESTART_COUNT", 0))


def job_ending(job_id: str) -> Cause | None:
    """Why the job that this process is in is being ended, or has lost a node. Being requeued counts as preemption."""
    job = scheduler.find_job(job_id, patience=10)
    if job is None:
        return Cause.CANCELLED
    if job.preempted or requeued(job) or job.state in ("PREEMPTED", "NODE_FAIL"):
        return Cause.PREEMPTED
    if job.reason == "TimeLimit" or job.state == "TIMEOUT":
        return Cause.TIME_LIMIT
    if job.ended or job.state == "COMPLETING":
        return Cause.CANCELLED
    return Cause.NODE_LOST if 0 < job.nodes < int(os.environ.get("SLURM_JOB_NUM_NODES", 0)) else None


def block_ending(directory: Path) -> Cause | None:
    """Whether a pilot block is being preempted. It is released at once, so that it gets no more work."""
    if blocks := [job.id for job in scheduler.jobs_named(job_name(directory, block=True)) if job.preempted]:
        with contextlib.suppress(scheduler.SlurmError):
            scheduler.call("scancel", *blocks)
    return Cause.PREEMPTED if blocks else None


def rate_limited(ask: Callable[[], Cause | None], lasts: float = 3.0) -> Callable[[], Cause | None]:
    """`ask`, with one answer serving for launches that fail together. No answer from Slurm counts as None."""
    answer, expires = None, 0.0

    def asked() -> Cause | None:
        nonlocal answer, expires
        if time.monotonic() > expires:
            try:
                answer = ask()
            except scheduler.SlurmError:
                answer = None
            expires = time.monotonic() + lasts
        return answer

    return asked
