"""Each attempt at a simulation, in the slot that it ran in."""

import time

from matplotlib.collections import PolyCollection

from orchestrator.campaign.journal import events as e
from orchestrator.report.figures import style, ticks
from orchestrator.report.findings import Findings
from orchestrator.report.wording import duration

_OUTCOMES: dict[type, tuple[str, str]] = {
    e.Completed: ("done", style.MID),
    e.Reread: ("done", style.MID),
    e.Failed: ("failed", style.RED),
    e.Interrupted: ("interrupted", style.FAINT),
    type(None): ("running", style.ORANGE),
}


Spans = list[tuple[float, float]]


def timeline(findings: Findings) -> style.Captioned | None:
    state = findings.state
    now = time.time() if state.phase == "running" else state.updated
    attempts = sorted(
        ((attempt, one.id) for one in state.simulations for attempt in one.attempts), key=lambda pair: pair[0].began
    )
    if not attempts or not state.setup.simulators[state.campaign.truth].LAUNCHES:
        return None
    spans = [(one.began, one.began + one.seconds if one.end else max(now, one.began)) for one, _ in attempts]
    spans, cuts = without_pauses(spans)
    lanes = slots(spans)
    total, count = max(max(end for _, end in spans), 1e-3), max(lanes) + 1
    name, unit = ("hours", 3600) if total > 3 * 3600 else ("minutes", 60) if total > 300 else ("seconds", 1)
    figure, (panel,) = style.stack([min(0.3 + 0.24 * count, 3.0)], width=style.PAGE, top=0.3)
    finished = {name: (look["label"], look["mfc"]) for name, look in style.fidelity_marks(state).items()}
    looks = [
        (isinstance(attempt.end, e.Completed) and finished.get(state.simulations[number].fidelity))
        or _OUTCOMES[type(attempt.end)]
        for attempt, number in attempts
    ]
    for label, colour in dict.fromkeys([*finished.values(), *_OUTCOMES.values()]):
        boxes = [
            [(x / unit, lane + 1 + y) for x, y in ((start, -0.38), (end, -0.38), (end, 0.38), (start, 0.38))]
            for (attempt, _), (start, end), lane, look in zip(attempts, spans, lanes, looks, strict=True)
            if look == (label, colour) and (attempt.end or state.phase == "running")
        ]
        if boxes:
            panel.add_collection(
                PolyCollection(boxes, fc=colour, ec=style.INK, lw=0.3 * (len(spans) < 300), label=label)
            )
    for (attempt, number), (start, end), lane in zip(attempts, spans, lanes, strict=True):
        if count <= 12 and len(spans) <= 100 and end - start > 0.011 * (0.6 + len(str(number))) * total:
            colour = "white" if isinstance(attempt.end, e.Failed) else style.INK
            panel.text(
                (start + end) / 2 / unit,
                lane + 1,
                str(number),
                ha="center",
                va="center_baseline",
                size=7.5,
                color=colour,
            )
    for cut, _ in cuts:
        panel.axvline(cut / unit, **style.DASHED)
    panel.set(xlim=(-0.01 * total / unit, 1.01 * total / unit), ylim=(count + 0.7, 0.3), xlabel=name, ylabel="slot")
    ticks.linear_ticks(panel.yaxis, 8, integer=True)
    style.legend_above(panel)
    busy = sum(end - start for start, end in spans) / (total * count)
    caption = f"Each bar is one attempt at a simulation. The slots were busy for {busy:.0%} of the time shown."
    if cuts:
        caption += f" Dashed lines stand for pauses, {duration(sum(length for _, length in cuts))} in all."
    return style.Captioned(figure, caption)


def without_pauses(spans: Spans) -> tuple[Spans, Spans]:
    """Sorted spans, counted from zero with long idle stretches taken out; and the place and length of each of those."""
    long = max(120.0, *(end - start for start, end in spans))
    shift = reached = spans[0][0]
    kept, cuts = [], []
    for start, end in spans:
        if start - reached > long:
            cuts.append((reached - shift, start - reached))
            shift += start - reached
        kept.append((start - shift, end - shift))
        reached = max(reached, end)
    return kept, cuts


def slots(spans: Spans) -> list[int]:
    """For each of the sorted spans, the first slot that is free when it starts."""
    ends: list[float] = []
    lanes = []
    for start, end in spans:
        lanes.append(next((lane for lane, free in enumerate(ends) if free <= start), len(ends)))
        ends[lanes[-1] : lanes[-1] + 1] = [end]
    return lanes
