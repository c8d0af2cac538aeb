"""CPU time of one cold decision on darcy20 at 60 runs: this tree's beside a release's, on the same runs."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from tests.benchmarks.problems.made_up import PROBLEMS
from tests.benchmarks.problems.problem import Exact
from tests.benchmarks.study import header, prefer_python_path, row

RUNS, SPREAD, CLOSING = 60, 21, 15
REPEATS = 3


def runs(problem):
    """As a search might leave them: some spread over the prior, some closing in, and the rest in the posterior."""
    errors, size = np.sqrt(np.diag(problem.covariance)), len(problem.parameters)
    median = Exact.stored("made_up", "darcy20").quantiles[2]
    peak = least_squares(lambda x: np.r_[(problem.simulate(x[None])[0] - problem.data) / errors, x], median)
    rng = np.random.default_rng(0)
    far = rng.standard_normal((RUNS, size))
    near = rng.multivariate_normal(peak.x, np.linalg.inv(peak.jac.T @ peak.jac), RUNS, method="cholesky")
    share = np.r_[np.ones(SPREAD), np.geomspace(0.5, 0.02, CLOSING), np.zeros(RUNS - SPREAD - CLOSING)]
    return near + share[:, None] * (far - near)


def time_decision():
    """Prints the least of several times, each with a new Learner, and the reason for the decision."""
    prefer_python_path()
    from orchestrator.inference.learner import Trial

    problem, seconds = PROBLEMS["darcy20"], []
    trials = [Trial(number, point[None]) for number, point in enumerate(runs(problem))]
    for _ in range(REPEATS):
        learner = problem.learner(max_simulations=150)
        for trial in trials:
            problem.run(learner, trial)
        start = time.process_time()
        decision = learner.decide()
        seconds.append(time.process_time() - start)
    print(min(seconds), decision.reason)


def measure(tree):
    here = Path(__file__).parents[2]
    command, environment = [sys.executable, "-m", __spec__.name], {**os.environ, "PYTHONPATH": str(tree or here)}
    seconds, reason = subprocess.check_output(command, cwd=here, env=environment, text=True).split(maxsplit=1)
    return float(seconds), reason.strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path, nargs="?", help="an unpacked release. Without one, this tree is timed")
    release = parser.parse_args().release
    if not release:
        with threadpool_limits(1):
            return time_decision()
    if not (release / "orchestrator").is_dir():
        parser.error(f"{release} holds no release: it lacks the folder orchestrator")
    results = {release.name: measure(release.resolve()), "this tree": measure(None)}
    header("Tree", "Decision, s", "Ratio", "Reason")
    for name, (seconds, reason) in results.items():
        row(name, seconds, seconds / results[release.name][0], reason)


if __name__ == "__main__":
    main()
