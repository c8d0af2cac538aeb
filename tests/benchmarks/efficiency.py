"""The default method's error against the number of simulations, on the standard problem with fresh noise."""

import numpy as np

from tests.benchmarks.study import header, panels, parse, row
from tests.inference.problems import standard

# Each mode's options, and the numbers of simulations at which it is scored.
MODES = {
    "In sequence": ({}, (6, 8, 10, 12, 16)),
    "Mean flux cheap": ({"cheap": ["mean_flux"]}, (4, 6, 8)),
    "Batches of 4": ({"parallel": 4}, (8, 12, 16)),
}


def measure(problem, options, counts):
    """The true and the estimated H at each count."""
    learner, reference = problem.learner(max_simulations=counts[-1], tolerance=0, **options), problem.reference()
    scores = []
    while trials := learner.ask():
        for trial in trials:
            learner.tell(trial, problem.model(trial.points))
        if trials[-1].id + 1 in counts:
            scores.append((reference.distance(learner.log_posterior), learner.posterior(quick=True).error))
    return scores


def main():
    options = parse(__doc__, seeds=20)
    figure, (curves, honesty) = panels(2)
    header("Mode", "Simulations", "H, median", "H, worst", "Estimate, median")
    for mode, (search, counts) in MODES.items():
        true, estimated = np.array(
            [measure(standard().with_seed(seed), search, counts) for seed in range(options.seeds)]
        ).T
        for count, h, estimate in zip(counts, true, estimated, strict=True):
            row(mode, count, *(f"{value:.3f}" for value in (np.median(h), h.max(), np.median(estimate))))
        curves.plot(counts, np.median(true, axis=1), "o-", label=mode)
        curves.fill_between(counts, true.min(axis=1), true.max(axis=1), alpha=0.15)
        honesty.scatter(estimated, true, s=8, alpha=0.7)
    curves.set(xlabel="Simulations", ylabel="Hellinger distance", yscale="log")
    curves.legend(frameon=False)
    honesty.plot([0.005, 1], [0.005, 1], "k:")
    honesty.set(xlabel="Estimated distance", ylabel="True distance", xscale="log", yscale="log")
    if options.figure:
        figure.savefig(options.figure)


if __name__ == "__main__":
    main()
