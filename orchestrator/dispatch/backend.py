"""Which back end runs a campaign's simulations: a launch line, a number of slots and a Parsl configuration."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.dispatch.launchers import local_environment, local_launcher
from orchestrator.dispatch.sites import resolve_site

if TYPE_CHECKING:
    import parsl

    from orchestrator.inputs.settings import Campaign


@dataclass(frozen=True)
class Backend:
    """Where simulations run."""

    name: str  # "local", "allocation", "pilot" or "custom"
    launcher: list[str]  # starts a program on one simulation's ranks
    side_launcher: list[str]  # the same, on cores that `launcher` already holds
    parsl_config: Callable[[Path], "parsl.Config"]  # given the folder for Parsl's own files
    environment: dict[str, str] = field(default_factory=dict)  # added for launches
    slots: int | None = None  # how many simulations fit at once, where there is a limit
    job: str | None = None  # the Slurm job that the coordinator is in
    deadline: float | None = None  # when work must have ended, in seconds since the epoch
    longest: float | None = None  # the seconds of work that a fresh allocation offers

    def ending(self) -> str | None:
        """Why Slurm is ending the allocation ("time limit", "preempted", "cancelled"), or None if it is not."""
        return None


def choose_backend(campaign: "Campaign", directory: Path) -> Backend:
    """The back end that the campaign's [site] table and this process's surroundings call for."""
    site, ranks, parallel = resolve_site(campaign.site), campaign.simulator.ranks, campaign.search.parallel
    launcher = local_launcher(ranks)
    environment = local_environment(ranks * parallel) | site.environment
    return Backend("local", launcher, launcher, partial(_threads, parallel), environment)


def _threads(slots: int, run_dir: Path) -> "parsl.Config":
    """Each thread only waits for a launcher, so they serve one machine and a whole allocation alike."""
    import parsl

    executor = parsl.ThreadPoolExecutor(label="simulations", max_threads=slots)
    return parsl.Config([executor], run_dir=str(run_dir), strategy="none", usage_tracking=0, initialize_logging=False)
