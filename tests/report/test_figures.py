import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from orchestrator.campaign.journal.state import read_state
from orchestrator.report.figures import style, ticks, timeline
from orchestrator.report.figures.density import density, levels
from orchestrator.report.findings import Findings
from orchestrator.report.quantities import Quantity
from tests.report.journals import X

CENTRES = (np.arange(64) + 0.5) / 64


@pytest.mark.parametrize("correlation", [0.0, 0.95])
def test_a_gaussians_contours_have_the_area_of_its_ellipses(correlation):
    covariance = 0.1**2 * np.array([[1, correlation], [correlation, 1]])
    unit = np.random.default_rng(0).multivariate_normal([0.5, 0.5], covariance, 8000)
    grid = density(unit, 64)
    areas = [np.mean(grid > level) for level in levels(grid, unit, (0.68, 0.95))]
    exact = np.pi * np.sqrt(np.linalg.det(covariance)) * stats.chi2.ppf([0.68, 0.95], 2)
    assert areas == pytest.approx(exact, rel=0.06)


def test_a_flat_density_stays_flat_up_to_its_bounds_however_often_samples_repeat():
    unit = np.repeat(np.random.default_rng(0).uniform(size=(4000, 1)), 3, axis=0)
    assert 64 * density(unit, 64) == pytest.approx(1, abs=0.1)


def test_separate_modes_stay_separate():
    rng = np.random.default_rng(0)
    unit = rng.choice([0.2, 0.8], (8000, 1)) + 0.03 * rng.standard_normal((8000, 1))
    exact = (stats.norm.pdf(CENTRES, 0.2, 0.03) + stats.norm.pdf(CENTRES, 0.8, 0.03)) / 2
    assert 64 * density(unit, 64) == pytest.approx(exact, abs=0.15 * exact.max())


def test_the_band_of_a_straight_line_is_the_closed_form(finished):
    best, band = Findings.of(read_state(finished), finished).fitted.prediction
    sd = 0.3 * np.sqrt(X**2 / (X**2).sum() + 1 / 6)
    assert best == pytest.approx(2 * X - 1, abs=0.01)
    assert (band[2] - band[1]) / 2 == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize(
    ("quantity", "label"),
    [
        (Quantity("T0", "K", "$T_0$"), "$T_0$ [K]"),
        (Quantity("Om", label=r"\Omega_m"), r"$\Omega_m$"),
        (Quantity("M", r"$M_\odot$", "mass"), r"mass [$M_\odot$]"),
        (Quantity("T0", label=r"$\frac{$"), "T0"),
        (Quantity("T0", label="$T_0"), "T0"),
        (Quantity("$a$", "$"), r"\$a\$ [\$]"),
    ],
)
def test_a_label_is_latex_if_it_can_be_set_and_a_name_never_is(quantity, label):
    assert style.axis_label(quantity) == label


@pytest.mark.parametrize(
    ("low", "high"), [(1, 2), (-3e-9, 8e-9), (0.99999, 1.00002), (3e3, 3e4), (1e14, 9e14), (-1, 0)]
)
def test_tick_labels_say_where_their_ticks_are(low, high):
    axis = Figure().add_subplot(xlim=(low, high)).xaxis
    ticks.inner_ticks(axis)
    said = [float(label.get_text().replace("−", "-")) for label in axis.get_ticklabels()]
    assert 2 <= len(said) <= 4
    assert said == pytest.approx(axis.get_ticklocs(), rel=0, abs=1e-6 * (high - low))


def test_the_timeline_uses_as_few_slots_as_ran_at_once_and_drops_long_pauses():
    spans, cuts = timeline.without_pauses([(100, 110), (101, 105), (106, 120), (9120, 9130)])
    assert (spans, cuts) == ([(0, 10), (1, 5), (6, 20), (20, 30)], [(20, 9000)])
    assert timeline.slots(spans) == [0, 1, 1, 0]
