"""Published sets load to the numbers that NumPy reads from the same files, given their layout."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from orchestrator.errors import InputError
from orchestrator.measurements.keys import Data
from orchestrator.measurements.models.models import read_models
from tests.measurements.reading import read_measurement


@pytest.fixture
def published(reference_data):
    return reference_data / "measurements"


def assert_is(measurement, k, values, covariance, rtol=1e-9):
    assert_allclose(measurement.k, k, rtol=rtol)
    assert_allclose(measurement.values, values, rtol=rtol)
    assert_allclose(measurement.covariance, covariance, rtol=rtol)


def assert_every_redshift(table, matrix, **keys):
    for z in np.unique(table[:, 0]):
        rows = table[:, 0] == z
        measurement = read_measurement(Data(redshift=round(z, 1), **keys))
        assert_is(measurement, table[rows, 1], table[rows, 2], matrix[np.ix_(rows, rows)])


@pytest.mark.parametrize("instrument", ["hires", "mike"])
def test_viel_has_a_covariance_over_all_rows(published, instrument):
    file, covariance = (published / f"viel2013/viel2013_{instrument}{end}" for end in (".csv", "_cov.txt"))
    table = np.loadtxt(file, delimiter=",", skiprows=1)
    assert_every_redshift(table, np.loadtxt(covariance), file=file, covariance=covariance)


def test_boera_has_titles_log_k_two_powers_and_a_numpy_covariance(published):
    file, covariance = published / "boera2019/flux_power_z_4.2.dat", published / "boera2019/Cov_Matrixz=4.2.dat"
    with pytest.raises(InputError, match=r"two columns that could be the power, 2 and 3.*data\.columns\.value"):
        read_measurement(Data(file=file, redshift=4.2, covariance=covariance))
    measurement = read_measurement(Data(file=file, redshift=4.2, covariance=covariance, columns={"value": 3}))
    table = np.loadtxt(file, skiprows=5, max_rows=16)
    assert_is(measurement, 10 ** table[:, 0], table[:, 2], np.load(covariance))


def test_irsic_has_no_header_and_lists_its_elements(published):
    file, covariance = published / "irsic2017/pk_xs_final.txt", published / "irsic2017/cov_pk_xs_final.txt"
    table, matrix = np.loadtxt(file), np.loadtxt(covariance)[:, 2].reshape(133, 133)
    columns = {"z": 1, "k": 2, "value": 3}
    assert_every_redshift(table, matrix, file=file, covariance=covariance, columns=columns)
    with_systematics = matrix + np.diag(table[:, 4] ** 2)
    assert_every_redshift(
        table, with_systematics, file=file, covariance=covariance, columns=columns | {"error": [4, 5]}
    )


@pytest.mark.parametrize("extension", ["dat", "fits"])
@pytest.mark.parametrize("number", [0, 10, 12])
def test_chabanier_has_stacked_correlations_and_a_file_of_systematics(published, extension, number):
    folder, rows = published / "chabanier2019", slice(35 * number, 35 * (number + 1))
    table, correlation, systematics = (
        np.loadtxt(folder / f"Pk1D_{name}.dat")[rows] for name in ("data", "cor", "syst")
    )
    data = Data(
        file=folder / f"Pk1D_data.{extension}",
        redshift=2.2 + 0.2 * number,
        covariance=folder / f"Pk1D_cor.{extension}",
        systematics=folder / f"Pk1D_syst.{extension}",
    )
    covariance = correlation * np.outer(table[:, 3], table[:, 3]) + np.diag((systematics**2).sum(axis=1))
    assert_is(read_measurement(data), table[:, 1], table[:, 2], covariance, rtol=1e-6)


def test_karacayli_is_delimited_by_pipes(published):
    file, covariance = (
        published / f"karacayli2022/final-conservative-{name}-karacayli_etal2021.txt" for name in ("p1d", "covariance")
    )
    table = np.loadtxt(file, delimiter="|", skiprows=1, usecols=(1, 2, 3))
    assert_every_redshift(table, np.loadtxt(covariance), file=file, covariance=covariance)


def test_tables_of_models_come_out_as_power_at_the_datas_k(reference_data, published):
    viel = read_measurement(Data(file=published / "viel2013/viel2013_hires.csv", redshift=4.2))
    grid, lace = reference_data / "suites/lya64_grid.csv", reference_data / "suites/lace_z4.25.csv"

    models, table = (
        read_models([grid], ["gamma", "T0", "mean_flux"], viel.dataset),
        np.loadtxt(grid, delimiter=",", skiprows=1),
    )
    assert_allclose(models.points, table[:, [2, 1, 0]])
    assert_allclose(models.entries, table[:, 3:] * np.pi / viel.k)

    models, table = (
        read_models([lace], ["mean_flux", "T0", "kF_Mpc"], viel.dataset),
        np.loadtxt(lace, delimiter=",", skiprows=1),
    )
    assert_allclose(models.points, table[:, [2, 3, 5]])
    assert_allclose(models.entries, table[:, 9:])


def test_the_published_fit_of_priya_to_eboss_is_read_from_the_files_as_they_are(reference_data, published):
    folder, suite = published / "chabanier2019", reference_data / "suites/priya"
    eboss = Data(
        file=folder / "Pk1D_data.dat",
        z_min=2.6,
        covariance=folder / "Pk1D_cor.dat",
        systematics=[folder / "Pk1D_syst.dat", {"file": suite / "loo_error.csv", "correlated": "redshift"}],
        scale_correlation="total",
    )
    measurement = read_measurement(eboss, Data(file=suite / "gaikwad2021_T0.csv", measured="T0", z_min=2.6))
    table, correlation, systematics = (np.loadtxt(folder / f"Pk1D_{name}.dat")[70:] for name in ("data", "cor", "syst"))
    total = np.sqrt(table[:, 3] ** 2 + (systematics**2).sum(axis=1)).reshape(11, 35)
    left_out, heat = (
        np.loadtxt(suite / name, delimiter=",", skiprows=1) for name in ("loo_error.csv", "gaikwad2021_T0.csv")
    )
    each = zip(correlation.reshape(11, 35, 35), total, left_out[2:, 1:], strict=True)
    expected = block_diag(*(r * np.outer(s, s) + np.outer(e, e) for r, s, e in each), np.diag(heat[3:, 2] ** 2))
    assert_allclose(measurement.values, [*table[:, 2], *heat[3:, 1]])
    assert_allclose(measurement.covariance, expected, rtol=1e-12, atol=0)
    assert not measurement.doubts

    names = ["tau0", "ns", "Ap", "herei", "heref", "alphaq", "hub", "omegamh2", "hireionz", "bhfeedback"]
    files = [suite / "p1d_eboss_k.csv", suite / "T0.csv"]
    models = read_models(files, names, measurement.dataset, None, ["low", "high"])
    power = np.loadtxt(files[0], delimiter=",", skiprows=1, usecols=range(2, 48)).reshape(63, 13, 10, -1)
    temperature = np.loadtxt(files[1], delimiter=",", skiprows=1, usecols=12).reshape(63, 17)
    assert models.fidelity == ["low"] * 600 + ["high"] * 30
    assert_allclose(models.points, power[:, 0, :, 1:11].reshape(630, 10))
    assert_allclose(np.array(models.entries)[:, :385], power[:, 2:, :, 11:].transpose(0, 2, 1, 3).reshape(630, 385))
    assert_allclose(np.array(models.entries)[:, 385:], temperature[:, 2:9].repeat(10, axis=0))


def test_a_test_run_of_mfbox_serves_as_data_for_its_other_runs(reference_data):
    file, names = reference_data / "suites/mfbox/pk.csv", ["omega0", "omegab", "hubble", "scalar_amp", "ns"]
    data = read_measurement(Data(file=file, where={"sim": 100}, redshift="all", quantity="other", errors="2%")).dataset
    table = np.loadtxt(file, delimiter=",", skiprows=1, dtype=str)
    assert_allclose(data.values, table[table[:, 0] == "100", 9:].astype(float).ravel())
    models = read_models([file], names, data, None, ["low", "high"], {"role": ["train"]})
    rows = (table[:, 2] == "train") & (table[:, 1] != "low_small_box")
    assert_allclose(models.entries, table[rows, 9:].astype(float).reshape(84, -1))
