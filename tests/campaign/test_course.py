"""Edits, moves, mends, and crashes in the middle of a change of course. Most of these only open the campaign."""

import json
import shutil

import pytest

from orchestrator import InputError
from orchestrator.campaign.course import compatibility
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.provenance.watch import Watch
from orchestrator.campaign.running.ledger import open_campaign
from tests.project import TABLE, Project, Stored

COMMAND = 'kind = "command"\ncommand = ["sh", "sim.sh", "{a}", "{b}"]\nfiles = ["tables"]\noutput = "out.txt"'


def attempt(ledger, succeeds):
    number = len(ledger.state.simulations)
    points = [[0.1 * number + 0.1, 0.5]]
    ledger.record(e.Proposed(id=number, points=points, reason="initial", score=None, error=None, best_misfit=None))
    ledger.record(e.Started(id=number))
    end = {"id": number, "began": 0.0, "seconds": 1.0}
    done = e.Completed(**end, values=[[1.0, 2.0, 3.0]], derived={}, notes=[])
    ledger.record(done if succeeds else e.Failed(**end, reason="a typo", stderr="", retry=False))


def opened(source, out=None, *overrides):
    with open_campaign(source, out, overrides) as ledger:
        return ledger.state


def states(state):
    return [simulation.state for simulation in state.simulations]


@pytest.fixture
def paused(tmp_path):
    """One simulation is done and three have failed. The program reads a linked folder of many files."""
    project = Project(tmp_path / "project", simulator=COMMAND, budget=9)
    (project.folder / "sim.sh").write_text("ecko")
    for folder in ("tables/deep", "elsewhere"):
        (project.folder / folder).mkdir(parents=True)
    (project.folder / "tables/linked").symlink_to("../elsewhere")
    for name in ["RATES", "helper.py", "deep/a.txt", "linked/b.txt", *(f"{number:03}.txt" for number in range(100))]:
        (project.folder / "tables" / name).write_text("1")
    with open_campaign(project.file, project.out) as ledger:
        for succeeds in (True, False, False, False):
            attempt(ledger, succeeds)
        ledger.record(e.Paused(cause="stop"))
    return project


@pytest.mark.parametrize("name", ["RATES", "000.txt", "001.txt", "deep/a.txt", "linked/b.txt", "new.txt"])
def test_an_edit_anywhere_in_a_linked_folder_pauses_the_campaign_and_is_refused_on_a_resume(paused, name):
    with open_campaign(paused.file, paused.out) as ledger:
        watch = Watch(ledger.state, ledger.directory, ledger.record)
        assert watch.before_launch() is None
        (paused.folder / "tables" / name).write_text("22")
        assert "tables (simulator.files) was edited" in str(watch.before_launch())
    with pytest.raises(InputError, match=r"tables \(simulator.files\) was edited"):
        opened(paused.out)


def test_the_parameters_of_interest_may_change_and_that_reopens_the_search(paused):
    state = opened(paused.out)
    new, _ = read_campaign(paused.file, ["interest=b"], paused.out)
    changed = compatibility.change(state, new, paused.out)
    assert changed.reopens and changed.changes == ['interest: [] → ["b"]']


def test_code_in_a_linked_folder_may_be_mended_and_an_editors_leavings_are_no_edit(paused):
    for name in (".RATES.swp", "RATES~", "helper.pyc"):
        (paused.folder / "tables" / name).write_text("x")
    assert not opened(paused.out).caveats
    (paused.folder / "tables/helper.py").write_text("2")
    assert "tables (simulator.files) was edited" in opened(paused.out).caveats[0]


@pytest.mark.parametrize("key", ["files", "copy"])
@pytest.mark.parametrize(
    ("name", "start", "edit"),
    [("model.jl", "", "code"), ("fit.R", "", "code"), ("sim.x", "\x7fELF", "code"), ("rates.txt", "", "input")],
)
def test_a_file_is_code_or_input_whether_it_is_linked_or_copied(tmp_path, key, name, start, edit):
    project = Project(tmp_path, simulator=f'kind = "command"\ncommand = ["true"]\noutput = "o"\n{key} = ["{name}"]')
    setups = []
    for rest in "12":
        (tmp_path / name).write_text(start + rest)
        setups.append(read_campaign(project.file)[0])
    assert [file.edit for file in compatibility.edits(*setups)] == [edit]


@pytest.mark.parametrize(("tables", "refusal"), [(2, "read again"), (0, "cannot change")])
def test_only_another_campaigns_outputs_forbid_other_columns(paused, tmp_path, tables, refusal):
    sources = [tmp_path / f"runs, part {number}.csv" for number in range(tables)]
    for number, source in enumerate(sources):
        source.write_text(f"a,b,y1,y2,y3\n0.{number + 1},0.2,1,2,3\n0.{number + 1},0.3,1,2,4\n")
    out, start = tmp_path / "new", f"start_from={json.dumps([str(x) for x in sources or [paused.out]])}"
    with open_campaign(paused.file, out, [start]) as ledger:
        attempt(ledger, succeeds=True)
    with pytest.raises(InputError, match=refusal):
        opened(out, None, "simulator.columns.value=2")


def test_an_edit_in_a_folder_that_the_first_release_digested_is_refused(tmp_path):
    project = Stored(tmp_path / "paused", "paused")
    (project.folder / "tables/ripple.txt").write_text("0.2")
    with pytest.raises(InputError, match=r"simulator\.files"):
        opened(project.file, project.out)


@pytest.mark.parametrize("mend", ["code", "simulator.timeout=900", "site.environment.OMP_STACKSIZE=1G"])
def test_failures_get_their_budget_back_when_their_cause_may_have_been_mended(paused, mend):
    unrelated = ["title=Typo", "search.max_simulations=12", "site.time=60"]
    assert states(opened(paused.out, None, *unrelated)) == ["done", "failed", "failed", "failed"]
    if mend == "code":
        (paused.folder / "sim.sh").write_text("echo")
    with open_campaign(paused.out, None, [mend] if "=" in mend else []) as ledger:
        assert states(ledger.state) == ["done", "pending", "pending", "pending"]
        assert not ledger.state.streak
        attempt(ledger, succeeds=False)
    assert states(opened(paused.out))[-1] == "failed"  # since nothing was mended after it


def test_a_mend_under_way_revives_too(paused):
    with open_campaign(paused.out, None) as ledger:
        watch = Watch(ledger.state, ledger.directory, ledger.record)
        (paused.folder / "sim.sh").write_text("echo mended")
        assert watch.before_launch() is None
        assert states(ledger.state) == ["done", "pending", "pending", "pending"]


def assert_every_crash_is_made_good(project, overrides, expected):
    """Cut the journal after each event that the change brought, and resume without the file."""
    known = project.journal.read_text().count("\n")
    assert states(opened(project.file, project.out, *overrides)) == expected
    lines = project.journal.read_text().splitlines(keepends=True)
    for count in range(known + 1, len(lines) + 1):
        project.journal.write_text("".join(lines[:count]))
        assert states(opened(project.out)) == expected
        assert project.journal.read_text().count("\n") == len(lines)


def test_a_crash_within_a_change_loses_no_import_no_exclusion_and_no_earlier_posterior(finished):
    other = Project(finished.folder / "other", simulator=TABLE)
    with open_campaign(other.file, other.out) as ledger:
        for _ in range(3):
            attempt(ledger, succeeds=True)
    overrides = [f'start_from=["{other.out}"]', "exclude=[1]"]
    assert_every_crash_is_made_good(finished, overrides, ["done", "excluded", *["done"] * 8])
    assert [path.name for path in finished.out.glob("posterior-*")] == ["posterior-1.h5"]


def test_a_crash_within_a_mend_loses_no_fresh_start(paused):
    assert_every_crash_is_made_good(paused, ["simulator.timeout=900"], ["done", "pending", "pending", "pending"])


@pytest.mark.parametrize("how", [shutil.copytree, shutil.move])
def test_a_campaign_that_went_with_its_project_follows_the_files_beside_it(paused, tmp_path, how):
    how(paused.folder, tmp_path / "copy")
    (tmp_path / "copy/sim.sh").write_text("echo")
    state = opened(tmp_path / "copy/out")
    assert state.campaign.simulator.command[1] == str(tmp_path / "copy/sim.sh")
    assert state.campaign.simulator.files == [tmp_path / "copy/tables"]
    assert f"the campaign folder was {paused.out}" in state.setup.changes
    assert state.caveats[0].startswith(f"{tmp_path}/copy/sim.sh (simulator.command) was edited")


def test_a_campaign_folder_that_went_alone_keeps_its_files(paused, tmp_path):
    paused.out.rename(tmp_path / "scratch")
    state = opened(tmp_path / "scratch")
    assert state.campaign.simulator.command[1] == str(paused.folder / "sim.sh")
    assert states(state) == ["done", "failed", "failed", "failed"]


def test_a_copy_of_a_campaign_that_does_not_know_where_it_was_asks_for_its_file_once(tmp_path):
    project = Stored(tmp_path / "copy", "paused")
    with pytest.raises(InputError, match=r"may have been copied or moved.*fewsim run FILE --dir"):
        opened(project.out)
    opened(project.file, project.out)
    assert opened(project.out).campaign.simulator.files == [project.folder / "tables"]
