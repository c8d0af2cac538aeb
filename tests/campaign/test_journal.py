import codecs
import json
import resource
import subprocess
import sys

import pytest

from orchestrator import InputError
from orchestrator.campaign.journal import events, journal
from orchestrator.campaign.journal.state import read_state
from orchestrator.campaign.running.ledger import open_campaign
from tests.project import fewsim


def up_to_last(project, kind):
    """The journal's lines before the last event of a kind, and that event's line."""
    lines = project.journal.read_bytes().splitlines(keepends=True)
    last = project.events(kind)[-1]["line"] - 1
    return b"".join(lines[:last]), lines[last]


@pytest.mark.parametrize("filler", [b"", b"\0" * 40], ids=["cut", "zeros"])
@pytest.mark.slow
def test_cutting_the_last_record_at_any_byte_loses_nothing(finished, filler):
    values = [event["values"] for event in finished.events("completed")]
    earlier, last = up_to_last(finished, "completed")
    for size in range(0, len(last) + 1, 9 if filler else 1):
        finished.journal.write_bytes(earlier + last[:size] + filler)
        with open_campaign(finished.out, None):
            pass
        assert finished.journal.read_bytes().startswith(earlier)
        assert [simulation.values for simulation in read_state(finished.out).simulations] == values


@pytest.mark.parametrize("kind", ["created", "proposed", "finished"])
def test_a_campaign_cut_in_the_middle_of_a_record_ends_as_it_did(finished, kind):
    points, posterior = finished.points(), finished.status()["posterior"]
    earlier, last = up_to_last(finished, kind)
    finished.journal.write_bytes(earlier + last[: len(last) // 2])
    finished.run()
    assert (finished.points(), finished.status()["posterior"]) == (points, posterior)


@pytest.mark.parametrize(
    ("spoil", "line"),
    [
        (lambda lines: [*lines[:4], lines[4][:30] + b"\n", *lines[5:]], 5),
        (lambda lines: [*lines[:4], lines[4].replace(b"0.", b"1.", 1), *lines[5:]], 5),
        (lambda lines: [*lines[:4], *lines[5:]], 5),
        (lambda lines: [*lines[:4], b"\xff\xfe\n", *lines[4:]], 5),
        (lambda lines: [*lines[:4], b"[]\n", *lines[4:]], 5),
        (lambda lines: [*lines[:4], lines[4][:-1] + lines[5]], 5),
        (lambda lines: [*lines[:4], lines[4][:-2] + b',"remark":1}\n', *lines[5:]], 5),
        (lambda lines: [b"not a journal\n"], 1),
    ],
    ids=["shortened", "altered", "missing", "binary", "foreign", "joined", "annotated", "text"],
)
def test_damage_is_named_by_line_and_left_alone(finished, spoil, line):
    content = b"".join(spoil(finished.journal.read_bytes().splitlines(keepends=True)))
    finished.journal.write_bytes(content)
    with (
        pytest.raises(InputError, match=f"journal.jsonl, line {line}: (?!.*Upgrade)"),
        open_campaign(finished.file, finished.out),
    ):
        pass
    assert f"line {line}:" in fewsim("status", finished.out, expect=2).stderr
    assert finished.journal.read_bytes() == content


def test_a_newer_format_is_refused(finished):
    finished.journal.write_text('{"format": 1000, "anything": "else"}\n')
    for command in ("status", "replay", "run", "report"):
        assert "Upgrade fewsim" in fewsim(command, finished.out, expect=2).stderr


def test_a_journal_saved_again_with_other_spacing_is_the_same(finished):
    before = journal.read(finished.journal).events
    lines = [json.dumps(json.loads(line)) + "\r\n" for line in finished.journal.read_text().splitlines()]
    finished.journal.write_bytes(codecs.BOM_UTF8 + "".join(lines).encode() + b"\r\n")
    with open_campaign(finished.out, None) as ledger:
        ledger.record(events.Paused(cause="stop"))
    after = journal.read(finished.journal)
    assert (after.events[:-1], after.altered) == (before, [])


def test_a_full_disk_pauses_the_campaign_and_leaves_whole_records(finished):
    points = finished.points()
    earlier, _ = up_to_last(finished, "proposed")
    finished.journal.write_bytes(earlier)
    limit = len(earlier) + 700  # a limit on file size stands in for the full disk
    told = finished.run(expect=75, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)))
    assert "Make room" in told.stderr
    assert finished.journal.read_bytes().endswith(b'"}\n')
    finished.run()
    assert finished.points() == points


def test_readers_write_nothing_and_need_no_mpi_or_parsl(finished):
    def listing():
        return {path: path.stat().st_mtime_ns for path in [finished.out, *finished.out.rglob("*")]}

    before = listing()
    script = (
        "import sys; sys.modules.update(parsl=None, mpi4py=None); from orchestrator.cli import main\n"
        "for command in 'status', 'replay':\n"
        "    try: main([command, sys.argv[1]])\n"
        "    except SystemExit as end: assert end.code == 0"
    )
    subprocess.run([sys.executable, "-c", script, finished.out], check=True, capture_output=True)
    assert listing() == before
