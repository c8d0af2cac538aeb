"""The whole analysis, on one rank."""

import csv
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simkernels import records
from simkernels.gas import Block, Cosmology, Gas
from simkernels.lya.flux import Histogram
from simkernels.lya.ionisation import opacity
from simkernels.lya.plan import check_request
from simkernels.records import SimulationError
from tests.simkernels import reference
from tests.simkernels.snapshot_files import Fields, random_fields
from tests.simkernels.workers import analysed, in_blocks, skewers

FIELDS = random_fields()


def test_opacity_is_that_of_ionisation_equilibrium():
    density, temperature = np.meshgrid(np.geomspace(1e-3, 1e5, 41), np.geomspace(10, 1e9, 43))
    found = opacity(density, temperature, Cosmology(FIELDS.hubble, FIELDS.omega_m, FIELDS.omega_b), FIELDS.redshift)
    np.testing.assert_allclose(found, reference.opacity(density, temperature, FIELDS), rtol=2e-4)


@given(st.floats(1e-3, 0.999), st.sampled_from([0.0, 1.0, 6.0]), st.sampled_from([1e-8, 1.0, 1e6]))
def test_the_scaled_optical_depths_have_the_mean_flux(mean_flux, deviation, typical):
    tau = typical * np.random.default_rng(0).lognormal(0, deviation, 5000)
    histogram = Histogram()
    histogram.add(tau)
    assert np.exp(-histogram.scale_for(mean_flux) * tau).mean() == pytest.approx(mean_flux, abs=1e-6)


def test_a_mean_flux_below_the_empty_fraction_is_refused():
    histogram = Histogram()
    histogram.add(np.array([0.0, 0.0, 0.0, 5.0]))
    with pytest.raises(SimulationError, match="75% of pixels have no gas"):
        histogram.scale_for(0.5)


def test_a_weak_sine_wave_has_the_power_of_linear_theory_in_one_mode():
    phase, ones = 2 * np.pi * 5 * np.arange(200) / 200, np.ones((2, 3, 200))
    fields = Fields(ones * (1 + 0.002 * np.sin(phase)), 1e4 * ones, np.zeros((3, 2, 3, 200)), cell=0.05)
    result = analysed(skewers([{"mean_flux": 0.5}]), in_blocks(fields))
    k, length = result.k[4], fields.box_velocity(2)
    # τ follows Δ², and the wave is damped by the cell's width and by thermal broadening.
    amplitude = np.log(2) * 2 * 0.002 * np.sinc(5 / 200) * np.exp(-((k * 12.845) ** 2) / 4)
    assert k == pytest.approx(2 * np.pi * 5 / length)
    assert result.values[0][4] == pytest.approx(length * amplitude**2 / 4, rel=1e-3)
    assert np.delete(result.values[0], 4).max() < 1e-5 * result.values[0][4]


def test_uniform_gas_has_no_power_and_its_own_temperature():
    ones = np.ones((3, 3, 30))
    result = analysed(skewers(), in_blocks(Fields(ones, 7e3 * ones, np.zeros((3, 3, 3, 30)))))
    assert max(result.values[0]) < 1e-9
    assert result.derived == pytest.approx({"T0": 7e3, "gamma": 1}, rel=1e-5)


@pytest.mark.parametrize(("axis", "stride", "threads"), [(0, 1, 1), (1, 3, 1), (2, 1, 3), (2, 2, 1), (2, 50, 2)])
def test_power_is_that_of_the_plain_reference(axis, stride, threads):
    result = analysed(skewers(axis="xyz"[axis], stride=stride, threads=threads), in_blocks(FIELDS, box=(5, 4, 7)))
    k, power = reference.flux_power(FIELDS, 0.4, axis, stride=stride)
    np.testing.assert_allclose(result.k, k)
    np.testing.assert_allclose(result.values[0], power, rtol=1e-3, atol=1e-8 * power.max())


@pytest.mark.parametrize("keep_scatter", [False, True])
def test_temperatures_are_fitted_and_then_rescaled(keep_scatter):
    t0, gamma = reference.fit(FIELDS.density, FIELDS.temperature)
    scatter = FIELDS.temperature / (t0 * FIELDS.density ** (gamma - 1)) if keep_scatter else 1
    request = skewers([{"mean_flux": 0.3, "T0": 25e3, "gamma": 1.2}], keep_scatter=keep_scatter)
    result = analysed(request, in_blocks(FIELDS))
    _, power = reference.flux_power(FIELDS, 0.3, temperature=25e3 * FIELDS.density**0.2 * scatter)
    assert result.derived == pytest.approx({"T0": t0, "gamma": gamma}, rel=1e-5)
    np.testing.assert_allclose(result.values[0], power, rtol=1e-3)


@pytest.mark.parametrize("count", [3, 60])  # by a matrix product, and by the FFT
def test_power_is_interpolated_in_log_log_and_averaged_over_all_axes(count):
    fields = random_fields((3, 2, 150))
    k, power = reference.flux_power(fields, 0.4)
    wanted = np.geomspace(k[-1], k[0], count)
    result = analysed(skewers(k=list(wanted)), in_blocks(fields))
    np.testing.assert_allclose(np.log(result.values[0]), np.interp(np.log(wanted), np.log(k), np.log(power)), atol=1e-3)

    each = [analysed(skewers(k=[0.1], axis=axis), in_blocks(FIELDS)).values for axis in ("x", "y", "z", "all")]
    np.testing.assert_allclose(each[3], np.mean(each[:3], axis=0))


def test_points_analysed_together_get_what_they_would_alone():
    points = [{"mean_flux": flux, "T0": t0, "gamma": 1.5} for flux in (0.2, 0.6) for t0 in (8e3, 2e4)]
    alone = [analysed(skewers([point]), in_blocks(FIELDS)).values[0] for point in points]
    np.testing.assert_allclose(analysed(skewers(points), in_blocks(FIELDS)).values, alone)


def test_units_and_memory_layout_do_not_matter_and_the_gas_is_left_alone():
    padded = np.asfortranarray(
        np.pad([3e9 * FIELDS.density, FIELDS.temperature, *3e14 * FIELDS.density * FIELDS.velocity], 2)
    )
    views = [np.asfortranarray(field)[2:-2, 2:-2, 2:-2] for field in padded[2:-2]]
    for view in views:
        view.flags.writeable = False
    gas = in_blocks(FIELDS)
    other = replace(gas, blocks=[Block((0, 0, 0), views[0], views[1], views[2:])], momentum=True, velocity_unit=1e-5)
    np.testing.assert_allclose(analysed(skewers(), other).values, analysed(skewers(), gas).values, rtol=1e-5)


def test_a_redshift_in_single_precision_can_be_recorded(tmp_path):
    records.append(tmp_path, analysed(skewers(), replace(in_blocks(FIELDS), redshift=np.float32(4.25))))
    assert records.read(tmp_path)[0].redshift == 4.25


@pytest.mark.parametrize(
    ("field", "value"), [("density", -1), ("density", np.nan), ("temperature", 0), ("velocity", np.inf)]
)
def test_a_bad_cell_is_named(field, value):
    fields = random_fields()
    getattr(fields, field)[..., 9, 7, 6] = value
    with pytest.raises(SimulationError, match=rf"{field} is {value:g} in cell \(9, 7, 6\)"):
        analysed(skewers(axis="y", stride=3, threads=2), in_blocks(fields, box=5))


def test_blocks_that_do_not_cover_the_grid_are_refused():
    gas = in_blocks(FIELDS, box=(6, 5, 10))
    for blocks, message in [
        (gas.blocks[1:], "have 2100 cells"),
        ([gas.blocks[1], *gas.blocks[1:]], r"no block has cell \(0, 0, 0\)"),
        ([replace(gas.blocks[0], start=(-1, 0, 0)), *gas.blocks[1:]], "leaves the grid"),
        ([replace(block, velocity=[None] * 3) for block in gas.blocks], "no velocity along z"),
    ]:
        with pytest.raises(SimulationError, match=message):
            analysed(skewers(), replace(gas, blocks=blocks))


@pytest.mark.parametrize(("k", "cure"), [(0.01, "larger box"), (0.5, "finer cells")])
def test_k_outside_the_box_is_refused_but_not_on_the_way_to_the_data(k, cure):
    with pytest.raises(SimulationError, match=f"k = {k} s/km is outside .* {cure}"):
        analysed(skewers(k=[0.1, k], redshift=4.2), in_blocks(FIELDS))
    early = analysed(skewers(k=[0.1, k], redshift=3.0), in_blocks(FIELDS))
    assert early.values == []
    assert early.derived["gamma"] == pytest.approx(1.5, abs=0.02)


def test_a_request_that_cannot_fit_names_the_ranks_and_the_stride_that_would():
    gas = Gas((4096,) * 3, (100.0,) * 3, 3.0, Cosmology(0.7, 0.3, 0.05))
    with pytest.raises(SimulationError) as refusal:
        check_request(gas, skewers(memory=2, ranks=8, threads=1))
    ranks, stride = map(int, re.search(r"Use (\d+) ranks .* stride = (\d+)", str(refusal.value)).groups())
    assert 4 * 4096**3 / 2e9 < ranks < 5 * 4096**3 / 2e9
    check_request(gas, skewers(memory=2, ranks=ranks, threads=1))
    check_request(gas, skewers(memory=2, ranks=8, stride=stride, threads=1))
    for less in ({"ranks": ranks - 1}, {"ranks": 8, "stride": stride - 1}):
        with pytest.raises(SimulationError, match="GB a rank"):
            check_request(gas, skewers(memory=2, threads=1, **less))


def test_real_nyx_gas_gives_the_reference_spectra(reference_data):
    with (reference_data / "nyx/lya64_p1d.csv").open() as file:
        header, *rows = csv.reader(file)
    for kind, flux, t0, gamma, *power in rows:
        point = {"mean_flux": float(flux)} | ({"T0": float(t0), "gamma": float(gamma)} if t0 else {})
        settings = {"snapshot": reference_data / "nyx/lya64", "keep_scatter": kind == "keep_scatter"}
        result = analysed(skewers([point], [float(name[2:]) for name in header[4:]], 4.2, **settings))
        np.testing.assert_allclose(result.values[0], np.array(power, float), rtol=2e-3)
        assert result.derived == pytest.approx({"T0": 9844, "gamma": 1.648}, rel=1e-3)
