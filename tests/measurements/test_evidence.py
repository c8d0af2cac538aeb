"""What a file says decides how it is read, and what it leaves open is asked or warned of."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from orchestrator.errors import InputError
from orchestrator.measurements.data.measurement import read_dataset
from orchestrator.measurements.keys import Data, OutputColumns
from orchestrator.measurements.outputs.outputs import read_output
from tests.measurements.reading import read_measurement, text
from tests.seeds import SEED

SERIES = "time,level,error\n1,10,1\n2,20,1\n4,30,1\n"
DAYS = "day,level,error\n2021-03-30,10,1\n2021-04-02,20,1\n2021-04-13,30,1\n"
WELLS = "well,time,level,error\nN,1,0,1\nN,3,0,1\nS,2,0,1\n"
NAMED = "what,value,error\nheat,1,1\nmass,2,1\n"


def lines(content):
    return content.replace(" / ", "\n") + "\n"


@pytest.fixture
def read(write):
    def read(data, output, columns=None, **keys):
        dataset = read_dataset([Data(file=write(data, "data.csv"), **keys)])[0]
        path, notes = write(output) if isinstance(output, str) else output, []
        return read_output(path, dataset, columns=OutputColumns(**columns or {}), notes=notes)[0][0], " ".join(notes)

    return read


# The data, the output, its right reading, and a word of the warning if there must be one.
OUTPUTS = {
    "called model": (SERIES, "time,model,cpu / 1,12,.5 / 2,25,.6 / 4,31,.7", [12, 25, 31], "cpu"),
    "called simulation": (SERIES, "time,noise,simulation / 1,.5,12 / 2,.6,25 / 4,.7,31", [12, 25, 31], "noise"),
    "beside a copy of the data": (SERIES, "time,level,q_sim / 1,10,12 / 2,20,25 / 4,30,31", [12, 25, 31], ""),
    "beside a score": (SERIES, "time,chi2,h / 1,4,12 / 2,25,25 / 4,1,31", [12, 25, 31], "chi2"),
    "beside a rival": (SERIES, "time,level,fitted / 1,12,1 / 2,25,2 / 4,31,7", [12, 25, 31], "fitted"),
    "a column for each well": (WELLS, "time,E,S,N / 0,9,20,10 / 2,9,22,12 / 4,9,24,14", [11, 13, 22], ""),
    "the same, with a prefix": (WELLS, "time,level_S,level_N / 0,20,10 / 2,22,12 / 4,24,14", [11, 13, 22], ""),
    "numbered wells, by date": (
        "date,well,value,error\n2020-01-02,12,0,1\n2020-01-02,11,0,1\n",
        "date,11,12 / 2020-01-01,1,5 / 2020-01-03,3,7 / 2020-01-05,5,9",
        [6, 2],
        "",
    ),
    "wells with times of their own": (
        WELLS,
        "well,time,level / N,0,10 / S,.5,20.5 / N,2,12 / S,2.5,22.5 / N,4,14 / S,5,25",
        [11, 13, 22],
        "",
    ),
    "an event": (SERIES, "time,level / 0,0 / .5,1 / 1.5,3 / 1.5,13 / 3,16 / 5,20", [2, 14, 18], ""),
    "a gap in the data's times": (SERIES.replace("\n2,", "\n,"), "time,level / 1,5 / 2,6 / 4,7", [5, 6, 7], ""),
    "a shared column that tells nothing": (
        "kind,value,time,scatter,error\nA,1,0,sA,1\nA,2,5,sA,1\nB,3,0,sB,1\n",
        "kind,simulation,time,scatter / B,3.5,0,.4 / A,1.5,0,.3 / A,2.5,5,.3",
        [1.5, 2.5, 3.5],
        "scatter",
    ),
    **{
        f"rain before a {name}": (
            f"rain,{name},value,error\n.5,{b},0,1\n.1,{c},0,1\n.3,{d},0,1\n",
            f"rain,{name},value / 0,{a},0 / .4,{b},1 / .2,{c},2 / .35,{d},3 / .6,{e},4",
            [1, 2, 3],
            "",
        )
        for name, (a, b, c, d, e) in {"time": range(5), "date": [f"2020-01-0{n}" for n in range(1, 6)]}.items()
    },
    "before the rows' numbers": ("y,sd\n1,1\n2,1\n3,1\n", "u,index / 4,0 / 5,1 / 7,2", [4, 5, 7], "fewsim 0.1"),
    "after what may be it": ("y,sd\n1,1\n2,1\n3,1\n", "u,v / 4,3 / 5,1 / 7,2", [3, 1, 2], 'value = "u"'),
    "JSON": (NAMED, json.dumps({"seed": 4, "mass": 2.5, "r": {"heat": 1.5}, "ok": True, "p": [1, 2]}), [1.5, 2.5], ""),
    "JSON lists": (SERIES, json.dumps({"a": 3, "time": [0, 2, 4], "level": [0, 4, 8]}, indent=1), [2, 4, 8], ""),
    "JSON rows": (SERIES, json.dumps([{"level": 2 * t, "time": t} for t in (0, 2, 4)]), [2, 4, 8], ""),
    "JSON lines": (SERIES, " / ".join(json.dumps({"t": t, "h": 2 * t}) for t in (0, 2, 4)), [2, 4, 8], ""),
    "JSON with other names": (NAMED, json.dumps({"p": 1.5, "q": 2.5}), [1.5, 2.5], "taken in order"),
}


@pytest.mark.parametrize("case", OUTPUTS)
def test_evidence_decides_and_a_doubt_names_the_other_reading(read, case):
    data, output, right, doubt = OUTPUTS[case]
    values, said = read(data, lines(output))
    assert_allclose(values, right)
    assert doubt in said and bool(doubt) == bool(said), said


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("time,level / 0,0 / 1,1 / 2,2 / 2,9 / 3,10 / 4,11", "same place"),
        ("time,level / 0,0 / 0,9 / 3,3 / 3,12 / 5,5 / 5,14", "same place"),
        ('{"a": [1, 2, 3], "b": [1, 2]}', r'value = "b"'),
        ('{"level": [1, 2', "unfinished JSON"),
    ],
)
def test_what_stays_open_is_asked(read, output, message):
    with pytest.raises(InputError, match=message):
        read(SERIES, lines(output))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%MZ", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y %I:%M %p"),
        *("%d-%b-%Y", "%d %B %Y", '"%b %d, %Y"', "%Y%m%d", "%Y-%m-%d,%H:%M"),
    ],
)
@pytest.mark.parametrize("keys", [{}, {"x": "date", "value": "level"}])
def test_dates_in_any_spelling_are_a_coordinate(read, form, keys):
    rows = [((datetime(2021, 3, 28) + timedelta(n)).strftime(form), n) for n in range(0, 21, 4)]
    header = "date,clock,level\n" if form.endswith(",%H:%M") else "date,level\n"
    values, said = read(DAYS, header + text(rows, ","), keys)
    assert_allclose(values, [2, 5, 16])
    assert not said


def test_times_of_day_and_zones_count(read):
    data = "when,level,error\n2021-03-30T12:00Z,0,1\n2021-03-30T20:00+02:00,0,1\n"
    assert_allclose(read(data, lines("when level / 2021-03-30 00:00 0 / 2021-03-31 00:00 24"))[0], [12, 18])
    with pytest.raises(InputError, match="reach 2021-03-30 18:00:00"):
        read(data, lines("when,level / 2021-03-30 00:00,0 / 2021-03-30 06:00,6 / 2021-03-30 13:00,13"))


def test_dates_that_could_be_either_way_round_are_doubted(write):
    path = write(lines("date,level,error / 01/02/2021,1,1 / 01/03/2021,2,1"))
    assert "data.day_first" in read_measurement(Data(file=path)).doubts[0]
    settled = read_measurement(Data(file=path, day_first=True))
    assert (np.diff(settled.dataset.axis).tolist(), settled.doubts) == ([28], [])


def test_hdf5_is_read_by_name(read, tmp_path):
    import h5py

    with h5py.File(path := tmp_path / "out.h5", "w") as file:
        file["run/time"], file["run/level"], file["run/flow"] = [0, 2, 4], [0, 4, 8], [0, 6, 12]
        file["field"], file["heat"], file["totals/mass"] = np.ones((3, 5)), 1.5, 2.5
    assert read(SERIES, path)[0].tolist() == [2, 4, 8]
    assert read(SERIES, path, {"value": "run/flow"})[0].tolist() == [3, 6, 12]
    assert read(NAMED, path)[0].tolist() == [1.5, 2.5]
    assert read_measurement(Data(file=f"{path}[run]", columns={"value": "flow"}, errors=1)).dataset.axis == [0, 2, 4]
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="unfinished HDF5"):
        read(SERIES, path)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_brings_its_dates_stations_and_packing(read, tmp_path, engine):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip(engine)
    days = np.datetime64("2021-03-28", "ns") + np.arange(0, 21, 4) * np.timedelta64(1, "D")
    level = np.arange(0.0, 21, 4)[:, None] + [100, 200, np.nan]
    written = xarray.Dataset({"level": (("time", "well"), level), "rain": ("time", np.ones(6))})
    packing = {"level": {"dtype": "int16", "scale_factor": 0.5, "add_offset": 50, "_FillValue": -1}}
    path = tmp_path / "out.nc"
    written.assign_coords(time=days, well=["S1", "N1", "E1"]).to_netcdf(path, engine=engine, encoding=packing)
    data = "well,day,level,error\nN1,2021-03-30,0,1\nS1,2021-04-02,0,1\n"
    assert_allclose(read(data, path)[0], [202, 105])
    with pytest.raises(InputError, match="not a finite number"):
        read(data.replace("S1", "E1"), path)


@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize(
    ("header", "usual", "flagged"),
    [("date,flow,code,stage", "{},{},5,1.5", "{},{},e,"), ("site,date,flow,code", "B,{},{},5", "B,{},{},e")],
)
def test_a_row_with_a_letter_in_an_unused_column_is_a_row(write, header, usual, flagged, row):
    rows = [(flagged if n == row else usual).format(f"2019-05-0{n + 1}", 7 * n + 3) for n in range(4)]
    keys = {"columns": {"value": "flow"}} if "stage" in header else {}
    found = read_measurement(Data(file=write("\n".join([header, *rows])), errors=1, **keys))
    assert found.values.tolist() == [3, 10, 17, 24]


@pytest.mark.parametrize("formats", ["5s\t10d\t8n\t4s", "<chr>\t<date>\t<dbl>\t<chr>"])
def test_a_row_of_formats_and_a_comment_are_not_the_header(write, formats):
    content = f"# measured value and error\nsite\tdate\tflow\tnote\n{formats}\nB\t2001-02-03\t4\t\nB\t2002-02-03\t6\t\n"
    assert read_measurement(Data(file=write(content), columns={"value": "flow"}, errors=1)).values.tolist() == [4, 6]


@pytest.mark.parametrize("names", [("error+", "error-"), ("flux_err_hi", "flux_err_lo"), ("stat +", "stat -")])
@pytest.mark.parametrize("listed", [False, True])
def test_upper_and_lower_errors_are_averaged_with_a_warning(write, names, listed):
    path = write(f"day,flux,{','.join(names)}\n1,10,0.6,-0.2\n2,12,0.7,-0.5\n")
    data = Data(file=path, columns={"value": "flux"} | ({"error": list(names)} if listed else {}))
    assert_allclose((found := read_measurement(data)).dataset.errors, [0.4, 0.6])
    assert "two sides" in found.doubts[0]


def test_an_older_campaign_keeps_its_errors_and_its_axis(write):
    path = write("date,rain,flux,err+,err-\n2020-01-01,2,9,3,4\n2020-01-02,1,9,3,4\n2020-01-03,3,9,3,4\n")
    data, _, doubts = read_dataset([Data(file=path, columns={"value": 3, "error": [4, 5]})], "0.2")
    assert (data.errors, list(data.axes), "two sides" in doubts[0]) == ([5] * 3, ["rain"], True)


@pytest.mark.parametrize(
    "matrix",
    [
        "3 3 1 / 9 .1 0 / .1 1 0 / 0 0 4 / * names / w / u / v",
        "w 9 .1 0 / u .1 1 0 / v 0 0 4",
        "w u v / 9 .1 0 / .1 1 0 / 0 0 4",
    ],
)
def test_a_matrix_follows_the_names_of_its_rows(write, matrix):
    data = Data(file=write("name,value\nu,5\nv,6\nw,7\n", "data.csv"), covariance=write(lines(matrix)))
    assert_allclose(read_measurement(data).covariance, [[1, 0, 0.1], [0, 4, 0], [0.1, 0, 9]])


def test_a_covariance_in_the_datas_own_file_is_not_passed_over(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    table = fits.BinTableHDU(np.rec.fromarrays([[1.0, 2.0], [0.5, 0.5]], names="VALUE,E_STAT"), name="DATA")
    fits.HDUList([fits.PrimaryHDU(), table, fits.ImageHDU(np.eye(2), name="COVARIANCE")]).writeto(tmp_path / "a.fits")
    assert 'covariance = "a.fits[COVARIANCE]"' in read_measurement(Data(file=tmp_path / "a.fits", errors=1)).doubts[0]


def test_a_redshift_that_chooses_nothing_is_refused(write):
    path = write(lines("2.4 .01 .5 .1 / 2.4 .02 .6 .1 / 2.6 .01 .7 .1 / 2.6 .02 .8 .1"))
    with pytest.raises(InputError, match=r"data\.columns\.z = 1.*data\.columns\.k"):
        read_measurement(Data(file=path, redshift=2.6, columns={"value": 3, "error": 4}))


def scrambled(random, columns, decoys):
    """The columns among some of the decoys, in any order, with notes around them and a flag in one row."""
    columns = columns | {name: decoys[name] for name in random.permutation(list(decoys))[: random.integers(4)]}
    size = len(next(iter(columns.values())))
    if random.random() < 0.4:
        flagged = random.integers(size)
        columns["code"] = [random.choice(["e", "est", "P", ""]) if n == flagged else 5 for n in range(size)]
    names, mark = random.permutation(list(columns)), random.choice([",", ";", "\t"])
    order = random.permutation(size) if random.random() < 0.3 else np.arange(size)
    rows = [mark.join(str(columns[name][row]) for name in names) for row in order]
    if random.random() < 0.3:
        rows.insert(random.integers(size + 1), random.choice(["# gauge moved by 2 m", "sensor replaced"]))
    title = [random.choice(["Gauge 12, run 3", "# value and error of 4 runs"])] * (random.random() < 0.4)
    return "\n".join([*title, mark.join(names), *rows]) + "\n", order


def test_a_known_table_among_decoys_is_never_wrong_in_silence(write):
    outcomes = []
    for seed in range(120):
        random = np.random.default_rng([SEED, seed])
        days = np.arange(12)
        places = [f"2020-03-{day + 14}" for day in days] if seed % 2 else days * 0.5
        axis, name = "date" if seed % 2 else "time", str(random.choice(["flow", "value", "head"]))
        seen = np.sort(random.choice(days, 5, replace=False))
        truth, measured, rain, other = random.uniform(1, 9, (4, 12)).round(3 + seed // 2 % 2)
        forcing = {"rain": rain, "temperature": other, "index": days}
        own = {axis: np.array(places)[seen], name: measured[seen], "error": [0.25] * 5}
        data, order = scrambled(random, own, {key: cells[seen] for key, cells in forcing.items()})
        decoys = forcing | {"observed": measured, "residual": (truth - measured).round(3), "cpu": other / 7, "sd": rain}
        called = str(random.choice([name, "model", "simulated", "q"]))
        decoys |= {name: measured} if called != name else {}
        output, _ = scrambled(random, {axis: places, called: truth}, decoys)
        keys = {"columns": {"value": name}} if random.random() < 0.7 else {}
        try:
            dataset, _, doubts = read_dataset([Data(file=write(data, "data.csv"), **keys)])
            is_right = dataset.values == measured[seen][order].tolist() and dataset.errors == [0.25] * 5
            assert is_right or any("code" not in doubt for doubt in doubts), data
            values = read_output(write(output), dataset, notes=(notes := []))[0][0]
        except InputError:
            outcomes.append("refused")
            continue
        outcomes.append("right" if is_right and np.allclose(values, truth[seen][order]) else "warned")
        assert outcomes[-1] == "right" or notes or not is_right, f"{data}\n{output}"
    assert outcomes.count("right") > len(outcomes) / 2  # or refusing everything would pass
