"""The degrees of freedom are what the best fit's χ² comes to on average."""

import numpy as np
import pytest

from orchestrator.inference.learner import Learner, Trial
from orchestrator.inference.posterior.density import _fitted_parameters

VALUES, NUISANCES = 40, 20


@pytest.mark.parametrize("sd", [0.01, 0.15, 3.0])
def test_the_freedom_is_the_mean_misfit_of_a_linear_fit_however_tight_the_priors(sd):
    rng, width = np.random.default_rng(0), 100
    design = rng.standard_normal((VALUES, 1 + NUISANCES))
    precision = np.array([0, *[sd**-2] * NUISANCES])
    data = design @ (sd * rng.standard_normal((1 + NUISANCES, 20_000))) + rng.standard_normal((VALUES, 20_000))
    best = np.linalg.solve(design.T @ design + np.diag(precision), design.T @ data)
    mean_misfit = ((data - design @ best) ** 2).sum(axis=0).mean()
    fitted = _fitted_parameters(width**2 * design.T @ design, width**2 * precision)
    assert VALUES - fitted == pytest.approx(mean_misfit, abs=0.25)  # four standard errors


@pytest.mark.parametrize("bound", [0.005, 5.0])
def test_nuisances_that_their_priors_hold_use_no_freedom_whatever_their_bounds(bound):
    nuisance = {"min": -bound, "max": bound, "nuisance": True, "prior": {"mean": 0, "sd": 0.001}}
    parameters = {"a": {"min": 0, "max": 10}, "b": nuisance, "c": nuisance, "d": nuisance}
    x = np.linspace(-1, 1, 12)
    model = "y + b * x + c * x**2 + d * x**3"
    learner = Learner(parameters, 5 + np.cos(9 * x), np.eye(12), columns={"x": x}, model=model)
    for number, a in enumerate([1.0, 4.0, 6.0, 9.0]):
        learner.tell(Trial(number, np.array([a])), np.full(12, a))
    fit = learner.posterior(quick=True).fit
    assert (fit.freedom, fit.misfit) == (11, pytest.approx(12 * np.cos(9 * x).var(), rel=0.01))
