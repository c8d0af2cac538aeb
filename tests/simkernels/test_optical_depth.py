import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf

from simkernels.lya import optical_depth
from tests.simkernels import reference


@pytest.mark.parametrize("temperature", [0.0, 1.0, 3e3, 1e4, 1e6, 1e10])
@pytest.mark.parametrize("cells", [1, 7, 64, 1000])
def test_uniform_gas_has_its_opacity_as_its_optical_depth(cells, temperature):
    ones = np.ones((2, cells))
    np.testing.assert_allclose(optical_depth(3 * ones, temperature * ones, 37.7 * ones, 2.5 * cells), 3, rtol=1e-4)


@pytest.mark.parametrize("temperature", [10.0, 1e3, 1e4, 1e6])
@pytest.mark.parametrize("height", [0.5, 1e3, 1e9])
def test_one_absorber_is_a_difference_of_error_functions_moved_by_its_velocity(height, temperature):
    opacity = np.zeros((1, 1024))
    opacity[0, 1000] = height
    tau = optical_depth(opacity, np.full_like(opacity, temperature), np.full_like(opacity, 101.0), 2560.0)
    distance, b = (np.arange(1024) * 2.5 - 2601 + 1280) % 2560 - 1280, 12.845 * np.sqrt(temperature / 1e4)
    expected = height * (erf((distance + 1.25) / b) - erf((distance - 1.25) / b)) / 2
    np.testing.assert_allclose(np.exp(-tau[0]), np.exp(-expected), atol=2e-4)
    assert tau.sum() == pytest.approx(height, rel=1e-4)


@st.composite
def skewers(draw):
    """From smooth to rough, from far narrower than a cell to far wider than the box, and from still to very fast."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    cells, width = draw(st.integers(1, 200)), draw(st.sampled_from([0.6, 2.5, 6.0, 20.0]))
    memory = draw(st.sampled_from([1, 5, 40]))

    def field(deviation):
        noise = rng.normal(0, draw(st.sampled_from(deviation)) / np.sqrt(memory), (2, cells + memory - 1))
        return np.lib.stride_tricks.sliding_window_view(noise, memory, axis=1).sum(axis=2)

    opacity = draw(st.sampled_from([1e-3, 0.3, 2.0])) * np.exp(field([0.0, 1.0, 5.0]))
    opacity *= rng.random((2, cells)) >= draw(st.sampled_from([0.0, 0.0, 0.9]))
    temperature = np.minimum(
        draw(st.sampled_from([1.0, 2e3, 1e4, 1e6])) * np.exp(field([0.0, 0.5, 4.0])), 1e5 * (cells * width) ** 2
    )
    return opacity, temperature, field([0.0, 10.0, 300.0, 1e7]), cells * width


@settings(max_examples=200)
@given(skewers())
def test_flux_agrees_with_the_plain_reference_for_any_gas(gas):
    tau, expected = optical_depth(*gas), reference.optical_depth(*gas)
    assert tau.min() >= 0
    np.testing.assert_allclose(np.exp(-tau), np.exp(-expected), atol=1e-3)
    np.testing.assert_allclose(tau.sum(axis=1), gas[0].sum(axis=1), rtol=2e-4)


@given(skewers(), st.integers(1, 300))
def test_rolling_the_gas_rolls_the_flux(gas, shift):
    rolled = optical_depth(*(np.roll(field, shift, axis=1) for field in gas[:3]), gas[3])
    np.testing.assert_allclose(np.exp(-rolled), np.roll(np.exp(-optical_depth(*gas)), shift, axis=1), atol=5e-4)


def test_precision_and_layout_of_the_input_do_not_matter_and_it_is_left_alone():
    fields = np.random.default_rng(0).integers(1, 9000, (3, 700, 50))
    single, strided = fields.astype(np.float32), np.asfortranarray(fields, float)
    expected = optical_depth(*single, 400.0)
    assert expected.dtype == np.float32
    np.testing.assert_array_equal(single, fields)
    np.testing.assert_allclose(optical_depth(*strided, 400), expected, rtol=1e-6)
    np.testing.assert_allclose(optical_depth(*fields[:, -1:].tolist(), 400), expected[-1:], rtol=1e-6)
    assert optical_depth(*single[:, :0], 400.0).shape == (0, 50)


@pytest.mark.parametrize(
    ("field", "value"), [(0, np.nan), (0, -1.0), (0, np.inf), (1, -5.0), (1, np.nan), (2, np.nan), (2, -np.inf)]
)
def test_a_bad_value_is_named_with_its_place(field, value):
    fields = np.ones((3, 900, 70))
    fields[field, 812, 69] = value
    name = ("opacity", "temperature", "velocity")[field]
    with pytest.raises(ValueError, match=f"{name} is {value:g} in skewer 812, cell 69"):
        optical_depth(*fields, 100.0)


def test_unlike_shapes_and_an_empty_box_are_refused():
    with pytest.raises(ValueError, match="share one shape"):
        optical_depth(np.ones((2, 8)), np.ones((2, 8)), np.ones((2, 9)), 100.0)
    with pytest.raises(ValueError, match="box_velocity"):
        optical_depth(*np.ones((3, 2, 8)), 0.0)
