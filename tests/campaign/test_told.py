"""What `tell` was given outlives a full disk and a journal that is set back."""

import contextlib
import resource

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
