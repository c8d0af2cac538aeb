import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

from orchestrator.inference.designs import latin_hypercube, maximin_design
from orchestrator.inference.diagnostics import coverage, hellinger, hpd_interval, mahalanobis, smse


def test_the_hellinger_distance_between_gaussians_has_its_closed_form():
    x = np.linspace(-12, 12, 4001)
    expected = np.sqrt(1 - np.sqrt(2 * 1 * 2 / 5) * np.exp(-(1.5**2) / 20))
    assert hellinger(stats.norm(0, 1).logpdf(x) + 7, stats.norm(1.5, 2).logpdf(x)) == pytest.approx(expected)


def test_the_hpd_interval_of_an_exponential_starts_at_zero_and_a_gaussians_is_central():
    levels = np.linspace(0, 1, 20001)[1:-1]
    samples = np.column_stack([stats.expon.ppf(levels), stats.norm.ppf(levels)])
    assert hpd_interval(samples) == pytest.approx(np.array([[0, -np.log(0.05)], [-1.96, 1.96]]), abs=0.01)


def test_calibrated_predictions_score_as_theory_says():
    rng, covariance = np.random.default_rng(0), np.array([[1.0, 1.6], [1.6, 4.0]])
    mean = rng.normal(size=(20000, 2)) * [3, 6]
    truth = mean + rng.multivariate_normal([0, 0], covariance, len(mean))
    assert smse(truth, mean) == pytest.approx([0.1, 0.1], rel=0.05)
    covered = coverage(truth, mean, np.ones_like(mean) * [1, 2], np.array([0.5, 0.9]))
    assert covered == pytest.approx(np.array([[0.5, 0.5], [0.9, 0.9]]), abs=0.015)
    distances = mahalanobis(truth, mean, np.tile(covariance, (len(mean), 1, 1)))
    assert stats.kstest(distances, stats.chi2(2).cdf).pvalue > 0.01


@pytest.mark.parametrize(("count", "size"), [(10, 3), (30, 2), (20, 8)])
def test_a_maximin_design_is_latin_and_better_spread_than_a_hundred_random_ones(count, size):
    rng = np.random.default_rng(0)
    design = maximin_design(count, size, rng)
    assert (np.arange(count) == np.sort(np.floor(design * count), axis=0).T).all()
    assert pdist(design).min() > max(pdist(latin_hypercube(count, size, rng)).min() for _ in range(100))
