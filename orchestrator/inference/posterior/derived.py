"""The posterior of what the simulations measure besides their outputs. Each quantity has an emulator of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array, Indices, finite_array
from orchestrator.inference.emulator.calibration import nearness
from orchestrator.inference.emulator.ensemble import Emulator
from orchestrator.inference.emulator.fitting import fit_by_evidence
from orchestrator.inference.emulator.training import Focus, Training
from orchestrator.inference.history import Record
from orchestrator.inference.space import Space
from orchestrator.inference.tuning import Tuning
from orchestrator.notices import Notice


def emulate_derived(
    space: Space, told: Sequence[Record], unit: Array, rng: np.random.Generator
) -> tuple[dict[str, Array], list[Notice]]:
    """A draw of each derived quantity at each point, and a notice for each that is left out or fails its check."""
    emulated, notices = {}, []
    for name in sorted({name for record in told for name in record.derived}):
        runs = [record for record in told if name in record.derived]
        # A single value says nothing of how the quantity varies.
        if len(runs) < 2 and not space.cheap.all():
            continue
        try:
            with np.errstate(all="ignore"):
                draws, doubt = _draw(space, name, runs, unit, rng)
                emulated[name] = finite_array(draws, "its draws")
        except (ArithmeticError, ValueError) as error:
            wording = "The derived quantity {name} could not be emulated, and is left out: {reason}."
            notices.append(Notice.of("derived-left-out", wording, name=name, reason=str(error)))
            continue
        if doubt > Tuning.derived_doubt:
            wording = (
                "The derived quantity {name} may be wrong: near the posterior, its emulator's error is {doubt:.2g} "
                "times its standard deviation. It may jump or be noisy there. Compute it from the samples if you can."
            )
            notices.append(Notice.of("derived-unreliable", wording, name=name, doubt=doubt))
    return emulated, notices


def _draw(
    space: Space, name: str, runs: Sequence[Record], unit: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """The draws, and their error in units of their spread. The values are scaled to keep their squares finite."""
    size = max(abs(record.derived[name]) for record in runs) or 1.0
    values = np.array([record.derived[name] for record in runs]) / size
    if np.ptp(values) == 0 or space.cheap.all():
        return np.full(len(unit), size * values.mean()), 0.0
    # One value stands for the whole run, so the cheap parameters cannot move it.
    places = np.where(space.cheap, 0.5, space.to_unit(np.array([record.points[0] for record in runs])))
    unit = np.where(space.cheap, 0.5, unit)
    fit = _Quantity(space, Training(places, values[:, None], np.arange(len(runs))), unit, rng).best_fit()
    mean, sd = fit.emulator.predict(unit)
    return size * (mean[:, 0] + sd[:, 0] * rng.standard_normal(len(unit))), fit.doubt


@dataclass(frozen=True)
class _Fit:
    emulator: Emulator
    error: float  # what it claims over the posterior, or makes on the nearest runs if that is more; 0 if unchecked
    spread: float  # the standard deviation of the draws

    @property
    def doubt(self) -> float:
        return self.error / self.spread if self.spread else 0.0


class _Quantity:
    """One derived quantity's runs, and points `unit` of the posterior."""

    def __init__(self, space: Space, training: Training, unit: Array, rng: np.random.Generator) -> None:
        self._space, self._training, self._rng = space, training, rng
        self._points = unit[:: 1 + len(unit) // Tuning.error_points]
        offsets = training.inputs - unit.mean(axis=0)
        covariance = np.atleast_2d(np.cov(unit.T)) + 1e-24 * np.eye(space.size)
        self._misfits = np.einsum("ij,ji->i", offsets, np.linalg.solve(covariance, offsets.T))

    def best_fit(self) -> _Fit:
        """To all the runs, or to fewer and nearer ones where the far ones spoil it."""
        order = np.argsort(self._misfits, kind="stable")
        count, fewest = len(order), int((~self._space.cheap).sum()) + Tuning.fewest_checked_runs
        best = self._fit(order)
        while best.doubt > Tuning.derived_aim and count > fewest:
            count = max(int(Tuning.derived_share * count), fewest)
            nearer = self._fit(order[:count])
            if Tuning.derived_gain * nearer.error < best.error:
                best = nearer
        return best

    def _fit(self, rows: Indices) -> _Fit:
        """To these runs, which come nearest first."""
        training, misfits = self._training.select(rows), self._misfits[rows]
        values, weights = training.outputs[:, 0], nearness(training, misfits)
        middle = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
        scatter = np.sqrt(weights @ (values - middle) ** 2) or self._training.outputs.std()
        focus = Focus(np.array([middle]), np.array([Tuning.derived_accuracy * scatter]))
        emulator = fit_by_evidence(self._space, training, focus, self._rng, misfits=misfits)
        mean, sd = emulator.predict(self._points)
        claimed = np.mean(sd**2)
        spread = np.sqrt(mean.var() + claimed)
        # Among whole numbers the posterior sits on runs, which then need not predict each other.
        if emulator.calibration is None or (self._space.integer | self._space.cheap).all():
            return _Fit(emulator, 0.0, spread)
        # An emulator that passes a jump off as noise, or as a slope, claims little; the nearest runs give it away.
        made = np.mean((emulator.left_out()[0][:, 0] - values)[: Tuning.derived_witnesses] ** 2)
        return _Fit(emulator, np.sqrt(max(claimed, made)), spread)
