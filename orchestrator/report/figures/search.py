"""How the campaign went: its progress, its cost and its design."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from orchestrator.campaign.journal.state import State
from orchestrator.report import quantities, summary
from orchestrator.report.figures import style, ticks
from orchestrator.report.findings import Findings


def history(findings: Findings) -> style.Captioned | None:
    state, misfits = findings.state, {i: min(max(misfit, 1e-3), 1e100) for i, misfit in findings.misfits.items()}
    errors = summary.logged(state, "error")
    gains = summary.logged(state, "score") if state.campaign.search.stops_on == "score" else {}
    curves = [(curve, label) for curve, label in ((errors, "estimated error"), (gains, "expected gain")) if curve]
    if not misfits and all(len(curve) < 2 for curve, _ in curves):  # a fixed design estimates its error only at the end
        return None
    count = bool(misfits) + len(curves)
    figure, panels = style.stack([2.79 / count - 0.045 * (count - 1)] * count, top=0.3)
    size, below, caption = style.mark_size(len(state.simulations)), panels[bool(misfits) :], ""
    if misfits:
        truth = {i: misfit for i, misfit in misfits.items() if state.simulations[i].fidelity == state.campaign.truth}
        panels[0].step(list(truth), np.minimum.accumulate(list(truth.values())), where="post", color=style.BLUE)
        for group in style.by_mark(findings):
            if ids := [simulation.id for simulation in group.simulations if simulation.id in misfits]:
                style.mark(panels[0], ids, [misfits[i] for i in ids], group.look, size)
        panels[0].set_ylabel("χ²")
        caption = "Each simulation's χ², and the best so far."
    for panel, (curve, label) in zip(below, curves, strict=True):
        panel.plot(
            list(curve),
            list(curve.values()),
            "o-",
            ms=0.8 * size,
            mew=0,
            color=style.BLUE,
            label="" if misfits else label,
        )
        panel.set_ylabel(label)
    if errors:
        caption += " Below, the" if misfits else "The"
        caption += " posterior's estimated Hellinger error as it stood after each simulation"
        caption += "; the search stops at the dashed line." if summary.tolerance(state) else "."
        if aim := summary.tolerance(state):
            _draw_tolerance(below[0], aim)
    caption += " Last, the expected improvement in fit." if gains else ""
    for panel in panels:
        ticks.log_y(panel, 5)
    _count_simulations(panels, state)
    return style.Captioned(figure, caption)


def cost(findings: Findings) -> style.Captioned | None:
    state = findings.state
    if not state.campaign.fidelities or len(curve := summary.error_by_cost(state)) < 2:
        return None
    figure, (panel,) = style.stack([2.2], top=0.3)
    ids, spent, errors = (np.array(column) for column in zip(*curve, strict=True))
    panel.step(spent, errors, where="post", color=style.BLUE, lw=0.9)
    for name, look in style.fidelity_marks(state).items():
        if any(own := [state.simulations[i].fidelity == name for i in ids]):
            style.mark(panel, spent[own], errors[own], look, 1.2 * style.mark_size(len(ids)))
    caption = "The posterior's estimated Hellinger error against the cost so far, marked by the latest run's fidelity."
    if aim := summary.tolerance(state):
        _draw_tolerance(panel, aim)
        caption += " The search stops at the dashed line."
    panel.set(xlim=(0, 1.04 * state.cost or 1), xlabel="cost", ylabel="estimated error")
    ticks.log_y(panel)
    style.legend_above(panel)
    return style.Captioned(figure, caption)


def design(findings: Findings) -> style.Captioned | None:
    state, fitted = findings.state, findings.fitted
    if not state.simulations:
        return None
    shown = quantities.inputs(state)[: style.MOST_SIMULATED]
    count = len(shown)
    height = max(2.88 / count - 0.09, 0.68)
    figure, panels = style.stack([height] * count, top=0.3)
    groups = style.by_mark(findings)
    for panel, quantity in zip(panels, shown, strict=True):
        given, column = state.campaign.parameters[quantity.name], state.inputs.index(quantity.name)
        if fitted and quantity.name in fitted.estimate.posterior:
            levels = fitted.estimate.posterior[quantity.name]
            for turn in (given.high - given.low) * np.array([-1, 0, 1] if given.periodic else [0]):
                panel.axhspan(levels["q025"] + turn, levels["q975"] + turn, color=style.PALE, lw=0)
                panel.axhspan(levels["q16"] + turn, levels["q84"] + turn, color=style.MID, lw=0.4)
        for group in groups:
            points = np.unique([(one.id, row[column]) for one in group.simulations for row in one.points], axis=0)
            style.mark(panel, points[:, 0], points[:, 1], group.look, style.mark_size(len(points)))
        everywhere = [row[column] for one in state.simulations for row in one.points]  # imports may lie outside
        low, high = min(given.low, *everywhere), max(given.high, *everywhere)
        zero = 0.0
        if given.prior == "log-uniform" and low > 0:
            panel.set_ylim(low / (high / low) ** 0.07, high * (high / low) ** 0.07)
            ticks.log_y(panel, 4)
        else:
            panel.set_ylim(low - 0.07 * (high - low), high + 0.07 * (high - low))
            ticks.inner_ticks(panel.yaxis, zero := ticks.origin(low, high), given.integer)
        style.label_axis(panel.yaxis, style.axis_label(quantity, zero), height)
    _count_simulations(panels, state)
    caption = "Where each simulation was run, over the whole range of the prior."
    caption += " The bands are the posterior's central 68% and 95%." if fitted else ""
    caption += (
        f" These are the first {style.MOST_SIMULATED} parameters." if len(state.inputs) > style.MOST_SIMULATED else ""
    )
    return style.Captioned(figure, caption)


def _draw_tolerance(panel: Axes, tolerance: float) -> None:
    panel.axhline(tolerance, **style.DASHED)
    panel.update_datalim([(0, 0.8 * tolerance)], updatex=False)


def _count_simulations(panels: Sequence[Axes], state: State) -> None:
    margin = 0.5 + 0.01 * len(state.simulations)
    panels[-1].set(xlabel="simulation", xlim=(-margin, len(state.simulations) - 1 + margin))
    ticks.linear_ticks(panels[-1].xaxis, 7, integer=True)
    style.legend_above(panels[0])
