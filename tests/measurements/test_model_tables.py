"""Tables of models and suites with redshifts and fidelities, in one file or several."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from orchestrator.errors import InputError
from orchestrator.lya.suite import read_suite
from orchestrator.measurements.data.measurement import read_dataset
from orchestrator.measurements.keys import Data
from orchestrator.measurements.models.models import read_models
from tests.measurements.reading import text

K, OWN_K = np.array([0.004, 0.01]), np.array([0.002, 0.005, 0.02])
RUNS = [("low", 1.0), ("low", 2.0), ("high", 2.0), ("trial", 3.0)]
LEVELS = {"low": 0.9, "high": 1.0, "trial": 5.0}


def power(fidelity, a, tau, z, k):
    """A power law in k and in 1 + z, which interpolation leaves exact."""
    return LEVELS[fidelity] * a * tau * (1 + z) ** 3 * k**-0.7


def spectra(runs=RUNS, redshifts=(2.0, 3.0, 4.0)):
    rows = [(f, z, tau, a, *power(f, a, tau, z, OWN_K)) for f, a in runs for z in redshifts for tau in (0.5, 1.5)]
    return "fidelity,z,tau,a," + ",".join(f"P_{k}" for k in OWN_K) + "\n" + text(rows, ",")


def data(redshifts, *others, **keys):
    spectrum = Data(values=[20.0] * 2 * len(redshifts), k=K.tolist(), errors=1, redshift=redshifts, **keys)
    return read_dataset([spectrum, *others])[0]


def expected(models, redshifts):
    rows = zip(models.fidelity, models.points, strict=True)
    return [np.concatenate([power(f, a, tau, z, K) for z in redshifts]) for f, (a, tau) in rows]


@pytest.mark.parametrize("quantity", ["P", "other"])
@pytest.mark.parametrize("redshifts", [[2.0, 4.0], [2.4, 3.0, 3.9]])
def test_redshifts_are_gathered_or_interpolated_and_unlisted_fidelities_left_out(write, redshifts, quantity):
    models = read_models([write(spectra())], ["a", "tau"], data(redshifts, quantity=quantity), None, ["low", "high"])
    assert models.fidelity == ["low"] * 4 + ["high"] * 2
    assert_allclose(models.entries, expected(models, redshifts))
    assert "lacks trial" in " ".join(models.notes)


def test_nothing_is_extrapolated_in_redshift_and_a_gap_stays_one(write):
    with pytest.raises(InputError, match=r"no rows at z = 4\.05, only at 2, 3 and 4"):
        read_models([write(spectra())], ["a", "tau"], data([3.0, 4.05]), None, ["low"])
    table = spectra(RUNS[:2]) + spectra(RUNS[2:3], (2.0, 4.0)).partition("\n")[2]
    models = read_models([write(table)], ["a", "tau"], data([2.0, 3.0]), None, ["low", "high"])
    assert np.isnan(models.entries).tolist() == [[False] * 4] * 4 + [[False, False, True, True]] * 2


def test_files_are_joined_by_their_parameters_and_one_may_lack_a_cheap_column(write):
    heat = [(a * (1 + 1e-7), f, z, 1000 * a * z + LEVELS[f]) for f, a in RUNS for z in (2.0, 3.0)]
    files = [
        write("a fidelity z T0\n" + text([*heat, (9, "low", 2, 1), (9, "low", 3, 1)]), "heat.txt"),
        write(spectra(RUNS[:2]), "low.csv"),
        write(spectra(RUNS[2:]), "high.csv"),
    ]
    measured = Data(values=[1.0, 2.0], errors=1, redshift=[2.0, 2.5], measured="T0")
    models = read_models(files, ["a", "tau"], data([3.0], measured), None, ["low", "high"])
    assert_allclose(np.array(models.entries)[:, :2], expected(models, [3.0]))
    offsets = np.array([[LEVELS[fidelity]] for fidelity in models.fidelity])
    assert_allclose(np.array(models.entries)[:, 2:], models.points[:, :1] * [2000, 2500] + offsets, rtol=1e-6)
    assert "1 of its models are in no other file" in models.doubts[0]
    with pytest.raises(InputError, match='Add a column "T0"'):
        read_models(files[1:], ["a", "tau"], data([3.0], measured), None, ["low", "high"])


def test_rows_are_chosen_by_their_cells_and_fidelities_are_never_mixed_unasked(write):
    path = write(spectra())
    with pytest.raises(InputError, match=r"same parameters.*If it mixes fidelities"):
        read_models([path], ["a", "tau"], data([3.0]))
    with pytest.raises(InputError, match=r"fidelities\.fine: .* only low, high and trial"):
        read_models([path], ["a", "tau"], data([3.0]), None, ["low", "fine"])
    models = read_models([path], ["a"], data([3.0]), where={"fidelity": ["low"]}, fixed={"tau": 1.5, "box": 10})
    assert_allclose(models.entries, [power("low", a, 1.5, 3.0, K) for a in (1, 2)])


@pytest.mark.parametrize(
    "table",
    [
        "a,y_6,y_0.5,y_2\n1,6,0.5,2\n3,18,1.5,6\n",
        "a,t=0.5,t=2,t=6\n1,0.5,2,6\n3,1.5,6,18\n",
        "a,time,value\n" + text([(a, t, a * t) for t in (6, 0, 2) for a in (1, 3)], ","),
    ],
)
def test_models_meet_other_data_by_their_coordinate(write, table):
    series = read_dataset([Data(file=write("time,value,error\n1,5,1\n2,5,1\n5,5,1\n", "data.csv"))])[0]
    assert_allclose(read_models([write(table)], ["a"], series).entries, [[1, 2, 5], [3, 6, 15]])
    late = read_dataset([Data(file=write("time,value,error\n1,5,1\n2,5,1\n7,5,1\n", "data.csv"))])[0]
    with pytest.raises(InputError, match="Nothing is extrapolated"):
        read_models([write(table)], ["a"], late)


def test_columns_that_are_named_as_the_datas_rows_are_taken_by_name(write):
    sites = read_dataset([Data(file=write("site,value,error\nnorth,5,1\nsouth,5,1\n", "data.csv"))])[0]
    assert read_models([write("a,south,north\n1,20,10\n")], ["a"], sites).entries[0].tolist() == [10, 20]


def test_a_suite_has_a_snapshot_for_each_redshift(write, tmp_path):
    rows = [(f"{f}{a:g}_{z:.0f}", f, z, a) for f, a in RUNS for z in (3.0, 4.01, 5.0)]
    for name, *_ in rows:
        (tmp_path / name).mkdir()
    path = write("snapshot fidelity z heat\n" + text(rows))
    suite = read_suite(path, ["heat", "mean_flux"], [4.0, 3.0], ["low", "high"])
    assert (suite.columns, suite.fidelity) == ({"heat": [1, 2, 2]}, ["low", "low", "high"])
    assert suite.entries[2] == {4.0: tmp_path / "high2_4", 3.0: tmp_path / "high2_3"}
    assert read_suite(path, ["heat"], [5.0], ["high"]).entries == [tmp_path / "high2_5"]
    assert list(read_suite(path, ["heat", "mean_flux"]).columns) == ["heat"]
    with pytest.raises(InputError, match=r"line 2 has no snapshot at z = 4\.5, only at 3, 4\.01 and 5"):
        read_suite(path, ["heat"], [4.5], ["low"])


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        ("a,y1,y2,y3,status\n1,1,2,3,ok\n2,0,0,0,crashed\n", "(status) is not applied"),
        ("a,b,y1,y2\n1,1,2,3\n2,4,5,6\n", "also column 2 (b)"),
        ("a,y_0,y_1,y_2\n1,1,2,3\n2,4,5,6\n", "taken in order, for x = 0, 2, 4"),
    ],
)
def test_what_speaks_against_the_reading_of_a_table_is_a_doubt(write, table, doubt):
    data = read_dataset([Data(values=[1.0, 2.0, 3.0], x=[0.0, 2.0, 4.0], errors=1)])[0]
    assert doubt in " ".join(read_models([write(table)], ["a"], data).doubts)


def test_columns_with_a_unit_after_the_datas_places_are_found_in_any_order(tmp_path):
    (tmp_path / "m.csv").write_text("a,yield_340K,yield_300K,yield_320K,hours\n1,30,10,20,5\n2,60,20,40,7\n")
    measured = read_dataset([Data(values=[1, 2, 3], x=[300, 320, 340], errors=1)])[0]
    assert_allclose(read_models([tmp_path / "m.csv"], ["a"], measured).entries, [[10, 20, 30], [20, 40, 60]])
    in_other_units = read_dataset([Data(values=[1, 2, 3], x=[305, 315, 335], errors=1)])[0]
    with pytest.raises(InputError, match="Name the outputs y1"):
        read_models([tmp_path / "m.csv"], ["a"], in_other_units)
