import contextlib
import os
import pty
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import read_state
from orchestrator.errors import CampaignStopped
from orchestrator.report.html import refresh
from orchestrator.report.terminal.live import watching
from tests.project import wait_for
from tests.report.journals import HOSTILE_REASON, writing

# A stand-in for the coordinator, which runs two simulations and then waits for its standard input to end.
COORDINATOR = """
import pathlib, sys
from orchestrator.report.terminal import live
from orchestrator.report.html import refresh
from tests.report.journals import HOSTILE_REASON, writing

directory, refresh.FIRST = pathlib.Path(sys.argv[1]), float(sys.argv[2])
with writing(directory, parameters={"γ": {"min": 0, "max": 1}}) as author:
    with live.watching(author.state, directory) as author.observer:
        author.fail(author.start([0.5]), HOSTILE_REASON)
        author.start([0.25])
        sys.stdin.read()
"""


def coordinator(directory, first=1000, shell='exec "$@"', environment=None, **streams):
    command = ["sh", "-c", shell, "sh", sys.executable, "-c", COORDINATOR, str(directory), str(first)]
    root = Path(__file__).parents[2]
    return subprocess.Popen(command, cwd=root, env=os.environ | (environment or {}), stdin=subprocess.PIPE, **streams)


def refreshers(process):
    found = []
    for child in psutil.Process(process.pid).children():
        with contextlib.suppress(psutil.Error):
            found += [child] if refresh.__name__ in child.cmdline() else []
    return found


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_log_gets_one_plain_line_for_each_event_and_a_pause_writes_no_report(tmp_path, capsys):
    with writing(tmp_path) as author, watching(author.state, tmp_path) as author.observer:
        author.fail(author.start([1.0, 0.5]), f"{HOSTILE_REASON}\nand more", retry=True)
        author.record(e.Started, id=0)
        author.complete(0)
        author.record(e.Paused, cause="stop")
    assert [re.sub(r"^[\d-]{10} [\d:]{8}  ", "", line) for line in capsys.readouterr().out.splitlines()] == [
        "Simulation 0 started: slope = 1, offset = 0.5",
        "Simulation 0 failed after 30 s and will be retried: "
        r"<img src=x onerror=alert(3)> [/bold] \x1b]0;title\x07\x1b[2J and more",
        "Simulation 0 started again (attempt 2): slope = 1, offset = 0.5",
        "Simulation 0 done in 1 min 30 s",
    ]
    assert not (tmp_path / "report.html").exists()


def test_a_finished_campaign_is_printed_and_its_report_left_alone(finished, capsys):
    before = (finished / "report.html").stat().st_mtime_ns
    with watching(read_state(finished), finished):
        pass
    shown = capsys.readouterr().out
    median = float(re.search(r"<i>twice</i> \(derived\) +(\S+)", shown)[1])
    assert median == pytest.approx(4, abs=0.05)
    for text in ("4 degrees of freedom", "12 done, 1 failed, 1 excluded", "1.33", "a note", f"{finished}/report.html"):
        assert text in shown
    assert (finished / "report.html").stat().st_mtime_ns == before


def test_a_report_that_cannot_be_written_is_only_a_warning(finished, tmp_path, capsys):
    shutil.copy(finished / "journal.jsonl", tmp_path)
    shutil.copy(finished / "posterior.h5", tmp_path)
    (tmp_path / "figures").write_text("in the way")
    with watching(read_state(tmp_path), tmp_path):
        pass
    shown = capsys.readouterr()
    assert "Warning: the report was not written" in shown.err
    assert "68% interval" in shown.out and "report.html" not in shown.out


def test_a_failed_campaign_gets_a_report_in_place_of_an_older_one(tmp_path):
    (tmp_path / "report.html").write_text("old")
    os.utime(tmp_path / "report.html", (0, 0))
    with writing(tmp_path) as author, pytest.raises(CampaignStopped), watching(author.state, tmp_path):
        author.record(e.Aborted, message="Nothing works.")
        raise CampaignStopped("failed", "Nothing works.")
    assert "Nothing works." in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "shell", ['exec "$@" >&-', 'exec "$@" >/dev/full', 'exec "$@"'], ids=["closed", "full", "pipe"]
)
def test_losing_standard_output_does_not_stop_a_campaign(tmp_path, shell):
    if "full" in shell and not Path("/dev/full").exists():
        pytest.skip("this system has no /dev/full")
    with coordinator(tmp_path, shell=shell, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)
    assert len(read_state(tmp_path).simulations) == 2


def test_lines_arrive_at_once_even_in_an_ascii_locale(tmp_path):
    with coordinator(tmp_path, environment={"PYTHONIOENCODING": "ascii"}, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().endswith(b"Simulation 0 started: gamma = 0.5\n")


def test_a_terminal_gets_a_live_view_and_its_cursor_back(tmp_path):
    ours, theirs = pty.openpty()
    environment = {"TERM": "xterm", "COLUMNS": "120", "PYTHONIOENCODING": "utf-8"}
    with coordinator(tmp_path, environment=environment, stdout=theirs) as process:
        os.close(theirs)
        shown = b""
        while shown.count(b"Simulation 1, ") < 2:
            shown += os.read(ours, 4096)
        process.stdin.close()
        with contextlib.suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert b"1 of at most 100 simulations" in shown
    assert shown.count(b"Simulation 0 failed") == 1
    assert b"\x1b]0;" not in shown and b"\x1b[2J" not in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")


@pytest.mark.slow
def test_the_report_is_refreshed_after_news_and_only_then(tmp_path, monkeypatch):
    for name in ("FIRST", "INTERVAL", "REST"):
        monkeypatch.setattr(refresh, name, 0)
    monkeypatch.setattr(refresh, "POLL", 0.01)
    report, launches, launch = tmp_path / "report.html", [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: launches.append(launch(*a, **k)) or launches[-1])
    with writing(tmp_path) as author, refresh.Refresher(author.state, tmp_path):
        wait_for(report.exists)
        author.clock += 1
        author.record(e.Paused, cause="stop", message="Some news.")
        wait_for(lambda: "Some news." in report.read_text() and launches[1].poll() is not None)
        time.sleep(0.1)
    assert len(launches) == 2


@pytest.mark.parametrize("killed", [True, False])
def test_a_refresh_ends_with_its_coordinator_and_writes_nothing_after(tmp_path, killed):
    with coordinator(tmp_path, first=0, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: refreshers(process))
        (child,) = refreshers(process)
        child.suspend()  # so that it cannot finish first
        process.kill() if killed else process.stdin.close()
        process.wait()
        if killed:
            child.resume()
            wait_for(lambda: gone(child))
    assert gone(child)
    assert not (tmp_path / "report.html").exists()
