"""What `start_from` brings: the simulations of older campaigns, and the rows of tables of models."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from orchestrator.campaign.course import compatibility
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.simulation import Simulation
from orchestrator.errors import InputError
from orchestrator.measurements.models.models import read_models
from orchestrator.settings.simulator import Catalogue


def inherited(
    setup: e.Setup, owed: Sequence[Path], own: Sequence[Simulation] = (), fidelity: str | None = None
) -> tuple[list[e.Imported], list[str]]:
    """What a campaign with these simulations still lacks, and notes on how its tables were read.

    Other campaigns are read only while they are `owed`. Tables are read every time, since people add rows to them.
    `fidelity` is what those of its `own` count as that have none.
    """
    tables = [x for x in setup.settings.start_from if compatibility.is_table(x)]
    events: list[e.Imported] = []
    for source in (source for source in owed if source not in tables):
        known = [(one.points, one.fidelity or fidelity) for one in own] + [(x.points, x.fidelity) for x in events]
        events += compatibility.imports(source, known, setup)
    if not tables:
        return events, []
    models = _read(tables, setup)
    found = [Simulation(x.id, x.points, "done", fidelity=x.fidelity) for x in events]
    return events + from_table(models, ", ".join(map(str, tables)), setup, [*own, *found], fidelity), models.notes


def from_table(
    models: Catalogue, source: str, setup: e.Setup, own: Sequence[Simulation], fidelity: str | None = None
) -> list[e.Imported]:
    """The rows that are not among a campaign's `own`. Those that share expensive values and fidelity are one event."""
    campaign = setup.settings
    expensive = [not campaign.parameters[name].cheap for name in campaign.inputs]
    known = defaultdict(list)
    for one in (one for one in own if one.state in ("done", "excluded")):
        for row, point in enumerate(one.points):
            known[one.fidelity or fidelity, tuple(point)].append((one, row))
    groups, seen = defaultdict(list), Counter[object]()
    levels: Sequence[str | None] = models.fidelity or [campaign.truth] * len(models.points)
    keys = [(level, tuple(point)) for level, point in zip(levels, models.points.tolist(), strict=True)]
    counts = Counter(keys)
    for key, point, outputs in zip(keys, models.points, models.entries, strict=True):
        seen[key] += 1  # the same point again is another seed, and a simulation of its own
        if counts[key] == 1:
            is_new = not known[key] or _replaces(outputs, *known[key][-1], source, campaign.exclude)
        else:
            is_new = not any(_has(outputs, *earlier) for earlier in known[key])
        if is_new:
            values = [None if math.isnan(value) else value for value in outputs.tolist()]
            groups[key[0], tuple(point[expensive]), seen[key]].append((point.tolist(), values))
    notes = [*models.doubts, *models.unused]
    return [
        e.Imported(
            id=number,
            points=[point for point, _ in rows],
            values=[values for _, values in rows],
            derived={},
            notes=notes,
            source=source,
            fidelity=level,
        )
        for number, ((level, *_), rows) in enumerate(groups.items(), len(own))
    ]


def _has(outputs: np.ndarray, earlier: Simulation, row: int) -> bool:
    had = np.array(earlier.values[row] if earlier.values else np.inf, dtype=float)
    return np.allclose(outputs, had, rtol=1e-6, atol=0, equal_nan=True)


def _replaces(outputs: np.ndarray, earlier: Simulation, row: int, source: str, excluded: list[int]) -> bool:
    """Whether a row was corrected since it was imported. Its earlier version must then be struck out."""
    if earlier.source is None or earlier.seed is not None or not earlier.values:  # it did not come from a table
        return False
    if _has(outputs, earlier, row):
        return False
    if earlier.state != "excluded" and earlier.id not in excluded:
        raise InputError(
            f"start_from: {source} has other outputs for simulation {earlier.id} than were imported. Undo that, or "
            f"add {earlier.id} to exclude, and the row is imported anew."
        )
    return True


def _read(tables: list[Path], setup: e.Setup) -> Catalogue:
    campaign = setup.settings
    levels = list(campaign.fidelities)
    fixed_at = {level: campaign.fixed(level) for level in levels}
    try:
        models = read_models(
            tables, campaign.inputs, setup.data, None, levels, fixed=campaign.common, complete=False, fixed_at=fixed_at
        )
    except InputError as error:
        cure = 'That key is only for kind = "table". For start_from, rename or delete columns and rows instead.'
        raise InputError(error, key="start_from", cure=cure if error.concerns("simulator") else "") from None
    if models.fidelity is None and len(levels) > 1:
        raise InputError(
            f"start_from: {tables[0]} has no column called fidelity, so its runs could be any of "
            f"{', '.join(levels)}. Add one."
        )
    return models
