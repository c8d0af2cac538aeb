"""What a campaign would ask Slurm for: the sizes and scripts of its jobs, and the most that they can cost."""

import shlex
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.dispatch.backend import TRIAL_TIMEOUT
from orchestrator.dispatch.slurm.script import job_script
from orchestrator.dispatch.slurm.sites import limit_of, no_successor, remarks_on, resolve_site
from orchestrator.dispatch.slurm.sizing import Size, size_alone, size_blocks, size_job
from orchestrator.dispatch.slurm.steps import step_launcher
from orchestrator.errors import InputError
from orchestrator.settings.clock import clock
from orchestrator.settings.site import Site
from simkernels.records import python_module

MAX_ALLOCATIONS = 10
COSTLY = 100  # node hours in one job, from which a job for each simulation is advised
LEEWAY = 2.0  # times the longest simulation so far, which is what one that saves its state asks for at first


@dataclass(frozen=True)
class Plan:
    site: Site
    sizes: dict[str | None, Size]  # of the job or block in which each fidelity runs, if it launches anything
    summary: list[str]  # what it will do
    cost: list[str]  # and what that may come to
    most: float | None  # the node hours that one `submit` can lead to, if anything bounds them

    @property
    def size(self) -> Size:
        """The last fidelity's."""
        return list(self.sizes.values())[-1]

    def script(self, directory: Path, number: int = 0, size: Size | None = None) -> str:
        """That of the campaign's job or of a pilot block or, with a job for each simulation, that of this one."""
        site, size, notes = self.site, size or self.size, [*self.summary, *self.cost]
        if size.steps[0].demand.launches and not site.launcher and site.mode != "local":
            line = shlex.join(step_launcher(site, size.steps[0]))
            notes += [f"A simulation is a step, on the nodes that it is given:\n  {line}"]
        if site.mode == "pilot":
            return job_script(site, size, directory, "# Parsl adds the line that starts its workers.", notes, "block")
        if site.mode == "jobs":
            command = f"exec {shlex.join(fewsim_line('job', directory))} {number}"
            return job_script(site, size, directory, command, notes, "simulation")
        return job_script(site, size, directory, f"exec {shlex.join(fewsim_line('run', directory))}", notes)


def fewsim_line(command: str, directory: Path) -> list[str]:
    return [*python_module("orchestrator.cli"), command, str(directory.resolve())]


def most_allocations(site: Site) -> int:
    return site.max_allocations or MAX_ALLOCATIONS


def same_job(script: str, other: str) -> bool:
    """Whether a job that waits with one of two scripts serves for the other, whoever's installation it runs."""

    def demands(text: str) -> list[str]:
        return [line for line in text.strip().splitlines()[:-1] if not line.startswith("# ")]

    return demands(script) == demands(other)


def plan_of(campaign: Campaign) -> Plan:
    """Raises `InputError` for jobs that the site would refuse, or that the cap could never afford."""
    site = resolve_site(campaign.site)
    launched = any(demand.launches for demand in campaign.demands)
    planner = {"jobs": _own_jobs, "pilot": _blocks}.get(site.mode or "") if launched else None
    plan = (planner or _chain)(campaign, site)
    plan = replace(plan, summary=remarks_on(site) + plan.summary)
    dearest, cap = max(size.node_hours for size in plan.sizes.values()), site.max_node_hours
    if site.mode != "jobs" and dearest >= COSTLY:
        advice = 'For runs as costly as these, set site.mode = "jobs": they then wait in the queue side by side.'
        plan = replace(plan, summary=[*plan.summary, advice])
    if cap is None:
        return replace(plan, cost=[*plan.cost, "site.max_node_hours would cap the cost."])
    if dearest > cap:
        raise InputError(
            f"site.max_node_hours is {cap:g}, but one job could cost {_hours(dearest)}. Raise it, or lower site.time."
        )
    capped = f"The campaign is capped at {_hours(cap)}."
    return replace(plan, cost=[*plan.cost, capped], most=min(cap, plan.most or cap))


def size_for(simulation: Simulation, state: State, plan: Plan) -> Size:
    """A shorter job starts sooner. So one that can go on in another asks at first for what its like have needed."""
    fidelity, full = simulation.fidelity, plan.sizes[simulation.fidelity]
    took = [one.seconds for one in state.having("done") if one.fidelity == fidelity and one.attempts]
    if not took or simulation.attempts or not state.setup.simulators[fidelity].saves_within:
        return full
    shorter = size_alone(plan.site, full.steps[0].demand, LEEWAY * max(took) + _start_up(plan.site))
    return min(full, shorter, key=lambda size: size.time)


def _start_up(site: Site) -> float:
    return site.trial_timeout or TRIAL_TIMEOUT


def _own_jobs(campaign: Campaign, site: Site) -> Plan:
    sizes, search, jobs = {}, campaign.search, most_allocations(site)
    for (name, simulator), demand in zip(campaign.simulators.items(), campaign.demands, strict=True):
        if demand.launches:
            sizes[name] = size_alone(site, demand, simulator.timeout and simulator.timeout + _start_up(site))
    summary = [
        f"A simulation{f' at fidelity {name}' if name else ''} is a job of {size.nodes} node(s) for up to "
        f"{clock(size.time)}, which is {_hours(size.node_hours)}."
        for name, size in sizes.items()
    ]
    summary += [f"It has up to {search.parallel} job(s) at a time. A simulation that is cut short gets another."]
    if limit_of(site)[1].chain is False:
        summary += [f"{no_successor(site)} So leave `fewsim run` going, or submit again as jobs end."]
    summary += ["site.nodes is not used in this mode, where simulator.nodes sizes a job."] if site.nodes else []
    once = search.max_simulations * max(size.node_hours for size in sizes.values())
    if search.max_cost:
        once = min(once, search.max_cost * max(size.node_hours / campaign.cost(name) for name, size in sizes.items()))
    cost = (
        f"With one job each, the simulations cost at most {_hours(once)}. If each takes all {jobs} that "
        f"site.max_allocations allows, they cost {_hours(jobs * once)}."
    )
    return Plan(site, sizes, summary, [cost], jobs * once)


def _blocks(campaign: Campaign, site: Site) -> Plan:
    launched = {name: one for name, one in zip(campaign.simulators, campaign.demands, strict=True) if one.launches}
    pools = size_blocks(site, list(launched.values()))
    by_demand = {demand: size for pool in pools.values() for demand, size in pool.items()}
    summary = [f"A pilot block runs {_load(size)}, for up to {clock(size.time)}." for size in by_demand.values()]
    dearest = max(size.node_hours for size in by_demand.values())
    cost = f"A block costs at most {_hours(dearest)}, and there are as many as the simulations need."
    return Plan(site, {name: by_demand[demand] for name, demand in launched.items()}, summary, [cost], None)


def _chain(campaign: Campaign, site: Site) -> Plan:
    demands, (queue, limit) = campaign.demands, limit_of(site)
    size, jobs = size_job(site, demands), 1 if limit.chain is False else most_allocations(site)
    if limit.chain is False:
        sequel = f"pauses, since a job in {queue} may not queue another"
    else:
        sequel = f"goes on in new allocations, up to {jobs} in all"
    launches = any(demand.launches for demand in demands)
    summary = [
        f"It runs {_load(size, demands[0].parallel)}." if launches else "It launches nothing, and needs one core.",
        f"If {clock(size.time)} is not enough it {sequel}.",
    ]
    together = f", and {jobs} cost {_hours(jobs * size.node_hours)}" if jobs > 1 else ""
    cost = f"A job costs at most {_hours(size.node_hours)}{together}."
    return Plan(site, dict.fromkeys(campaign.simulators, size), summary, [cost], jobs * size.node_hours)


def _hours(node_hours: float) -> str:
    return f"{node_hours:,.0f} node hours" if node_hours >= 100 else f"{node_hours:.3g} node hours"


def _load(size: Size, parallel: int = 0) -> str:
    counts = Counter(step.demand.ranks for step in size.steps)
    fewer = f", although search.parallel is {parallel}" if len(size.steps) < parallel else ""
    each = " and ".join(f"{count} on {ranks} rank(s)" for ranks, count in counts.items())
    ranks = f"such as {each}" if len(counts) > 1 else f"on {next(iter(counts))} rank(s) each"
    return f"{len(size.steps)} simulation(s) at a time{fewer}, {ranks}"
