"""What Slurm says of a campaign's jobs, which the journal cannot know."""

import shlex
import time
from pathlib import Path
from typing import Any

from orchestrator.campaign.journal.state import State
from orchestrator.campaign.running import node_hours
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.guard.first_step import WAITING
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.batch import Batch
from orchestrator.dispatch.slurm.job_files import BLOCK_SCRIPT, job_log, job_name, jobs_folder
from orchestrator.dispatch.slurm.scheduler import Job, SlurmError
from orchestrator.dispatch.slurm.usage import usage
from orchestrator.files import simulation_folder
from orchestrator.notices import Cause

PATIENCE = 5.0  # seconds for Slurm's answer
FRESH = 60.0  # seconds for which that serves, unless the journal has news of the jobs

_answers: dict[Path, tuple[object, float, list[Job] | None]] = {}


def job_status(state: State, directory: Path) -> dict[str, Any] | None:
    """The campaign's jobs, taken together and as `each`. This corrects a reader's state by what Slurm says."""
    carrier = _carrier(state)
    at_rest = state.phase in ("finished", "failed")
    if (not carrier and not jobs_folder(directory).exists()) or (at_rest and not state.unsettled_hours):
        return None
    listed = _recent_answer(state, carrier, directory)
    if listed is not None:
        own = [job for job in listed if job.name.startswith(job_name(directory))]
        state.unsettled_hours = usage(directory, state.charged, lambda: own).spent
    if at_rest:
        return None
    expected = [carrier] if carrier else [one.job for one in state.expected_jobs]
    jobs = None if listed is None else [job for job in listed if not job.ended]
    if not jobs and not expected:
        return None
    ids = [job.id for job in jobs or []] or expected
    number = state.queued.number if state.queued and [state.queued.job] == ids else None  # its place in the chain
    word, reason = _in_words(jobs)
    if listed is not None:
        reason = _correct(state, listed, directory) or reason
    log = str(job_log(directory, ids[0])) if number else None
    each = [_described(job, directory) for job in jobs or []]
    return {"id": ", ".join(ids), "state": word, "reason": reason, "number": number, "log": log, "each": each}


def show_waiting_steps(state: State, directory: Path) -> None:
    """Correct a reader's state for launches that wait for their nodes or, not having begun, for a pilot block."""
    in_blocks = (jobs_folder(directory) / BLOCK_SCRIPT).exists() and state.opened and not state.opened.job
    for simulation in state.having("running"):
        folder = simulation_folder(directory, simulation.id)
        if (folder / WAITING).exists() or (in_blocks and not (folder / guard.EXIT).exists()):
            simulation.state = "queued"


def _carrier(state: State) -> str | None:
    """The job that the campaign's coordinator is in, or is going to be."""
    if state.away:
        return None
    if state.queued and state.phase == "queued":
        return state.queued.job
    killed = state.queued and state.phase == "paused" and not state.paused  # with its node, perhaps, and since requeued
    return state.opened.job if state.opened and (state.phase == "running" or killed) else None


def _correct(state: State, listed: list[Job], directory: Path) -> str | None:
    """Allow for jobs that have ended without a word, or that the journal has not heard of. Says how the last ended."""
    alive = {job.id: job for job in listed if not job.ended}
    expected = [one.job for one in state.expected_jobs]
    for simulation in state.away:
        job = alive.get(simulation.job.job) if simulation.job else None
        if not job or job.waiting:
            simulation.state = "queued" if job else "pending"
    unheard = [job for job in alive.values() if job.waiting and job.name != job_name(directory, block=True)]
    given_up = state.paused is None or state.paused.cause in (Cause.ERROR, Cause.NO_CHAIN)
    if state.phase == "paused" and unheard and given_up:
        state.phase, state.message = "queued", ""
    elif state.away and not state.having("running"):
        state.phase = "paused" if state.paused else "queued"
    if alive or state.phase != "queued":
        return None
    how = next((f" ({job.state.lower()})" for job in listed if job.id == expected[-1]), "")
    what = "without carrying the campaign on" if state.away else "before it took the campaign up"
    again = f"Continue with: fewsim submit {shlex.quote(str(directory))}"
    lines = [f"Job {expected[-1]} ended{how} {what}.", guard.tail(job_log(directory, expected[-1]), 5), again]
    state.phase, state.message = "paused", "\n".join(filter(None, lines))
    return state.message


def _described(job: Job, directory: Path) -> dict[str, Any]:
    return {
        "id": job.id,
        "simulation": Batch(directory).simulation_of(job),
        "state": job.state.lower(),
        "reason": "" if job.reason == "None" else job.reason,
        "start": job.start,
        "user": job.user,
    }


def _in_words(jobs: list[Job] | None) -> tuple[str, str]:
    """The state of the jobs, and why they are in it."""
    if jobs is None:
        return "unknown", "Slurm does not answer, or hides them."
    reason = next((job.reason for job in jobs if job.reason != "None"), "")
    return ", ".join(job.state.lower() for job in jobs) or "ended", reason


def _recent_answer(state: State, carrier: str | None, directory: Path) -> list[Job] | None:
    """None if Slurm does not say."""
    known = state.phase, carrier, [(one.state, one.job) for one in state.away]
    if directory not in _answers or _answers[directory][0] != known or time.monotonic() > _answers[directory][1]:
        _answers[directory] = known, time.monotonic() + FRESH, _ask(state, carrier, directory)
    return _answers[directory][2]


def _ask(state: State, carrier: str | None, directory: Path) -> list[Job] | None:
    try:
        jobs = node_hours.listed(state, directory, PATIENCE)
        if carrier and all(job.id != carrier for job in jobs):  # the user's own
            jobs += filter(None, [scheduler.find_job(carrier, PATIENCE)])
    except SlurmError:
        return None
    return jobs
