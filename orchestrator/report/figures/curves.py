"""The data as curves along their own axes, for the figures that draw them."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes

from orchestrator.campaign.journal.state import State
from orchestrator.inference.arrays import Array
from orchestrator.report import plan, quantities
from orchestrator.report.figures import style, ticks

MOST_CURVES = 24  # that are drawn of one data set, or as panels of one figure


_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Curve:
    """A block, or a quantity with one value at each redshift."""

    label: str
    blocks: list[str]  # their labels
    rows: np.ndarray  # where its values are among all the data, in the order of x
    x: Array
    factor: Array  # by which its values are drawn


@dataclass(frozen=True)
class CurveSet:
    """The curves of one data set, which share their axes."""

    name: str
    curves: list[Curve]
    x_label: str
    y_label: str
    numbered: bool  # the values lie on no axis


def curve_sets(state: State) -> list[CurveSet]:
    data, found = state.setup.data, []
    members: dict[tuple[int, str | None], list[int]] = {}
    for i, block in enumerate(data.blocks):
        members.setdefault((block.source, block.measured), []).append(i)
    starts = [rows.start for rows in data.slices]
    for (source, measured), places in members.items():
        blocks, name = [data.blocks[i] for i in places], state.campaign.tables[source].name or ""
        labels = plan.data_labels(blocks)
        x_label, y_label = labels.plot_axes
        y_label = style.axis_label(quantities.measured(state, measured)) if measured else y_label
        if (blocks[1:] or measured) and all(len(block.values) == 1 and "z" in block.constants for block in blocks):
            z = np.array([block.constants["z"] for block in blocks])
            rows = np.array([starts[i] for i in places])[np.argsort(z)]
            curve = Curve(name or measured or "", [x.label for x in blocks], rows, np.sort(z), np.ones(len(z)))
            found.append(CurveSet(name, [curve], "$z$", y_label if measured else "value", False))
            continue
        curves, factors = [], np.split(np.array(labels.factors), np.cumsum([len(x.values) for x in blocks]))
        for i, block, factor in zip(places, blocks, factors, strict=False):
            x = np.array(plan.first_axis(block), dtype=float)
            order = np.argsort(x, kind="stable")
            curves.append(Curve(block.label, [block.label], starts[i] + order, x[order], factor[order]))
        found.append(CurveSet(name, curves, x_label, y_label, not blocks[0].axes))
    return found


def evenly_spaced(items: list[_Item]) -> list[_Item]:
    return [items[round(i)] for i in np.linspace(0, len(items) - 1, min(len(items), MOST_CURVES))]


def format_x_axis(panel: Axes, curve_set: CurveSet, most: int) -> None:
    x = np.concatenate([curve.x for curve in curve_set.curves])
    label = curve_set.x_label
    if curve_set.numbered:
        panel.set_xlim(0.3, x.max() + 0.7)
        ticks.linear_ticks(panel.xaxis, most + 2, integer=True)
    elif ticks.wide_ranging(x, 5):
        panel.set_xscale("log")
        ticks.log_ticks(panel.xaxis, most)
    elif zero := ticks.origin(x.min(), x.max()):
        ticks.inner_ticks(panel.xaxis, zero)
        label += ticks.shift(zero)
    else:
        ticks.linear_ticks(panel.xaxis, most + 1)
    panel.set_xlabel(label)


def as_line(curve_set: CurveSet, x: Array, y: Array) -> tuple[Array, Array]:
    """A curve as it is, or a level stretch for each value where there is one only, or a few that lie on no axis."""
    if len(x) > (30 if curve_set.numbered else 1):
        return x, y
    ends = np.array([-0.3, 0.3, np.nan]) * (1 if curve_set.numbered else x[0] or 1)
    return (x[:, None] + ends).ravel(), np.repeat(y, 3, axis=-1)
