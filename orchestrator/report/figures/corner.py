"""The posterior, one and two quantities at a time, with the simulations on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from orchestrator.campaign.journal.state import Simulation
from orchestrator.inference.arrays import Array
from orchestrator.inference.settings import Parameter
from orchestrator.inference.space import Space
from orchestrator.report import quantities
from orchestrator.report.figures import style, ticks
from orchestrator.report.figures.density import density, levels
from orchestrator.report.findings import Findings, FittedPosterior

_UNBOUNDED = Parameter.model_construct(min=-np.inf, max=np.inf)  # what a derived quantity is drawn as
MOST = 8  # quantities that are all drawn, whatever their kind
_BLUR = ((6, 20), (0.12, 0.5))  # of whole numbers, by their span: a few are drawn apart, and many run together


@dataclass(frozen=True)
class _Side:
    """One quantity's axis."""

    name: str
    label: str
    title: str
    samples: Array
    source: int | str | None  # a column of the simulations' points, a derived quantity's name, or neither
    low: float
    high: float
    log: bool
    zero: float  # what its ticks are counted from
    whole: bool
    period: float | None

    @property
    def unit(self) -> Array:
        samples, low, high = (np.log(x) if self.log else x for x in (self.samples, self.low, self.high))
        return np.asarray((samples - low) / (high - low))

    def grid(self, cells: int) -> Array:
        """The centres of the cells, between the two ends."""
        shares = np.concatenate([[0], (np.arange(cells) + 0.5) / cells, [1]])
        return self.low * (self.high / self.low) ** shares if self.log else self.low + (self.high - self.low) * shares

    def of(self, simulations: list[Simulation]) -> Array:
        """Where their points lie, with NaN for those beyond the axis."""
        if isinstance(self.source, int):
            along = np.array([row[self.source] for one in simulations for row in one.points])
        else:
            along = np.array([one.derived.get(self.source or "", np.nan) for one in simulations for _ in one.points])
        if self.period:
            along = self.low + (along - self.low) % self.period
        return np.where((self.low <= along) & (along <= self.high), along, np.nan)


def corner(findings: Findings) -> style.Captioned | None:
    if not (fitted := findings.fitted):
        return None
    sides, groups = _sides(findings, fitted), style.by_mark(findings)
    count = len(sides)
    size = {1: 2.6, 2: 1.75, 3: 1.5, 4: 1.3}.get(count, 1.05)
    left, bottom, right, top, gap = 0.7 if count > 1 else 0.3, 0.62 if count > 2 else 0.48, 0.2, 0.32, 0.07
    inner = count * (size + gap) - gap
    width, height = left + inner + right + 1.1 * (count == 1), bottom + inner + top
    figure = Figure((width, height))
    for row, y in enumerate(sides):
        for column, x in enumerate(sides[: row + 1]):
            west, south = left + column * (size + gap), bottom + (count - 1 - row) * (size + gap)
            panel = figure.add_axes((west / width, south / height, size / width, size / height))
            if row == column:
                _marginal(panel, x, groups if count == 1 else [], small=count > 4)
            else:
                _joint(panel, x, y, groups, crowding=max(count - 3, 1))
                _format_axis(panel.yaxis, y, size, labelled=column == 0)
                panel.yaxis.set_label_coords(-0.5 / size, 0.5)
            _format_axis(panel.xaxis, x, size, labelled=row == count - 1)
            panel.xaxis.set_label_coords(0.5, -(0.42 if count > 2 else 0.26) / size)
            panel.xaxis.set_tick_params(labelrotation=40 if count > 2 else 0)
    handles: list[Any] = [Patch(fc=style.MID, label="68%"), Patch(fc=style.PALE, label="95%")]
    handles += [Line2D([], [], ls="", ms=4, **group.look) for group in groups]
    figure.legend(handles=handles, loc="upper right", bbox_to_anchor=(1 - 0.1 / width, 1 - top / height))
    caption = (
        "Shaded regions hold 68% and 95% of the samples; titles give the median and the central 68%. Marks are "
        "simulations. The axes close in on the posterior, so some simulations may lie beyond them."
    )
    total, drawn = len(findings.state.names), sum(side.name in findings.state.names for side in sides)
    if total > drawn:
        caption += f" These are {drawn} of the {total} parameters. The next figure has them all."
    return style.Captioned(figure, caption)


def ranges(findings: Findings) -> style.Captioned | None:
    """Every parameter, where there are too many for the corner plot to be sure of holding them all."""
    state, fitted = findings.state, findings.fitted
    if not fitted or (len(state.names) <= MOST and not state.campaign.interest):
        return None
    sampled = state.setup.sampled
    served = quantities.of_interest(state) or [name for name, given in sampled.items() if not given.nuisance]
    shown = sorted(quantities.parameters(state), key=lambda one: [*served, one.name].index(one.name))
    rows = -(-len(shown) // 3)
    figure, step = Figure((style.PAGE, 0.55 + 0.17 * rows)), style.PAGE / 3
    for column, start in enumerate(range(0, len(shown), rows)):
        own = shown[start : start + rows]
        room = min(0.3 + 0.065 * max(len(one.label or one.name) for one in own), 1.4)
        panel = style.panel_at(figure, column * step + room, 0.45, step - room - 0.15, 0.17 * rows)
        for row, quantity in enumerate(own):
            given, found = sampled[quantity.name], fitted.estimate.posterior[quantity.name]
            x = np.array([given.low, given.high, *(found[key] for key in ("q025", "q975", "q16", "q84", "median"))])
            x = np.log(x) if given.prior == "log-uniform" else x
            x, colour = (x - x[0]) / (x[1] - x[0]), style.BLUE if quantity.name in served else style.GREY
            panel.hlines([row, row], x[[2, 4]], x[[3, 5]], color=colour, lw=[0.7, 3])
            panel.plot(x[6], row, "o", ms=3.5, mfc="white", mec=colour, mew=0.7)
        panel.set_yticks(range(len(own)), [style.axis_label(replace(one, unit="")) for one in own], fontsize=8)
        panel.set_xticks([0, 1], ["min", "max"])
        panel.set(xlim=(0, 1), ylim=(rows - 0.4, -0.6), xlabel="range of the prior")
        panel.tick_params(length=0)
        panel.grid(axis="y", color=style.FAINT, lw=0.4)
        panel.set_axisbelow(True)
    grey = "Those that are not of interest" if state.campaign.interest else "Nuisance parameters"
    caption = (
        f"The median and the central 68% and 95% of each parameter, within its bounds. {grey} are grey. "
        "A bar that reaches an end is limited by the prior."
    )
    return style.Captioned(figure, caption)


def _sides(findings: Findings, fitted: FittedPosterior) -> list[_Side]:
    state = findings.state
    intervals = {row.quantity.name: row for row in quantities.intervals(state, fitted.estimate)}
    columns = {name: column for column, name in enumerate(state.inputs)}
    names, given = state.names, list(state.setup.sampled.values())
    sides = {
        name: _side(intervals[name], fitted.samples[:, i], columns.get(name), given[i]) for i, name in enumerate(names)
    }
    derived = []
    for name, samples in fitted.derived.items():
        interval = intervals.get(quantities.measured(state, name).name)
        if interval and np.ptp(samples) > 1e-6 * np.abs(samples).max():
            derived.append(interval.quantity.name)
            sides[interval.quantity.name] = _side(interval, samples, name, _UNBOUNDED)
    usual = [names[i] for i in _chosen(given, fitted.samples)]
    if len(given) <= MOST:
        usual = [*usual, *derived][:MOST]
    wanted = [name for name in quantities.of_interest(state) if name in sides]
    return [sides[name] for name in wanted[: style.MOST_SIMULATED] or usual]


def _chosen(given: list[Parameter], samples: Array) -> list[int]:
    """The parameters to draw, simulated ones first. Of too many, it takes those that are narrowest for their range."""
    kinds = [(one.nuisance, one.per_redshift) for one in given]
    shares = samples.std(axis=0) / [one.high - one.low for one in given]
    ranked = sorted(range(len(given)), key=lambda i: (kinds[i], shares[i]))
    if len(given) > MOST:  # the lesser kinds then only fill up a small plot
        ranked = ranked[: int(np.clip(kinds.count((False, False)), 4, style.MOST_SIMULATED))]
    return sorted(ranked, key=lambda i: (kinds[i], i))


def _side(interval: quantities.Interval, samples: Array, source: int | str | None, given: Parameter) -> _Side:
    whole, period = interval.quantity.whole, given.high - given.low if given.periodic else None
    least, most = given.low - whole / 2, given.high + whole / 2
    if whole:
        rng = np.random.default_rng(list(interval.quantity.name.encode()))
        samples = rng.normal(samples, np.interp(np.ptp(samples), *_BLUR))
    if period:
        samples = Space({"": given}).unwrapped(samples[:, None])[:, 0]
        spare = (period - np.ptp(samples)) / 2
        least, most = samples.min() - spare, samples.max() + spare
    ends = np.quantile(samples, [0.002, 0.998])
    log = given.prior == "log-uniform" and ticks.wide_ranging(ends, 5)
    ends = np.log(ends) if log else ends
    ends += np.array([-1, 1]) * (0.25 * np.ptp(ends) or 1e-3 * abs(ends[0]) or 1e-3)
    low, high = np.clip(np.exp(ends) if log else ends, least, most)
    median, plus, minus = interval.mantissas
    title = f"${median}^{{+{plus}}}_{{-{minus}}}" + (rf"\times 10^{{{interval.power}}}$" if interval.power else "$")
    zero = 0.0 if log else ticks.origin(low, high)
    label = style.axis_label(interval.quantity, zero)
    return _Side(interval.quantity.name, label, title, samples, source, low, high, log, zero, whole, period)


def _marginal(panel: Axes, side: _Side, groups: list[style.Group], small: bool) -> None:
    x, y = side.grid(200), np.pad(density(side.unit[:, None], 200), 1, mode="edge")
    y /= y.max()
    for ends, colour in (([0.025, 0.975], style.PALE), ([0.16, 0.84], style.MID)):
        low, high = np.quantile(side.samples, ends)
        within = np.concatenate([[low], x[(low < x) & (x < high)], [high]])
        panel.fill_between(within, np.interp(within, x, y), color=colour, lw=0)
    panel.plot(x, y, color=style.BLUE)
    for group in groups:
        style.mark(panel, along := side.of(group.simulations), np.full(len(along), 0.04), group.look)
    panel.set(ylim=(0, 1.08), yticks=[])
    panel.spines[["left", "right", "top"]].set_visible(False)
    panel.set_title(
        side.title, fontsize=min(8.5 if small else 10, (290 if small else 400) / len(side.title)), y=1, pad=4
    )


def _joint(panel: Axes, x: _Side, y: _Side, groups: list[style.Group], crowding: int) -> None:
    unit = np.column_stack([x.unit, y.unit])
    grid = density(unit, 64)
    outer, inner = levels(grid, unit, (0.95, 0.68))
    heights = np.maximum.accumulate([outer, inner, grid.max()]) + np.array([1, 2, 3]) * 1e-12
    surface = x.grid(64), y.grid(64), np.pad(grid, 1, mode="edge").T
    panel.contourf(*surface, heights, colors=[style.PALE, style.MID])
    panel.contour(*surface, heights[:2], colors=style.BLUE, linewidths=[0.5, 0.8])
    for group in groups:
        points = np.unique(np.column_stack([x.of(group.simulations), y.of(group.simulations)]), axis=0)
        style.mark(panel, points[:, 0], points[:, 1], group.look, style.mark_size(crowding * len(points)))


def _format_axis(axis: Axis, side: _Side, size: float, labelled: bool) -> None:
    name = axis.axis_name  # type: ignore[attr-defined]
    axis.axes.set(**{f"{name}scale": "log" if side.log else "linear", f"{name}lim": (side.low, side.high)})
    if side.log:
        ticks.log_ticks(axis, 4, margin=0.05)
    else:
        ticks.inner_ticks(axis, side.zero, side.whole)
    if labelled:
        style.label_axis(axis, side.label, size)
        if not side.log:
            longest = max(len(label.get_text()) for label in axis.get_ticklabels())
            axis.set_tick_params(labelsize=min(8.5, 48 / longest))
    else:
        axis.set_tick_params(label1On=False)
