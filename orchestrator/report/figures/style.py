"""What the figures share: colours, type, marks and axis labels."""

import contextlib
import io
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.report.figures import ticks
from orchestrator.report.findings import Findings
from orchestrator.report.quantities import Quantity
from orchestrator.report.wording import one_line

INK, GREY, FAINT, WASH = "#1c2430", "#7b8594", "#d9dde3", "#e9ecf0"
BLUE, MID, PALE = "#1f5c99", "#82b1dc", "#d5e5f4"
ORANGE, RED = "#e07b1a", "#b3261e"
COARSE = (("#2a9d8f", "v"), ("#8e5ea2", "^"), ("#8a8f2a", "<"), ("#c2578b", ">"))  # colour and marker

COLUMN, PAGE = 3.5, 7.25  # inches: one column of a journal, and both
MOST_SIMULATED = 10  # parameters that a figure gives a panel each
CROWD = 2000  # more marks than this are drawn as pixels, to keep files small

DASHED: dict[str, Any] = {"color": GREY, "lw": 0.7, "ls": (0, (4, 3))}  # a line to compare with

MARKS: dict[str, dict[str, Any]] = {
    "imported": {"label": "imported", "marker": "D", "mfc": "white", "mec": GREY, "mew": 0.8},
    "recovered": {"label": "recovered", "marker": "^", "mfc": "white", "mec": INK, "mew": 0.8},
    "initial": {"label": "initial design", "marker": "s", "mfc": "white", "mec": INK, "mew": 0.8},
    "acquisition": {"label": "chosen", "marker": "o", "mfc": ORANGE, "mec": "white", "mew": 0.3},
    "waiting": {"label": "unfinished", "marker": "o", "mfc": "none", "mec": ORANGE, "mew": 0.8},
    "excluded": {"label": "excluded", "marker": "+", "mec": GREY, "mew": 0.9},
    "failed": {"label": "failed", "marker": "x", "mec": RED, "mew": 1.1},
}

_SETTINGS: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9.5,
    "mathtext.fontset": "stix",
    "text.color": INK,
    "axes.edgecolor": INK,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 6),
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "legend.handlelength": 1.2,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.1,
    "legend.labelspacing": 0.35,
    "pdf.fonttype": 42,  # journals refuse Type 3
    "svg.hashsalt": "fewsim",
    **{
        f"{axis}tick.{key}": value
        for axis in "xy"
        for key, value in {
            "direction": "in",
            "color": INK,
            "labelsize": 8.5,
            "major.size": 3,
            "major.width": 0.6,
        }.items()
    },
}


@dataclass(frozen=True)
class Captioned:
    figure: Figure
    caption: str

    def render(self, form: str) -> bytes:
        content = io.BytesIO()
        self.figure.savefig(content, format=form, dpi=300, metadata={"CreationDate" if form == "pdf" else "Date": None})
        return content.getvalue()


@dataclass(frozen=True)
class Group:
    """Simulations that share a mark."""

    look: dict[str, Any]
    simulations: list[Simulation]


class _Numbers(ticker.ScalarFormatter):
    """Only a shared power of ten is set as mathematics, which is slow."""

    def get_offset(self) -> str:
        return re.sub(r"^1e(−?\d+)", lambda x: rf"$\times10^{{{x[1].replace('−', '-')}}}$", super().get_offset())


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Ours, whatever the user's matplotlibrc says, and quiet about such things as a letter that no font has."""
    logs = [logging.getLogger(name) for name in ("matplotlib", "fontTools")]
    levels = [log.level for log in logs]
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS)
        warnings.simplefilter("ignore", UserWarning)
        try:
            for log in logs:
                log.setLevel(logging.ERROR)
            yield
        finally:
            for log, level in zip(logs, levels, strict=True):
                log.setLevel(level)


def panel_at(figure: Figure, west: float, south: float, wide: float, tall: float, **options: Any) -> Axes:
    """Everything is placed by hand, in inches, since automatic layout is slow."""
    width, height = figure.get_size_inches()
    panel = figure.add_axes((west / width, south / height, wide / width, tall / height), **options)
    panel.xaxis.set_label_coords(0.5, -0.23 / tall)
    panel.yaxis.set_label_coords(-0.45 / wide, 0.5)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter(_Numbers())
    return panel


def stack(heights: Sequence[float], width: float = COLUMN, top: float = 0.1) -> tuple[Figure, list[Axes]]:
    """Panels one above the other that share their x axis. Sizes are in inches."""
    left, right, bottom, gap = 0.66, 0.1, 0.44, 0.09
    height = top + sum(heights) + gap * (len(heights) - 1) + bottom
    figure, edge = Figure((width, height)), height - top
    panels: list[Axes] = []
    for tall in heights:
        shared = panels[0] if panels else None
        panels.append(panel_at(figure, left, edge - tall, width - left - right, tall, sharex=shared))
        edge -= tall + gap
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False, which="both")
    return figure, panels


def legend_above(panel: Axes) -> None:
    """In the room that `stack(top=0.3)` leaves."""
    if count := len(panel.get_legend_handles_labels()[0]):
        tight = {"fontsize": 7, "columnspacing": 0.4, "handletextpad": 0.1} if count > 3 else {}
        panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=count, borderaxespad=0.2, borderpad=0.1, **tight)


def mark(panel: Axes, x: Any, y: Any, look: dict[str, Any], size: float = 4.0) -> None:
    """Marks are not clipped, so that one on a bound is seen whole. Leave out those beyond the axes."""
    scale = 0.85 if look["marker"] in "Ds" else 1.1 if look.get("mec") == "white" else 1
    panel.plot(x, y, ls="", ms=size * scale, rasterized=len(x) > CROWD, zorder=3, clip_on=False, **look)


def mark_size(count: int) -> float:
    return float(np.clip(4.0 * (40 / max(count, 1)) ** 0.25, 1.8, 4.0))


def fidelity_marks(state: State) -> dict[str | None, dict[str, Any]]:
    """The last fidelity's is the boldest, and lies on top."""
    names = list(state.campaign.fidelities)
    looks = [*(COARSE[i % len(COARSE)] for i in range(len(names) - 1)), (ORANGE, "o")]
    return {
        name: {"label": literal(name).lstrip("_"), "marker": marker, "mfc": colour, "mec": "white", "mew": 0.3}
        for name, (colour, marker) in zip(names, looks, strict=False)
    }


def by_mark(findings: Findings) -> list[Group]:
    """Finished simulations go by their fidelity if there are such, and otherwise by their origin."""
    fidelities = {name: Group(look, []) for name, look in fidelity_marks(findings.state).items()}
    kinds = {kind: Group(look, []) for kind, look in MARKS.items()}
    for one in findings.state.simulations:
        if one.state == "done":
            group = fidelities.get(one.fidelity) or kinds[findings.origins[one.id]]
        else:
            group = kinds.get("excluded" if one.state == "rejected" else one.state, kinds["waiting"])
        group.simulations.append(one)
    return [group for group in (*fidelities.values(), *kinds.values()) if group.simulations]


def mathematics(label: str) -> str | None:
    """A user's LaTeX as Matplotlib takes it, with or without dollar signs. None if it cannot be set."""
    text = label if "$" in label or not re.search(r"[\\_^]", label) else f"${label}$"
    if not text.strip() or len(text) > 200 or not text.isprintable() or text.replace(r"\$", "").count("$") % 2:
        return None
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return None
    return text


def axis_label(quantity: Quantity, zero: float = 0.0) -> str:
    name = mathematics(quantity.label) or literal(quantity.name)
    name += ticks.shift(zero)
    unit = ("$" in quantity.unit and mathematics(quantity.unit)) or literal(quantity.unit)
    return f"{name} [{unit}]" if unit else name


def label_axis(axis: Axis, label: str, room: float) -> None:
    """In smaller type, if it would be longer than `room` inches."""
    letters = len(re.sub(r"\\[a-zA-Z]+(?={)|[${}_^]", "", re.sub(r"\\[a-zA-Z]+(?![a-zA-Z{])", "x", label)))
    axis.set_label_text(label, fontsize=float(np.clip(150 * room / max(letters, 1), 5.5, 9.5)))


def literal(text: str, limit: int = 24) -> str:
    return one_line(text, limit).replace("$", r"\$")
