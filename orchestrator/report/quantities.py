"""The parameters and derived quantities, and their intervals as they are shown. Imports no numerical library."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State
from orchestrator.field import FIELD
from orchestrator.inference.settings import Parameter, named_by
from orchestrator.report.wording import to_precision

# The kinds of quantity in the order of the views, and how many of each are shown without folding.
_MOST_UNFOLDED = {
    "quantities of interest": math.inf,
    "other parameters": 0,
    "simulated parameters": math.inf,
    "parameters for each redshift": 6,
    "derived quantities": 6,
    "nuisance parameters": 3,
}


@dataclass(frozen=True)
class Quantity:
    """A parameter, or something that the simulations measured."""

    name: str
    unit: str = ""
    label: str = ""  # LaTeX
    derived: bool = False
    whole: bool = False


@dataclass(frozen=True)
class Interval:
    """A quantity's posterior, with as many digits as its width warrants."""

    quantity: Quantity
    median: str
    plus: str
    minus: str
    central68: str
    central95: str

    @property
    def mantissas(self) -> list[str]:
        """The median, plus and minus, without the power of ten that they share."""
        if not self.power:
            return [self.median, self.plus, self.minus]
        return [text.partition("e")[0] for text in (self.median, self.plus, self.minus)]

    @property
    def power(self) -> int:
        powers = {text.partition("e")[2] for text in (self.median, self.plus, self.minus)}
        return int(powers.pop() or 0) if len(powers) == 1 else 0


def parameters(state: State) -> list[Quantity]:
    """The sampled ones."""
    return [_quantity(name, given) for name, given in state.setup.sampled.items()]


def _quantity(name: str, given: Parameter) -> Quantity:
    return Quantity(name, given.unit or "", given.label or "", given.computed, given.integer)


def of_interest(state: State) -> list[str]:
    """The sampled parameters and derived quantities that the campaign names, in its order."""
    return named_by(state.campaign.interest, state.campaign.parameters, state.setup.sampled)


def interest_first(state: State, names: Iterable[str]) -> list[str]:
    leading = of_interest(state)
    return sorted(names, key=lambda name: leading.index(name) if name in leading else len(leading))


def inputs(state: State) -> list[Quantity]:
    """The simulated parameters, those of interest first."""
    given = state.campaign.parameters
    return [_quantity(name, given[name]) for name in interest_first(state, state.inputs)]


def measured(state: State, name: str) -> Quantity:
    if name in state.campaign.parameters and state.campaign.parameters[name].computed:
        return _quantity(name, state.campaign.parameters[name])
    stem, z = re.fullmatch(r"(?s)(.*?)(?:_z([\d.]+))?", name).groups()  # type: ignore[union-attr]
    known = stem in FIELD.measured and any(FIELD.labels([block]) for block in state.setup.data.blocks)
    unit, label = FIELD.measured[stem] if known else ("", "")
    label += f" (z = {z})" if label and z else ""
    if name in state.names:
        return Quantity(f"{name}_measured", unit, derived=True)
    return Quantity(name, unit, label, derived=True)


def widths(state: State) -> dict[str, float]:
    """Of each parameter's range, which sets the digits that its values are shown with. A fixed one has none."""
    given = state.campaign.parameters | state.setup.sampled
    return {name: one.high - one.low for name, one in given.items() if not (one.fixed or one.computed)}


def spreads(state: State) -> dict[str, float]:
    """The same for each quantity that the simulations measured."""
    found: dict[str, list[float]] = {}
    for simulation in state.simulations:
        for name, value in simulation.derived.items():
            found.setdefault(name, []).append(value)
    return {name: max(values) - min(values) for name, values in found.items()}


def intervals(state: State, estimate: e.Estimated) -> list[Interval]:
    """The parameters, then the derived quantities."""
    found = [_interval(quantity, estimate.posterior[quantity.name]) for quantity in parameters(state)]
    return found + [_interval(measured(state, name), levels) for name, levels in estimate.derived.items()]


def sections(state: State, estimate: e.Estimated) -> tuple[list[Interval], dict[str, list[Interval]]]:
    """The rows that a view opens with, and under a heading each kind that is too many."""
    by_name = {row.quantity.name: row for row in intervals(state, estimate)}
    rows = [by_name[name] for name in interest_first(state, by_name)]
    shown: list[Interval] = []
    folded = {}
    for kind, most in _MOST_UNFOLDED.items():
        group = [row for row in rows if _kind(state, row.quantity) == kind]
        if shown and len(group) > most:
            folded[f"{len(group)} {kind}" if group[1:] else "1 other parameter"] = group
        else:
            shown += group
    return shown, folded


def _kind(state: State, quantity: Quantity) -> str:
    if quantity.name in of_interest(state):
        return "quantities of interest"
    if quantity.derived:
        return "derived quantities"
    if state.campaign.interest:
        return "other parameters"
    given = state.setup.sampled[quantity.name]
    if given.nuisance:
        return "nuisance parameters"
    return "parameters for each redshift" if given.per_redshift else "simulated parameters"


def _interval(quantity: Quantity, levels: dict[str, float]) -> Interval:
    median = levels["median"]
    plus, minus = levels["q84"] - median, median - levels["q16"]

    def shown(value: float) -> str:
        if quantity.whole:
            return f"{value:.0f}"
        return to_precision(value, min(plus, minus) or max(plus, minus), median)

    spans = (f"{shown(levels[low])} to {shown(levels[high])}" for low, high in (("q16", "q84"), ("q025", "q975")))
    return Interval(quantity, shown(median), shown(plus), shown(minus), *spans)
