"""The sampler for many parameters, on densities with known marginals. Exact residuals stand in for an emulator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from orchestrator.inference.sampling.hmc.sampler import hamiltonian_sample
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.settings import Parameter
from orchestrator.inference.space import Space
from tests.inference.controls import fails_with, tuned
from tests.seeds import SEED

pytestmark = pytest.mark.statistical


@dataclass(frozen=True)
class Exact(Target):
    function: Callable

    def residuals(self, unit):
        residuals = self.function(unit)
        return residuals, np.ones_like(residuals)

    def evaluate(self, unit):
        residuals = self.function(unit)
        return residuals, -0.5 * (residuals**2).sum(axis=1)


def sample(size, function):
    space = Space({f"x{i}": Parameter(min=0, max=1) for i in range(size)})
    target = Exact(space, function)
    found, mixed = hamiltonian_sample(target, np.empty((0, size)), np.random.default_rng(SEED), 8000)
    assert mixed
    return found.points


@fails_with(tuned(most_curved=0, most_steps=32))
def test_a_curved_ridge_a_pressed_bound_and_free_parameters_have_their_marginals():
    def residuals(x):
        ridge = x[:, 1] - 0.3 - 4 * (x[:, 0] - 0.5) ** 2
        return np.column_stack(
            [(x[:, 0] - 0.5) / 0.08, ridge / 0.02, (x[:, 2] - 1.1) / 0.05, (x[:, 3:10] - 0.5) / 1e-4]
        )

    x = sample(16, residuals)
    marginals = {
        0: stats.norm(0.5, 0.08),
        2: stats.truncnorm(-22, -2, 1.1, 0.05),
        5: stats.norm(0.5, 1e-4),
        15: stats.uniform(),
    }
    for column, marginal in marginals.items():
        assert stats.kstest(x[:, column], marginal.cdf).statistic < 0.04
    assert x[:, 1].std() == pytest.approx(np.hypot(0.02, 4 * 0.08**2 * np.sqrt(2)), rel=0.1)


@fails_with(tuned(most_modes=1))
def test_two_modes_of_unlike_widths_get_their_weights():
    def residuals(x):
        return np.column_stack(
            [np.cos(2 * np.pi * x[:, 0] ** 1.3) / 0.1, (x[:, 0] - 0.4) / 0.4, (x[:, 1:] - x[:, :1]) / 0.03]
        )

    grid = np.linspace(0, 1, 4001)
    density = np.exp(-0.5 * (residuals(np.tile(grid, (12, 1)).T) ** 2).sum(axis=1))
    assert np.mean(sample(12, residuals)[:, 0] > 0.6) == pytest.approx(
        density[grid > 0.6].sum() / density.sum(), abs=0.04
    )
