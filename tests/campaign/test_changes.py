import numpy as np
import pytest

from orchestrator import InputError, load, run
from orchestrator.campaign import changes
from orchestrator.campaign.events import Setup
from orchestrator.campaign.state import read_state
from tests.project import EXACT_SD, TABLE, TRUTH, Project, fewsim


def test_running_a_finished_campaign_again_changes_nothing(finished):
    journal = finished.journal.read_bytes()
    fewsim("run", finished.out)
    assert finished.journal.read_bytes() == journal


def test_lost_samples_are_rebuilt_from_the_journal(finished):
    samples = load(finished.out).samples
    (finished.out / "posterior.h5").unlink()
    np.testing.assert_array_equal(load(finished.out).samples, samples)
    fewsim("run", finished.out)
    assert (finished.out / "posterior.h5").exists()


def test_each_change_of_course_is_an_event_and_the_whole_replays(finished):
    before = finished.points()
    finished.run("search.max_simulations=10", "search.parallel=2", "parameters.a.max=0.42", "exclude=[2]")
    told = "\n".join(finished.events("changed")[-1]["changes"])
    for change in ("search.max_simulations: 7 → 10", "search.parallel: 1 → 2", "parameters.a.max: 1.0 → 0.42"):
        assert change in told
    assert finished.points()[:7] == before
    assert all(points[0][0] <= 0.42 for points in finished.points()[7:])
    assert [x["state"] for x in finished.status()["simulations"]] == ["done"] * 2 + ["excluded"] + ["done"] * 7
    assert load(finished.out).samples[:, 0].max() <= 0.42
    fewsim("replay", finished.out)


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("seed=4", "seed: 3 → 4"),
        ("data.values=[0.5, 0.5, 1.0]", "start_from"),
        ("parameters.a.prior={mean=0.3, sd=0.1}", "parameters.a.prior"),
        ("parameters.b.cheap=true", "parameters.b.cheap"),
        ("exclude=[7]", "no simulation 7"),
    ],
)
def test_a_change_that_would_spoil_the_campaign_is_refused_by_name(finished, override, named):
    journal = finished.journal.read_bytes()
    with pytest.raises(InputError) as refusal:
        run(finished.file, finished.out, overrides=[override])
    assert named in str(refusal.value)
    assert finished.journal.read_bytes() == journal


def test_other_contents_under_the_same_name_are_refused(finished):
    table = finished.folder / "models.csv"
    table.write_text(table.read_text().replace("e-01", "e-02", 1))
    with pytest.raises(InputError, match=r"simulator\.file"):
        run(finished.file, finished.out)


def variant(state, simulator=None, digests=None, **data):
    setup = state.setup
    settings = setup.settings | {"simulator": simulator or setup.settings["simulator"]}
    return Setup(settings=settings, data=setup.data | data, pool=setup.pool, digests=digests or setup.digests)


def test_other_k_and_another_snapshot_are_refused_but_a_mended_model_only_warns(finished):
    state = read_state(finished.out)
    state.setup = variant(state, k=[0.01, 0.02, 0.03])
    with pytest.raises(InputError, match="the k are not those"):
        changes.change(state, variant(state, k=[0.01, 0.02, 0.04]), (), finished.out)

    state.setup = variant(state, {"kind": "skewers", "snapshot": "/a/plt1"}, {"snapshot": "1"})
    with pytest.raises(InputError, match=r'simulator.snapshot: "/a/plt1" → "/a/plt2"'):
        changes.change(state, variant(state, {"kind": "skewers", "snapshot": "/a/plt2"}, {"snapshot": "2"}), (), "out")
    assert not changes.change(state, variant(state, {"kind": "skewers", "snapshot": "/b/plt1"}), (), "out").caveats

    state.setup = variant(state, {"kind": "python", "function": "/a/m.py:f"}, {"function": "1"})
    assert (
        "simulator.function" in changes.change(state, variant(state, digests={"function": "2"}), (), "out").caveats[0]
    )
    with pytest.raises(InputError, match=r"simulator\.function"):
        changes.change(state, variant(state, {"kind": "python", "function": "/a/m.py:g"}), (), "out")


def test_new_data_reuse_an_old_campaigns_simulations_at_no_cost(finished):
    new = Project(finished.folder / "new", simulator=TABLE, budget=2)
    overrides = [f'start_from=["{finished.out}"]', "data.values=[0.5, 0.45, 0.95]"]
    new.run(*overrides)
    new.run(*overrides)
    assert [event["points"] for event in new.events("imported")] == finished.points()
    assert len(new.events("started")) == 2
    assert np.all(np.abs(load(new.out).samples.mean(axis=0) - (TRUTH + np.array([0.1, -0.1]))) < 0.2 * EXACT_SD)
    fewsim("replay", new.journal)


def test_simulations_of_another_simulator_are_not_reused(finished):
    other = Project(finished.folder / "other")
    assert "simulator.kind" in other.run(f'start_from=["{finished.out}"]', expect=2).stderr
    assert not other.out.exists()
