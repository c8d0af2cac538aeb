"""Several redshifts and data sets come back as blocks, with the covariance that dense formulas give."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError
from scipy.linalg import block_diag

from orchestrator.blocks import Dataset
from orchestrator.errors import InputError
from orchestrator.measurements.data.measurement import read_dataset
from orchestrator.measurements.keys import Data
from tests.measurements.reading import read_measurement, text

Z, K = np.repeat([3.0, 3.5, 4.0], 4), np.tile([0.005, 0.01, 0.02, 0.04], 3)
P = Z**2 / K**0.5
SIGMA, SYSTEMATIC = P * np.linspace(0.05, 0.2, 12), P * np.linspace(0.1, 0.02, 12)
CORRELATION = np.corrcoef(np.random.default_rng(1).normal(size=(12, 40)))
WHOLE = CORRELATION * np.outer(SIGMA, SIGMA)
SAME_Z = np.equal.outer(Z, Z)
OWN = [WHOLE[np.ix_(z == Z, z == Z)] for z in (3.0, 3.5, 4.0)]
TABLE = "z k P stat Pnoise\n" + text(np.c_[Z, K, P, SIGMA, K + 1])
PAIRS = list(np.ndindex(12, 12))
TIED = {
    "square": text(WHOLE),
    "inverse": text(np.linalg.inv(WHOLE)),
    "triangle": text(row[: i + 1] for i, row in enumerate(WHOLE)),
    "i j C": text((i, j, WHOLE[i, j]) for i, j in PAIRS),
    "z k z' k' C": text((Z[i], K[i], Z[j], K[j], WHOLE[i, j]) for i, j in PAIRS[::-1]),
    "z z' k k' C": text((Z[i], Z[j], K[i], K[j], WHOLE[i, j]) for i, j in PAIRS),
}
INDEPENDENT = {
    "stacked": text(np.vstack(OWN)),
    "stacked correlations": text(np.vstack([own / np.outer(*[np.sqrt(np.diag(own))] * 2) for own in OWN])),
    "side by side": text(np.hstack(OWN)),
    "one column": text(np.reshape(OWN, (-1, 1))),
    "z k k' C": text((Z[i], K[i], K[j], WHOLE[i, j]) for i, j in PAIRS if Z[i] == Z[j]),
    "z i j C": text((Z[i], i % 4, j % 4, WHOLE[i, j]) for i, j in PAIRS if Z[i] == Z[j]),
}
CHOICES = [
    ({"redshift": "all"}, Z > 0),
    ({"redshift": [3.0, 4.0]}, Z != 3.5),
    ({"z_min": 3.5}, Z >= 3.5),
    ({"redshift": "all", "z_max": 3.5, "k_min": 0.01}, (Z <= 3.5) & (K >= 0.01)),
    ({"redshift": [4.0, 3.0], "k_max": [0.01, 0.02]}, ((Z == 4) & (K <= 0.01)) | ((Z == 3) & (K <= 0.02))),
    ({"redshift": "all", "skip": [2, "5-8"]}, ~np.isin(np.arange(12), [1, 4, 5, 6, 7])),
]


def assert_is(measurement, kept, covariance):
    assert_allclose(measurement.values, P[kept])
    assert_allclose(measurement.dataset.columns()["z"], Z[kept])
    assert_allclose(measurement.k, K[kept])
    assert_allclose(measurement.covariance, covariance[np.ix_(kept, kept)], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("layout", TIED | INDEPENDENT)
def test_any_choice_of_rows_gets_its_part_of_any_layout(write, layout):
    files = {"file": write(TABLE), "covariance": write((TIED | INDEPENDENT)[layout], "matrix.txt")}
    for keys, kept in CHOICES:
        assert_is(read_measurement(Data(**files, **keys)), kept, WHOLE if layout in TIED else WHOLE * SAME_Z)


def test_a_matrix_may_cover_only_the_chosen_redshifts_or_be_a_file_for_each(write):
    keys, kept = {"file": write(TABLE), "redshift": [3.0, 4.0]}, Z != 3.5
    assert_is(read_measurement(Data(**keys, covariance=write(text(WHOLE[np.ix_(kept, kept)]), "c"))), kept, WHOLE)
    assert_is(read_measurement(Data(**keys, covariance=write(text(np.vstack(OWN[::2])), "c"))), kept, WHOLE * SAME_Z)
    files = [write(text(own), f"matrix{number}.txt") for number, own in enumerate(OWN)]
    assert_is(read_measurement(Data(**keys, covariance=files[::2])), kept, WHOLE * SAME_Z)
    with pytest.raises(InputError, match="3 entries, and there are 2 redshifts"):
        read_measurement(Data(**keys, covariance=files))
    with pytest.raises(InputError, match="wrong size"):
        read_measurement(Data(**keys, covariance=files[0]))


def test_the_data_may_be_a_file_for_each_redshift(write):
    files = [write("k P e\n" + text(np.c_[K, P, SIGMA][z == Z]), f"z{z}.txt") for z in (3.0, 3.5, 4.0)]
    matrices = [write(text(own), f"matrix{number}.txt") for number, own in enumerate(OWN)]
    measurement = read_measurement(Data(file=files, covariance=matrices, redshift=[3.0, 3.5, 4.0]))
    assert_is(measurement, Z > 0, WHOLE * SAME_Z)
    assert [block.label for block in measurement.dataset.blocks] == ["z = 3", "z = 3.5", "z = 4"]


def test_a_covariance_is_built_as_published_fits_build_it(write):
    wide = "z," + ",".join(f"sigma_{k}" for k in K[3::-1]) + "\n"
    wide += text(np.c_[[4.0, 3.5, 3.0], (P / 30).reshape(3, 4)[::-1, ::-1]], ",")
    keys = {
        "file": write(TABLE),
        "redshift": "all",
        "covariance": write(INDEPENDENT["stacked correlations"], "matrix.txt"),
        "systematics": [write(text(SYSTEMATIC[:, None]), "s"), {"file": write(wide, "w"), "correlated": "redshift"}],
    }
    outer, total = np.outer(P, P) / 900 * SAME_Z, np.hypot(SIGMA, SYSTEMATIC)
    assert_is(read_measurement(Data(**keys)), Z > 0, WHOLE * SAME_Z + np.diag(SYSTEMATIC**2) + outer)
    scaled = CORRELATION * np.outer(total, total) * SAME_Z + outer
    keys |= {"scale_correlation": "total", "k_max": 0.02}
    assert_is(read_measurement(Data(**keys)), K <= 0.02, scaled)
    factors = np.repeat([1.0, 1.1, 2.0], 4)
    more = {"add_covariance": write(text(WHOLE / 9), "added.txt"), "inflate_errors": [1.0, 1.1, 2.0]}
    assert_is(read_measurement(Data(**keys, **more)), K <= 0.02, (scaled + WHOLE / 9) * np.outer(factors, factors))


def test_data_sets_are_joined_in_order_and_keep_their_columns(write):
    heat = write("z,T0,sigma\n2.5,9000,900\n3.0,14000,1000\n3.5,11000,800\n", "heat.csv")
    tables = [
        Data(name="survey", file=write(TABLE), redshift=[3.0, 3.5], covariance=write(TIED["square"], "c")),
        Data(file=heat, measured="T0", z_min=3),
        Data(values=[1.0, 2.0], x=[0.5, 1.5], errors="10%"),
    ]
    dataset, _, doubts = read_dataset(tables)
    assert [(block.label, block.source, block.measured) for block in dataset.blocks] == [
        ("survey, z = 3", 0, None),
        ("survey, z = 3.5", 0, None),
        ("T0, z = 3", 1, "T0"),
        ("T0, z = 3.5", 1, "T0"),
        ("data 3", 2, None),
    ]
    assert_allclose(dataset.values, [*P[:8], 14000, 11000, 1, 2])
    expected = [WHOLE[:8, :8], 1000.0**2, 800.0**2, 0.01, 0.04]
    assert_allclose(dataset.covariance.rows(), block_diag(*expected))
    for square, own in zip(dataset.covariance.blocks(), expected, strict=True):
        assert_allclose(square, own)
    assert_allclose(dataset.columns()["Pnoise"], [*(K[:8] + 1), *[np.nan] * 4])
    assert_allclose(dataset.columns()["z"], [*Z[:8], 3, 3.5, np.nan, np.nan])
    assert Dataset.from_json(json.loads(json.dumps(dataset.to_json(), allow_nan=False))) == dataset
    assert not doubts
    with pytest.raises(InputError, match=r"data\[2\]: .*heat.csv has no rows at z = 4"):
        read_dataset([tables[0], Data(file=heat, measured="T0", redshift=4.0)])


def test_files_in_a_list_are_independent(write):
    files = [write("value,error\n1,0.5\n2,0.5\n", "north.csv"), write("y;sd\n7;2\n", "south.csv")]
    measurement = read_measurement(Data(file=files))
    assert [block.label for block in measurement.dataset.blocks] == ["north", "south"]
    assert (measurement.values.tolist(), measurement.dataset.errors) == ([1, 2, 7], [0.5, 0.5, 2])
    with pytest.raises(ValidationError, match="must list a file for each"):
        Data(file=files, covariance=files[0])


def test_values_in_the_campaign_file_may_be_at_several_redshifts():
    keys = {"values": P.tolist(), "errors": SIGMA.tolist(), "redshift": [3.0, 3.5, 4.0]}
    for k in (K, K[:4]):
        assert_is(read_measurement(Data(**keys, k=k.tolist())), Z > 0, np.diag(SIGMA**2))


def test_a_row_of_a_wide_table_may_serve_as_data(write):
    table = "sim,z,a,Pk_0.5,Pk_1,Pk_2.5\n1,0,5,9,9,9\n2,0,6,30,20,10\n2,1,6,15,10,5\n"
    keys = {"where": {"sim": 2}, "redshift": "all", "quantity": "other", "errors": "2%", "k_max": 1}
    dataset = read_measurement(Data(file=write(table), **keys)).dataset
    assert (dataset.values, dataset.columns()["k"], dataset.redshifts) == ([30, 20, 15, 10], [0.5, 1, 0.5, 1], [0, 1])
    assert_allclose(dataset.errors, [0.6, 0.4, 0.3, 0.2])
    assert "k" not in dataset.axes


def test_outputs_may_come_with_or_without_the_skipped_rows(write):
    dataset = read_measurement(Data(file=write(TABLE), redshift="all", k_max=0.02, skip=[2, "5-8", 12])).dataset
    assert dataset.select(range(9)) == [0, 2, 6, 7, 8]
    assert dataset.select(range(5)) == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="12 outputs, but the data have 5 values, or 9 with"):
        dataset.select(range(12))


def test_an_order_that_outputs_could_mistake_is_doubted(write):
    mixed = "z k P e\n" + text(np.c_[Z, K, P, SIGMA][np.argsort(K, kind="stable")])
    measurement = read_measurement(Data(file=write(mixed), redshift="all"))
    assert_is(measurement, Z > 0, np.diag(SIGMA**2))
    assert "regrouped by redshift" in measurement.doubts[0]
    assert "another order" in read_measurement(Data(file=write(TABLE), redshift=[4.0, 3.0])).doubts[0]


def test_ten_thousand_values_need_no_dense_matrix(write):
    z, k = np.repeat(np.arange(2, 6, 0.04), 100), np.tile(np.linspace(0.001, 0.1, 100), 100)
    file, matrix = write("z k P e\n" + text(np.c_[z, k, 20 + z, 1 + k])), write(b"", "blocks.npy")
    np.save(matrix, np.tile(0.5 + 0.5 * np.eye(100), (100, 1, 1)))
    dataset, _, _ = read_dataset([Data(file=file, redshift="all", covariance=matrix)])
    assert (len(dataset), sum(dataset.covariance.widths)) == (10_000, 100 * 4950)
