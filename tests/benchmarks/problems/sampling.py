"""Rebuild unseen.json by sampling each simulator itself, twice, with tempered sequential Monte Carlo."""

import json
from pathlib import Path

import numpy as np
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from tests.benchmarks.problems import unseen
from tests.benchmarks.problems.problem import LEVELS, LIMITS, Exact
from tests.benchmarks.study import header, row

PARTICLES = 2000
MOVES = 2  # for each parameter, at each temperature
LAST_MOVES = 40  # for each parameter, at the posterior
COMMAND = "python -m tests.benchmarks.problems.sampling"
# Chains seldom cross between these modes, whose weights are equal by symmetry: the order of the columns in the image.
MIRRORS = {"battery8": [0, 4, 5, 6, 1, 2, 3, 7]}


def log_likelihood(problem, scaled):
    """−∞ outside the box, and where a simulation fails."""
    inside = ((scaled > problem.box[0]) & (scaled < problem.box[1])).all(axis=1)
    values = np.full(len(scaled), -np.inf)
    values[inside] = -0.5 * problem.misfit(problem.simulate(problem.unscaled(scaled[inside])))
    return np.where(np.isnan(values), -np.inf, values)


def move(problem, points, values, heat, rng):
    """One step in place, by differential evolution at many scales. A whole difference jumps between modes."""
    half, size = len(points) // 2, points.shape[1]
    for mine, others in ((slice(half), points[half:]), (slice(half, None), points[:half])):
        scale = np.where(rng.random(half) < 0.15, 1, 1.7 / size**0.5 * 10 ** rng.uniform(-1, 0.1, half))
        proposed = points[mine] + scale[:, None] * (rng.permutation(others) - rng.permutation(others))
        fresh = log_likelihood(problem, proposed)
        taken = np.log(rng.random(half)) < heat * (fresh - values[mine])
        points[mine][taken], values[mine][taken] = proposed[taken], fresh[taken]


def sample(problem, seed):
    """Scaled samples of the posterior, under priors that are flat in the scaled parameters."""
    rng, size, heat = np.random.default_rng(seed), len(problem.parameters), 0.0
    points = rng.uniform(*problem.box, (10 * PARTICLES, size))
    values = log_likelihood(problem, points)
    while heat < 1:
        hotter = 1.0
        while 1 / (softmax((hotter - heat) * values) ** 2).sum() < PARTICLES / 2:
            hotter = heat + 0.8 * (hotter - heat)
        kept = rng.choice(len(points), PARTICLES, p=softmax((hotter - heat) * values))
        points, values, heat = points[kept], values[kept], hotter
        for _ in range(MOVES * size):
            move(problem, points, values, heat, rng)
    chain = []
    for _ in range(LAST_MOVES * size):
        move(problem, points, values, heat, rng)
        chain.append(points.copy())
    return np.vstack(chain[len(chain) // 3 :: size]), -2 * values.max()


def rounded(values):
    return np.vectorize(lambda value: float(f"{value:.7g}"))(values).tolist()


def write(path, method, entries):
    """One line for each problem."""
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    about = f'"method": {json.dumps(method)},\n "scale": "log10 for log-uniform parameters",\n "levels": {list(LEVELS)}'
    path.write_text(f'{{\n {about},\n "problems": {{\n{lines}\n }}\n}}\n')


def main():
    header("Problem", "Data", "Best χ²", "95% limits repeat to, σ")
    entries = {}
    for name, problem in unseen.PROBLEMS.items():
        (first, best), (second, _) = sample(problem, 0), sample(problem, 1)
        if name in MIRRORS:
            first, second = (np.vstack([one, one[:, MIRRORS[name]]]) for one in (first, second))
        exact, repeat = Exact.of(np.vstack([first, second])), Exact.of(first).shifts(second)[LIMITS].max()
        entries[name] = {"repeat": round(repeat, 2), "sd": rounded(exact.sd), "quantiles": rounded(exact.quantiles)}
        row(name, len(problem.data), best, repeat)
    write(Path(__file__).with_name("unseen.json"), COMMAND, entries)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
