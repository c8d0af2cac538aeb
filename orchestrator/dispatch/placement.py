"""Room for simulations, which the coordinator takes as each starts and gives back as it ends."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from orchestrator.dispatch import launchers
from orchestrator.dispatch.parsl.slot import in_own_slot
from orchestrator.dispatch.slurm.allocation import Allocation
from orchestrator.dispatch.slurm.layout import Layout, usual_load
from orchestrator.dispatch.slurm.steps import Demand, Step, step_environment, step_launcher
from orchestrator.errors import InputError
from orchestrator.settings.site import Site


@dataclass(frozen=True, eq=False)
class Placement:
    """How one simulation is launched."""

    launcher: list[str]  # starts a program on its ranks
    side_launcher: list[str]  # the same, on cores that `launcher` already holds
    environment: dict[str, str] = field(default_factory=dict)  # added for its launch
    ranks: int = 0  # that it has on this machine
    step: Step | None = None  # where the launcher is our own srun line
    pool: str | None = None  # the Parsl executor that must run it, if it matters


Find = Callable[[Demand, list[Placement]], Placement | None]  # given those that are running


class Placer:
    """Keeps account of the room that is taken. While none is, every demand of the campaign fits."""

    def __init__(self, find: Find, environment: dict[str, str]) -> None:
        self._find = find
        self.environment = environment  # the user's, which beats whatever a placement adds
        self._running: list[Placement] = []

    def fits(self, demand: Demand) -> bool:
        return self._among(demand, self._running) is not None

    def place(self, demand: Demand) -> Placement | None:
        """Take room for a simulation, or give None if there is none now."""
        if placement := self._among(demand, self._running):
            self._running.append(placement)
        return placement

    def release(self, placement: Placement) -> None:
        self._running = [other for other in self._running if other is not placement]

    def alone(self, demand: Demand) -> Placement:
        """How a simulation would be launched if no other were running. This takes no room."""
        placement = self._among(demand, [])
        assert placement
        return placement

    def crowded(self, demand: Demand) -> list[Placement]:
        """How simulations would be launched if as many as can were running, all of this kind. This takes no room."""
        placed: list[Placement] = []
        while len(placed) < demand.parallel and (placement := self._among(demand, placed)):
            placed.append(placement)
        return placed

    def _among(self, demand: Demand, running: list[Placement]) -> Placement | None:
        found = self._find(demand, running) if demand.launches else Placement([], [])
        return replace(found, environment=found.environment | self.environment) if found else None


def _as_step(site: Site, step: Step, names: list[str]) -> Placement:
    launcher, side_launcher = (step_launcher(site, step, names, beside) for beside in (False, True))
    return Placement(launcher, side_launcher, step_environment(step), step=step)


def among_nodes(site: Site, layout: Layout, allocation: Allocation) -> Find:
    """Each simulation is a step on nodes of this allocation."""

    def find(demand: Demand, running: list[Placement]) -> Placement | None:
        step = layout.find(demand, [placement.step for placement in running if placement.step])
        return _as_step(site, step, allocation.names) if step else None

    return find


def in_blocks(site: Site, pools: dict[Demand, tuple[str, list[Step]]]) -> Find:
    """Each goes to a pool of pilot blocks, whose workers have these steps. Parsl gets more blocks as it needs them."""

    def find(demand: Demand, running: list[Placement]) -> Placement:
        pool, steps = pools[demand]
        if site.launcher:
            return replace(_own_launcher(site.launcher, demand, step_environment(steps[0])), pool=pool)
        placement = replace(_as_step(site, steps[0], []), pool=pool)
        slots = [step.nodes for step in steps]
        if len(set(slots)) == 1 or site.parsl:  # there is no choice of nodes, or no telling the workers apart
            return placement
        launcher, side_launcher = (in_own_slot(slots, line) for line in (placement.launcher, placement.side_launcher))
        return replace(placement, launcher=launcher, side_launcher=side_launcher)

    return find


def on_this_machine(demands: list[Demand]) -> Find:
    """The usual load runs however few the cores. Larger simulations join it only where there are cores for them."""
    usual = sum(demand.ranks for demand in usual_load(demands))
    most = max(usual, min(launchers.local_cores(), max(demand.ranks * demand.parallel for demand in demands)))

    def find(demand: Demand, running: list[Placement]) -> Placement | None:
        if sum(placement.ranks for placement in running) + demand.ranks > most:
            return None
        line = launchers.local_launcher(demand.ranks, demand.mpi)
        return Placement(line, line, launchers.local_environment(most), demand.ranks)

    return find


def as_configured(site: Site, demands: list[Demand]) -> Find:
    """A site that brings its own launcher or Parsl configuration has its own idea of where ranks go."""
    ranks = sum(demand.ranks for demand in usual_load(demands))

    def find(demand: Demand, running: list[Placement]) -> Placement:
        if not site.launcher:
            line = launchers.local_launcher(demand.ranks, demand.mpi)
            return Placement(line, line)
        here = not (demand.mpi4py or site.parsl or launchers.in_allocation())
        sharing = here and launchers.launcher_family(site.launcher) == launchers.OPEN_MPI
        return _own_launcher(site.launcher, demand, launchers.local_environment(ranks) if sharing else {})

    return find


def _own_launcher(launcher: list[str], demand: Demand, environment: dict[str, str]) -> Placement:
    line = [word.replace("{ranks}", str(demand.ranks)) for word in launcher]
    family = None if demand.mpi4py else launchers.launcher_family(line)
    if family and demand.mpi and family != demand.mpi and demand.ranks > 1:
        raise InputError(
            f"site.launcher belongs to {family}, but the program is built with {demand.mpi}, so each of its "
            f"{demand.ranks} ranks would run the whole simulation alone. Name that MPI's launcher, or remove the key."
        )
    if family == launchers.OPEN_MPI:
        environment = environment | launchers.open_mpi_environment()
    return Placement(line, _beside(line), environment)


def _beside(line: list[str]) -> list[str]:
    """A step waits for cores that another holds. The variable reaches an srun behind a script or an mpiexec too."""
    if any(Path(word).name == "srun" for word in line):
        line = [word for word in line if word != "--exclusive"]
    return ["env", "SLURM_OVERLAP=1", *line]
