"""Fidelities in the file, the journal and the coordinator."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from orchestrator import InputError, load, run
from orchestrator.campaign.course import compatibility
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import State, read_state
from orchestrator.campaign.results.replay import replay
from orchestrator.campaign.running import schedule
from orchestrator.campaign.running.ledger import open_campaign
from orchestrator.campaign.running.room import Room
from orchestrator.report.terminal.status import status_json
from tests.pages import follow, save_files

pytestmark = pytest.mark.xdist_group("fidelities")

PAGE = "docs/tutorials/two-fidelities.md"


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    follow(PAGE, folder := tmp_path_factory.mktemp("fidelities"))
    return folder


def test_the_posterior_is_the_last_fidelitys_and_the_cost_is_kept_to(example):
    rates = np.linspace(0.2, 2, 4000)
    weights = np.exp(-0.5 * (((np.exp(-np.outer(rates, [0.5, 1, 2])) - [0.67, 0.45, 0.2]) / 0.01) ** 2).sum(axis=1))
    samples, status = load(example / "out").samples, status_json(example / "out")
    assert abs(samples.mean() - np.average(rates, weights=weights)) < 0.5 * samples.std()  # the coarse one's is 3σ off
    fidelities = [one["fidelity"] for one in status["simulations"]]
    assert status["cost"] == fidelities.count("low") + 8 * fidelities.count("high") <= 30
    assert status["fidelities"]["high"]["cost"] == 8 * fidelities.count("high") > 0
    for one in status["simulations"]:
        request = json.loads((example / f"out/simulations/{one['id']:04}/request.json").read_text())
        expected = {"low": (8, None), "high": (4096, 600)}[one["fidelity"]]
        assert (request["points"][0]["steps"], request["simulator"].get("timeout")) == expected
    assert "could not be drawn" not in (example / "out/report.html").read_text()
    found = replay(example / "out")
    assert not found.problems and set(found.verdicts) == {"exact"}


def test_a_journal_that_lost_its_end_adopts_the_runs_with_their_fidelities_and_seeds(example, tmp_path):
    out = shutil.copytree(example / "out", tmp_path / "out")
    (out / "journal.jsonl").write_text((out / "journal.jsonl").read_text().splitlines(keepends=True)[0])
    with open_campaign(example / "campaign.toml", out) as ledger:
        found = [(x.fidelity, x.seed, x.values) for x in ledger.state.simulations]
    assert found == [(x.fidelity, x.seed, x.values) for x in read_state(example / "out").simulations]


@pytest.mark.parametrize(
    ("override", "outcome"),
    [
        ("search.max_cost=60", True),
        ("fidelities.low.cost=2", True),
        ("fidelities.finest={cost=99, parameters={steps=9999}}", True),
        ("fidelities.high.simulator.ranks=2", False),
        ("fidelities.high.parameters.steps=64", "parameters.steps: 4096 → 64 at fidelity high"),
        ("fidelities.high=", "fidelities.high: it is gone"),
    ],
)
def test_what_may_change_and_what_reopens(example, override, outcome):
    out = example / "out"
    new, _ = read_campaign(example / "campaign.toml", [override], out)
    if isinstance(outcome, bool):
        assert compatibility.change(read_state(out), new, out).reopens is outcome
    else:
        with pytest.raises(InputError, match=outcome):
            compatibility.change(read_state(out), new, out)


def test_fidelities_are_matched_by_their_physics_where_the_names_differ(example):
    out, file, plain = example / "out", example / "campaign.toml", ["fidelities=", "parameters.steps={value=4096}"]
    fine = [one.points for one in read_state(out).simulations if one.fidelity == "high"]
    setup, _ = read_campaign(file, plain)
    found = compatibility.imports(out, [], setup)
    assert [(one.points, one.fidelity) for one in found] == [(points, None) for points in fine]

    state = State.blank(setup)
    for event in found:
        state.apply(event)
    state.apply(compatibility.change(state, read_campaign(file)[0], out))
    assert {one.fidelity for one in state.simulations} == {"high"}
    with pytest.raises(InputError, match="4096 → 5"):
        compatibility.imports(out, [], read_campaign(file, ["fidelities=", "parameters.steps={value=5}"])[0])


@pytest.mark.parametrize(
    ("override", "told"),
    [
        ("fidelities.low.simulator.rank=2", r"fidelities\.low\.simulator\.rank: unknown key\. Did you mean ranks"),
        ("fidelities.low.simulator.function=none.py:f", r"fidelities\.low\.simulator\.function: .*none\.py"),
        ("fidelities.low.parameters.rate=1", r"fidelities\.low\.parameters\.rate: a fidelity fixes it"),
        ("fidelities.low.parameters={step=8}", r"fidelities\.low\.parameters\.step: another fidelity has steps"),
        ("fidelities.low=3", r"fidelities\.low: write low = \{ cost"),
        ("search.max_cost=8", r"search\.max_cost: .*at least 10"),
    ],
)
def test_a_bad_fidelity_is_refused_by_its_key(tmp_path, override, told):
    with pytest.raises(InputError, match=told):
        run(save_files(PAGE, tmp_path), tmp_path / "out", overrides=[override])
    assert not (tmp_path / "out").exists()


def test_each_fidelity_may_bring_the_code_that_the_simulator_lacks(tmp_path):
    file = save_files(PAGE, tmp_path)
    shutil.copy(tmp_path / "model.py", tmp_path / "rough.py")
    own = ["fidelities.low.simulator.function=rough.py:predict", "fidelities.high.simulator.function=model.py:predict"]
    setup, _ = read_campaign(file, ["simulator.function=", *own])
    assert setup.simulators["low"].timeout is None
    assert list(setup.digests_at("low")["function"]) == [str(tmp_path / "rough.py")]
    (tmp_path / "rough.py").write_text("def predict(parameters): ...")
    (edited,) = compatibility.edits(setup, read_campaign(file, ["simulator.function=", *own])[0])
    assert edited.path == str(tmp_path / "rough.py")


def test_a_table_with_redshifts_fidelities_and_rows_beyond_the_bounds(tmp_path, no_report):
    rows = [(a, "low", z, a * z + 0.3) for a in np.linspace(0, 2, 6) for z in (2, 3)]
    rows += [(a, "high", z, a * z) for a in (0.1, 0.9, 1.4, 1.9) for z in (2, 3)]
    (tmp_path / "models.csv").write_text("a,fidelity,z,y\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    (tmp_path / "data.csv").write_text("z,value,error\n2,2.0,0.1\n3,3.0,0.1\n")
    (tmp_path / "campaign.toml").write_text(
        '[parameters]\na = { min = 0.5, max = 1.5 }\n[data]\nfile = "data.csv"\nredshift = "all"\n'
        '[simulator]\nkind = "table"\nfile = ["models.csv"]\n[fidelities]\nlow.cost = 1\nhigh.cost = 5\n'
        "[search]\ntolerance = 0\n"
    )
    samples = run(tmp_path / "campaign.toml", tmp_path / "out").samples
    state = read_state(tmp_path / "out")
    assert [one.state for one in state.simulations] == ["done"] * 10 and state.cost == 26
    assert abs(samples.mean() - 1) < 0.01 and samples.std() == pytest.approx(0.1 / np.sqrt(13), rel=0.2)


class Cores:
    """Stands in for a placer."""

    def __init__(self, free):
        self.free = free

    def fits(self, demand):
        return demand.ranks <= self.free

    def place(self, demand):
        if self.fits(demand):
            self.free -= demand.ranks
            return demand

    def release(self, placement):
        self.free += placement.ranks


@pytest.fixture
def state(tmp_path):
    overrides = ["fidelities.high.simulator.ranks=4", "fidelities.high.cost=400"]
    return State.blank(read_campaign(save_files(PAGE, tmp_path), overrides)[0])


def add(state, fidelity, seconds=None):
    number, grounds = len(state.simulations), {"score": None, "error": None, "best_misfit": None}
    state.apply(e.Proposed(id=number, points=[[1.0]], reason="initial", fidelity=fidelity, **grounds))
    if seconds:
        state.apply(e.Started(id=number))
        state.apply(e.Completed(id=number, began=0, seconds=seconds, values=[[0.0] * 3], derived={}, notes=[]))
    return state.simulations[-1]


def test_coarse_runs_fill_idle_cores_only_where_they_delay_no_fine_one(state):
    add(state, "low", 10)
    room = Room(state, SimpleNamespace(placer=Cores(6), demands=state.campaign.demands), ["low", "high"])
    room.take(fine := add(state, "high"))
    waiting = add(state, "high")
    assert not room.fits("high") and room.open_to("low", waiting)
    for _ in range(2):
        room.take(add(state, "low"))
    assert not room.open_to("low", waiting)
    room.release(fine)
    assert room.fits("high")

    room = Room(state, SimpleNamespace(placer=Cores(4), demands=state.campaign.demands), ["low", "high"])
    room.take(add(state, "low"))
    assert room.fits("low") and not room.open_to("low", add(state, "high"))


def test_each_fidelity_has_its_own_duration_and_far_costs_are_warned_of(state):
    add(state, "low", 10)
    assert schedule.needed(state, None, "high", longest=1e4) == 10 * 400 / 4
    assert schedule.needed(state, None, "high", longest=600) == 300  # a guess never bars a fresh allocation
    add(state, "high", 900)
    assert (schedule.needed(state, None, "low"), schedule.needed(state, None, "high")) == (10, 900)
    assert not state.warnings
    for _ in range(2):
        add(state, "high", 50)
    assert "took 20 times the core seconds of one at low, where their costs say 400" in state.warnings[0]
