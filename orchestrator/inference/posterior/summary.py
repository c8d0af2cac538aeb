"""The posterior as users receive it: samples, derived quantities, best fit and notices."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.emulator.ensemble import Calibration
from orchestrator.inference.posterior.density import Fit
from orchestrator.inference.space import Space
from orchestrator.notices import AT_BOUND, Notice, texts


@dataclass(frozen=True)
class Advice:
    """A simulation that would help."""

    parameters: dict[str, float]  # the expensive ones
    fidelity: str | None
    gain: float  # in nats, given those listed before it
    points: list[list[float]]  # (m, inputs), with the settings of the cheap ones


@dataclass(frozen=True, eq=False)
class Posterior:
    names: tuple[str, ...]
    samples: Array  # (n, parameters), equally weighted
    derived: dict[str, Array]  # each (n,): the simulations' derived quantities, emulated at the samples
    error: float  # the estimated Hellinger distance to the exact posterior
    best_fit: Array  # (parameters,): the posterior's peak
    best_misfit: float  # the emulator's χ² there
    fit: Fit  # the same with the emulator's error allowed for, and its degrees of freedom
    notices: list[Notice]
    warnings: list[str] = field(init=False)  # their texts
    misfits: dict[str, tuple[float, int]] = field(default_factory=dict)  # each block's χ² there, and its size
    advice: list[Advice] = field(default_factory=list)  # if the search ended with the error too large
    unwrapped: Array | None = None  # if any parameter is periodic: the samples, moved by whole periods to lie together
    calibration: Calibration | None = None  # of the emulator's error, if there were runs enough to check it

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", texts(self.notices))


def bound_notices(space: Space, unit: Array) -> Iterator[Notice]:
    """A marginal presses on a bound if its density there is over half its greatest."""
    smeared = space.smeared(unit)
    # An angle has no bounds, and a choice between two whole numbers has nothing else.
    for i in np.flatnonzero(~space.periodic & ~(space.integer & (space.high - space.low == 1))):
        name, low, high, values = space.names[i], space.low[i], space.high[i], np.sort(smeared[:, i])
        width = max(0.25 * values.std(), 1e-12)
        greatest = (np.searchsorted(values, values + width) - np.arange(len(values))).max()
        lower, upper = (np.count_nonzero(near) > 0.5 * greatest for near in (values < width, values > 1 - width))
        if lower and upper:
            wording = "The posterior of {name} reaches both bounds, {low:g} and {high:g}, so they set its interval."
            yield Notice.of(AT_BOUND, wording, name=name, side="both", low=low, high=high)
        elif lower or upper:
            side, bound = ("lower", low) if lower else ("upper", high)
            wording = "The posterior of {name} presses on its {side} bound, {bound:g}, which shapes its interval."
            yield Notice.of(AT_BOUND, wording, name=name, side=side, bound=bound)
