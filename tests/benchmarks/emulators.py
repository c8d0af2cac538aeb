"""The paper's first study: its four emulators, and our default, on fixed designs of 10, 20 and 30 simulations."""

from itertools import product

import numpy as np
from scipy.linalg import block_diag

from orchestrator.inference.designs import latin_hypercube, maximin_design
from orchestrator.inference.diagnostics import coverage, mahalanobis, smse
from orchestrator.inference.emulator.fitting import fit_by_evidence
from orchestrator.inference.emulator.training import Focus, Training
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.paper.emulators import MatrixNormal, fit_paper_emulator, output_correlation
from orchestrator.inference.settings import Parameter, Search
from orchestrator.inference.space import Space
from tests.benchmarks.study import header, panels, parse, row
from tests.inference.problems import STANDARD_K, standard

NAMES, SIZES, LEVELS = ("MS", "IND", "COR", "INP", "auto"), (10, 20, 30), np.linspace(0.05, 0.95, 19)
AXIS = (STANDARD_K - STANDARD_K[0]) / np.ptp(STANDARD_K)


def simulate(space, unit):
    return Training(unit, standard().model(space.from_unit(unit)), np.arange(len(unit)))


def fixed_correlation():
    """COR's matrix as the paper gets it: from INP on one design of 20."""
    space = Space({name: Parameter(min=a, max=b) for name, (a, b) in standard().bounds.items()})
    training = simulate(space, maximin_design(20, 3, np.random.default_rng(0)))
    return space, output_correlation(AXIS, np.exp(MatrixNormal(training, None, AXIS).mode()[-1]))


def measure(name, space, correlation, training, test, rng):
    """Mean SMSE, coverage at each level, and for the paper's emulators the mean squared Mahalanobis distance."""
    observation = Observation(standard().data, standard().covariance)
    if name == "auto":
        focus = Focus(observation.data, observation.errors)
        emulator, distance = fit_by_evidence(space, training, focus, rng), np.nan
    else:
        search = Search(
            emulator=name, hyperparameters="mle", correlation=correlation.tolist() if name == "COR" else None
        )
        emulator = fit_paper_emulator(search, AXIS, training, rng)
        (member,) = emulator.particles
        variances = np.column_stack([process.project(test.inputs).variance for process in member])
        covariances = variances[:, None] * block_diag(*(process.output_covariance for process in member))
        distance = mahalanobis(test.outputs, emulator.predict(test.inputs)[0], covariances).mean()
    mean, sd = emulator.predict(test.inputs)
    return smse(test.outputs, mean).mean(), coverage(test.outputs, mean, sd, LEVELS).mean(axis=1), distance


def main():
    options = parse(__doc__, seeds=20)
    space, correlation = fixed_correlation()
    results = {key: [] for key in product(SIZES, NAMES)}
    for size, seed in product(SIZES, range(options.seeds)):
        rng = np.random.default_rng([size, seed])
        training, test = simulate(space, maximin_design(size, 3, rng)), simulate(space, latin_hypercube(500, 3, rng))
        for name in NAMES:
            results[size, name].append(measure(name, space, correlation, training, test, rng))
    figure, axes = panels(len(SIZES))
    header("Design", "Emulator", "SMSE", "Coverage of 95% intervals", "Mahalanobis² (7 is right)")
    for (size, name), runs in results.items():
        errors, covered, distances = map(np.array, zip(*runs, strict=True))
        distance = "" if name == "auto" else f"{np.median(distances):.0f}"
        row(size, name, f"{np.median(errors):.2g}", f"{covered[:, -1].mean():.0%}", distance)
        axes[SIZES.index(size)].plot(LEVELS, covered.mean(axis=0), label=name)
    for panel, size in zip(axes, SIZES, strict=True):
        panel.plot([0, 1], [0, 1], "k:")
        panel.set(title=f"{size} simulations", xlabel="Credible level", ylabel="Share covered")
    axes[0].legend(frameon=False)
    if options.figure:
        figure.savefig(options.figure)


if __name__ == "__main__":
    main()
