"""`fewsim submit`: queueing a campaign's first job or its simulations' own, or starting its pilot coordinator."""

import os
import shlex
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from orchestrator.campaign.course.rereading import open_rereading
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.definition.preflight import check_start
from orchestrator.campaign.definition.settings import Campaign, load_campaign, override
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.running import approval, choosing, node_hours, schedule
from orchestrator.campaign.running.control import Control, Pause
from orchestrator.campaign.running.ledger import Ledger, refuse_manual
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.slurm.job_files import SCRIPT, blocks_at_work, job_log, jobs_folder, simulations_job_name
from orchestrator.dispatch.slurm.scheduler import Job
from orchestrator.dispatch.slurm.sites import site_overrides
from orchestrator.errors import InputError
from orchestrator.files import shared_like
from orchestrator.jobs import chain, steering
from orchestrator.jobs.advance import Advance
from orchestrator.jobs.plan import Plan, fewsim_line, plan_of, same_job
from orchestrator.settings.site import Site


def settings_of(source: Path, directory: Path, overrides: Sequence[str]) -> Campaign:
    """Those that a campaign file or folder is about to be run with."""
    if file := journal.campaign_file(source):
        return load_campaign(file, overrides, journal.rules_of(directory))
    return override(read_state(directory).campaign, overrides)


def submit(source: Path, directory: Path, overrides: Sequence[str], flags: dict[str, str | int], dry_run: bool) -> str:
    """Queue a campaign file or folder and say so, or with `dry_run` return the script. `flags` are keys of [site]."""
    overrides = [*overrides, *site_overrides(flags)]
    campaign = settings_of(source, directory, overrides)
    refuse_manual(campaign, source, directory)
    plan = plan_of(campaign)
    script = plan.script(directory)
    if dry_run:
        file = journal.campaign_file(source)
        notes = check_start(read_campaign(file, overrides, directory)[0]) if file else []
        return "\n".join([script.rstrip(), *(f"# {line}" for note in notes for line in note.splitlines())])

    waiting = make_way(directory, plan, script)  # before the settings of a queued campaign can be changed
    with open_rereading(source, directory, overrides) as ledger:
        if ledger.state.phase == "finished":
            return f"{directory} is finished, so nothing was queued. To go on, raise search.max_simulations."
        if waiting and not chain.lift_stop(directory, waiting.id) and not ledger.earlier:
            raise chain.already_queued(directory, waiting)
        if waiting:
            said = [f"Job {waiting.id} keeps its place in the queue, and will run with the present settings."]
        elif plan.site.mode == "jobs":
            said = steering.resume(ledger, Control())
            if ledger.state.phase == "finished":
                return f"{directory} is finished. See: fewsim status {shlex.quote(str(directory))}"
        else:
            said = _begin(ledger, plan, script)
    said = said or [_start_coordinator(directory, plan.site)]
    return "\n".join([*said, *plan.summary, *plan.cost, f"Follow it with: fewsim status {shlex.quote(str(directory))}"])


def make_way(directory: Path, plan: Plan, script: str) -> Job | None:
    """Refuse a campaign whose jobs are in the way of this plan. Gives one that is waiting and can carry it out."""
    if plan.site.mode == "jobs":
        chain.require_no_job(directory, besides=lambda job: job.name == simulations_job_name(directory))
        if blocks := blocks_at_work(directory):
            raise InputError(f"{directory} has simulations in pilot block {min(blocks)}. Wait, or `fewsim stop --now`.")
        return None
    earlier = jobs_folder(directory) / SCRIPT
    if plan.site.mode != "pilot" and earlier.exists() and same_job(earlier.read_text(encoding="utf-8"), script):
        jobs = chain.live_jobs(directory)
        if len(jobs) == 1 and jobs[0].waiting and jobs[0].name != simulations_job_name(directory):
            return jobs[0]
    chain.require_no_job(directory)
    return None


def _begin(ledger: Ledger, plan: Plan, script: str) -> list[str]:
    """Queue the first job of a chain, unless it would be in vain. Says nothing if a pilot coordinator is to start."""
    state, directory = ledger.state, ledger.directory
    if plan.site.mode != "pilot":
        chain.require_no_job(directory)  # another `submit` may have had the lock meanwhile
    Advance(ledger, Control()).take_stock(halting=False)
    jobs_folder(directory).mkdir(exist_ok=True)
    if plan.site.mode != "pilot":
        (jobs_folder(directory) / SCRIPT).write_text(script, encoding="utf-8")
    if awaited := _proposals(ledger):
        ledger.record(e.Paused(cause=awaited.cause, message=str(awaited)))
        return [str(awaited)]
    if plan.site.mode == "pilot":
        return []
    longest = plan.size.time - plan.size.warning
    too_long = schedule.too_long(state, plan.sizes, longest) if state.open or not state.simulations else None
    if pause := too_long or node_hours.beyond_cap(state, directory, plan.size):
        raise InputError(f"Nothing was queued. {pause}")
    job = chain.queue_job(ledger, number=1)
    return [f"Submitted job {job}, which logs to {job_log(directory, job)}."]


def _proposals(ledger: Ledger) -> Pause | None:
    """Where simulations need approval they are chosen here, or a job would wait its turn only to propose them."""
    state = ledger.state
    approval.take_up(state, ledger.directory, ledger.record)
    if not state.campaign.site.approve or state.conclusion or state.having("pending", "running"):
        return None
    Advance(ledger, control := Control()).attend()
    while len(state.open) < state.campaign.search.parallel and choosing.choose(state, ledger.record, control):
        pass
    return approval.awaited(state, ledger.directory)


def _start_coordinator(directory: Path, site: Site) -> str:
    """In pilot mode the coordinator stays on this node, and outlives the terminal."""
    folder, line = jobs_folder(directory), fewsim_line("run", directory)
    with shared_like(directory), (log := folder / "coordinator.log").open("ab") as output:
        logs, opened = set(folder.glob("*.log")), read_state(directory).opened
        process = subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True)
    # Wait for its first block to be taken, so that a rejection is seen here.
    takes_none = site.parsl or blocks_at_work(directory)  # or may not, for a long time
    while (read_state(directory).opened == opened) if takes_none else (set(folder.glob("*.log")) <= logs):
        if process.poll():
            raise InputError(f"The coordinator has stopped. The end of {log}:\n{guard.tail(log, 5)}")
        if process.returncode == 0:
            return "The campaign needed no allocation, and is finished."
        time.sleep(0.5)
    return f"Started the coordinator as process {process.pid} on {os.uname().nodename}. It logs to {log}."
