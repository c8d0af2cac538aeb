"""What to ask Slurm for, and whether the site allows it."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from math import ceil

from orchestrator.dispatch.slurm import scheduler
from orchestrator.dispatch.slurm.allocation import Allocation
from orchestrator.dispatch.slurm.layout import Layout, ranks_per_node, usual_load
from orchestrator.dispatch.slurm.sites import limit_of, warning_for
from orchestrator.dispatch.slurm.steps import Demand, Demands, Step, listed, longest_grace
from orchestrator.errors import InputError
from orchestrator.settings.clock import clock, seconds
from orchestrator.settings.site import Limit, Site

USUAL_TIME = 12 * 3600

Plan = tuple[list[str], list[Step]]  # options for sbatch, and the simulations that then run at once


@dataclass(frozen=True)
class Size:
    """One job."""

    options: list[str]  # for sbatch
    time: int  # seconds
    warning: int  # seconds before its end
    steps: list[Step]  # that are expected to run at once, largest first; the job itself lays them out again

    @property
    def nodes(self) -> int:
        """The most that it can get. Tasks for which no nodes are named may each be given one."""
        given = dict(option.partition("=")[::2] for option in self.options)
        return int(given.get("--nodes") or given["--ntasks"])

    @property
    def node_hours(self) -> float:
        """The most that it can cost."""
        return self.nodes * self.time / 3600


def size_job(site: Site, demands: Demands, block: bool = False) -> Size:
    """The job that holds the usual load or, as a pilot `block`, the least that is worth asking for."""
    # A job that only looks up the rows of a table needs one core, for its coordinator.
    demands = [demand for demand in listed(demands) if demand.launches] or [Demand(1, 1, launches=False)]
    # A site that states its limits may choose partitions by rules of its own, as NERSC does.
    partition = None if site.limits else scheduler.find_partition(site.partition)
    limit, owner = _limit(site, partition)
    _check_nodes(site, demands, limit, owner)
    if site.mode == "local" and not (site.launcher or site.parsl or site.nodes or any(one.nodes for one in demands)):
        site = _on_one_node(site, demands, site.cores_per_node or (partition.cores[0] if partition else None))
    if not site.cores_per_node:
        wanted = [replace(demand, parallel=1) for demand in demands] if block else demands
        options, steps = _cores_anywhere(site, wanted, partition)
    elif limit.share:
        options, steps = _part_of_a_node(site, demands, site.cores_per_node, limit.share, owner)
    else:
        options, steps = _whole_nodes(site, demands, site.cores_per_node, block, limit.nodes, owner)
    time = _time(site, limit, owner)
    if (warning := warning_for(site, time, longest_grace(demands))) >= time:
        raise InputError(f"site.warning ({warning} s) leaves no time to work in {clock(time)}. Lower it.")
    return Size(options, time, warning, steps)


def size_alone(site: Site, demand: Demand, work: float | None = None) -> Size:
    """The job of a single simulation: as long as the site gives one or, if that is less, for so many seconds' work."""
    size = size_job(site.model_copy(update={"nodes": None}), replace(demand, parallel=1))
    if work:
        shortest = seconds(limit_of(site)[1].min_time or "") or 0
        time = min(size.time, max(shortest, 60 * ceil((work + size.warning) / 60)))
        size = replace(size, time=time, warning=warning_for(site, time, longest_grace(demand)))
    return size


def size_blocks(site: Site, demands: list[Demand]) -> dict[str, dict[Demand, Size]]:
    """Pools of pilot blocks, by label. Each kind of simulation has blocks of its size, and shares those alike."""
    pools: dict[object, dict[Demand, Size]] = {}
    for demand in demands:
        size = size_job(site, replace(demand, grace=longest_grace(demands)), block=True)
        size = replace(size, steps=[replace(step, demand=demand) for step in size.steps])
        pools.setdefault((*size.options, *(step.nodes for step in size.steps)), {})[demand] = size
    return {f"blocks-{number}" if number else "blocks": pool for number, pool in enumerate(pools.values())}


def _limit(site: Site, partition: scheduler.Partition | None) -> tuple[Limit, str]:
    """What a job is allowed, and whose rule that is."""
    if partition:
        longest = clock(partition.time) if partition.time else None
        return Limit(time=longest, nodes=partition.nodes), f"partition {partition.name}"
    queue, limit = limit_of(site)
    return limit, f"{queue} at {site.name}"


def _check_nodes(site: Site, demands: list[Demand], limit: Limit, owner: str) -> None:
    for demand in demands:
        demand.check_nodes()
    most = 1 if limit.share else limit.nodes
    for key, nodes in [("site", site.nodes), *(("simulator", demand.nodes) for demand in demands)]:
        if nodes and most and nodes > most:
            raise InputError(f"{key}.nodes is {nodes}, but {owner} allows {most}. Lower it, or choose another queue.")


def _on_one_node(site: Site, demands: list[Demand], node: int | None) -> Site:
    """mpiexec starts every rank beside the coordinator, so cores on other nodes would stand idle."""
    cores = sum(demand.ranks for demand in usual_load(demands)) * (site.cores_per_rank or 1)
    if node and cores > node:
        raise InputError(
            f'site.mode is "local", which runs everything on one node, but the simulations need {cores} cores at once '
            f"and a node has {node}. Remove site.mode, or lower search.parallel or simulator.ranks."
        )
    return site.model_copy(update={"nodes": 1, "steps_per_node": None})


def _time(site: Site, limit: Limit, owner: str) -> int:
    shortest, longest = seconds(limit.min_time or "") or 0, seconds(limit.time or "")
    time = seconds(site.time or "") or max(shortest, min(USUAL_TIME, longest or USUAL_TIME))
    if longest and time > longest:
        chained = "" if limit.chain is False else ": an unfinished campaign continues in a new allocation by itself"
        raise InputError(f"site.time is {site.time}, but {owner} allows {limit.time}. Lower it{chained}.")
    if time < shortest:
        raise InputError(f"site.time is {site.time}, but {owner} takes no job below {limit.min_time}. Raise it.")
    return time


def _smallest_size(
    site: Site, demands: list[Demand], load: list[Demand], sizes: range, job: Callable[[int], Allocation]
) -> int:
    """The first of the sizes at which a job holds the load, and any one simulation; failing that, the last."""

    def holds(size: int) -> bool:
        layout = Layout(site.model_copy(update={"cores_per_rank": site.cores_per_rank or 1}), demands, job(size))
        return not layout.without_room() and len(layout.fill(load)) == len(load)

    return sizes[bisect_left(sizes[:-1], True, key=holds)]


def _steps(site: Site, demands: list[Demand], allocation: Allocation) -> list[Step]:
    return Layout(site, demands, allocation).checked().fill(usual_load(demands))


def _cores_anywhere(site: Site, demands: list[Demand], partition: scheduler.Partition | None) -> Plan:
    """Nodes are of unknown size, so Slurm finds the cores."""
    cores, load, nodes = site.cores_per_rank or 1, usual_load(demands), site.nodes
    if partition:
        largest = Allocation(partition.cores[: nodes or partition.nodes])
        load = [step.demand for step in _steps(site, demands, largest)]
    tasks = sum(demand.ranks for demand in load)
    if spread := max(demand.nodes or 0 for demand in demands):
        count = nodes = nodes or min(
            max(spread, sum(demand.nodes or 0 for demand in load)), partition.nodes if partition else tasks + spread
        )
        each = _smallest_size(site, demands, load, range(1, tasks + 1), lambda each: Allocation([each * cores] * count))
        tasks, steps = each * nodes, _steps(site, demands, Allocation([each * cores] * nodes))
    elif nodes and nodes > tasks:
        raise InputError(f"site.nodes is {nodes}, but only {tasks} ranks run at once. Lower it.")
    elif nodes and tasks % nodes == 0:
        steps = _steps(site, demands, Allocation([tasks // nodes * cores] * nodes))
    else:
        steps = [Step(demand, (), (), cores, cores) for demand in load]
    options = [f"--nodes={nodes}"] if nodes else []
    if partition and not nodes and (site.mode == "jobs" or site.max_node_hours):  # so that its cost is known
        room = accumulate(each // cores for each in partition.cores)
        options = [f"--nodes={1 + sum(held < tasks for held in room)}"]
    if nodes and nodes > 1 and tasks % nodes == 0:
        options += [f"--ntasks-per-node={tasks // nodes}"]
    options += [f"--ntasks={tasks}", f"--cpus-per-task={cores}", "--threads-per-core=1"]
    options += [f"--gpus-per-task={site.gpus_per_rank}"] if site.gpus_per_rank else []
    return options, steps


def _part_of_a_node(site: Site, demands: list[Demand], node: int, share: float, owner: str) -> Plan:
    """A shared queue charges by the core, and gives each GPU its part of the node's cores."""
    gpus, threads = site.gpus_per_rank or 0, site.threads_per_core or 1
    cores = max(site.cores_per_rank or 1, node * gpus // site.gpus_per_node if site.gpus_per_node else 0)
    room = int(node * share) // cores

    def part(tasks: int) -> Allocation:
        return Allocation([tasks * cores], threads, [tasks * gpus] if gpus else None)

    if (ranks := max(demand.ranks for demand in demands)) > room:
        raise InputError(f"simulator.ranks is {ranks}, but {owner} has room for {room}. Choose another queue.")
    tasks = sum(step.demand.ranks for step in _steps(site, demands, part(room)))
    options = ["--nodes=1", f"--ntasks={tasks}", f"--cpus-per-task={cores * threads}"]
    options += [f"--gpus-per-node={tasks * gpus}"] if gpus else []
    return options, _steps(site, demands, part(tasks))


def _whole_nodes(site: Site, demands: list[Demand], node: int, block: bool, most: int | None, owner: str) -> Plan:
    if site.gpus_per_rank and not site.gpus_per_node:
        raise InputError(f"site.gpus_per_rank is set, but the nodes of {site.name} have no GPUs. Set gpus_per_node.")
    if not (room := ranks_per_node(site, node, site.gpus_per_node)):
        raise InputError(f"No node of {site.name} can hold one rank. Lower site.cores_per_rank or site.gpus_per_rank.")

    def whole(nodes: int) -> Allocation:
        gpus = [site.gpus_per_node] * nodes if site.gpus_per_node else None
        return Allocation([node] * nodes, site.threads_per_core or 1, gpus)

    spans = {demand: demand.nodes or ceil(demand.ranks / room) for demand in demands}
    load, span = usual_load(demands), max(spans.values())
    if most and span > most:
        raise InputError(
            f"simulator.ranks is {load[0].ranks}, which takes {span} nodes, but {owner} allows {most}. "
            "Choose another queue."
        )
    # A simulation that names its nodes probably wants their memory, so the job has them for it alone.
    fewest = max(span, sum(demand.nodes or 0 for demand in load))
    sizes = range(fewest, max(fewest, sum(spans[demand] for demand in load)) + 1)
    nodes = site.nodes or (span if block else _smallest_size(site, demands, load, sizes, whole))
    if most and nodes > most:
        raise InputError(
            f"search.parallel is {len(load)}, which takes {nodes} nodes, but {owner} allows {most}. "
            f"Lower it, or set site.nodes = {most - most % span} to run fewer at a time."
        )
    options = [f"--nodes={nodes}", "--exclusive"]
    options += [f"--gpus-per-node={site.gpus_per_node}"] if site.gpus_per_node else []
    return options, _steps(site, demands, whole(nodes))
