"""The sampler for many parameters, on densities with known marginals. Exact residuals stand in for an emulator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from orchestrator.inference.sampling.hmc.sampler import hamiltonian_sample
from orchestrator.inference.sampling.importance import importance_sample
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


def test_walkers_fill_a_sliver_that_an_ordering_leaves():
    space = Space({f"x{i}": Parameter(min=0, max=1) for i in range(12)})
    space.constrain(lambda unit: np.maximum(-np.diff(unit), 0), space.interior)
    target = Exact(space, lambda x: (x[:, :1] - 0.2) / 0.005)
    found, mixed = hamiltonian_sample(target, np.empty((0, 12)), np.random.default_rng(SEED), 8000)
    assert mixed
    for column in (1, 6, 11):  # order statistics of eleven uniform numbers
        assert stats.kstest(found.points[:, column], stats.beta(column, 12 - column, 0.2, 0.8).cdf).statistic < 0.05


@fails_with(tuned(lattice_rounds=0))
def test_whole_numbers_that_each_have_a_narrow_peak_of_their_own_get_their_shares():
    space = Space({"n": Parameter(min=1, max=20, integer=True), "a": Parameter(min=0.1, max=6)})

    def residuals(unit):
        n, a = space.relaxed(unit).T
        return np.column_stack([(n * a - 5) / 0.0002, (n - 8.3) / 2])

    found = importance_sample(Exact(space, residuals), np.empty((0, 2)), np.random.default_rng(SEED), effort=2)
    shares = np.bincount(space.from_unit(found.points)[:, 0].astype(int), found.weights, minlength=21)[1:]
    exact = stats.norm(8.3, 2).pdf(np.arange(1, 21)) / np.arange(1, 21)
    assert shares == pytest.approx(exact / exact.sum(), abs=0.05)


def test_walkers_cross_the_seam_of_an_angle():
    space = Space({f"x{i}": Parameter(min=0, max=1, periodic=i == 0) for i in range(3)})

    def residuals(x):
        angle = 2 * np.pi * (x[:, 0] - 0.01)
        return np.column_stack([np.sin(angle), 1 - np.cos(angle)]) / (2 * np.pi * 0.02)

    target = Exact(space, residuals)
    found, mixed = hamiltonian_sample(target, np.empty((0, 3)), np.random.default_rng(SEED), 8000)
    assert mixed
    assert stats.kstest(space.unwrapped(found.points)[:, 0], stats.norm(0.01, 0.02).cdf).statistic < 0.04
