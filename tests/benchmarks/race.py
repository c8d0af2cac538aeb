"""After how many runs are five quantiles of every parameter first within 0.3σ: fewsim, or DFO-LS and a Laplace fit?

Both are judged with hindsight, by the exact posterior. The rival needs `pip install dfo-ls`.
"""

import argparse
from unittest.mock import patch

import numpy as np
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

from tests.benchmarks.problems.made_up import PROBLEMS
from tests.benchmarks.problems.problem import LEVELS, Exact
from tests.benchmarks.study import header, prefer_python_path, row

NAMES = ("sed5", "darcy12", "darcy20")
BUDGET = 150
GOAL = 0.3  # standard deviations
WORTH_A_LOOK = 0.5  # a posterior costs seconds, so none is drawn while the estimated error is larger
FLAT_PRECISION = 0.01  # stands in for a flat prior in the Laplace fit, where the prior's variance is 1


def fewsim(problem, exact, seed):
    learner = problem.learner(seed, max_simulations=BUDGET)
    for runs in range(BUDGET + 1):
        decision = learner.decide()
        promising = decision.error is not None and decision.error < WORTH_A_LOOK
        if promising and exact.shifts(problem.scaled(learner.posterior().samples)).max() <= GOAL:
            return runs
        if not decision.trial:
            break
        learner.expect(decision.trial)
        problem.run(learner, decision.trial)
    return np.inf


class LeastSquares:
    """A problem in coordinates x whose priors have mean 0 and variance 1. Its normal priors must be so already.

    Logarithmic residuals are those of asinh(output / 3 errors), which is the logarithm far above the noise.
    """

    def __init__(self, problem, logarithmic):
        self.problem, self.logarithmic, self.errors = problem, logarithmic, np.sqrt(np.diag(problem.covariance))
        self.normal = np.array([isinstance(one["prior"], dict) for one in problem.parameters.values()])
        low, high = problem.box
        self.middle, self.scale = (low + high) / 2, np.where(self.normal, 1, (high - low) / 12**0.5)
        self.edge = (high - self.middle) / self.scale
        self.data = problem.data / self.errors
        self.bent, self.weights = np.arcsinh(self.data / 3), np.hypot(self.data, 3)

    def start(self, seed):
        """The prior's centre in seed 0, and else half-way to a draw from it."""
        rng, size = np.random.default_rng(seed), len(self.edge)
        draw = np.where(self.normal, rng.standard_normal(size), rng.uniform(-1, 1, size) * self.edge)
        return 0.5 * draw * (seed > 0)

    def residuals(self, x):
        """Those of the data, and then those of the normal priors."""
        y = self.problem.simulate(self.problem.unscaled(self.middle + self.scale * x[None]))[0] / self.errors
        misses = self.weights * (np.arcsinh(y / 3) - self.bent) if self.logarithmic else y - self.data
        return np.r_[misses, x[self.normal]]

    def laplace(self, x, residuals, jacobian):
        """The scaled quantiles (levels, p) of the posterior of the model that is linearised at x."""
        residuals, jacobian = residuals[: len(self.data)], jacobian[: len(self.data)]
        if self.logarithmic:
            bent = residuals / self.weights + self.bent
            residuals, jacobian = 3 * np.sinh(bent) - self.data, jacobian * (3 * np.cosh(bent) / self.weights)[:, None]
        covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag(np.where(self.normal, 1, FLAT_PRECISION)))
        mean = x - covariance @ (jacobian.T @ residuals + self.normal * x)
        quantiles = mean + ndtri(LEVELS)[:, None] * np.sqrt(abs(np.diag(covariance)))
        return self.middle + self.scale * np.clip(quantiles, -self.edge, self.edge)


def dfo_ls(problem, exact, seed, logarithmic):
    """The Laplace fit uses the Jacobian that DFO-LS has interpolated, so it costs no runs."""
    import dfols
    from dfols.model import Model

    task, interpolate, tried = LeastSquares(problem, logarithmic), Model.interpolate_mini_models_svd, []

    class Arrived(Exception):
        pass

    def residuals(x):
        tried.append(x)
        return task.residuals(x)

    def watched(model, *arguments, **keywords):
        result = interpolate(model, *arguments, **keywords)
        quantiles = task.laplace(model.xopt(abs_coordinates=True), model.ropt(), model.model_jac)
        if (abs(quantiles - exact.quantiles) <= GOAL * exact.sd).all():
            raise Arrived
        return result

    settings = {"rhobeg": 0.3, "rhoend": 1e-3, "maxfun": BUDGET, "do_logging": False}
    try:
        with patch.object(Model, "interpolate_mini_models_svd", watched):
            dfols.solve(residuals, task.start(seed), bounds=(-task.edge, task.edge), **settings)
    except Arrived:
        return len(tried)
    return np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--method", choices=("fewsim", "dfo-ls"), help="run this half alone")
    options = parser.parse_args()
    prefer_python_path()
    seeds = range(options.seeds)
    header("Problem", "Method", f"Runs to {GOAL}σ, median", "In each seed")
    for name in options.only:
        posed = PROBLEMS[name], Exact.stored("made_up", name)
        if options.method != "fewsim":
            kinds = {kind: [dfo_ls(*posed, seed, kind != "raw") for seed in seeds] for kind in ("raw", "logarithmic")}
            better = min(kinds, key=lambda kind: np.median(kinds[kind]))
            report(name, f"DFO-LS and Laplace, {better} residuals", kinds[better])
        if options.method != "dfo-ls":
            report(name, "fewsim", [fewsim(*posed, seed) for seed in seeds])


def report(name, method, counts):
    median, *each = ("never" if np.isinf(count) else f"{count:g}" for count in (np.median(counts), *counts))
    row(name, method, median, ", ".join(each))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
