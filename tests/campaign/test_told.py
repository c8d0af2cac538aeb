"""What `tell` was given outlives a full disk and a journal that is set back."""

import contextlib
import resource
import sys
from unittest import mock

import pytest

from orchestrator.campaign.journal.state import read_state
from tests.campaign.test_manual_runs import ask, call, manual, output

pytestmark = pytest.mark.usefixtures("no_report")


@contextlib.contextmanager
def room_for(size):
    """A limit on the size of files stands in for the full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with mock.patch.object(sys, "dont_write_bytecode", True):  # or an import would leave a cut one
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_tell_on_a_full_disk_names_the_file_and_the_cure_and_leaves_no_part_of_a_copy(tmp_path):
    project = manual(tmp_path, budget=8)
    result = output(project, ask(project, "-n", 2)["simulations"][0])
    result.write_text("# a long preamble\n" * 100 + result.read_text())
    before = {path: path.read_bytes() for path in project.out.rglob("*") if path.is_file()}
    with room_for(1000):
        said = call("tell", project.out, 0, result, expect=2)
    assert f"Cannot write {project.journal}: File too large. Make room" in said
    assert before == {path: path.read_bytes() for path in project.out.rglob("*") if path.is_file()}
    assert "is done" in call("tell", project.out, 0, result)
    assert (project.out / "simulations/0000/told-1.txt").read_bytes() == result.read_bytes()
    assert read_state(project.out).simulations[0].state == "done"


def outcomes(project):
    return [(one.state, one.points, one.seed, one.values) for one in read_state(project.out).simulations]


@pytest.mark.parametrize("command", ["ask", "tell"])
def test_a_restored_journal_gets_back_all_that_was_asked_told_and_corrected(tmp_path, caplog, command):
    project = manual(tmp_path, budget=8)
    project.file.write_text(project.file.read_text().replace("[search]", "[search]\ninitial = 8"))
    first = ask(project, "-n", 3)["simulations"]
    for number in (0, 1):
        call("tell", project.out, number, output(project, first[2]))
    backup = project.journal.read_bytes()
    call("tell", project.out, 0, "--failed")
    call("tell", project.out, 1, output(project, first[1]))
    call("tell", project.out, 2, output(project, first[2]))
    later = ask(project, "-n", 2)["simulations"]
    call("tell", project.out, 4, result := output(project, later[1]))
    expected = outcomes(project)
    assert [one[0] for one in expected] == ["failed", "done", "done", "pending", "done"]

    project.journal.write_bytes(backup)
    call(*(["ask", project.out] if command == "ask" else ["tell", project.out, 4, result]))
    assert outcomes(project) == expected
    assert caplog.text.count("It is adopted from") == 4
    whole = project.journal.read_bytes()
    assert [one["id"] for one in ask(project)["simulations"]] == [3] and project.journal.read_bytes() == whole


def test_no_copy_is_adopted_that_is_empty_or_older_than_what_the_journal_has(tmp_path, caplog):
    project = manual(tmp_path, budget=8)
    asked = ask(project, "-n", 3)["simulations"]
    (project.out / "simulations/0002/told-1.txt").touch()
    call("tell", project.out, 0, output(project, asked[1]))
    result = output(project, asked[0])
    result.write_text("# a long preamble\n" * 5000 + result.read_text())
    with room_for(50_000):
        assert "corrects" in call("tell", project.out, 0, result)
    expected = outcomes(project)
    ask(project)
    assert outcomes(project) == expected and expected[2][0] == "pending"
    assert "No copy of" in caplog.text and "told-1.txt cannot be used" in caplog.text
