"""What `p1d` prints. A snapshot can take less time than the other views' imports, so it has none of them."""

import math
from typing import Any

from orchestrator.report.wording import number, visible
from simkernels.records import Result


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
