"""Counting a campaign's node hours, and keeping them within `site.max_node_hours`.

A job counts with its whole time limit until it is over, so the cap holds whatever becomes of its simulations.
"""

import contextlib
import os
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.campaign.running.control import Pause
from orchestrator.dispatch.slurm.batch import Batch, this_run
from orchestrator.dispatch.slurm.job_files import in_submitted_job, jobs_folder
from orchestrator.dispatch.slurm.scheduler import Job, Run, SlurmError
from orchestrator.dispatch.slurm.sizing import Size
from orchestrator.dispatch.slurm.usage import Usage, usage
from orchestrator.files import status_of
from orchestrator.notices import Cause

SPELL = 600.0  # seconds in a user's own job that may go uncounted, if the coordinator is killed


def listed(state: State, directory: Path, patience: float | None = None) -> list[Job]:
    """The campaign's jobs. Raises `SlurmError` unless it is certain that those which are missing are over."""
    if not status_of(jobs_folder(directory)):
        return []
    batch = Batch(directory)
    jobs = batch.jobs(patience)
    for expected in state.expected_jobs:
        if all(job.id != expected.job for job in jobs) and batch.hides(expected.user):
            raise SlurmError(
                f"This cluster hides other users' jobs, and {expected.user} has submitted job {expected.job} for "
                f"{directory}. Until that has ended in good order, only they can carry the campaign on."
            )
    return jobs


def unsettled(state: State, directory: Path) -> Usage:
    return usage(directory, state.charged, lambda: listed(state, directory))


def settle(state: State, directory: Path, record: Callable[[e.Event], None]) -> Usage:
    """Put what the jobs that are over have used into the journal, and give the rest."""
    found = unsettled(state, directory)
    for (job, restarts), use in found.over.items():
        record(e.Charged(job=job, restarts=restarts, nodes=use.nodes, seconds=use.seconds))
    return replace(found, used={run: use for run, use in found.used.items() if run in found.live})


def beyond_cap(state: State, directory: Path, size: Size, leaving: Collection[Run] = ()) -> Pause | None:
    """Why a further job of this size may not be submitted. Those that are `leaving` need no more than its warning."""
    cap = state.campaign.site.max_node_hours
    if cap is None:
        return None
    found = unsettled(state, directory)
    if state.settled_hours + found.committed + size.node_hours > cap:
        batch = Batch(directory)
        shortened = {run: batch.shorten(found.live[run], size.warning) for run in leaving if run in found.live}
        found = replace(found, live=found.live | shortened)
    if state.settled_hours + found.committed + size.node_hours <= cap:
        return None
    return Pause(
        Cause.NODE_HOURS,
        f"Another job could cost {size.node_hours:.4g} node hours, and {state.settled_hours + found.committed:.6g} of "
        f"the {cap:g} in site.max_node_hours are spent or promised. Raise that, or lower site.time.",
    )


def block_refusal(state: State, directory: Path, size: Size, leaving: set[str]) -> str | None:
    """The same for a pilot block, which is never requeued."""
    pause = beyond_cap(state, directory, size, [(job, 0) for job in leaving])
    return str(pause) if pause else None


def allowance(state: State, directory: Path) -> float | None:
    """For how many more seconds the job that this process is in may be held, if there is a cap.

    That is less than its time limit if Slurm has requeued or extended it, or if the job is the user's own.
    """
    cap, run = state.campaign.site.max_node_hours, this_run()
    if cap is None or run is None:
        return None
    found = usage(directory, state.charged, list)
    with contextlib.suppress(SlurmError):
        found = unsettled(state, directory)
    others = replace(found, live={other: job for other, job in found.live.items() if other != run})
    return 3600 * (cap - state.settled_hours - others.committed) / _nodes_of_job()


def _nodes_of_job() -> int:
    return int(os.environ.get("SLURM_JOB_NUM_NODES", 1))


class Borrowing:
    """Counts a coordinator's time in a job that fewsim did not submit, and so has no meter in."""

    def __init__(self, job: str | None, directory: Path, record: Callable[[e.Event], None]) -> None:
        self._job, self._record = None if in_submitted_job(directory) else job, record
        self._since = time.monotonic()

    def charge(self, at_least: float = SPELL) -> None:
        """Record the time since the last charge, if that is so many seconds."""
        seconds = time.monotonic() - self._since
        if self._job and seconds >= at_least:
            self._record(e.Charged(job=self._job, restarts=0, nodes=_nodes_of_job(), seconds=seconds))
            self._since += seconds
