"""Tables of models, suites and outputs come back in the data's units and at its k, however they were written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from orchestrator.blocks import Covariance, Dataset
from orchestrator.errors import InputError
from orchestrator.lya.suite import read_suite
from orchestrator.measurements.models import models
from orchestrator.measurements.outputs import outputs
from tests.measurements.savings import SAVINGS
from tests.spectra import spectrum_block

K = np.array([0.005, 0.01, 0.02, 0.04])
SPECTRUM = spectrum_block([1.0] * 4, K.tolist(), 4.2)
ANYTHING = spectrum_block([1.0] * 4)
POINTS = np.array([[0.25, 9000.5], [0.3, 12450.0], [0.35, 7000.0]])
NAMES = ["mean_flux", "T0"]


def dataset(*blocks):
    return Dataset(list(blocks), Covariance([1.0] * sum(len(block.values) for block in blocks)))


def read_models(path, names, block, **keys):
    return models.read_models([path], names, dataset(block), **keys)


def read_output(path, block, **keys):
    return outputs.read_output(path, dataset(block), **keys)[0]


def power(k):
    """A power law, which interpolation in log-log leaves exact: (models, k)."""
    return POINTS[:, :1] * k**-1.2


P = power(K)[0]


def table(header, *columns, separator=","):
    return header + "\n" + "".join(separator.join(map(str, row)) + "\n" for row in np.column_stack(columns))


def names(prefix, k=K):
    return ",".join(f"{prefix}{value}" for value in k)


MODELS = table("run,mean_flux,T0," + names("P_"), [1, 2, 3], POINTS, power(K))
FINE = np.geomspace(0.003, 0.1, 9)


@pytest.mark.parametrize("saving", SAVINGS)
def test_how_models_were_saved_does_not_matter(write, saving):
    models = read_models(write(SAVINGS[saving](MODELS)), NAMES, SPECTRUM)
    assert_allclose(models.points, POINTS)
    assert_allclose(models.entries, power(K))


@pytest.mark.parametrize(
    ("text", "measurement"),
    [
        (table("mean_flux,T0," + names("D2_"), POINTS, power(K) * K / np.pi), SPECTRUM),
        (table("mean_flux,T0," + names("P_", FINE[::-1]), POINTS, power(FINE[::-1])), SPECTRUM),
        (table("mean_flux,T0," + names("P_", K * 1.0001), POINTS, power(K)), SPECTRUM),
        (table("# Mean Flux,T_0 [K],P(0.005),P(k=0.01),P_2e-2,P_0.04", POINTS, power(K)), SPECTRUM),
        (
            table("mean_flux;T0;" + names("P_").replace(",", ";"), POINTS, power(K), separator=";").replace(".", ","),
            SPECTRUM,
        ),
        (table("mean_flux,T0," + names("P", FINE), POINTS, power(FINE)), SPECTRUM),
        (table("mean_flux,T0," + names("", FINE), POINTS, power(FINE)), SPECTRUM),
        (table("mean_flux,T0," + names("kP/pi_", np.log10(K)), POINTS, power(K) * K / np.pi), SPECTRUM),
        (table("mean_flux,T0,P_1,P_2,P_3,P_4", POINTS, power(K)), SPECTRUM),
        (table("z,mean_flux,T0," + names("P_"), [4.2] * 3, POINTS, power(K)) + "4.6,0.25,9000.5,1,2,3,4\n", SPECTRUM),
        (MODELS + MODELS.splitlines()[1], SPECTRUM),
        (table("extra,y3,y1,y2,y4,mean_flux,T0", [7, 8, 9], power(K)[:, [2, 0, 1, 3]], POINTS), ANYTHING),
        (table(",mean_flux,T0,north,south,east,west", [0, 1, 2], POINTS, power(K)), ANYTHING),
        (table("mean_flux,T0,0,1,2,3", POINTS, power(K)), ANYTHING),
    ],
)
def test_outputs_are_found_by_their_names(write, text, measurement):
    models = read_models(write(text), NAMES, measurement)
    assert_allclose(models.points, POINTS)
    assert_allclose(models.entries, power(K))


def test_outputs_may_be_listed(write):
    path = write(table("mean_flux,T0,a,b,c,d,cost", POINTS, power(K)[:, ::-1], [1, 2, 3]))
    with pytest.raises(InputError, match=r"5 columns beside.*4 values.*simulator\.outputs"):
        read_models(path, NAMES, ANYTHING)
    assert_allclose(read_models(path, NAMES, ANYTHING, outputs=list("dcba")).entries, power(K))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MODELS.replace("mean_flux", "meanflx"), r'parameters\.mean_flux.*Did you mean "meanflx"'),
        (MODELS.replace("run", "T0"), "columns 1 and 3 .* all named"),
        (MODELS.replace("P_0.04", "P_0.03"), r"covers k = 0\.005 to 0\.03.*data\.k_max"),
        (MODELS.replace("12450.0", ""), r"line 3, column 3 \(T0\): the cell is empty"),
        (MODELS + "4,0.25,9000.5,1,2,3,4\n", "line 2 and line 5 have the same parameters but different outputs"),
        (MODELS.partition("\n")[2], "no header"),
    ],
)
def test_a_bad_table_of_models_is_refused_by_cause(write, text, message):
    with pytest.raises(InputError, match=message):
        read_models(write(text), NAMES, SPECTRUM)


@pytest.mark.parametrize("saving", sorted(SAVINGS.keys() - {"upper case", "lower case"}))
def test_a_suite_names_snapshots_beside_it(write, tmp_path, saving):
    for name in ("cold", "00301"):
        (tmp_path / name).mkdir()
    text = "Snapshot,lambda_P,T0,author\ncold,60.5,7000,me\n00301,80.25,12450,you\n"
    suite = read_suite(write(SAVINGS[saving](text)), ["mean_flux", "T0", "lambda_P"])
    assert suite.entries == [tmp_path / "cold", tmp_path / "00301"]
    assert suite.columns == {"T0": [7000, 12450], "lambda_P": [60.5, 80.25]}


def test_a_suite_is_refused_for_what_it_lacks(write, tmp_path):
    (tmp_path / "run 1").mkdir()
    path = write("snapshot,heat\n.\\run 1,1\nrun 2,2\n")
    with pytest.raises(InputError, match=r"line 3: .*run 2 does not exist"):
        read_suite(path, ["heat"])
    with pytest.raises(InputError, match=r'parameters\.cool.*no column "cool"'):
        read_suite(path, ["heat", "cool"])


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("text", [table("", P), table("", P[None]), table("k,P", K, P), table("", K, P)])
def test_how_an_output_was_saved_does_not_matter(write, saving, text):
    assert_allclose(read_output(write(SAVINGS[saving](text.lstrip())), SPECTRUM), [P])


@pytest.mark.parametrize(
    ("text", "measurement"),
    [
        (table("", FINE, power(FINE)[0]), SPECTRUM),
        (table("k,P\n0,0", FINE, power(FINE)[0]), SPECTRUM),
        (table("log10(k),kP/pi,error", np.log10(K), K * P / np.pi, P / 10), SPECTRUM),
        (table("Delta2", K * P / np.pi), SPECTRUM),
        (table("z,k,P\n5.0,0.005,1.0", [4.2] * 4, K, P), SPECTRUM),
        (table("", [1, 2, 3, 4], P), SPECTRUM),
        (table("time,height", [0.5, 1, 2, 5], P), ANYTHING),
        (table("value,error", P, P / 10), ANYTHING),
        (table("a,b,c,d", P[None]), ANYTHING),
        (table("", list("abcd"), P, separator=" = "), ANYTHING),
        (" {} {} {}\n {}\n".format(*P), ANYTHING),
        (str(P.tolist()), ANYTHING),
        ("Run 12 finished after 300 steps\n" + table("", P), ANYTHING),
    ],
)
def test_an_output_comes_back_at_the_datas_k_and_in_its_units(write, text, measurement):
    assert_allclose(read_output(write(text), measurement), [P])


@pytest.mark.parametrize("text", [table("", power(K)), table("", power(K).T), table("", K, power(K).T)])
def test_an_output_may_hold_several_settings(write, text):
    assert_allclose(read_output(write(text), SPECTRUM, rows=3), power(K))


@pytest.mark.parametrize(
    ("text", "measurement", "message"),
    [
        (table("", P[:3]), ANYTHING, "3 numbers on 3 lines, but the data have 4 values"),
        (table("", [0.5, 1], P[:2]), ANYTHING, "2 rows, but the data have 4"),
        (table("", K[:2], P[:2]), SPECTRUM, r"covers k = 0\.005 to 0\.01"),
        (table("", K, P * np.nan), SPECTRUM, 'line 2, column 2: "nan" is not a finite number'),
        (table("time,height", [1, 2, 3, 4], [""] * 4), ANYTHING, "column 2 .*empty"),
        (table("k,log10 P", K, np.log10(P)), SPECTRUM, "column 2 .* is a logarithm"),
        (table("k,P [Mpc/h]", K, P), SPECTRUM, "column 2 .* units of length"),
        (table("", K), SPECTRUM, "wavenumbers but no power"),
        (table("", K, P, P / 10), SPECTRUM, "12 numbers"),
        ("1.5\n*******\n2.5\n3.5\n", ANYTHING, "line 2.*Fortran"),
        ("Segmentation fault\n", ANYTHING, "no rows of numbers.*Segmentation fault"),
        ("", ANYTHING, "is empty"),
    ],
)
def test_a_bad_output_is_refused_by_cause(write, text, measurement, message):
    with pytest.raises(InputError, match=message):
        read_output(write(text), measurement)
