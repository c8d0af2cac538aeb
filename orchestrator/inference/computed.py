"""Parameters that a formula computes for the simulator, from the simulated and the fixed ones."""

import sys
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from orchestrator.inference.formulas import Definition, Formula, Functions
from orchestrator.inference.settings import Parameter


class _Rounded(Formula):
    def __call__(self, value_of: Callable[[str], Any], functions: Functions) -> Any:
        return np.round(super().__call__(value_of, functions))


def named_formulas(parameters: Mapping[str, Parameter], formulas: Mapping[str, Definition]) -> dict[str, Formula]:
    """Those of [formulas], and those of the parameters."""
    named = {name: Formula(text) for name, text in formulas.items()}
    for name, one in parameters.items():
        if one.formula is not None:
            named[name] = _Rounded(one.formula) if one.integer else Formula(one.formula)
    return named


def bounds_as_constraints(parameters: Mapping[str, Parameter]) -> list[str]:
    """Without bounds, a computed parameter must still be a finite number."""
    most = sys.float_info.max
    return [
        f"{-most if one.min is None else one.min!r} <= {name} <= {most if one.max is None else one.max!r}"
        for name, one in parameters.items()
        if one.computed
    ]


def compute(
    parameters: Mapping[str, Parameter], named: Mapping[str, Formula], given: Mapping[str, Any], functions: Functions
) -> dict[str, Any]:
    """The computed parameters' values. Those that are `given` may be numbers or arrays."""

    @cache
    def value_of(name: str) -> Any:
        return named[name](value_of, functions) if name in named else np.asarray(given[name], dtype=float)

    with np.errstate(all="ignore"):
        return {name: value_of(name) for name, one in parameters.items() if one.computed}
