"""How a search has come out: its posterior, and all that its reader should be warned of."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.emulator.calibration import calibration_notices
from orchestrator.inference.posterior.derived import emulate_derived
from orchestrator.inference.posterior.modes import Accuracy, Modes
from orchestrator.inference.posterior.summary import Advice, Posterior, bound_notices
from orchestrator.inference.posterior.surrogate import Surrogate
from orchestrator.inference.sampling.importance import resample
from orchestrator.inference.search.design_space import DesignSpace
from orchestrator.inference.search.method import Reason
from orchestrator.inference.search.restarts import Restarts
from orchestrator.inference.tuning import Tuning
from orchestrator.notices import ROUGH, Notice


def summarise(
    modes: Modes,
    quick: bool,
    designs: DesignSpace,
    blocks: Mapping[str, Indices],
    ended: Reason | None,
    advise: Callable[[], list[Advice]],
) -> Posterior:
    """`designs` are those of the truth, and `ended` says why no more of them can be run, if that is so."""
    surrogate, rng = modes.main, modes.whole.generator("posterior")
    model, sample, accuracy = surrogate.model, modes.rough.sample, modes.rough
    unit = sample.points[rng.permutation(resample(sample.weights, 2000, rng))] if quick else modes.chain.samples
    if not quick and modes.final.error > Tuning.settled * max(accuracy.error, surrogate.search.tolerance):
        accuracy = modes.final
    inputs, finding = model.inputs(unit), _finding(modes)
    best_fit, squares = _best_fit(modes, finding)
    misfits = {label: (float(squares[rows].sum()), len(rows)) for label, rows in blocks.items()}

    # Whatever follows from an unfinished search comes after that, or not at all.
    notices, advice = [], []
    if finding:
        notices.append(_still_finding(modes, float(squares.sum()), ended))
    elif ended and (shortfall := _shortfall(accuracy)):
        advice = advise()
        notices += [_ending(accuracy, ended, shortfall, advice), *_noise_notices(accuracy)]
    elif accuracy.error > max(ROUGH, surrogate.search.tolerance):
        notices.append(_rough(accuracy.error, ended))
    if not finding:
        notices += [*_support_notices(modes, unit), *_mode_notices(modes), *_fit_notices(surrogate, misfits)]
    if not finding and (accuracy.error < Tuning.shapeless or not surrogate.region.local):
        notices += [*bound_notices(model.space, unit), *_law_notices(surrogate, inputs)]
        notices += calibration_notices(surrogate.emulator.calibration)
    share = float(np.mean(designs.success(inputs[0, :: 1 + len(unit) // 1000]) < 0.5))
    if share > 0.1:
        wording = "About {share:.0%} of the posterior lies where simulations fail; there the emulator extrapolates."
        notices.append(Notice.of("failing-region", wording, share=share))
    if not quick and not modes.chain.converged:
        wording = "The chain did not converge, so the samples may miss part of the posterior."
        notices.append(Notice.of("chain-not-converged", wording))
    derived, left_out = emulate_derived(model.input_space, designs.own.having("told"), inputs.mean(axis=0), rng)
    samples = model.space.from_unit(np.clip(unit, 0, 1))
    return Posterior(
        names=model.space.names,
        samples=samples,
        unwrapped=model.space.unwrapped(samples) if model.space.periodic.any() else None,
        derived=derived | model.derived(unit),
        error=accuracy.error,
        best_fit=model.space.from_unit(best_fit),
        best_misfit=float(squares.sum()),
        fit=surrogate.fit,
        notices=notices + left_out,
        misfits=misfits,
        advice=advice,
        calibration=surrogate.emulator.calibration,
    )


def _finding(modes: Modes) -> bool:
    """Whether the descent that leads has yet to arrive, and the posterior is no more than a guess."""
    survey = modes.survey
    return bool(survey and survey.descents and survey.under_way is survey.modes[0] and modes.rough.error > ROUGH)


def _best_fit(modes: Modes, finding: bool) -> tuple[Array, Array]:
    """The posterior's peak, or the best run if that is better; and the squared residuals (q,) there."""
    surrogate, data = modes.main, modes.whole.observation
    squares = data.residuals(surrogate.predict(surrogate.peak[None])[0][0]) ** 2
    if modes.survey and len(runs := modes.survey.by_fidelity[list(surrogate.trainings)[-1]]):
        misfit = squares.sum() - 2 * surrogate.model.space.log_weight(surrogate.peak[None])[0]
        if runs.misfit < (np.inf if finding else misfit - runs.space.size):
            best = runs.misfits.argmin()
            return runs.points[best], data.residuals(runs.predictions[best]) ** 2
    return surrogate.peak, squares


def _still_finding(modes: Modes, misfit: float, ended: Reason | None) -> Notice:
    values = modes.whole.observation.size
    if ended:
        wording = (
            "The budget ran out before the search had found the posterior, so the intervals mean nothing yet. "
            "The best run has χ² = {misfit:.4g} for {values} data values. Raise the budget, or narrow the bounds."
        )
        return Notice.of("not-found", wording, "error", misfit=misfit, values=values)
    wording = (
        "The search is still finding the posterior, so the intervals mean nothing yet. "
        "The best run so far has χ² = {misfit:.4g} for {values} data values."
    )
    return Notice.of("still-finding", wording, misfit=misfit, values=values)


def _rough(error: float, ended: Reason | None) -> Notice:
    if ended:
        wording = "The posterior is only rough: its estimated Hellinger error is {error:.2g}. Raise the budget."
        return Notice.of("rough", wording, error=error)
    wording = "The posterior is provisional: its estimated Hellinger error is {error:.2g}, and the search goes on."
    return Notice.of("provisional", wording, error=error)


def _support_notices(modes: Modes, unit: Array) -> Iterator[Notice]:
    """Names any samples, beside an otherwise known posterior, of which the emulator knows next to nothing."""
    unit = unit[:: 1 + len(unit) // Tuning.checked_samples]
    variances = modes.piecewise(lambda mode, own: mode.likelihood.residuals(own).variance, unit)
    unsupported = variances > Tuning.unsupported * max(1.0, float(np.median(variances)))
    if unsupported.mean() > Tuning.least_unsupported:
        yield Notice.of(
            "unsupported-mass",
            "About {share:.0%} of the posterior lies where no run supports it, as at {place}. A run there would tell.",
            share=float(unsupported.mean()),
            place=_place(modes, unit[unsupported][0]),
        )


def _mode_notices(modes: Modes) -> Iterator[Notice]:
    search, survey = modes.whole.search, modes.survey
    weighty = [(w, mode) for w, mode in zip(modes.weights, modes.surrogates, strict=True) if w > Tuning.least_weight]
    if len(weighty) > 1:
        places = "; ".join(f"{weight:.1%} near {_place(modes, mode.peak)}" for weight, mode in weighty)
        wording = "The posterior has {count} separate parts, which an interval may span: {places}."
        yield Notice.of("several-modes", wording, "note", count=len(weighty), places=places)
    if search.restarts == 0:
        yield Notice.of("no-restarts", "Other modes were not sought, since restarts = 0.", "note")
    elif not survey and search.restarts != "auto":
        wording = 'Other modes were not sought: restarts need method = "posterior", with no table and no laws.'
        yield Notice.of("no-restarts", wording)
    elif survey and Restarts(modes, survey).due and modes.rough.error < max(ROUGH, search.tolerance):
        wording = (
            "Another mode has not been ruled out: the search from far away is not finished. "
            "Let it go on with enough budget, or set restarts = 0 if you know that there is none."
        )
        yield Notice.of("modes-not-ruled-out", wording)


def _place(modes: Modes, unit: Array) -> str:
    model = modes.whole.model
    values = zip(model.space.names, model.space.from_unit(unit), model.interest, strict=True)
    return ", ".join(f"{name} = {value:.4g}" for name, value, wanted in values if wanted)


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


def _shortfall(accuracy: Accuracy) -> str | None:
    surrogate = accuracy.modes.whole
    tolerance = surrogate.search.tolerance
    if tolerance and accuracy.error > tolerance:
        return f"the estimated Hellinger error is {accuracy.error:.2g}, above the tolerance of {tolerance:g}"
    if tolerance and accuracy.limit_error > Tuning.limit_tolerance * tolerance:
        return f"the 95% limits may be off by {accuracy.limit_error:.2g} standard deviations"
    if tolerance and surrogate.coarse and len(surrogate.training.groups()) < 3:
        return "fewer than three runs of the last fidelity cannot show how far the others are from it"
    return None


def _ending(accuracy: Accuracy, ended: Reason, shortfall: str, advice: list[Advice]) -> Notice:
    surrogate = accuracy.modes.whole
    search = surrogate.search
    if ended == "budget":
        more = (
            f"max_simulations above {search.max_simulations}"
            if search.max_cost is None
            else "max_cost or max_simulations"
        )
        wording = "The budget ran out first: {shortfall}. Raise {more}."
        return Notice.of("budget-spent", wording, shortfall=shortfall, more=more, error=accuracy.error)
    if not advice:
        wording = "Every allowed setting of the whole numbers was tried, and {shortfall}."
        return Notice.of("settings-exhausted", wording, shortfall=shortfall, error=accuracy.error)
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
        error=accuracy.error,
    )


def _noise_notices(accuracy: Accuracy) -> Iterator[Notice]:
    """Once the emulator is surer than one run is, it improves only by averaging, and H² falls as 1 / runs."""
    surrogate = accuracy.modes.main
    # What a poor emulator cannot follow looks like noise to it, and so do the wild outputs of a wide box.
    survey = accuracy.modes.survey
    wide = survey is not None and (survey.descends_at_once or surrogate.region.cliffs is not None)
    if surrogate.training.errors is None and (accuracy.error > Tuning.shapeless or wide):
        return
    noise = surrogate.likelihood.noise(list(surrogate.trainings)[-1])
    sample = surrogate.sample.thin(128, surrogate.generator("noise"))
    averaged = (noise.row + noise.simulation) / (
        sample.weights @ surrogate.likelihood.residuals(sample.points).variance + 1e-300
    )
    excess = max(accuracy.error, accuracy.limit_error / Tuning.limit_tolerance) / surrogate.search.tolerance
    if averaged > 1 and excess > 1:
        more = np.ceil(len(surrogate.training.groups()) * (excess**2 - 1))
        yield Notice.of(
            "simulator-noise",
            "The simulator's own noise is what limits the posterior. Reaching the tolerance would take about "
            "{more:.0f} more {runs}, or runs with less noise.",
            more=more,
            runs="runs" if more > 1 else "run",
        )
