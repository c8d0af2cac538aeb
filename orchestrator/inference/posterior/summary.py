"""The posterior as users receive it: samples, derived quantities, best fit and notices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from orchestrator.inference.arrays import Array, finite_array
from orchestrator.inference.emulator.ensemble import Calibration
from orchestrator.inference.emulator.fitting import fit_by_evidence
from orchestrator.inference.emulator.training import Focus, Training
from orchestrator.inference.history import Record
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


def emulate_derived(
    space: Space, told: Sequence[Record], unit: Array, rng: np.random.Generator
) -> tuple[dict[str, Array], list[Notice]]:
    """A draw of each derived quantity at each point, and a notice for each that had to be left out."""
    emulated, notices = {}, []
    for name in sorted({name for record in told for name in record.derived}):
        runs = [record for record in told if name in record.derived]
        # A single value says nothing of how the quantity varies.
        if len(runs) < 2 and not space.cheap.all():
            continue
        try:
            with np.errstate(all="ignore"):
                emulated[name] = finite_array(_draw_derived(space, name, runs, unit, rng), "its draws")
        except (ArithmeticError, ValueError) as error:
            wording = "The derived quantity {name} could not be emulated, and is left out: {reason}."
            notices.append(Notice.of("derived-left-out", wording, name=name, reason=str(error)))
    return emulated, notices


def _draw_derived(space: Space, name: str, runs: Sequence[Record], unit: Array, rng: np.random.Generator) -> Array:
    """From an emulator of its own over the runs that measured it, in units that keep its squares finite."""
    size = max(abs(record.derived[name]) for record in runs) or 1.0
    values = np.array([record.derived[name] for record in runs]) / size
    if np.ptp(values) == 0 or space.cheap.all():
        return np.full(len(unit), size * values.mean())
    # One value stands for the whole run, so the cheap parameters cannot move it.
    places = np.where(space.cheap, 0.5, space.to_unit(np.array([record.points[0] for record in runs])))
    middle = np.median(values)
    focus = Focus(np.array([middle]), np.array([0.01 * values.std()]))
    emulator = fit_by_evidence(space, Training(places, values[:, None], np.arange(len(runs))), focus, rng)
    mean, sd = emulator.predict(np.where(space.cheap, 0.5, unit))
    return np.asarray(size * (mean[:, 0] + sd[:, 0] * rng.standard_normal(len(unit))))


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
