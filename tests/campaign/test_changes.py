from dataclasses import replace

import numpy as np
import pytest

from orchestrator import InputError, load, run
from orchestrator.campaign.course import compatibility
from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.provenance.fingerprint import digests_of
from tests.project import EXACT_SD, TABLE, TRUTH, Project, fewsim
from tests.spectra import spectrum_block


def test_running_a_finished_campaign_again_changes_nothing(finished):
    journal = finished.journal.read_bytes()
    fewsim("run", finished.out, drawn=False)
    assert finished.journal.read_bytes() == journal


def test_lost_samples_are_rebuilt_from_the_journal(finished):
    samples = load(finished.out).samples
    (finished.out / "posterior.h5").unlink()
    np.testing.assert_array_equal(load(finished.out).samples, samples)
    fewsim("run", finished.out, drawn=False)
    assert (finished.out / "posterior.h5").exists()


def test_each_change_of_course_is_an_event_and_the_whole_replays(finished):
    before = finished.points()
    finished.run("search.max_simulations=10", "search.parallel=2", "parameters.a.max=0.42", "exclude=[2]")
    told = "\n".join(finished.events("changed")[-1]["changes"])
    for change in ("search.max_simulations: 7 → 10", "search.parallel: 1 → 2", "parameters.a.max: 1.0 → 0.42"):
        assert change in told
    assert finished.points()[:7] == before
    assert [x["state"] for x in finished.status()["simulations"]] == ["done"] * 2 + ["excluded"] + ["done"] * 7
    assert load(finished.out).samples[:, 0].max() <= 0.42
    fewsim("replay", finished.out)


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("seed=999", "→ 999"),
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


def variant(state, simulator=None, k=None):
    setup = state.setup
    settings = Campaign.model_validate(dict(setup.settings) | ({"simulator": simulator} if simulator else {}))
    data = replace(setup.data, blocks=[spectrum_block(setup.data.values, k)])
    return replace(setup, settings=settings, data=data, digests=digests_of(settings))


def test_other_k_are_refused(finished):
    state = read_state(finished.out)
    state.setup = variant(state, k=[0.01, 0.02, 0.03])
    with pytest.raises(InputError, match="the k are not those"):
        compatibility.change(state, variant(state, k=[0.01, 0.02, 0.04]), finished.out)


SIMULATORS = {
    "snapshot": {"kind": "skewers"},
    "function": {"kind": "python"},
    "command": {"kind": "command", "output": "out"},
    "files": {"kind": "command", "output": "out", "command": ["true"]},
}


def resumed(finished, key, before, after, **contents):
    """The change when the files that a simulator's key names go from `before` to `after`, with these contents."""
    state = read_state(finished.out)
    state.setup = variant(state, SIMULATORS[key] | {key: before})
    for name, content in contents.items():
        (finished.folder / name.replace("_", ".")).write_text(content)
    return compatibility.change(state, variant(state, SIMULATORS[key] | {key: after}), finished.out)


def test_a_moved_file_is_accepted_another_is_refused_and_mended_code_only_warns(finished):
    one, copy, other, model = (str(finished.folder / name) for name in ("one.h5", "copy.h5", "other.h5", "m.py"))
    for name, content in (("one.h5", "1"), ("m.py", "import physics"), ("physics.py", "c = 1")):
        (finished.folder / name).write_text(content)
    assert not resumed(finished, "snapshot", one, copy, copy_h5="1").caveats
    assert "physics.py" in resumed(finished, "function", f"{model}:f", f"{model}:f", physics_py="c = 2").caveats[0]
    for key, before, after, contents in [
        ("snapshot", one, other, {"other_h5": "2"}),
        ("function", f"{model}:f", f"{model}:g", {}),
        ("command", ["python", "-u", model, one], ["python", "-u", model, other], {}),
        ("files", [one], [one], {"one_h5": "3"}),
    ]:
        with pytest.raises(InputError, match=f"simulator.{key}"):
            resumed(finished, key, before, after, **contents)


def test_edits_while_it_runs_are_noticed_and_their_warning_follows_the_simulations(tmp_path):
    project = Project(tmp_path, "if NUMBER == 1: open(__file__, 'a').write('# edited')", budget=3)
    assert "model.py (simulator.function) was edited after simulation 1" in " ".join(project.run().stdout.split())
    fewsim(
        "run",
        project.file,
        "--dir",
        tmp_path / "new",
        "--set",
        'start_from=["out"]',
        "--set",
        "search.max_simulations=1",
        drawn=False,
    )
    assert any("was edited" in warning for warning in load(tmp_path / "new").warnings)

    (tmp_path / "in.txt").write_text("{a} {b} 1")
    script = f"cp in.txt out.txt; echo >> {tmp_path}/in.txt"
    simulator = f'kind = "command"\ncommand = ["sh", "-c", "{script}"]\ntemplates = ["in.txt"]\noutput = "out.txt"'
    other = Project(tmp_path / "other", simulator=simulator.replace('["in.txt"]', '["../in.txt"]'))
    assert "in.txt (simulator.templates) was edited" in other.run(expect=75).stderr
    assert len(other.events("started")) == 1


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
