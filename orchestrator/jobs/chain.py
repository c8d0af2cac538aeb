"""A campaign's chain of allocations: one job at a time, the next one after a pause, and the end of the chain.

Slurm's queue, searched by the campaign's job name, is the authority on whether it is queued. The journal only notes it.
"""

import contextlib
import os
import shlex
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State, read_state
from orchestrator.campaign.running import node_hours
from orchestrator.campaign.running.control import STOP, Pause
from orchestrator.dispatch.guard import lease
from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.batch import Batch, this_run, this_user
from orchestrator.dispatch.slurm.endings import job_ending, requeued
from orchestrator.dispatch.slurm.job_files import BLOCK_SCRIPT, SCRIPT, blocks_at_work, in_chain, job_name, jobs_folder
from orchestrator.dispatch.slurm.scheduler import Job, SlurmError
from orchestrator.dispatch.slurm.sites import limit_of, no_successor, resolve_site
from orchestrator.dispatch.slurm.sizing import Size, size_job
from orchestrator.errors import InputError
from orchestrator.files import shared_like
from orchestrator.jobs.plan import most_allocations
from orchestrator.notices import Cause

if TYPE_CHECKING:
    from orchestrator.campaign.running.ledger import Ledger

UNWANTED = "unwanted"  # a file with the ids of the jobs that `stop` could not cancel


def queue_job(ledger: "Ledger", number: int) -> str:
    known = {job for job in (os.environ.get("SLURM_JOB_ID"), ledger.state.queued and ledger.state.queued.job) if job}
    script = jobs_folder(ledger.directory) / SCRIPT
    try:
        job = scheduler.submit_script(script, job_name(ledger.directory), known)
    except SlurmError as error:
        again = f"fewsim submit {shlex.quote(str(ledger.directory))}"
        raise SlurmError(f"Slurm did not take {script}:\n{error}\nIt is safe to try again: {again}") from None
    ledger.record(e.Queued(job=job, number=number, user=this_user()))
    return job


def require_no_job(directory: Path, besides: Callable[[Job], bool] = lambda job: False) -> None:
    """Refuse a campaign that has a job, after giving one that is on its way out the time to go.

    Pilot blocks do not count, since the next coordinator takes them over.
    """
    for pause in (1, 2, 4, 8, 16, 32, 0):
        if not (jobs := [job for job in live_jobs(directory) if not besides(job)]):
            return
        state = _state(directory)
        if staying := [job for job in jobs if not _is_leaving(job, state)]:
            raise already_queued(directory, staying[0])
        time.sleep(pause)
    raise already_queued(directory, jobs[0])


def live_jobs(directory: Path) -> list[Job]:
    """Those of its chain and of its simulations."""
    state = _state(directory)
    try:
        jobs = node_hours.listed(state, directory) if state else []
    except SlurmError as error:
        raise SlurmError(f"Cannot tell whether {directory} is queued, so nothing was submitted:\n{error}") from None
    return [job for job in jobs if not job.ended and job.name != job_name(directory, block=True)]


def _is_leaving(job: Job, state: State | None) -> bool:
    if not state or job.state != "RUNNING":
        return job.state == "COMPLETING"
    if job.run in state.runs:
        return all(expected.run != job.run for expected in state.expected_jobs)
    return state.opened is not None and job.id == state.opened.job and state.phase not in ("queued", "running")


def already_queued(directory: Path, job: Job) -> InputError:
    whose = f" of {job.user}" if job.user not in ("", this_user()) else ""
    return InputError(
        f"{directory} already has Slurm job {job.id}{whose}, which is {job.state.lower()}. "
        "Follow it with `fewsim status`, or end it with `fewsim stop`."
    )


def _state(directory: Path) -> State | None:
    try:
        return read_state(directory)
    except InputError:
        return None  # whoever opens the campaign says what is wrong with it


def refuse_if_queued(directory: Path) -> None:
    """Keep a coordinator from a campaign that a waiting job is about to take up, or whose simulations have jobs."""
    if in_chain(directory) or not jobs_folder(directory).exists() or not (state := _state(directory)):
        return
    if state.away:
        require_no_job(directory)
    elif state.phase == "queued":
        with contextlib.suppress(SlurmError):  # the lock still keeps two coordinators apart
            if jobs := live_jobs(directory):
                raise already_queued(directory, jobs[0])


def continue_chain(ledger: "Ledger", cause: Cause) -> str | None:
    """After a pause in a submitted job, queue the next allocation if Slurm's limits were the cause, and say so."""
    directory, state = ledger.directory, ledger.state
    if not in_chain(directory):
        return None
    job = os.environ["SLURM_JOB_ID"]
    again = f"Continue with: fewsim submit {shlex.quote(str(directory))}"
    try:
        ending = job_ending(job) or cause
    except SlurmError:
        ending = cause
    number = (state.queued.number if state.queued else 1) + 1
    site = resolve_site(state.campaign.site)
    cap, (_, limit) = most_allocations(site), limit_of(site)
    limits = Cause.TIME_LIMIT, Cause.PREEMPTED, Cause.NODE_LOST
    wanted = ending in limits and cause in (*limits, Cause.SIGNAL)
    if not wanted or number > cap:
        if ending == Cause.PREEMPTED:
            with contextlib.suppress(SlurmError):
                scheduler.call("scancel", job)  # or Slurm would requeue it
        return f"This was allocation {cap} of {cap} (site.max_allocations). {again}" if wanted else again
    if limit.chain is False and ending != Cause.PREEMPTED:
        return f"{no_successor(site)} {again}"
    try:
        if site.max_node_hours and (capped := _beyond_cap(ledger, size_job(site, state.campaign.demands))):
            if ending == Cause.PREEMPTED:
                scheduler.call("scancel", job)
            return f"{capped} {again}"
        job = _requeue(ledger, job, number) if ending == Cause.PREEMPTED else queue_job(ledger, number)
    except SlurmError as error:
        ledger.record(e.Paused(cause=Cause.ERROR, message=str(error)))
        return str(error)
    if (directory / STOP).exists():  # asked for while Slurm was answering
        with contextlib.suppress(SlurmError):
            scheduler.call("scancel", job)
            ledger.record(e.Paused(cause=Cause.STOP, message="Stopped on request."))
            return again
    return f"Job {job} carries on, as allocation {number} of at most {cap}."


def _beyond_cap(ledger: "Ledger", size: Size) -> Pause | None:
    pause = node_hours.beyond_cap(ledger.state, ledger.directory, size, leaving=[*filter(None, [this_run()])])
    if pause:
        ledger.record(e.Paused(cause=pause.cause, message=str(pause)))
    return pause


def _requeue(ledger: "Ledger", job: str, number: int) -> str:
    """Slurm may or may not requeue a preempted job itself. Keeping its id makes one job of it either way."""
    ledger.record(e.Queued(job=job, number=number, user=this_user()))
    try:
        scheduler.call("scontrol", "requeue", job)
    except SlurmError as error:
        found = scheduler.find_job(job)
        if not found or not requeued(found):
            raise SlurmError(f"Slurm did not requeue job {job}: {error}") from None
    return job


def has_own_jobs(directory: Path) -> bool:
    """Whether each of the campaign's simulations is a job. They are not while `fewsim try` has it."""
    state = _state(directory)
    if not state or (state.phase == "running" and state.opened and state.opened.launcher):
        return False
    with contextlib.suppress(InputError):
        return bool(state.away) or resolve_site(state.campaign.site).mode == "jobs"
    return False


def lift_stop(directory: Path, job: str) -> bool:
    """Whether somebody would have cancelled this job of the chain, had it been theirs. It is told only once."""
    file = jobs_folder(directory) / UNWANTED
    if stopped := file.exists() and job in file.read_text().split():
        file.unlink()
    return stopped


def beyond_reach(job: Job) -> str:
    return f"Only {job.user} can cancel job {job.id}. If it starts while it is not wanted, it ends at once."


def cancel(directory: Path, now: bool = True) -> str | None:
    """Cancel the campaign's jobs, but for one whose coordinator can pause by itself, and say what was done.

    Unless it must be `now`, pilot blocks finish the simulations that are running in them.
    """
    if not jobs_folder(directory).exists():
        return None
    state, attended = _state(directory), lease.attended(directory)
    running = state.opened.job if state and state.opened and state.phase != "queued" else None
    spared = set() if now or attended else blocks_at_work(directory)
    try:
        found = scheduler.jobs_named(job_name(directory))
        jobs = [job for job in found if (job.id, job.state) not in ((running, "RUNNING"), (running, "COMPLETING"))]
        if not attended and (jobs_folder(directory) / BLOCK_SCRIPT).exists():
            jobs += [job for job in scheduler.jobs_named(job_name(directory, block=True)) if job.id not in spared]
        kept = [job for job in jobs if not Batch(directory).cancel(job)]
    except SlurmError as error:
        if state and state.phase == "queued":
            raise SlurmError(f"{directory} may still be queued. Try again:\n{error}") from None
        return None
    cancelled = [job.id for job in jobs if job not in kept]
    said = [f"Cancelled Slurm job {', '.join(cancelled)}."] if cancelled else []
    if kept and not attended:
        with shared_like(directory):
            (jobs_folder(directory) / UNWANTED).write_text(" ".join(job.id for job in kept))
    said += map(beyond_reach, kept)
    if spared:
        said += [f"Pilot block {', '.join(sorted(spared))} ends with its simulations. --now does not wait for them."]
    return " ".join(said) or None
