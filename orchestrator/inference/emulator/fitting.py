"""The default emulator, put together from the evidence's draws."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.emulator.calibration import calibrate
from orchestrator.inference.emulator.cokriging import Baseline, Cokriging
from orchestrator.inference.emulator.ensemble import Emulator
from orchestrator.inference.emulator.evidence import Evidence
from orchestrator.inference.emulator.noisy import is_noisy, separate_noise
from orchestrator.inference.emulator.process import Process, condition
from orchestrator.inference.emulator.training import Focus, Training
from orchestrator.inference.emulator.transforms import InputScaling
from orchestrator.inference.space import Space
from orchestrator.inference.tuning import Tuning


def fit_by_evidence(
    space: Space,
    training: Training,
    focus: Focus,
    rng: np.random.Generator,
    coarse: Mapping[str, Training] | None = None,
    misfits: Array | None = None,
    local: bool = False,
) -> Emulator:
    """An emulator of the simulations in `training`, which leans on those of any `coarse` fidelities.

    Its error is checked on the rows of least `misfits`, which by default are their χ² from the focus.
    A `local` one takes its scales from their extent, and not from the whole box.
    """
    everything = np.vstack([one.inputs for one in (training, *(coarse or {}).values())])
    scaling = InputScaling.around(space, everything, local)
    count = Tuning.particles if len(everything) <= Tuning.many_rows else Tuning.few_particles
    emulators = {name: _fit(space, scaling, one, focus, count, rng, {}) for name, one in (coarse or {}).items()}
    return _fit(space, scaling, training, focus, count, rng, emulators, misfits)


def _fit(
    space: Space,
    scaling: InputScaling,
    training: Training,
    focus: Focus,
    count: int,
    rng: np.random.Generator,
    coarse: Mapping[str, Emulator],
    misfits: Array | None = None,
) -> Emulator:
    predictions = [emulator(training.inputs) for emulator in coarse.values()]
    training = replace(training, inputs=scaling(training.inputs))
    evidence = Evidence(
        training, focus, scaling.exponent_prior(), space.cheap[scaling.owners], [at.mean for at in predictions]
    )
    best = np.argsort(focus.distances(training.outputs))[: max(len(training.inputs) // Tuning.best_rows, 1)]
    reference, processes, baselines = _reference(training.outputs, best[0], focus), [], []
    for i, psi in enumerate(evidence.particles(count, rng)):
        transform, baseline = evidence.options(psi, (i + 0.5) / count, rng)
        offsets = baseline(transform, [at.mean + at.departures[:, i] for at in predictions]) if coarse else 0.0
        process = condition(training, evidence.kernel(psi), transform, reference, offsets)
        if coarse and len(training.groups()) < 2:
            unseen = _unseen_discrepancy(process, next(iter(coarse.values())), baseline)
            process = replace(process, root=np.vstack([process.root, unseen]))
        processes.append(separate_noise(process, focus.errors, best) if is_noisy(process, focus.errors) else process)
        baselines.append(baseline)
    fit = Cokriging(processes, scaling, focus, coarse, baselines) if coarse else Emulator(processes, scaling, focus)
    if misfits is None:
        misfits = len(focus.values) * focus.distances(training.outputs)
    return calibrate(fit, focus.errors, misfits)


def _reference(outputs: Array, best: int, focus: Focus) -> Array:
    """The outputs that matter: near the data, as far as the simulator can reach them."""
    near = np.where(np.isnan(outputs[best]), focus.values, outputs[best])
    near = np.clip(near, focus.values - focus.errors, focus.values + focus.errors)
    return np.asarray(np.clip(near, np.nanmin(outputs, axis=0), np.nanmax(outputs, axis=0)))


def _unseen_discrepancy(process: Process, coarse: Emulator, baseline: Baseline) -> Array:
    """A root of its covariance, in units of the process's kernel."""
    outputs = coarse.processes[0].training.outputs
    variation = np.nan_to_num(outputs - np.nanmean(outputs, axis=0)) / np.sqrt(len(outputs))
    corner = np.full((1, process.training.inputs.shape[1]), Tuning.typical_corner)
    deviation = np.sqrt(process.kernel.diagonal(corner)[0])
    return np.asarray(Tuning.unseen_discrepancy * baseline.ratios * variation / deviation)
