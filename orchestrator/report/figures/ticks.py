"""Scales and ticks that stay readable on small panels."""

import math

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from orchestrator.inference.arrays import Array


def origin(low: float, high: float) -> float:
    """What to count ticks from: a round number in a range that is narrow for its size, and otherwise zero."""
    if max(abs(low), abs(high)) < 2000 * (high - low):
        return 0.0
    return round(float(low + high) / 2, -math.ceil(math.log10(high - low))) if high > low else 0.0


def shift(zero: float) -> str:
    """What an axis's label says of its origin."""
    return f" {'−' if zero > 0 else '+'} {abs(zero):.15g}" if zero else ""


def wide_ranging(values: Array, ratio: float = 30) -> bool:
    """Whether values call for a logarithmic axis."""
    return bool(len(values) and values.min() > 0 and values.max() > ratio * values.min())


def linear_ticks(axis: Axis, most: int = 4, integer: bool = False) -> None:
    axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=2 - integer))


def inner_ticks(axis: Axis, zero: float = 0.0, whole: bool = False) -> None:
    """For crowded panels: no tick at an end, and labels that need no shared offset or power of ten."""
    low, high = np.subtract(axis.get_view_interval(), zero)
    for bins in range(6, 1, -1):
        found = ticker.MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10], integer=whole, min_n_ticks=2 - whole).tick_values(
            low, high
        )
        if len(ticks := [tick for tick in found if min(tick - low, high - tick) > 0.05 * (high - low)]) <= 4:
            break
    step, size = found[1] - found[0], max(abs(low), abs(high))
    exponent = 0 if 1e-3 <= size < 1e6 else math.floor(math.log10(size))
    scaled = step / 10.0**exponent
    places = next((n for n in range(16) if math.isclose(round(scaled, n), scaled, rel_tol=1e-3)), 16)
    digits = [f"{round(tick / 10.0**exponent, places) + 0.0:.{places}f}".replace("-", "−") for tick in ticks]
    axis.set_ticks(
        np.add(ticks, zero),
        [
            f"{text}e{exponent}".replace("-", "−") if exponent and tick else text
            for text, tick in zip(digits, ticks, strict=True)
        ],
    )


def log_ticks(axis: Axis, most: int = 5, margin: float = 0.0) -> None:
    """Call once the limits are set. Minor ticks are left out, because they take longer to draw than all the rest."""
    low, high = sorted(axis.get_view_interval())
    low, high = low * (high / low) ** margin, high / (high / low) ** margin
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = [tick for decade in decades for step in steps if low <= (tick := step * 10.0**decade) <= high]
        if len(ticks) <= most:
            break
    axis.set_minor_locator(ticker.NullLocator())
    if len(ticks) < 2:
        linear_ticks(axis, most - 1)
        axis.set_major_formatter("{x:g}")
        return
    ticks = ticks[:: math.ceil(len(ticks) / most)]
    plain = ticks[0] >= 1e-3 and ticks[-1] < 1e5
    axis.set_major_locator(ticker.FixedLocator(ticks))
    axis.set_major_formatter(lambda tick, _: f"{tick:g}" if plain else _power_of_ten(tick))


def _power_of_ten(value: float) -> str:
    digits, exponent = f"{value:.1e}".split("e")
    factor = "" if digits == "1.0" else rf"{float(digits):g}{{\times}}"
    return f"${factor}10^{{{int(exponent)}}}$"


def log_y(panel: Axes, most: int = 6) -> None:
    panel.set_yscale("log")
    log_ticks(panel.yaxis, most)
