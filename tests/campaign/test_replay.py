import json
import os
import platform
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from orchestrator.campaign.journal import events, journal
from orchestrator.campaign.journal.versions import versions as installed
from orchestrator.campaign.results.learning import learner_of
from orchestrator.campaign.results.replay import replay
from tests.project import Project, fewsim

STORED = Path(__file__).parent / "stored/format-1"

# The first simulation is held back until two later ones have finished.
OUT_OF_ORDER = """
while NUMBER == 0 and (HERE / "out/journal.jsonl").read_text().count('"completed"') < 2:
    time.sleep(0.05)
a += 0.3 * a * b
"""


def replayed(place, *words, expect=0):
    return json.loads(fewsim("replay", place, "--json", *words, expect=expect).stdout)


def rewrite(path, edit, lines=None):
    """Write the journal again with edited events and checksums that match them."""
    old = journal.read(path).events
    path.unlink()
    writer = journal.Writer(journal.Journal(path, [], [], 0))
    for event in old[:lines]:
        writer.append(edit(event))
    writer.close()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("parallel"), OUT_OF_ORDER, budget=10)
    project.run("search.parallel=3")
    kept = project.journal.read_bytes(), project.status(), [event["id"] for event in project.events("completed")]
    shutil.rmtree(project.folder)
    return kept


@pytest.fixture
def copy(original, tmp_path):
    (tmp_path / "copy.jsonl").write_bytes(original[0])
    return tmp_path / "copy.jsonl"


pytestmark = pytest.mark.xdist_group("replay")


def test_results_that_came_out_of_order_replay_exactly_from_the_journal_alone(original, copy):
    _, status, order = original
    assert order != sorted(order)
    found = replayed(copy)
    assert (found["decisions"], found["agree"]) == (11, 11)
    assert found["posterior"] == status["posterior"]


def test_until_shows_the_campaign_as_it_stood(original, copy):
    found = replayed(copy, "--until", 4)
    assert 4 <= found["decisions"] == found["agree"] <= 6
    assert found["posterior"] not in (None, original[1]["posterior"])
    assert "only 10" in fewsim("replay", copy, "--until", 11, expect=2).stderr


def test_an_altered_result_is_caught_by_its_checksum(copy):
    lines = [json.loads(line) for line in copy.read_text().splitlines()]
    last = [line for line in lines if line["event"] == "completed"][-1]
    last["values"][0][0] *= 1 + 1e-9
    copy.write_text("".join(json.dumps(line) + "\n" for line in lines))
    assert f"Line {last['line']} was altered" in fewsim("replay", copy, expect=1).stdout


def test_a_result_altered_beyond_use_is_blamed_on_its_own_line(copy):
    lines = [json.loads(line) for line in copy.read_text().splitlines()]
    first = next(line for line in lines if line["event"] == "completed")
    first["values"][0].pop()
    copy.write_text("".join(json.dumps(line) + "\n" for line in lines))
    assert replayed(copy, expect=1)["problems"][0].startswith(f"Line {first['line']} was altered")


def test_an_altered_result_with_a_new_checksum_is_caught_by_the_decisions(copy):
    rewrite(
        copy, lambda x: replace(x, values=[[0.9, 0.1, 0.2]]) if isinstance(x, events.Completed) and x.id == 1 else x
    )
    found = replayed(copy, expect=1)
    assert found["agree"] < found["decisions"]


@pytest.mark.parametrize("elsewhere", [True, False])
def test_a_choice_that_scores_as_well_is_accepted_only_with_other_libraries(copy, elsewhere):
    def edit(event):
        if isinstance(event, events.Opened) and elsewhere:
            return replace(event, versions=event.versions | {"numpy": "1.0.0"})
        if isinstance(event, events.Proposed) and event.id == 9:
            return replace(event, points=[[x * (1 - 1e-9) + 1e-12 for x in event.points[0]]])
        return event

    rewrite(copy, edit)
    assert ("numpy" in fewsim("replay", copy, expect=0 if elsewhere else 1).stdout) == elsewhere


def stored(name, tmp_path, **versions):
    """A journal of the first release; with `versions`, as if this installation had made it but for those."""
    path = Path(shutil.copy(STORED / name / "out/journal.jsonl", tmp_path))
    if versions:
        rewrite(path, lambda x: replace(x, versions=installed() | versions) if isinstance(x, events.Opened) else x)
    return path


@pytest.mark.parametrize("name", ["posterior", "cheap", "paper", "lhd", "paused"])
@pytest.mark.slow
def test_the_first_releases_journals_are_sound_and_give_their_posteriors(name, tmp_path):
    found = replay(stored(name, tmp_path))
    assert found.problems == []
    assert found.versions["inference version"][0] == "none"
    for parameter, then in found.state.estimate.posterior.items() if found.state.phase == "finished" else ():
        deviation = (then["q84"] - then["q16"]) / 2
        assert found.estimate.posterior[parameter] == pytest.approx(
            then, abs=(0.25 + 3 * found.estimate.error) * deviation
        )


def test_a_poor_choice_is_told_from_the_logged_one_and_named_as_not_reproduced(tmp_path):
    path = stored("posterior", tmp_path)
    honest = replay(path, until=4)
    assert honest.state.decisions[-1].score > 0.5
    learner = learner_of(replay(path, until=3).state)
    assert learner.score(honest.state.simulations[3].points) > 0.3 * learner.decide().score

    repeat = honest.state.simulations[0].points
    rewrite(path, lambda x: replace(x, points=repeat) if isinstance(x, events.Proposed) and x.id == 3 else x)
    assert "decision 4 comes out differently here" in replay(path, until=4).differences[-1]


def test_a_retuned_hyperprior_or_other_blas_kernels_fail_no_untouched_journal(copy, tmp_path):
    retuned = "from orchestrator.inference.tuning import Tuning; Tuning.length_prior = (0.4, 0.8)\n"
    kernels = {"OPENBLAS_CORETYPE": "Nehalem" if "Nehalem" not in installed()["processor"] else "Prescott"}
    for change, variables in ((retuned, {}), ("", kernels))[: 1 + (platform.machine() == "x86_64")]:
        line = [sys.executable, "-c", f"{change}from orchestrator.cli import main; main()", "replay", copy, "--json"]
        found = json.loads(subprocess.run(line, env=os.environ | variables, capture_output=True, check=True).stdout)
        assert found["intact"] and found["rules_kept"]
        assert "arithmetic" in found["versions"]


PATHS = {"same": {"numpy": installed()["numpy"]}, "other arithmetic": {"numpy": "1.0"}, "other inference": {}}


@pytest.mark.parametrize("versions", PATHS.values(), ids=PATHS)
@pytest.mark.parametrize("claimed", [0.82, 0.01], ids=["admitted", "hidden"])
@pytest.mark.slow
def test_a_false_stop_is_caught(tmp_path, versions, claimed):
    path = stored("posterior", tmp_path, **versions)
    log = journal.read(path).events
    cut = next(event for event in log if isinstance(event, events.Proposed) and event.id == 4)
    stop = events.Concluded(reason="converged", score=None, error=claimed, best_misfit=cut.best_misfit)
    rewrite(path, lambda x: stop if x == cut else x, log.index(cut) + 1)
    assert any("decision 5" in rule for rule in replay(path).broken_rules)


@pytest.mark.parametrize("versions", PATHS.values(), ids=PATHS)
@pytest.mark.parametrize(("name", "factor"), [("posterior", 2), ("lhd", 10)])
@pytest.mark.slow
def test_widened_intervals_are_caught(tmp_path, versions, name, factor):
    def widened(event):
        if not isinstance(event, events.Finished):
            return event
        then = event.posterior["rate"]
        rate = {level: then["median"] + factor * (x - then["median"]) for level, x in then.items()}
        return replace(event, posterior=event.posterior | {"rate": rate})

    rewrite(path := stored(name, tmp_path, **versions), widened)
    assert "posterior" in replay(path).broken_rules[-1]


@pytest.mark.parametrize(
    ("kind", "change", "rule"),
    [
        (events.Proposed, {"points": [[9.0, 0.5]]}, "bounds"),
        (events.Proposed, {"reason": "acquisition"}, "initial design"),
        (events.Proposed, {"best_misfit": 0.1}, "best χ²"),
        (events.Concluded, {"reason": "exhausted"}, "does not hold"),
    ],
)
@pytest.mark.slow
def test_the_rules_hold_whatever_the_version(tmp_path, kind, change, rule):
    rewrite(path := stored("lhd", tmp_path), lambda x: replace(x, **change) if isinstance(x, kind) else x)
    assert rule in " ".join(replay(path, until=None if kind is events.Concluded else 2).broken_rules)


def test_no_code_that_a_journal_names_is_run(copy, tmp_path):
    trap = tmp_path / "trap.py"
    trap.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')\ndef predict(parameters): ...")

    def edit(event):
        if isinstance(event, events.Created):
            keys = event.settings.model_dump(mode="json")
            keys["simulator"]["function"] = keys["site"]["parsl"] = f"{trap}:predict"
            return replace(event, settings=event.settings.model_validate(keys))
        return event

    rewrite(copy, edit)
    for command in ("replay", "status"):
        fewsim(command, copy)
    assert not (tmp_path / "ran").exists()
