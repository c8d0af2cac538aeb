"""What Slurm says of a campaign's job, which the journal cannot know."""

import time
from pathlib import Path

from orchestrator.campaign.journal.state import State
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.job_files import BLOCK_SCRIPT, job_log, job_name, jobs_folder
from orchestrator.dispatch.slurm.scheduler import SlurmError

_answers: dict[tuple[Path, str], tuple[float, list[scheduler.Job] | None]] = {}


def job_status(state: State, directory: Path) -> dict[str, str | int | None] | None:
    """The job or pilot blocks of a campaign that is queued or running. Slurm is asked at most once a minute."""
    queued = state.queued
    killed = queued and state.phase == "paused" and not state.paused  # with its node, perhaps, and since requeued
    if state.phase not in ("queued", "running") and not killed:
        return None
    job = queued.job if queued and state.phase == "queued" else state.opened.job if state.opened else None
    if not job and not (jobs_folder(directory) / BLOCK_SCRIPT).exists():
        return None
    jobs = _recent_answer(job, state.phase, directory)
    if not job and not jobs:
        return None
    job = job or ", ".join(block.id for block in jobs or [])
    number = queued.number if queued and queued.job == job else None  # its place in the chain, if it is in that
    log = job_log(directory, job) if number else None
    word, reason = _in_words(jobs)
    if word == "ended" and state.phase == "queued":
        how = f" ({jobs[0].state.lower()})" if jobs else ""
        reason = f"Job {job} ended{how} before it took the campaign up.\n{guard.tail(log, 5) if log else ''}".rstrip()
    return {"id": job, "state": word, "reason": reason, "number": number, "log": str(log) if log else None}


def _in_words(jobs: list[scheduler.Job] | None) -> tuple[str, str]:
    """The state of the jobs, and why they are in it."""
    if jobs is None:
        return "unknown", "Slurm does not answer."
    alive = [job for job in jobs if not job.ended]
    reason = next((job.reason for job in alive if job.reason != "None"), "")
    return ", ".join(job.state.lower() for job in alive) or "ended", reason


def _recent_answer(job: str | None, phase: str, directory: Path) -> list[scheduler.Job] | None:
    """That job or, without one, the pilot blocks. None if Slurm does not answer."""
    key = directory, f"{job} {phase}"
    if key not in _answers or time.monotonic() > _answers[key][0] + 60:
        _answers[key] = time.monotonic(), _ask(job, directory)
    return _answers[key][1]


def _ask(job: str | None, directory: Path) -> list[scheduler.Job] | None:
    try:
        if job:
            return [found] if (found := scheduler.find_job(job, patience=5)) else []
        return scheduler.jobs_named(job_name(directory, block=True), patience=5)
    except SlurmError:
        return None
