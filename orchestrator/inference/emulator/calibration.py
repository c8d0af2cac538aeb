"""The emulator's claimed error, held to what leaving out whole runs shows near the data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from orchestrator.inference.arrays import Array
from orchestrator.inference.emulator.ensemble import Calibration, Emulator
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.tuning import Tuning
from orchestrator.notices import Notice


def nearness(training: Training, misfits: Array) -> Array:
    """Each row's weight, from its χ². They sum to 1, and no run has more than its best row would alone."""
    excess, runs = misfits - misfits.min(), training.groups()
    nearest = np.sort([excess[rows].min() for rows in runs])[: training.inputs.shape[1] + Tuning.near_runs]
    weights = np.exp(-0.5 * excess / max(nearest[-1], Tuning.near_misfit))
    for rows in runs:
        weights[rows] *= weights[rows].max() / (weights[rows].sum() + 1e-300)
    return np.asarray(weights / weights.sum())


def calibrate(emulator: Emulator, errors: Array, misfits: Array) -> Emulator:
    """The same means, with errors that the runs bear out. `errors` (q,) are the data's, and `misfits` the rows' χ²."""
    training = emulator.processes[0].training
    runs, present = training.groups(), np.isfinite(training.outputs)
    checked = present & (sum(present[rows].any(axis=0) for rows in runs) >= Tuning.fewest_checked_runs)
    if not checked.any():
        return emulator
    weights = nearness(training, np.where(checked.any(axis=1), misfits, np.finfo(float).max))

    def total(squares: Array) -> Array:
        return np.asarray(np.where(checked, squares / errors**2, 0.0).sum(axis=1))

    means, variances = emulator.each_left_out()
    own, spread = total(variances.mean(axis=0)), total(means.var(axis=0)) + Tuning.negligible_misfit
    made = total((means.mean(axis=0) - training.outputs) ** 2) + Tuning.negligible_misfit
    made = np.minimum(made, Tuning.wildest_pull**2 * (own + spread))
    if not np.isfinite(made + own + spread).all():
        return emulator

    def log_ratio(log_scale: float) -> float:
        """Of the errors made to those claimed, if the members' own are scaled. Their spread stays as it is."""
        return float(0.5 * np.log(weights @ (made / (np.exp(2 * log_scale) * own + spread))))

    found = log_ratio(0.0)
    effective_runs = 1 / sum(weights[rows].sum() ** 2 for rows in runs)
    allowed = found - _beyond_doubt(found, training, effective_runs)
    low, high = np.log(Tuning.calibration_scales)
    allowed = float(np.clip(allowed, log_ratio(high), log_ratio(low)))
    log_scale = 0.0 if allowed == found else brentq(lambda x: log_ratio(x) - allowed, low, high, xtol=1e-3)
    calibration = Calibration(float(np.exp(found)), float(np.exp(found - allowed)), float(effective_runs))
    processes = [process.with_error_times(np.exp(log_scale)) for process in emulator.processes]
    return replace(emulator, processes=processes, calibration=calibration)


def _beyond_doubt(log_ratio: float, training: Training, effective_runs: float) -> float:
    """None of a ratio that luck may give, and nearly all of one that it cannot."""
    if log_ratio < 0:
        # The hyperparameters were tuned to the run that is left out, which flatters the result.
        rows, inputs = training.inputs.shape
        each, more = Tuning.calibration_flattery
        log_ratio = min(log_ratio + (each * inputs + more) / np.sqrt(rows * len(training.groups())), 0.0)
    luck = Tuning.calibration_luck**2 / effective_runs
    return log_ratio - luck / log_ratio if log_ratio**2 > luck else 0.0


def calibration_notices(calibration: Calibration | None) -> Iterator[Notice]:
    if calibration is None:
        return
    ratio, correction = calibration.ratio, calibration.correction
    if ratio > Tuning.miscalibrated:
        yield Notice.of(
            "emulator-overconfident",
            "Runs near the data that were left out lay {ratio:.2g} times as far from the emulator as it claimed, so "
            "its error was multiplied by {correction:.2g}. Look for a faulty run, or for a jump in the outputs.",
            ratio=ratio,
            correction=correction,
        )
    elif correction < 1 / Tuning.miscalibrated:
        yield Notice.of(
            "emulator-cautious",
            "Runs near the data that were left out lay only {ratio:.2g} times as far from the emulator as it claimed, "
            "so its error was multiplied by {correction:.2g}.",
            severity="note",
            ratio=ratio,
            correction=correction,
        )
