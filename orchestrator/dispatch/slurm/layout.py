"""Which nodes of an allocation each simulation gets. Slurm, left to choose, knows of no limits but cores."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from math import ceil

from orchestrator.dispatch.slurm.allocation import Allocation
from orchestrator.dispatch.slurm.steps import Demand, Step
from orchestrator.errors import InputError
from orchestrator.settings.site import Site


def usual_load(demands: list[Demand]) -> list[Demand]:
    """What a job is sized for: one simulation of the largest kind, and the smallest in every other slot.

    The search runs the costly kind seldom, so room for more of those would mostly stand idle.
    """
    smallest, *_, largest = sorted([demands[0], *demands], key=lambda demand: (demand.ranks, demand.nodes or 0))
    return [largest, *[smallest] * (largest.parallel - 1)]


def ranks_per_node(site: Site, cores: int, gpus: int | None) -> int:
    """How many ranks a node has room for."""
    room = cores // (site.cores_per_rank or 1)
    return min(room, gpus // site.gpus_per_rank) if site.gpus_per_rank and gpus is not None else room


class Layout:
    """Finds room for a simulation among the steps that are running. It keeps no account of those itself."""

    def __init__(self, site: Site, demands: list[Demand], allocation: Allocation) -> None:
        self._site, self._demands, self._allocation = site, list(dict.fromkeys(demands)), allocation
        self._cores = site.cores_per_rank or 1  # of one rank
        self._rooms = self._room_among([], demands[0])
        self._spans = {demand: self._fewest_nodes(demand) for demand in demands}
        self._busiest: Counter[int] = Counter()  # the most ranks that each node is expected to have
        if self.without_room():
            return
        self._spread_out()
        if site.cores_per_node and not site.cores_per_rank:
            self._share_out_cores()
        for steps in self._loads():
            self._busiest |= _ranks_by_node(steps)

    def without_room(self) -> Demand | None:
        """A demand for which even the empty allocation has no room."""
        return next((demand for demand in self._demands if not self.find(demand, [])), None)

    def checked(self) -> "Layout":
        """This layout, if every kind of simulation can run in it."""
        if not (demand := self.without_room()):
            return self
        room, nodes = sum(self._rooms), len(self._rooms)
        demand.check_nodes()
        if room >= demand.ranks:
            raise InputError(
                f"simulator.nodes is {demand.nodes}, but the allocation's {nodes} node(s) do not include so many with "
                f"room for {ceil(demand.ranks / (demand.nodes or 1))} rank(s) each. Ask for more, or change that key."
            )
        raise InputError(
            f"simulator.ranks is {demand.ranks}, but the allocation has room for only {room} on {nodes} node(s). "
            "Ask for more nodes, or lower simulator.ranks, site.cores_per_rank or site.gpus_per_rank."
        )

    def fill(self, load: Iterable[Demand]) -> list[Step]:
        """The steps of as many of these as run at once in the empty allocation."""
        steps: list[Step] = []
        for demand in load:
            if step := self.find(demand, steps):
                steps.append(step)
        return steps

    @property
    def slots(self) -> int:
        """The most simulations that run at once."""
        return max(len(steps) for steps in self._loads())

    def find(self, demand: Demand, running: list[Step]) -> Step | None:
        """Where a simulation can go now, if anywhere."""
        rooms, span = self._room_among(running, demand), self._spans[demand]
        ranks = self._evenly(demand, rooms, span) if span else None
        # Cores that were asked for one by one lie anywhere, and a simulation that is split beats cores that are idle.
        if not ranks and not demand.nodes and not (span and self._site.cores_per_node):
            ranks = _unevenly(demand, rooms)
        if not ranks:
            return None
        nodes, counts = zip(*sorted(ranks.items()), strict=True)
        whole = all(ranks[node] == self._allocation.cores[node] // self._cores for node in nodes)
        cpus = self._cores * self._allocation.threads
        step = Step(demand, nodes, counts, self._cores, cpus, overlap=self._allocation.nested, whole=whole)
        return self._with_gpus(step, running)

    def _loads(self) -> list[list[Step]]:
        loads = [[demand] * demand.parallel for demand in self._demands]
        return [self.fill(load) for load in loads + ([usual_load(self._demands)] if len(loads) > 1 else [])]

    def _room_among(self, running: list[Step], demand: Demand) -> list[int]:
        """How many more ranks of this kind each node takes."""
        site, taken, steps = self._site, _ranks_by_node(running), Counter[int]()
        for step in running:
            steps.update(dict.fromkeys(step.nodes, step.demand.steps))
        rooms = [cores // self._cores - taken.get(node, 0) for node, cores in enumerate(self._allocation.cores)]
        if site.gpus_per_rank and (gpus := self._free_gpus(running)):
            rooms = [min(room, free // site.gpus_per_rank) for room, free in zip(rooms, gpus, strict=True)]
        for node, count in steps.items():
            if site.steps_per_node and count + demand.steps > site.steps_per_node:
                rooms[node] = 0
        return rooms

    def _fewest_nodes(self, demand: Demand) -> int | None:
        """Over which its ranks go evenly."""
        if demand.nodes:
            return demand.nodes if demand.nodes <= demand.ranks else None
        rooms = sorted(self._rooms, reverse=True)
        return next((span for span, room in enumerate(rooms, 1) if span * room >= demand.ranks), None)

    def _evenly(self, demand: Demand, rooms: list[int], span: int) -> dict[int, int] | None:
        """Simulations of one size take the emptiest nodes, for their memory. Of several, they keep those free."""
        each, extra = divmod(demand.ranks, span)
        sign = -1 if len(self._demands) == 1 else 1
        order = sorted((node for node, room in enumerate(rooms) if room >= each), key=lambda node: sign * rooms[node])
        ranks = dict.fromkeys([node for node in order if rooms[node] > each][:extra], each + 1)
        ranks |= dict.fromkeys([node for node in order if node not in ranks][: span - extra], each)
        return ranks if sum(ranks.values()) == demand.ranks else None

    def _spread_out(self) -> None:
        """Leave no node idle, where all simulations are alike."""
        demand, *others = self._demands
        if not others and not demand.nodes:
            span = min(demand.ranks, len(self._rooms) // self.slots)
            if span > 1 and span * min(self._rooms) >= demand.ranks:
                self._spans[demand] = span

    def _share_out_cores(self) -> None:
        """Give each rank as many cores as it can have without keeping any simulation waiting."""

        def outcome(cores: int) -> list[list[int]]:
            self._cores = cores
            return [[len(step.nodes) for step in steps] for steps in self._loads()]

        least = outcome(1)
        most = min(max(self._allocation.cores), sum(self._allocation.cores) // max(d.ranks for d in self._demands))
        self._cores = 1 + bisect_left(range(2, most + 1), True, key=lambda cores: outcome(cores) != least)

    def _free_gpus(self, running: list[Step]) -> list[int]:
        free = list(self._allocation.gpus or [])
        for step in running if free else ():
            for node, count in zip(step.nodes, step.ranks, strict=True):
                if self._site.gpus_per_rank:
                    free[node] -= step.gpus or count * self._site.gpus_per_rank
                elif self._allocation.nested or not step.overlap:
                    free[node] -= step.gpus or 0
        return free

    def _with_gpus(self, step: Step, running: list[Step]) -> Step:
        held, each = self._allocation.gpus, self._site.gpus_per_rank
        if held is None or each == 0:
            return step
        free = self._free_gpus(running)
        available = min(free[node] for node in step.nodes)
        if each:
            return replace(step, gpus=wanted if (wanted := each * max(step.ranks)) <= available else None)
        if any(option.startswith(("--gpus", "--gres", "--tres-per-task")) for option in self._site.srun_options):
            return step
        if not any(held):  # whatever else the job holds is for a lone simulation to use
            return replace(step, gpus=0 if step.demand.parallel > 1 else None)
        # Nobody said how many a rank needs, so they are dealt out like the ranks or, if too few, shared by all.
        pairs = zip(step.nodes, step.ranks, strict=True)
        dealt = min(available, *(held[node] * count // max(count, self._busiest[node]) for node, count in pairs))
        if dealt > 0:
            return replace(step, gpus=dealt)
        shared = min(held[node] for node in step.nodes)
        return replace(step, gpus=shared, overlap=step.overlap or shared > 0)


def _ranks_by_node(steps: list[Step]) -> Counter[int]:
    ranks: Counter[int] = Counter()
    for step in steps:
        ranks.update(dict(zip(step.nodes, step.ranks, strict=True)))
    return ranks


def _unevenly(demand: Demand, rooms: list[int]) -> dict[int, int] | None:
    """On as few nodes as have the room between them."""
    ranks, left = {}, demand.ranks
    for node in sorted(range(len(rooms)), key=lambda node: -rooms[node]):
        if left and rooms[node] > 0:
            ranks[node] = min(left, rooms[node])
            left -= ranks[node]
    return None if left else ranks
