"""`fewsim approve` and `fewsim reject`: give the verdict, and set going what waited for it."""

import shlex
import time
from collections.abc import Sequence
from pathlib import Path

from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.running import approval
from orchestrator.campaign.running.control import Control
from orchestrator.campaign.running.ledger import open_journal
from orchestrator.dispatch.guard import lease
from orchestrator.dispatch.slurm.job_files import SCRIPT, jobs_folder
from orchestrator.dispatch.slurm.sites import resolve_site
from orchestrator.files import shared_like
from orchestrator.jobs import steering
from orchestrator.jobs.chain import has_own_jobs
from orchestrator.jobs.submit import submit
from orchestrator.notices import Cause

PATIENCE = 10.0  # seconds for a coordinator to read a verdict, or else to leave


def give(place: Path, numbers: Sequence[int], approved: bool) -> str:
    directory = journal.locate(place).parent
    state = read_state(directory)
    with shared_like(directory):
        chosen = approval.leave(state, directory, numbers, approved)
    named = ", ".join(map(str, numbers or [one.id for one in chosen]))
    said = f"{'Approved' if approved else 'Rejected'} simulation {named}." if named else "Nothing awaits approval."
    mode = resolve_site(state.campaign.site).mode
    if not has_own_jobs(directory) and _is_read_by_coordinator(directory):
        return said
    with open_journal(directory) as ledger:
        state = ledger.state
        approval.take_up(state, directory, ledger.record)
        # Any other pause had a reason that a verdict does not remove.
        waited = state.paused is not None and state.paused.cause in (Cause.APPROVAL, Cause.NO_CHAIN)
        if mode == "jobs" and (waited or state.phase == "running"):
            return "\n".join([said, *steering.resume(ledger, Control())])
    if state.phase in ("queued", "finished"):
        return said
    submitted = mode in ("jobs", "pilot") or (jobs_folder(directory) / SCRIPT).exists()
    if submitted and waited:
        return f"{said}\n{submit(directory, directory, [], {}, dry_run=False)}"
    command = "ask" if state.campaign.elsewhere else "submit" if submitted else "run"
    return f"{said} Continue with: fewsim {command} {shlex.quote(str(directory))}"


def _is_read_by_coordinator(directory: Path) -> bool:
    end = time.monotonic() + PATIENCE
    while lease.attended(directory):
        if not approval.unread(directory) or time.monotonic() > end:
            return True
        time.sleep(0.1)
    return False
