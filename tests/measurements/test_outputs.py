"""A program's output meets the data by what it is: rows by their coordinates, and columns by their names."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from orchestrator.errors import InputError
from orchestrator.measurements.data.measurement import read_dataset
from orchestrator.measurements.keys import Data, OutputColumns
from orchestrator.measurements.outputs.outputs import read_output
from tests.measurements.reading import text

TIMES = np.array([0.0, 2.0, 4.0, 6.0])
SERIES = "time [s],height,error\n" + text(np.c_[TIMES, TIMES + 1, [0.1] * 4], ",")
WANTED = 1 + 2 * TIMES


def rows(times, form="{t} {y}"):
    return "".join(form.format(t=t, y=1 + 2 * t, other=7 - t, n=n) + "\n" for n, t in enumerate(times, 1))


FINE, OFFSET = np.arange(7.0), np.arange(-0.5, 7, 0.75)
GRACE = '# made by a tool\n@    title "Sizes"\n@    xaxis  label "Time (s)"\n@    yaxis  label "height (m)"\n@TYPE xy\n'
BLOCKS = "# Time-averaged data for fix 2\n# TimeStep Number-of-rows\n# Row c_g[1] c_g[2] c_g[3]\n"
BLOCKS += "100 7\n" + rows(FINE, "{n} {t} 5 {other}") + "200 7\n" + rows(FINE, "{n} {t} {y} {other}")
PROBES = "# Probe 0 (1 0 0)\n# Probe 1 (2 0 0)\n#  Probe  0  1\n#  Time\n" + rows(
    FINE, " {t}  (1 2 {other})  (4 {y} 6)"
)
FORCES = "# Forces\n# CofR : (0 0 0)\n# Time  forces(pressure viscous) moment(pressure viscous)\n"
FORCES += rows(FINE, "{t}\t((1 2 3) ({y} 5 6)) ((7 8 9) (1 2 {other}))")

READ = {
    "a finer grid": ("time,value\n" + rows(FINE, "{t},{y}"), {}),
    "another grid": ("# Time height\n" + rows(OFFSET), {}),
    "backwards": ("t y\n" + rows(TIMES[::-1]), {}),
    "the coordinate last": ("u time\n" + rows(FINE, "{y} {t}"), {}),
    "named as in the data": ("time speed height\n" + rows(FINE, "{t} {other} {y}"), {}),
    "no header, and the data's times among its own": (rows(FINE), {}),
    "another name, and the same times": ("epoch u\n" + rows(TIMES), {}),
    "counted rows": ("index u\n" + rows(TIMES, "{n} {y}"), {}),
    "rows that are counted with gaps": ("row u\n3 1\n4 5\n7 9\n8 13\n", {}),
    "a label that is no place": ("seed value\n7 1\n3 5\n9 9\n1 13\n", {}),
    "a current beside the values": ("value I\n1 0.7\n5 0.3\n9 0.9\n13 0.1\n", {}),
    "bins that are said to be the times": ("bin value\n" + rows(OFFSET), {"x": "bin"}),
    "bins that are said to mean nothing": ("bin value\n2 1\n0 5\n1 9\n3 13\n", {"by_position": True}),
    "by position": ("time u\n" + rows(TIMES, "{n} {y}"), {"by_position": True}),
    "by keys": ("# step Cm Cd Cd(f)\n" + rows(OFFSET, "{t} {other} {y} 1"), {"x": "step", "value": "Cd"}),
    "by numbers": (rows(OFFSET, "{other} {y} {t}"), {"x": 3, "value": 2}),
    "a restart that repeats rows": ("time value\n" + rows([*FINE[:5], *FINE[3:]]), {}),
    "gaps where the data have no rows": ("time,value\n" + rows(TIMES, "{t},{y}") + "1,nan\n3,\n9,NA\n", {}),
    "a rounded end": ("time value\n" + rows([0, 2, 4]) + "5.9999999 13\n", {}),
    "one row": ("step a b c d\n1 0 0 0 0\n2 1 5 9 13\n", {"value": list("abcd"), "row": "last"}),
    "times in the names": ("y_6,y_4,y_3,y_0\n13,9,7,1\n", {}),
    "whole times in the names": (",".join(f"t={t}" for t in range(7)) + "\n1,3,5,7,9,11,13\n", {}),
    "names that mean something else": ("y_7,y_8,y_9,y_10\n1,5,9,13\n", {"by_position": True}),
    "a vector": ("(1 5 9 13)\n", {}),
    "NumPy's numbers in a list": (str(list(WANTED)), {}),
    "a tuple": (str(tuple(WANTED.tolist())), {}),
    "Grace, by its axis": (GRACE + rows(FINE) + "&\n", {}),
    "Grace, by its legend": (
        GRACE + '@ s0 legend "Drag"\n@ s1 legend "Lift 2"\n' + rows(OFFSET, "{t} {other} {y}"),
        {"x": "Time", "value": "Lift 2"},
    ),
    "a block for each step": (BLOCKS, {"x": "c_g[1]", "value": "c_g[2]"}),
    "probes": (PROBES, {"value": "1_y"}),
    "probes by number": (PROBES, {"x": 1, "value": 6}),
    "nested vectors": (FORCES, {"value": "forces_viscous_x"}),
    "vectors with named components": ("# Time (a_x a_y a_z)\n" + rows(FINE, "{t} (1 {y} 3)"), {"value": "a_y"}),
    "numbered names": (
        "# for l=2 to 6\n#\n# 1:l   2:TT   3:EE\n" + rows(FINE, "{t} 1e-9 {y}"),
        {"x": "l", "value": "EE"},
    ),
    "very many lines": ("time,value\n" + rows(np.linspace(0, 6, 25_000), "{t},{y}"), {}),
}
REFUSED = {
    "too short": ("time,value\n" + rows(range(4), "{t},{y}"), {}, "time .* = 0, 1, 2, 3, but the data .* 0, 2, 4, 6"),
    "another name": ("hour u\n" + rows([0, 1, 2, 7]), {}, r'\{ x = "hour" \}'),
    "bins backwards": ("bin value\n" + rows([6, 4, 2, 0]), {}, "6, 4, 2, 0, which does not count the rows in order"),
    "shuffled rows": ("value index\n9 2\n1 0\n5 1\n13 3\n", {}, "does not count the rows in order"),
    "other times in the names": ("y_0,y_1,y_2,y_4\n1,3,5,9\n", {}, "0, 1, 2, 4, but the data.*by_position"),
    "one column for two things": ("time u\n" + rows(FINE), {"x": "time", "value": 1}, "given twice"),
    "another unit": ("time[ms] value\n" + rows(FINE), {}, "another unit"),
    "no choice of column": ("time Cm Cd\n" + rows(FINE, "{t} {y} 1"), {}, r'\{ x = "time", value = "Cm" \}'),
    "a position called y": ("x y u\n" + rows(TIMES, "{t} 0.5 {y}"), {}, r"simulator\.columns"),
    "no choice of component": (PROBES, {}, r"does not say which column.*0_x"),
    "two values at one time": ("time value\n" + rows(FINE) + "2 99\n", {}, "line 4 and line 9 .* differ"),
    "a gap that is needed": ("time,value\n" + rows(FINE, "{t},{y}").replace("5.0\n", "NA\n"), {}, "line 4, column 2"),
    "a mark for no value": ("time value\n" + rows(FINE).replace(" 5.0", " -999"), {}, "-999 stands for a missing"),
    "a probe outside the mesh": (PROBES.replace("(4 5.0", "(4 -1e+300"), {"value": 6}, "stands for a missing"),
    "a row that lacks a cell": ("time a b\n" + rows(FINE, "{t} {y} 1") + "7 1\n", {"value": "a"}, "line 9 has 2 cells"),
    "a block that is cut short": (BLOCKS[:-30], {"x": 2, "value": 3}, "last block, on line 12, has 5 of its 7"),
    "a damaged number": ("1 5 7.1.2 9 13\n", {}, "7.1.2"),
    "a missing last number": ("1\n5\n9\n13\nNA\n", {}, "line 5"),
    "a z that the data lack": (
        "time z value\n" + rows(FINE, "{t} 1 {y}"),
        {"z": "z"},
        "needs data that have redshifts",
    ),
}


@pytest.fixture
def read(write):
    def read(output, columns=None, table=SERIES, data=None, **keys):
        dataset = read_dataset(data or [Data(file=write(table, "data.csv"))])[0]
        return read_output(write(output), dataset, columns=OutputColumns(**columns or {}), **keys)

    return read


@pytest.mark.parametrize("case", READ)
def test_an_output_comes_back_at_the_datas_coordinates(read, case):
    values, errors = read(*READ[case])
    assert_allclose(values, [WANTED])
    assert errors is None


@pytest.mark.parametrize("case", REFUSED)
def test_what_would_be_a_guess_is_refused_with_its_cure(read, case):
    *given, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read(*given)


@pytest.mark.parametrize(
    "output", [rows(TIMES, "{n} {y}"), "value hour\n" + rows(TIMES, "{y} {n}"), "bin value\n.5 1\n2.5 5\n4.5 9\n6.5 13"]
)
def test_rows_that_may_be_in_order_are_taken_so_with_a_warning(read, output):
    assert_allclose(read(output, notes=(notes := []))[0], [WANTED])
    assert "by_position = true" in notes[-1]


def test_the_rules_of_a_release_decide_on_marks_and_on_rows_against_their_coordinate(read):
    assert read("1 -99 9 13", release="0.3")[0].tolist() == [[1, -99, 9, 13]]
    with pytest.raises(InputError, match="stands for a missing"):
        read("1 -99 9 13", release="0.2")
    assert read("time value\n" + rows(range(4)), release="0.1", notes=(notes := []))[0].tolist() == [[1, 3, 5, 7]]
    assert "taken in order" in notes[0]


def test_the_notes_say_which_block_counts_and_what_is_left_unused(read):
    read(BLOCKS, {"x": 2, "value": 3}, notes=(notes := []))
    assert notes == ["table.txt has a block for each of several time steps, and only the last is used."]
    read("time value spare\n" + rows(OFFSET, "{t} {y} 1"), notes=(notes := []))
    assert "column 3 (spare) of the output is not used" in notes[0]
    assert len(notes) == 1


@pytest.mark.parametrize(("step", "warned"), [(0.14, False), (0.45, True), (7, True)])
def test_interpolation_is_warned_of_where_it_is_off_by_a_tenth_of_the_errors(read, step, warned):
    times = np.arange(-0.1, 6.1 + step, step)
    found, _ = read("time value\n" + text(np.c_[times, times**2], " "), notes=(notes := []))
    assert bool(notes) == warned == (np.abs(found - TIMES**2).max() > 0.01)


def test_a_column_is_chosen_for_data_without_coordinates(read):
    data, output = [Data(values=[1.0, 1.0, 1.0], errors=1)], "# Time Cm Cd\n1 0.1 0.9\n2 0.2 0.8\n3 0.3 0.7\n"
    assert read(output, {"value": "Cd"}, data=data)[0].tolist() == [[0.9, 0.8, 0.7]]
    with pytest.raises(InputError, match=r'simulator\.columns = \{ value = "Cm" \}'):
        read(output, data=data)
    assert read(output, {"x": "Time", "value": "Cd"}, data=data, notes=(notes := []))[0].tolist() == [[0.9, 0.8, 0.7]]
    assert "taken in order" in notes[0]


def test_rows_are_matched_by_their_labels_and_by_several_coordinates(read):
    table = "site,time,value,error\nA,1,0,1\nB,1,0,1\nB,3,0,1\n"
    output = "site,time,value\nb,0,10\nb,4,14\nA,0,0\nA,2,2\nC,1,99\n"
    assert read(output, table=table)[0].tolist() == [[1, 11, 13]]
    sites = "site,value,error\nnorth,0,1\nsouth,0,1\n"
    assert read("site,value\nsouth,2\nnorth,1\n", table=sites)[0].tolist() == [[1, 2]]
    assert read("South = 2\nnorth. = 1\n", table=sites)[0].tolist() == [[1, 2]]
    with pytest.raises(InputError, match="line 2, column 2"):
        read("site,value\nsouth,n/a\nnorth,1\n", table=sites)
    assert read("south,north\n2,1\n", table=sites)[0].tolist() == [[1, 2]]
    with pytest.raises(InputError, match="no row with site = north"):
        read("site,value\nsouth,2\neast,1\n", table=sites)


@pytest.mark.parametrize("sizes", [[4], [2, 2]])
def test_shuffled_rows_are_not_taken_in_order_for_data_without_coordinates(read, sizes):
    data = [Data(values=[0.0] * size, errors=1) for size in sizes]
    assert read("index value\n0 1\n1 2\n0 3\n1 4\n", data=data)[0].tolist() == [[1, 2, 3, 4]]
    with pytest.raises(InputError, match="does not count the rows in order"):
        read("index value\n1 2\n0 1\n2 3\n3 4\n", data=data)


def test_bins_that_are_the_datas_places_need_no_key(read):
    data = [Data(values=[0.0] * 3, x=[2.5, 1.5, 0.5], errors=1)]
    assert read("bin value\n2.5 1\n1.5 2\n0.5 3\n", data=data)[0].tolist() == [[1, 2, 3]]


def test_a_wavenumber_is_not_matched_with_its_logarithm(read, write):
    data = [Data(file=write("log10(k),value,error\n1,0,1\n2,0,1\n", "data.csv"), quantity="other")]
    assert read("log10(k) value\n0 1\n1 10\n2 100\n", data=data)[0].tolist() == [[10, 100]]
    with pytest.raises(InputError, match="another scale"):
        read("k value\n1 1\n10 10\n100 100\n", data=data)


@pytest.mark.parametrize("columns", [{"value": [1, 2], "row": 1}, {"by_position": True}])
def test_each_column_is_converted_to_the_power_by_its_own_name(read, columns):
    data = [Data(values=[20.0] * 2, k=[0.01, 0.02], errors=1)]
    assert_allclose(read("P_0.01 D2_0.02\n5 0.1\n", columns, data=data)[0], [[5, 0.1 * np.pi / 0.02]])
    assert_allclose(read("kP/pi,\n0.1,0.2\n", columns, data=data)[0], [[10 * np.pi] * 2])


def test_a_measured_quantity_needs_errors_if_the_main_output_has_them(read):
    data = [
        Data(values=[20.0] * 2, k=[0.01, 0.02], redshift=3.0, errors=1),
        Data(values=[1.0], redshift=3.0, measured="T0", errors=1),
    ]
    output = "z k P e T0 eT\n3 0.01 5 1 7 2\n3 0.02 4 1 7 2\n"
    with pytest.raises(InputError, match=r"a column for each.*3 \(P\) and 5 \(T0\)"):
        read(output, {"value": "P", "error": "e"}, data=data)
    assert read(output, {"value": ["P", "T0"], "error": ["e", "eT"]}, data=data)[1].tolist() == [[1, 1, 2]]


def test_times_with_a_large_offset_are_told_apart(read):
    data = [Data(values=[0.0, 0.0], x=[2459000.1, 2459000.25], errors=1)]
    output = "x value\n2459000.0 0\n2459000.1 1\n2459000.2 2\n"
    assert_allclose(read(output + "2459000.3 3\n", data=data)[0], [[1, 2.5]], rtol=1e-7)
    with pytest.raises(InputError, match="Nothing is extrapolated"):
        read(output, data=data)


def test_an_output_may_bring_its_errors_and_be_missing_in_part(read):
    output = "time,value,variance\n0,1,0.04\n2,,\n4,9,0.09\n"
    values, errors = read(output, {"value": 2, "error": "variance"}, partial=True)
    assert_allclose([values[0], errors[0]], [[1, np.nan, 9, np.nan], [0.2, np.nan, 0.3, np.nan]])
    assert_allclose(read("1 NA -999 13", partial=True)[0], [[1, np.nan, np.nan, 13]])


@pytest.mark.parametrize(
    "output", ["1 5 9 13", "1 nan 9 13", "1 9 13", "time value\n" + rows(FINE), "u\n1\n5\n9\n13\n"]
)
def test_skipped_rows_are_left_out_of_the_output_too(read, write, output):
    data = [Data(file=write(SERIES.replace(",3.0,", ",,"), "gaps.csv"), skip="missing")]
    assert read(output, data=data)[0].tolist() == [[1, 9, 13]]


def test_each_data_set_and_each_setting_may_have_a_column(read):
    sets = [Data(values=[0.0] * 2, x=x, errors=1) for x in ([2.0, 3.0], [1.0, 2.0])]
    output = "L TT EE\n" + rows(FINE, "{t} {y} {other}")
    assert read(output, {"x": "L", "value": ["TT", "EE"]}, data=sets)[0].tolist() == [[5, 7, 6, 5]]
    assert read(output, {"x": "L", "value": [2, 3]}, data=sets[:1], rows=2)[0].tolist() == [[5, 7], [5, 4]]
    assert read("x value\n2 5\n3 7\n1 6\n2 4\n", data=sets)[0].tolist() == [[5, 7, 6, 4]]


def test_an_output_may_have_several_redshifts_and_a_measured_quantity(read):
    k, own = np.array([0.01, 0.02]), np.array([0.005, 0.04])
    data = [
        Data(values=[20.0] * 4, k=k.tolist(), redshift=[3.0, 3.5], errors=1),
        Data(values=[1.0], redshift=3.0, measured="T0", errors=1),
    ]
    expected = [*(4**2 / k), *(4.5**2 / k), 3000]
    output = "z k P T0\n" + text((z, x, (1 + z) ** 2 / x, 1000 * z) for z in (4.0, 3.0) for x in own)
    assert_allclose(read(output, data=data)[0], [expected])
    titled = "".join(f"# z = {z}\n" + text(np.c_[own, (1 + z) ** 2 / own]) for z in (3.5, 3.0))
    assert_allclose(read(titled, data=data[:1])[0], [expected[:4]])
    assert_allclose(read("k P\n" + text(np.c_[np.tile(k, 2), expected[:4]]), data=data[:1])[0], [expected[:4]])
    with pytest.raises(InputError, match="no column of redshifts"):
        read("k P\n" + text(np.c_[own, 16 / own]), data=data[:1])
    with pytest.raises(InputError, match=r"no rows at z = 3\.5, only at 2 and 3"):
        read(output.replace("4.0 ", "2.0 "), data=data)


NAMED = "name,value,error\nmass,1,1\nradius,2,1\nage,3,1\n"


@pytest.mark.parametrize(
    ("output", "columns"),
    [
        ("age: 3\nmass: 1\nradius: 2\n", {}),
        ("Age [yr],Mass [kg],Radius [m]\n3,1,2\n", {}),
        ("age,mass,radius\n9,9,9\n3,1,2\n", {"row": "last", "value": ["age", "mass", "radius"]}),
        ("mass,size,age\n1,2,3\n", {}),
        ("age,mass,size\n1,2,3\n", {"by_position": True}),
    ],
)
def test_named_outputs_go_to_the_rows_of_their_names(read, output, columns):
    assert read(output, columns, NAMED)[0].tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("output", ["age,mass,size\n3,1,2\n", "age 3\nmass 1\nsize 2\n"])
def test_names_that_contradict_the_order_are_refused(read, output):
    with pytest.raises(InputError, match=r"radius.*by_position"):
        read(output, table=NAMED)


@pytest.mark.parametrize(
    ("output", "doubt"),
    [
        ("time,height [cm]\n" + rows(TIMES, "{t},{y}"), "another unit"),
        ("time,log(height)\n" + rows(TIMES, "{t},{y}"), "another scale"),
        ("y_0,y_1,y_2,y_3\n1,3,5,7\n", "taken in order, for time = 0, 2, 4, 6"),
        ("y1,y2,y3,cpu\n1,5,9,70\n", "also column 4 (cpu)"),
        ("time,height (m)\n" + rows(TIMES, "{t},{y}"), None),
        ("y1,y2,y3,y4\n1,5,9,13\n", None),
    ],
)
def test_what_the_names_say_against_a_reading_is_noted(read, output, doubt):
    read(output, table=SERIES.replace("height", "height [m]"), notes=(notes := []))
    assert doubt in notes[0] if doubt else not notes


def test_a_date_beside_the_outputs_is_a_label(read):
    assert_allclose(read("run,date,a,b,c,d\nr1,2026-01-31,1,5,9,13\n")[0], [WANTED])


def test_the_suggested_column_is_in_the_datas_unit(read):
    with pytest.raises(InputError, match=r'value = "top\(m\)"'):
        read("time mass(kg) top(m)\n" + rows(FINE, "{t} {other} {y}"), table=SERIES.replace("height", "height [m]"))
