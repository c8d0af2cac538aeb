"""What a user writes for the simulator takes effect, or is refused."""

import pytest

from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.definition.preflight import check_campaign, check_start
from orchestrator.errors import InputError
from tests.simulators.programs import CAMPAIGN, DATA, Bench

COMMAND = 'kind = "command"\ncommand = ["true"]\ntemplates = ["in"]\noutput = "out"\n'
LEVELS = "[fidelities]\nlow = { cost = 1, parameters = { c = 8 } }\nhigh = { cost = 2 }"


def read(folder, simulator, parameters="", model="y", overrides=()):
    data = f'{DATA}\nmodel = "{model}"'
    (folder / "campaign.toml").write_text(CAMPAIGN.format(parameters=parameters, data=data, simulator=simulator))
    return read_campaign(folder / "campaign.toml", overrides)[0]


@pytest.mark.parametrize(
    ("last", "more", "parameter", "model", "message"),
    [
        ("{c}", "", "c = { min = 0, max = 1, nuisance = true }", "y + c", "in, line 2: {c} .* a nuisance"),
        ("{c:.3f}", '[formulas]\nc = "a * b"', "", "y", "in, line 2: {c:.3f} .* a formula"),
        ("{c}", LEVELS, "", "y", "only other fidelities .*At fidelity high"),
        ("", LEVELS, "c = { value = 1 }", "y + c", "fidelities.low.parameters.c: it never reaches"),
        ("", "", "", "y * log(-1 - a)", "^data.model: it is not a finite number"),
    ],
)
def test_what_cannot_take_effect_is_refused_at_its_place(tmp_path, last, more, parameter, model, message):
    (tmp_path / "in").write_text("{a} {b}\n" + last)
    with pytest.raises(InputError, match=message):
        check_start(read(tmp_path, COMMAND + more, parameter, model))


@pytest.mark.parametrize(
    ("braces", "noted"), [("{2*a}", 1), ("{a + b:.3f}", 1), ("{Seed}", 1), ("${a-1} {table} {1-3}", 0)]
)
def test_check_points_out_braces_that_look_like_a_placeholder(tmp_path, braces, noted):
    bench = Bench(tmp_path, {"in": "{a} {b}\n" + braces}, command=["true"], templates=["in"])
    notes = bench.simulator.rehearse(bench.task(), {})
    assert [f"line 2: {braces} reaches the program" in note for note in notes] == [True] * noted


def test_a_misspelt_key_of_the_box_is_refused(tmp_path):
    box = ["parameters={mean_flux={min=0.2,max=0.6}}", "fidelities.only={cost=1,parameters={cell=64}}"]
    with pytest.raises(InputError, match=r"fidelities\.only\.parameters\.cell: .*Did you mean cells"):
        read(tmp_path, 'kind = "skewers"', overrides=box)


@pytest.mark.parametrize("kind", ['"skewers"', '"nyx"\nexecutable = "true"\ninputs = "campaign.toml"'])
def test_a_fidelitys_value_that_the_forest_never_uses_is_refused(tmp_path, kind):
    keys = ["parameters={mean_flux={min=0.2,max=0.6}}", "fidelities.only={cost=1,parameters={resolution=64}}"]
    with pytest.raises(InputError, match=r"fidelities\.only\.parameters\.resolution: .*(no use|never reaches)"):
        read(tmp_path, f"kind = {kind}", overrides=keys)


def test_a_tables_rows_must_have_their_fidelitys_fixed_values(tmp_path):
    (tmp_path / "m.csv").write_text("a,b,fidelity,c,y1,y2\n0,1,low,8,1,2\n1,2,low,4,2,3\n2,3,high,16,3,4\n")
    table = f'kind = "table"\nfile = "m.csv"\n{LEVELS}'
    setup = read(tmp_path, table)
    assert setup.pool["a"] == [0, 2]
    assert "do not have c = 8 are left out" in setup.doubts[0]
    with pytest.raises(InputError, match="no row at fidelity low has c = 9"):
        read(tmp_path, table, overrides=["fidelities.low.parameters.c=9"])


def test_a_table_loads_with_the_keys_of_a_launch_and_check_says_that_they_do_nothing(tmp_path):
    (tmp_path / "m.csv").write_text("a,b,y1,y2\n0,1,1,2\n1,2,2,3\n2,3,3,4\n")
    read(tmp_path, 'kind = "table"\nfile = "m.csv"\nranks = 4\ntimeout = 60\nretries = 1')
    notes = [note for note in check_campaign(tmp_path / "campaign.toml").notes if "launches nothing" in note]
    assert notes == [f"A table launches nothing, so simulator.{key} has no effect." for key in ("ranks", "timeout")]
