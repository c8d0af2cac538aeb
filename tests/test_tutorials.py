"""Each tutorial works as it is written, gives the exact posterior, and says rightly what the reader will find.

That on fidelities is followed in tests/campaign/test_fidelities.py.
"""

import numpy as np

from orchestrator import load
from orchestrator.campaign.journal.state import read_state
from tests.inference.problems import Problem
from tests.pages import follow, text


def assert_exact(page, samples, problem, stated, log_prior=lambda points: 0.0):
    """The samples' means are the exact ones, and so are the figures that the page states."""
    points = problem.sobol(17)
    weights = np.exp(problem.log_likelihood(points) + log_prior(points))
    exact = np.average(points, axis=0, weights=weights)
    assert np.all(np.abs(samples.mean(axis=0) - exact) < 0.3 * samples.std(axis=0))
    for column, figure in stated.items():
        assert figure in text(page)
        assert round(exact[column], len(figure.partition(".")[2])) == float(figure)


def measured(bounds, model, *files):
    values, errors = np.vstack([np.loadtxt(file, delimiter=",", skiprows=1) for file in files]).T[-2:]
    return Problem(bounds, model, (), np.diag(errors**2), measured=values)


def test_the_first_campaign(tmp_path):
    page, times = "docs/tutorials/first-campaign.md", np.arange(1, 7) / 2
    assert "damping = 0." in follow(page, tmp_path)
    problem = measured(
        {"damping": (0.05, 1), "frequency": (1, 2)},
        lambda x: np.exp(-x[:, :1] * times) * np.cos(x[:, 1:] * times),
        tmp_path / "data.csv",
    )
    assert_exact(page, load(tmp_path / "out").samples, problem, {0: "0.30", 1: "1.51"}, lambda x: -np.log(x[:, 0]))


def test_the_joint_fit(tmp_path):
    page, times = "docs/tutorials/joint-fit.md", np.array([1, 2, 3, 2, 4, 6, 8])
    follow(page, tmp_path)
    problem = measured(
        {"start": (50, 120), "rate": (0.1, 0.6), "calibration": (0.8, 1.2)},
        lambda x: x[:, :1] * np.exp(-x[:, 1:2] * times) * np.where(np.arange(7) < 3, 1, x[:, 2:]),
        tmp_path / "early.csv",
        tmp_path / "late.csv",
    )
    result = load(tmp_path / "out")
    assert_exact(page, result.samples, problem, {2: "1.06"}, lambda x: -0.5 * ((x[:, 2] - 1) / 0.05) ** 2)
    np.testing.assert_allclose(result.derived["half_life"], np.log(2) / result.samples[:, 1])
    assert_exact(page, load(tmp_path / "wider").samples, problem, {}, lambda x: -0.5 * ((x[:, 2] - 1) / 0.2) ** 2)


def test_a_program_of_ones_own(tmp_path):
    def growth(points):
        capacity, rate = points.T
        size, seen = np.ones(len(points)), []
        for step in range(901):
            seen += [size] if step in (120, 130, 250, 400, 570, 580, 900) else []
            size = size + rate * size * (1 - size / capacity) / 100
        a, b, c, d, e, f, g = seen
        return np.column_stack([(a + b) / 2, c, d, (e + f) / 2, g])

    page = "docs/tutorials/your-program.md"
    follow(page, tmp_path)
    problem = measured({"capacity": (30, 80), "rate": (0.5, 1.5)}, growth, tmp_path / "counts.csv")
    assert_exact(page, load(tmp_path / "out").samples, problem, {0: "53", 1: "0.91"})


def test_the_next_runs_for_a_suite(tmp_path):
    assert follow("docs/tutorials/existing-suite.md", tmp_path).count("Expected gain") == 2
    assert [one.state for one in read_state(tmp_path / "out").simulations[4:]] == ["failed", "done"]
    assert (tmp_path / "out/report.html").exists()
