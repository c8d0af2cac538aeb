"""How a search has come out: its posterior, and all that its reader should be warned of."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.emulator.calibration import calibration_notices
from orchestrator.inference.posterior.derived import emulate_derived
from orchestrator.inference.posterior.summary import Advice, Posterior, bound_notices
from orchestrator.inference.posterior.surrogate import Surrogate
from orchestrator.inference.sampling.importance import resample
from orchestrator.inference.search.design_space import DesignSpace
from orchestrator.inference.search.method import Reason
from orchestrator.inference.tuning import Tuning
from orchestrator.notices import ROUGH, Notice


def summarise(
    surrogate: Surrogate,
    quick: bool,
    designs: DesignSpace,
    blocks: Mapping[str, Indices],
    ended: Reason | None,
    advise: Callable[[], list[Advice]],
) -> Posterior:
    """`designs` are those of the truth, and `ended` says why no more of them can be run, if that is so."""
    model, data, rng = surrogate.model, surrogate.observation, surrogate.generator("posterior")
    sample = surrogate.sample
    unit = sample.points[rng.permutation(resample(sample.weights, 2000, rng))] if quick else surrogate.chain.samples
    inputs = model.inputs(unit)
    squares = data.residuals(surrogate.predict(surrogate.peak[None])[0][0]) ** 2
    misfits = {label: (float(squares[rows].sum()), len(rows)) for label, rows in blocks.items()}
    notices = [
        *_fit_notices(surrogate, misfits),
        *bound_notices(model.space, unit),
        *_law_notices(surrogate, inputs),
        *calibration_notices(surrogate.emulator.calibration),
    ]
    advice = []
    if ended and (shortfall := _shortfall(surrogate)):
        advice = advise()
        notices += [_ending(surrogate, ended, shortfall, advice), *_noise_notices(surrogate)]
    elif ended and not surrogate.search.tolerance and surrogate.error > ROUGH:
        wording = "The posterior is only rough: its estimated Hellinger error is {error:.2g}. Raise the budget."
        notices.append(Notice.of("rough", wording, error=surrogate.error))
    share = float(np.mean(designs.success(inputs[0, :: 1 + len(unit) // 1000]) < 0.5))
    if share > 0.1:
        wording = "About {share:.0%} of the posterior lies where simulations fail; there the emulator extrapolates."
        notices.append(Notice.of("failing-region", wording, share=share))
    if not quick and not surrogate.chain.converged:
        wording = "The chain did not converge, so the samples may miss part of the posterior."
        notices.append(Notice.of("chain-not-converged", wording))
    derived, left_out = emulate_derived(model.input_space, designs.own.having("told"), inputs.mean(axis=0), rng)
    samples = model.space.from_unit(np.clip(unit, 0, 1))
    return Posterior(
        names=model.space.names,
        samples=samples,
        unwrapped=model.space.unwrapped(samples) if model.space.periodic.any() else None,
        derived=derived | model.derived(unit),
        error=surrogate.error,
        best_fit=model.space.from_unit(surrogate.peak),
        best_misfit=float(squares.sum()),
        fit=surrogate.fit,
        notices=notices + left_out,
        misfits=misfits,
        advice=advice,
        calibration=surrogate.emulator.calibration,
    )


def _fit_notices(surrogate: Surrogate, misfits: Mapping[str, tuple[float, int]]) -> Iterator[Notice]:
    if not surrogate.fit.poor:
        return
    worst = sorted(misfits, key=lambda label: (misfits[label][1] - misfits[label][0]) / np.sqrt(misfits[label][1]))[:3]
    blocks = "; ".join(f"{label}, with {misfits[label][0]:.4g} for {misfits[label][1]}" for label in worst)
    where = f" It is worst in {blocks}." if len(misfits) > 1 else ""
    yield Notice.of(
        "poor-fit",
        "Even the best fit is poor: χ² = {misfit:.4g} for {values} data values.{where} "
        "Check the data's units and errors, the model and the bounds.",
        misfit=sum(misfit for misfit, _ in misfits.values()),
        values=surrogate.observation.size,
        where=where,
    )


def _law_notices(surrogate: Surrogate, inputs: Array) -> Iterator[Notice]:
    model = surrogate.model
    for name, values in zip(model.input_space.names, np.moveaxis(inputs, -1, 0), strict=True):
        near = np.minimum(values, 1 - values) < 0.25 * values.std(axis=1, keepdims=True)
        if name in model.laws and near.mean(axis=1).max() > 0.05:
            wording = "The law of {name} reaches that parameter's bounds, which cut the posterior. Widen them."
            yield Notice.of("law-at-bound", wording, name=name)


def _shortfall(surrogate: Surrogate) -> str | None:
    tolerance = surrogate.search.tolerance
    if tolerance and surrogate.error > tolerance:
        return f"the estimated Hellinger error is {surrogate.error:.2g}, above the tolerance of {tolerance:g}"
    if tolerance and surrogate.limit_error > Tuning.limit_tolerance * tolerance:
        return f"the 95% limits may be off by {surrogate.limit_error:.2g} standard deviations"
    if tolerance and surrogate.coarse and len(surrogate.training.groups()) < 3:
        return "fewer than three runs of the last fidelity cannot show how far the others are from it"
    return None


def _ending(surrogate: Surrogate, ended: Reason, shortfall: str, advice: list[Advice]) -> Notice:
    search = surrogate.search
    if ended == "budget":
        more = (
            f"max_simulations above {search.max_simulations}"
            if search.max_cost is None
            else "max_cost or max_simulations"
        )
        wording = "The budget ran out first: {shortfall}. Raise {more}."
        return Notice.of("budget-spent", wording, shortfall=shortfall, more=more, error=surrogate.error)
    if not advice:
        wording = "Every allowed setting of the whole numbers was tried, and {shortfall}."
        return Notice.of("settings-exhausted", wording, shortfall=shortfall, error=surrogate.error)
    runs = "; ".join(
        ", ".join([*(f"{name} = {value:.6g}" for name, value in one.parameters.items()), *filter(None, [one.fidelity])])
        for one in advice
    )
    return Notice.of(
        "pool-exhausted",
        "Every model {used}of the table or suite was used, and {shortfall}.",
        detail=f"These runs would help most: {runs}.",
        used="of the last fidelity " if surrogate.coarse else "",
        shortfall=shortfall,
        error=surrogate.error,
    )


def _noise_notices(surrogate: Surrogate) -> Iterator[Notice]:
    """Once the emulator is surer than one run is, it improves only by averaging, and H² falls as 1 / runs."""
    noise = surrogate.likelihood.noise(list(surrogate.trainings)[-1])
    sample = surrogate.sample.thin(128, surrogate.generator("noise"))
    averaged = (noise.row + noise.simulation) / (
        sample.weights @ surrogate.likelihood.residuals(sample.points).variance + 1e-300
    )
    excess = max(surrogate.error, surrogate.limit_error / Tuning.limit_tolerance) / surrogate.search.tolerance
    if averaged > 1 and excess > 1:
        more = np.ceil(len(surrogate.training.groups()) * (excess**2 - 1))
        yield Notice.of(
            "simulator-noise",
            "The simulator's own noise is what limits the posterior. Reaching the tolerance would take about "
            "{more:.0f} more {runs}, or runs with less noise.",
            more=more,
            runs="runs" if more > 1 else "run",
        )
