import json
import subprocess
import sys
import threading

import pytest

from orchestrator.campaign.journal import events as e
from orchestrator.dispatch.guard.first_step import WAITING
from orchestrator.dispatch.guard.lease import Lease
from orchestrator.dispatch.slurm import scheduler
from orchestrator.report.terminal import status
from tests.report.journals import writing


def test_json_lists_each_simulation_and_has_no_posterior_at_first(tmp_path):
    with writing(tmp_path) as author, Lease(tmp_path):
        author.complete(author.start([1.0, 0.5]), seconds=900)
        author.fail(author.start([2.0, 0.0]), "first", retry=True)
        author.record(e.Started, id=1)
        author.fail(1, "second")
        author.start([3.0, 1.0])
        found = json.loads(json.dumps(status.status_json(tmp_path), allow_nan=False))
    assert (found["state"], found["posterior"]) == ("running", None)
    assert [(one["id"], one["state"], one["attempts"], one["failure"]) for one in found["simulations"]] == [
        (0, "done", 1, None),
        (1, "failed", 2, "second"),
        (2, "running", 1, None),
    ]
    assert found["simulations"][0]["parameters"] == {"slope": 1.0, "offset": 0.5}
    assert found["core_hours"] == pytest.approx(4 * (900 + 30 + 30) / 3600)


def test_the_posterior_is_the_closed_form(finished):
    levels = status.status_json(finished)["posterior"]["b/c d"]
    sd = 0.3 / 6**0.5
    assert [levels[key] for key in ("q16", "median", "q84")] == pytest.approx([-1 - sd, -1, -1 + sd], abs=0.15 * sd)


def test_a_running_simulations_latest_analysis_is_shown(tmp_path, capsys):
    k = [0.01, 0.02, 0.03, 0.04, 0.05, 0.06]
    with writing(tmp_path, k=k, values=[1.0] * 6) as author, Lease(tmp_path):
        author.start([1.0, 0.5])
        for redshift in (6.0, 5.0):
            derived = {"T0": 9189.0, "gamma": 1.545, "lambda_P": 80.0}
            author.record(e.Progressed, id=0, values=[[redshift] * 6], derived=derived, redshift=redshift)
        progress = status.status_json(tmp_path)["simulations"][0]["progress"]
        status.show_status(tmp_path)
    assert progress == {"redshift": 5.0, "k": k, "values": [[5.0] * 6], "derived": derived}
    assert "z = 5.00, T0 = 9189 K, gamma = 1.545, lambda_P = 80 kpc" in capsys.readouterr().out


def test_users_text_is_neither_markup_nor_an_escape(finished, capsys):
    status.show_status(finished)
    shown = capsys.readouterr().out
    assert "\x1b" not in shown and "\x07" not in shown
    for text in ("<b>[red]%", "[/bold] \\x1b]0;title\\x07", "[bold]a note", "</title><script>"):
        assert text in shown


def test_a_long_table_keeps_what_runs_and_the_latest(tmp_path, capsys):
    with writing(tmp_path) as author, Lease(tmp_path):
        author.start([1.0, 0.5])
        author.scatter(50)
        status.show_status(tmp_path)
    shown = capsys.readouterr().out
    ids = [int(words[0]) for words in map(str.split, shown.splitlines()) if words and words[0].isdigit()]
    assert ids == [0, *range(32, 51)]
    assert "and 31 others" in shown


def test_imported_simulations_are_counted_apart_from_the_budget(tmp_path, capsys):
    result = {"points": [[1.0, 0.5]], "values": [[0.0] * 6], "derived": {}, "notes": []}
    with writing(tmp_path, max_simulations=6) as author:
        for number, source in enumerate(["older", "older", "older", None]):
            author.record(e.Imported, id=number, source=source, **result)
        author.scatter(5)
        for number in (0, 8):
            author.record(e.Excluded, id=number)
    status.show_status(tmp_path)
    assert "5 done, 1 excluded, of at most 6, plus 3 imported (1 excluded)" in capsys.readouterr().out


def test_a_job_that_ended_in_the_queue_leaves_the_campaign_paused(tmp_path, monkeypatch):
    job = scheduler.Job("7", "CANCELLED", None, None, 0, False, "None")
    monkeypatch.setattr(scheduler, "find_job", lambda *_: job)  # a stand-in for Slurm
    with writing(tmp_path) as author:
        author.record(e.Paused, cause="stop")
        author.record(e.Queued, job="7", number=1)
    found = status.status_json(tmp_path)
    assert (found["state"], found["job"]["id"], found["job"]["state"]) == ("paused", "7", "ended")
    assert found["message"].startswith("Job 7 ended (cancelled) before it took the campaign up.")


@pytest.mark.parametrize(
    ("files", "state"),
    [
        (["simulations/0000/exit.json"], "running"),
        (["simulations/0000/exit.json", f"simulations/0000/{WAITING}"], "queued"),
        (["slurm/block.sh"], "queued"),
        (["slurm/block.sh", "simulations/0000/exit.json"], "running"),
    ],
)
def test_a_launch_that_waits_for_nodes_or_for_its_pilot_block_is_queued(tmp_path, monkeypatch, files, state):
    monkeypatch.setattr(scheduler, "recent_jobs", lambda *_: [])  # a stand-in for Slurm
    with writing(tmp_path) as author, Lease(tmp_path):
        author.start([1.0, 0.5])
        for name in files:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
        assert status.status_json(tmp_path)["simulations"][0]["state"] == state


def test_watching_follows_a_campaign_to_its_end(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(status, "WATCH", 0.01)
    with writing(tmp_path) as author, Lease(tmp_path):
        watcher = threading.Thread(target=status.watch, args=[tmp_path], daemon=True)
        watcher.start()
        shown = ""
        while "running" not in shown and watcher.is_alive():
            watcher.join(0.05)
            shown += capsys.readouterr().out
        author.record(e.Aborted, message="Nothing works.")
        watcher.join(60)
        assert not watcher.is_alive()
    shown += capsys.readouterr().out
    assert shown.count(": running") == 1
    assert "Nothing works." in shown


@pytest.mark.parametrize(("call", "unwanted"), [("status_json", {"rich"}), ("show_status", set())])
def test_status_imports_nothing_slow(finished, call, unwanted):
    imports = "import sys, pathlib, orchestrator.report.terminal.status as s"
    script = f"{imports}; s.{call}(pathlib.Path('.')); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=finished, capture_output=True, text=True, check=True)
    assert not {"numpy", "scipy", "parsl", *unwanted} & set(done.stdout.split())
