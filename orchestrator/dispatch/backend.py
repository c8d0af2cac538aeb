"""Which back end runs a campaign's simulations: how each is placed and launched, and a Parsl configuration."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.dispatch import placement
from orchestrator.dispatch.launchers import in_allocation
from orchestrator.dispatch.placement import Placer
from orchestrator.dispatch.slurm.allocation import present_allocation
from orchestrator.dispatch.slurm.endings import block_ending, job_ending, rate_limited, time_of_job, work_left
from orchestrator.dispatch.slurm.job_files import in_submitted_job
from orchestrator.dispatch.slurm.layout import Layout
from orchestrator.dispatch.slurm.sites import no_successor, resolve_site, warning_for
from orchestrator.dispatch.slurm.sizing import Size, size_alone, size_blocks
from orchestrator.dispatch.slurm.steps import Demand, Demands, listed, longest_grace
from orchestrator.errors import InputError
from orchestrator.notices import Cause
from orchestrator.settings.site import Site

if TYPE_CHECKING:
    import parsl

Configure = Callable[[Path], "parsl.Config"]  # given the folder for Parsl's own files
Admit = Callable[[Size, set[str]], str | None]  # why a block may not be had, given the jobs that are on their way out
TRIAL_TIMEOUT = 300  # seconds; thousands of ranks import Python slowly from a shared file system


@dataclass(frozen=True)
class Backend:
    """Where simulations run."""

    name: str  # "local", "allocation", "pilot", "custom" or, outside the jobs that will run them, "jobs"
    demands: list[Demand]
    placer: Placer
    parsl_config: Configure
    slots: int | None = None  # the most simulations that fit at once, where there is a limit
    job: str | None = None  # the Slurm job that the coordinator is in
    deadline: float | None = None  # when work must have ended, in seconds since the epoch
    ask_again: Callable[[], float | None] = lambda: None  # the seconds until then, since Slurm's limit can be changed
    longest: float | None = None  # the seconds of work that a fresh allocation offers
    # Why Slurm is taking the allocation or a block away, if it is. A launch that fails then was interrupted.
    ending: Callable[[], Cause | None] = lambda: None
    warning: float | None = None  # seconds before its end at which a pilot block warns its simulations
    leaving: float = 0.0  # and before the end of the coordinator's own job at which it stops work
    outlasts: bool = False  # simulations can go on without their coordinator
    spent: Callable[[], str | None] = lambda: None  # why no further pilot block may be asked for, once that is so
    capped: Callable[[], str | None] = lambda: None  # the same, where the node hours are the reason
    trial_timeout: float = TRIAL_TIMEOUT

    @property
    def launcher(self) -> list[str]:
        """The line for a simulation of the last fidelity, if it ran alone."""
        return self.placer.alone(self.demands[-1]).launcher


def choose_backend(site: Site, demands: Demands, directory: Path, admit: Admit = lambda *_: None) -> Backend:
    """The back end that the campaign's [site] table and this process's surroundings call for."""
    site, demands = resolve_site(site), listed(demands)

    def threaded(name: str, find: placement.Find, slots: int | None = None) -> Backend:
        return Backend(name, demands, Placer(find, site.environment), partial(_threads, demands[0].parallel), slots)

    if not (launched := [demand for demand in demands if demand.launches]):
        backend = threaded("local", placement.on_this_machine(demands))
    elif site.mode == "pilot":
        backend = replace(_pilot(site, launched, directory, admit), demands=demands)
    elif site.mode == "jobs" and not in_allocation():
        pools = {demand: ("jobs", size_alone(site, demand).steps) for demand in launched}
        backend = threaded("jobs", placement.in_blocks(site, pools))
    elif site.launcher or site.parsl:
        backend = threaded("custom", placement.as_configured(site, launched))
    elif in_allocation() and site.mode != "local":
        allocation = present_allocation(site, max(demand.ranks for demand in launched))
        layout = Layout(site, launched, allocation).checked()
        backend = threaded("allocation", placement.among_nodes(site, layout, allocation), layout.slots)
    elif site.mode == "allocation":
        raise InputError('site.mode is "allocation", but this is not a Slurm job. Use `fewsim submit`, or salloc.')
    else:
        backend = threaded("local", placement.on_this_machine(launched))
    for demand in demands:
        backend.placer.alone(demand)  # a launcher that cannot be had is refused now
    if site.parsl:
        from orchestrator.dispatch.parsl.users_config import users_config

        backend = replace(backend, parsl_config=partial(users_config, site.parsl))
    if in_allocation() and site.mode != "pilot":
        backend = _limited_in_time(backend, site, os.environ["SLURM_JOB_ID"], directory)
    return replace(backend, trial_timeout=site.trial_timeout or TRIAL_TIMEOUT)


def backend_alone(site: Site, demand: Demand, directory: Path) -> Backend:
    """That of a job which has one simulation to run."""
    return choose_backend(site, replace(demand, parallel=1), directory)


def _pilot(site: Site, demands: list[Demand], directory: Path, admit: Admit) -> Backend:
    from orchestrator.dispatch.parsl.pilot import Queue, pilot_config

    queue = Queue(directory, admit)
    sizes = size_blocks(site, demands)
    pools = {demand: (label, size.steps) for label, kinds in sizes.items() for demand, size in kinds.items()}
    blocks = {label: next(iter(kinds.values())) for label, kinds in sizes.items()}
    size = next(iter(blocks.values()))  # all last equally long
    return Backend(
        "pilot",
        demands,
        Placer(placement.in_blocks(site, pools), site.environment),
        partial(pilot_config, site, blocks, demands[0].parallel, queue),
        longest=size.time - size.warning,
        ending=rate_limited(partial(block_ending, directory)),
        warning=size.warning,
        outlasts=not site.parsl,
        spent=lambda: no_successor(site) if queue.spent else None,
        capped=lambda: next(iter(queue.capped.values()), None),
    )


def _limited_in_time(backend: Backend, site: Site, job: str, directory: Path) -> Backend:
    backend = replace(backend, job=job, ending=rate_limited(partial(job_ending, job)))
    limit, left = time_of_job(job)
    if limit <= 0:
        return backend  # the warning signal is all that there is to go by
    warning = warning_for(site, limit, longest_grace(backend.demands))
    # Only the next job that we submit is known to be no longer than this one.
    longest = limit - warning if in_submitted_job(directory) else None
    deadline, ask_again = time.time() + left - warning, partial(work_left, warning)
    return replace(backend, deadline=deadline, ask_again=ask_again, longest=longest, leaving=warning)


def _threads(slots: int, run_dir: Path) -> "parsl.Config":
    """Each thread only waits for a launcher, so they serve one machine and a whole allocation alike."""
    import parsl

    executor = parsl.ThreadPoolExecutor(label="simulations", max_threads=slots)
    return parsl.Config([executor], run_dir=str(run_dir), strategy="none", usage_tracking=0, initialize_logging=False)
