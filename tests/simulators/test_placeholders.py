"""In a template only the placeholders change, and each is filled or refused."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.errors import InputError
from simkernels.placeholders import as_given, fill, find
from tests.simulators.programs import Bench


@pytest.mark.parametrize(
    ("text", "value", "filled"),
    [
        ("{a}", 0.1 + 0.2, "0.30000000000000004"),
        ("{a:<10.5f}|", 1.5, "1.50000   |"),
        ("{a:10}", 1.5, "       1.5"),
        ("{a:#.0f}", 2.4, "2."),
        ("{a:+.2E}", 1250.5, "+1.25E+03"),
        ("{a: .1f}", 1.0, " 1.0"),
        ("{a:.3}", 1.2345, "1.23"),
        ("{a:05d}", 63.6, "00064"),
        ("{a} {a:.1e} {a:4}", 64, "64 6.4e+01   64"),
        ("{a} {a:d} {a!r}", True, "true 1 True"),
        ("{a:>6} {a!r}", "k-e", "   k-e 'k-e'"),
        ("{a:.1f}", [1.0, 2.0], "1.0 2.0"),
        ('${a} {"a": {a}} {a: {a}, b: 2} {a: 1, b: 2} {b:d}', 1, '${a} {"a": 1} {a: 1, b: 2} {a: 1, b: 2} {b:d}'),
    ],
)
def test_formats_are_pythons_and_other_braces_are_the_users(text, value, filled):
    assert fill(text, {"a": value}) == filled


@given(st.floats(-1e6, 1e6), st.lists(st.sampled_from(["", ".2f", "<12.5f", ".3e", ".4g", "d", "10"]), min_size=1))
def test_every_placeholder_of_a_parameter_gives_the_number_that_is_trained_on(value, specs):
    text = " ".join(f"{{a:{spec}}}" for spec in specs)
    point = as_given({"a": value}, find(text, ["a"]))
    assert {float(word) for word in fill(text, point).split()} == {point["a"]}
    assert as_given(point, find(text, ["a"])) == point


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp932"])
def test_a_template_keeps_its_encoding_line_ends_and_mode(tmp_path, encoding):
    text = "# 5 °C\r\na = {}\rb = {}\n\x1a"
    bench = Bench(tmp_path, {"in": text.format("{a}", "{b:.2f}").encode(encoding)}, command=["true"], templates=["in"])
    (tmp_path / "in").chmod(0o750)
    folder = bench.stage(a=0.5, b=1.0)
    assert (folder / "in").read_bytes() == text.format("0.5", "1.00").encode(encoding)
    assert (folder / "in").stat().st_mode & 0o777 == 0o750


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{a:,.2f}", "line 2: {a:,.2f} cannot be filled"),
        ("{a:.1%}", "cannot be filled"),
        ("{a:0<8d}", "cannot be filled"),
        ("{a:%.3f}", "cannot be filled"),
        ("{a:10.3d}", "cannot be filled"),
        ("{a:{width}.3f}", "cannot be filled"),
        ("{a:s}", "cannot be filled"),
        ("{ a }", "would reach the program as it stands"),
        ("{a: 10}", "would reach the program as it stands"),
        ("{a:d}", "too coarse for a search"),
        ("{a:10}{b:10}", "overflows its 10 columns"),
    ],
)
def test_what_cannot_be_filled_is_refused_unless_the_parameter_has_another_placeholder(tmp_path, line, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Bench(tmp_path, {"in": "# b = {b}\n" + line}, command=["true"], templates=["in"])
    bench = Bench(tmp_path, {"in": "# a = {a}, b = {b}\n" + line}, command=["true"], templates=["in"])
    assert "in, line 2: " in bench.simulator.doubts(bench.campaign.given(None))[0]
    assert (bench.stage(a=0.123, b=2.0) / "in").read_text() == "# a = 0.123, b = 2.0\n" + line


@pytest.mark.parametrize(
    ("word", "message"), [("{seed:.3e}", "would turn 2147483647 into"), ("{fidelity}", "without a [fidelities] table")]
)
def test_an_argument_with_a_seed_or_a_fidelity_that_cannot_be_filled_is_refused(tmp_path, word, message):
    with pytest.raises(InputError, match=re.escape(message)):
        bench = Bench(tmp_path, command=["true", "{a}", "{b}", word])
        bench.simulator.request_to_check(bench.task())


def test_a_label_rounds_nothing_else_and_the_emulator_trains_on_the_full_number(tmp_path):
    bench = Bench(tmp_path, command=["echo", "T{a:.0f}", "{a:.4f}", "{b}"])
    task = bench.task([{"a": 0.61234, "b": 2.0}])
    assert bench.simulator.launch_line(task) == ["echo", "T1", "0.6123", "2.0"]
    assert bench.simulator.as_given(task.points[0], task.parameters) == {"a": 0.6123, "b": 2.0}


def test_an_escaped_brace_is_neither_filled_nor_doubted(tmp_path):
    bench = Bench(tmp_path, command=["echo", "{a}", "{b}", "{as-is:a: 1} {as-is:seed} {as-is:c} {as-is:{a}}"])
    assert bench.simulator.launch_line(bench.task())[-1] == "{a: 1} {seed} {c} {1.0}"
    assert not bench.simulator.doubts(bench.campaign.given(None))


@pytest.mark.parametrize(
    ("parameter", "word", "message"),
    [
        ('{ min = 1e-4, max = 1, prior = "log-uniform" }', "{c:.3f}", "too coarse"),
        ("{ value = 2.5 }", "{c:d}", "would turn 2.5 into 2"),
        ('{ value = "fine" }', "{c:.2f}", "cannot be filled"),
        ("{ value = 3 }", "x", "parameters.c: it never reaches the program"),
    ],
)
def test_a_format_must_suit_its_parameter(tmp_path, parameter, word, message):
    with pytest.raises(InputError, match=message):
        Bench(tmp_path, parameters=f"c = {parameter}", command=["true", "{a}", "{b}", word])


def test_fixed_values_the_seed_and_the_fidelity_are_one_argument_each(tmp_path):
    fixed = 'n = { value = 64 }\nmesh = { value = "very fine" }\nwall = { value = false }'
    words = ["{a:8.2f}", "{a}", "{b}", "{n}", "{mesh}", "{wall}", "-s{seed}", "{fidelity}"]
    bench = Bench(tmp_path, parameters=fixed, command=["echo", *words])
    point = {"a": 0.126, "b": 2.0, "n": 64, "mesh": "very fine", "wall": False}
    line = bench.simulator.launch_line(bench.task([point], seed=7, fidelity="low"))
    assert line == ["echo", "0.13", "0.13", "2.0", "64", "very fine", "false", "-s7", "low"]
    assert bench.simulator.as_given(point, {}) == point | {"a": 0.13}
    assert bench.simulator.rehearse(bench.task([point]), {})[0].startswith("{a:8.2f}, {a} round a differently")


def test_a_fixed_value_may_be_meant_for_a_formula_alone(tmp_path):
    data = 'values = [1.0, 2.0]\nerrors = 0.1\nmodel = "c * y"'
    bench = Bench(tmp_path, parameters="c = { value = 3 }", data=data, command=["true", "{a}", "{b}"])
    assert bench.simulator.ignores(["a", "b", "c"]) == {"c"}


def test_a_parameter_named_seed_comes_before_the_trials(tmp_path):
    bench = Bench(tmp_path, parameters="seed = { value = 5 }", command=["echo", "{a}", "{b}", "{seed}"])
    assert bench.simulator.launch_line(bench.task([{"a": 1.0, "b": 2.0, "seed": 5}], seed=7))[-1] == "5"
