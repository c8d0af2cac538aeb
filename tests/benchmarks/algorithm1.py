"""The paper's second study: Algorithm 1 against fixed designs, on the standard problem."""

from itertools import product

import numpy as np
from scipy.special import softmax

from orchestrator.inference.diagnostics import hellinger, hpd_interval
from orchestrator.inference.sampling.importance import resample
from tests.benchmarks.emulators import fixed_correlation
from tests.benchmarks.study import header, panels, parse, row
from tests.inference.problems import standard

DESIGNS = [("paper", "initial", size) for size in (4, 6, 8)] + [("lhd", "max_simulations", n) for n in (10, 11, 12)]


def measure(problem, reference, **search):
    """Simulations, H, and the mean ratio of the 95% HPD intervals' widths to the exact ones."""
    learner, count = problem.solve(**search)
    density = learner.log_posterior(reference.points)
    widths = [
        np.ptp(hpd_interval(reference.points[resample(softmax(d), 10000, np.random.default_rng(0))]), axis=1)
        for d in (density, reference.log_density)
    ]
    return count, hellinger(reference.log_density, density), np.mean(widths[0] / widths[1])


def main():
    options = parse(__doc__, seeds=10)
    problems = [standard().with_seed(seed) for seed in range(options.seeds)]
    references = [problem.reference() for problem in problems]
    emulators = {"IND": None, "COR": fixed_correlation()[1]}
    figure, (panel,) = panels(1)
    header("Design", "Emulator", "Simulations, median (range)", "H, median", "H, worst", "HPD width / exact")
    for (method, key, size), (name, correlation) in product(DESIGNS, emulators.items()):
        search = {"method": method, key: size, "emulator": name, "correlation": correlation}
        counts, distances, widths = np.array(
            [measure(*pair, **search) for pair in zip(problems, references, strict=True)]
        ).T
        adaptive = method == "paper"
        design = f"Algorithm 1 from {size}" if adaptive else f"Fixed, {size}"
        used = f"{np.median(counts):g} ({counts.min():g}–{counts.max():g})" if adaptive else size
        row(design, name, used, f"{np.median(distances):.2f}", f"{distances.max():.2f}", f"{np.median(widths):.2f}")
        label = f"{'Algorithm 1' if adaptive else 'Fixed'}, {name}" if size in (4, 10) else None
        style = {"color": "C0" if adaptive else "C1", "marker": "o" if name == "IND" else "x", "alpha": 0.6}
        panel.scatter(counts + (0.12 if name == "IND" else -0.12), distances, s=16, label=label, **style)
    panel.set(xlabel="Simulations", ylabel="Hellinger distance", ylim=(0, 1))
    panel.legend(frameon=False)
    if options.figure:
        figure.savefig(options.figure)


if __name__ == "__main__":
    main()
