"""`fewsim submit`: queueing a campaign's first job, or starting the coordinator of its pilot blocks."""

import os
import shlex
import subprocess
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from orchestrator.campaign.course.rereading import open_rereading
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.definition.preflight import check_start
from orchestrator.campaign.definition.settings import load_campaign, override
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.running.ledger import refuse_manual
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.slurm.job_files import SCRIPT, blocks_at_work, job_log, jobs_folder
from orchestrator.dispatch.slurm.script import job_script
from orchestrator.dispatch.slurm.sites import limit_of, remarks_on, resolve_site, site_overrides
from orchestrator.dispatch.slurm.sizing import Size, size_blocks, size_job
from orchestrator.dispatch.slurm.steps import Demands, listed, step_launcher
from orchestrator.errors import InputError
from orchestrator.jobs.chain import most_allocations, queue_job, require_no_job
from orchestrator.settings.clock import clock
from orchestrator.settings.site import Site
from simkernels.records import python_module


def submit(source: Path, directory: Path, overrides: Sequence[str], flags: dict[str, str | int], dry_run: bool) -> str:
    """Queue a campaign file or folder and say so, or with `dry_run` return the script. `flags` are keys of [site]."""
    overrides = [*overrides, *site_overrides(flags)]
    file = journal.campaign_file(source)
    if file:
        campaign = load_campaign(file, overrides, journal.rules_of(directory))
    else:
        campaign = override(read_state(directory).campaign, overrides)
    refuse_manual(campaign, source, directory)
    site = resolve_site(campaign.site)
    script, summary = _plan(site, campaign.demands, directory)
    if dry_run:
        notes = check_start(read_campaign(file, overrides, directory)[0]) if file else []
        return "\n".join([script.rstrip(), *(f"# {line}" for note in notes for line in note.splitlines())])

    require_no_job(directory)  # before the settings of a queued campaign can be changed
    with open_rereading(source, directory, overrides) as ledger:
        if ledger.state.phase == "finished":
            return f"{directory} is finished, so nothing was queued. To go on, raise search.max_simulations."
        if site.mode != "pilot":
            require_no_job(directory)  # another `submit` may have had the lock meanwhile
            jobs_folder(directory).mkdir(exist_ok=True)
            (jobs_folder(directory) / SCRIPT).write_text(script, encoding="utf-8")
            job = queue_job(ledger, number=1)
            opening = f"Submitted job {job}, which logs to {job_log(directory, job)}."
    if site.mode == "pilot":
        opening = _start_coordinator(directory, site)
    return "\n".join([opening, *summary, f"Follow it with: fewsim status {shlex.quote(str(directory))}"])


def _plan(site: Site, demands: Demands, directory: Path) -> tuple[str, list[str]]:
    """The job script, or that of the last fidelity's pilot blocks, and what it will do in words."""
    demands, pilot = listed(demands), site.mode == "pilot"
    launches = any(demand.launches for demand in demands)
    summary = remarks_on(site)
    if pilot:
        sizes = {demand: size for pool in size_blocks(site, demands).values() for demand, size in pool.items()}
        size = sizes[demands[-1]]
        summary += [f"A pilot block runs {_load(each)}, for up to {clock(each.time)}." for each in sizes.values()]
        command = "# Parsl adds the line that starts its workers."
    else:
        size, parallel, (queue, limit) = size_job(site, demands), demands[0].parallel, limit_of(site)
        if limit.chain is False:
            sequel = f"pauses, since a job in {queue} may not queue another"
        else:
            sequel = f"goes on in new allocations, up to {most_allocations(site)} in all"
        summary += [
            f"It runs {_load(size, parallel)}." if launches else "It launches nothing, and needs one core.",
            f"If {clock(size.time)} is not enough it {sequel}.",
        ]
        command = f"exec {shlex.join(_run_line(directory))}"
    notes = list(summary)
    if launches and not site.launcher and site.mode != "local":
        line = shlex.join(step_launcher(site, size.steps[0]))
        notes += [f"A simulation is a step, on the nodes that it is given:\n  {line}"]
    return job_script(site, size, directory, command, notes, block=pilot), summary


def _load(size: Size, parallel: int = 0) -> str:
    counts = Counter(step.demand.ranks for step in size.steps)
    fewer = f", although search.parallel is {parallel}" if len(size.steps) < parallel else ""
    each = " and ".join(f"{count} on {ranks} rank(s)" for ranks, count in counts.items())
    ranks = f"such as {each}" if len(counts) > 1 else f"on {next(iter(counts))} rank(s) each"
    return f"{len(size.steps)} simulation(s) at a time{fewer}, {ranks}"


def _run_line(directory: Path) -> list[str]:
    return [*python_module("orchestrator.cli"), "run", str(directory.resolve())]


def _start_coordinator(directory: Path, site: Site) -> str:
    """In pilot mode the coordinator stays on this node, and outlives the terminal."""
    folder = jobs_folder(directory)
    folder.mkdir(exist_ok=True)
    with (log := folder / "coordinator.log").open("ab") as output:
        logs, opened = set(folder.glob("*.log")), read_state(directory).opened
        process = subprocess.Popen(
            _run_line(directory), stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
        )
    # Wait for its first block to be taken, so that a rejection is seen here.
    takes_none = site.parsl or blocks_at_work(directory)  # or may not, for a long time
    while (read_state(directory).opened == opened) if takes_none else (set(folder.glob("*.log")) <= logs):
        if process.poll():
            raise InputError(f"The coordinator has stopped. The end of {log}:\n{guard.tail(log, 5)}")
        if process.returncode == 0:
            return "The campaign needed no allocation, and is finished."
        time.sleep(0.5)
    return f"Started the coordinator as process {process.pid} on {os.uname().nodename}. It logs to {log}."
