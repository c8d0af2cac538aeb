"""One flux power spectrum of one snapshot, on this machine's ranks or those of the allocation that we are in."""

from pathlib import Path
from typing import Any

from orchestrator.dispatch.launchers import in_allocation, local_environment, local_launcher
from orchestrator.dispatch.once import run_request
from simkernels.records import Request, Result


def flux_power(snapshot: Path, point: dict[str, float], k: list[float] | None, ranks: int, **options: Any) -> Result:
    """`point` has the mean flux, and T0 and gamma if the gas is rescaled; `options` are keys of kind = "skewers"."""
    simulator = {"kind": "skewers", "snapshot": str(snapshot.absolute()), "ranks": ranks, **options}
    if not in_allocation():
        return run_request(Request(simulator, [point], k, launcher=local_launcher(ranks)), local_environment(ranks))

    from orchestrator.dispatch.backend import choose_backend
    from orchestrator.dispatch.slurm.steps import Demand
    from orchestrator.settings.site import Site

    site, demand = Site(cores_per_rank=options.get("threads")), Demand(ranks, 1)
    placement = choose_backend(site, demand, Path.cwd()).placer.alone(demand)
    request = Request(simulator, [point], k, launcher=placement.launcher)
    return run_request(request, placement.environment, Path.cwd(), in_steps=True)  # other nodes cannot see our /tmp
