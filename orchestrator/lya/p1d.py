"""One flux power spectrum of one snapshot, on this machine's ranks or those of the allocation that we are in.

A snapshot can take less time than the imports of the report's views, so this has none of them.
"""

import math
from pathlib import Path
from typing import Any

from orchestrator.dispatch.launchers import in_allocation, local_environment, local_launcher
from orchestrator.dispatch.once import run_request
from orchestrator.report.wording import number, visible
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


def p1d_json(result: Result) -> dict[str, Any]:
    fitted = {name: result.derived.get(name) for name in ("T0", "gamma")}
    return {"k": result.k, "P": result.values[0], **fitted, "redshift": result.redshift, "notes": result.notes}


def p1d_text(result: Result) -> str:
    """Comments and columns, so that the output is also a data file."""
    fitted = [
        f"{name} = {number(result.derived[name], 5)}{unit}"
        for name, unit in (("T0", " K"), ("gamma", ""))
        if name in result.derived
    ]
    comments = [
        *([] if result.redshift is None else [f"Flux power spectrum at z = {number(result.redshift)}"]),
        *([f"Fitted to the snapshot: {', '.join(fitted)}"] if fitted else []),
        *(visible(note).replace("\n", " ") for note in result.notes),
        f"{'k [s/km]':>12}{'P [km/s]':>14}{'kP/pi':>14}",
    ]
    rows = zip(result.k or [], result.values[0], strict=True)
    lines = [
        *(f"# {comment}" for comment in comments),
        *(f"{k:14.6e}{P:14.6e}{k * P / math.pi:14.6e}" for k, P in rows),
    ]
    return "\n".join(lines)
