"""CPU time of one decision from a cold start, on one core, and of the final posterior."""

import time

import numpy as np

from orchestrator.inference.learner import Trial
from tests.benchmarks.study import header, row
from tests.inference.problems import network, standard


def primed(problem, simulations, cheap, **search):
    """A Learner told of a design that is half spread over the box and half gathered near the truth."""
    learner, rng = (
        problem.learner(cheap, tolerance=0, max_simulations=simulations + 1, **search),
        np.random.default_rng(0),
    )
    for i, point in enumerate(problem.sobol(8)[:simulations]):
        points = np.tile(point if i % 2 else 0.8 * np.array(problem.truth) + 0.2 * point, (5 if cheap else 1, 1))
        if cheap:
            points[:, 0] = rng.uniform(*problem.box[:, 0], 5)
        learner.tell(Trial(i, points), problem.model(points))
    return learner


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def main():
    header("Parameters, outputs, simulations", "Method", "Cheap", "Decision, s", "Posterior, s")
    for problem, simulations in ((standard(), 16), (network(8, 200), 150)):
        for method, cheap in (("posterior", []), ("posterior", list(problem.bounds)[:1]), ("paper", [])):
            learner = primed(problem, simulations, cheap, method=method)
            size = f"{len(problem.bounds)}, {len(problem.covariance)}, {simulations}"
            row(size, method, len(cheap), f"{seconds(learner.decide):.2f}", f"{seconds(learner.posterior):.1f}")


if __name__ == "__main__":
    main()
