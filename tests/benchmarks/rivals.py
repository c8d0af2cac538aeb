"""GPry and PyVBMC, with their defaults, on the problems of the stopping study.

    python -m tests.benchmarks.rivals [--seeds N] [--seconds S] [PROBLEM ...]

Neither is a dependency: `pip install gpry pyvbmc h5py`. A run that uses up its CPU time is scored as it stands.
"""

import argparse
import contextlib
import io
import time
import warnings

import numpy as np

from tests.inference.problems import UNLIKE, standard

PROBLEMS = {"standard": standard, **UNLIKE}


class OutOfTime(BaseException):
    """Not an Exception, which the rivals would catch."""


def gpry(problem, log_likelihood):
    from gpry.run import Runner

    names = list(problem.bounds)
    runner = Runner(log_likelihood, problem.box.T, params=names, seed=problem.seed, verbose=0)
    return runner.run, lambda points: np.concatenate([runner.logp(block) for block in np.array_split(points, 64)])


def pyvbmc(problem, log_likelihood):
    from pyvbmc import VBMC

    low, high = problem.box[:, None]
    margin = 0.1 * (high - low)
    options = {"display": "off"}
    vbmc = VBMC(log_likelihood, (low + high) / 2, low, high, low + margin, high - margin, options, seed=problem.seed)
    return vbmc.optimize, lambda points: vbmc.vp.log_pdf(points).ravel()


def measure(rival, problem, seconds):
    calls, start, ending = [], time.process_time(), "stopped by itself"

    def log_likelihood(point):
        # While a rival waits for a simulation, its surrogate is whole and can be scored.
        if time.process_time() - start > seconds:
            raise OutOfTime
        calls.append(point)
        return float(problem.log_likelihood(np.reshape(point, (1, -1)))[0])

    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        run, log_posterior = rival(problem, log_likelihood)
        try:
            run()
        except OutOfTime:
            ending = "out of time"
        distance = problem.reference().distance(log_posterior)
    return f"{len(calls)} | {distance:.3f} | {time.process_time() - start:.0f} | {ending}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=200)
    options = parser.parse_args()
    print("| Problem | Method | Seed | Simulations | H | CPU s | End |\n|---|---|---|---|---|---|---|")
    for name in options.problems:
        for rival in (gpry, pyvbmc):
            for seed in range(options.seeds):
                try:
                    row = measure(rival, PROBLEMS[name]().with_seed(seed), options.seconds)
                except Exception as error:
                    row = f"| | | failed: {error!r}"
                print(f"| {name} | {rival.__name__} | {seed} | {row} |", flush=True)


if __name__ == "__main__":
    main()
