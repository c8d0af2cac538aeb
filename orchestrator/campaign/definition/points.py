"""From rows of numbers to the named values that a simulator is given."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from orchestrator.campaign.definition.settings import Campaign
from orchestrator.field import FIELD
from orchestrator.inference.computed import compute, named_formulas
from orchestrator.settings.simulator import Simulator

FEW_WHOLE_NUMBERS = 100  # in a range, so that rounding to them is likely to show in the posterior


def named_points(
    campaign: Campaign, simulator: Simulator, fidelity: str | None, rows: list[list[float]]
) -> list[dict[str, Any]]:
    """Each in the order of [parameters]. Formulas see the others as the program does, so that a sum comes out exact."""
    parameters, given, fixed = campaign.parameters, campaign.given(fidelity), campaign.fixed(fidelity)
    computed = any(one.computed for one in parameters.values())
    named, points = named_formulas(parameters, campaign.formulas) if computed else {}, []
    for row in rows:
        point: dict[str, Any] = dict.fromkeys(given, 0) | fixed
        for name, value in zip(campaign.inputs, row, strict=True):
            point[name] = round(value) if parameters[name].integer else value
        if computed:
            values = compute(parameters, named, simulator.as_given(point, given), FIELD.functions)
            point |= {name: parameters[name].typed(value) for name, value in values.items()}
        points.append(point)
    return points


def rounded_to_whole(campaign: Campaign) -> Iterator[str]:
    """A warning for each parameter that a format makes whole, though the search is not told so."""
    given = campaign.given(campaign.truth)
    simulator = campaign.simulators[campaign.truth]
    ranges = {name: one for name, one in given.items() if one.simulated and not one.integer}
    probes = {name: math.floor((one.low + one.high) / 2) + 1 / math.pi for name, one in ranges.items()}
    with contextlib.suppress(OSError, ValueError):  # a template that cannot be read is reported as such
        received = simulator.as_given(dict.fromkeys(given, 0) | campaign.fixed(campaign.truth) | probes, given)
        for name, one in ranges.items():
            if received[name] == math.floor(probes[name]) and 1 < one.high - one.low <= FEW_WHOLE_NUMBERS:
                yield (
                    f"The program gets {name} as a whole number, but the search does not know it, so runs may repeat "
                    f"or break a constraint, and its interval has fractions. Add integer = true to parameters.{name}."
                )
