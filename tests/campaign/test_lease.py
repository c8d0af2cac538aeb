"""Who holds a folder, whatever the hosts' clocks say and whichever reads fail."""

import errno
import json
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from orchestrator.dispatch.guard import guard, lease


@contextmanager
def beating(file, skew):
    stop = threading.Event()

    def beat():
        while not stop.wait(0.05):
            os.utime(file, (time.time() + skew,) * 2)

    os.utime(file, (time.time() + skew,) * 2)
    threading.Thread(target=beat).start()
    try:
        yield
    finally:
        stop.set()


@pytest.fixture
def foreign(tmp_path, monkeypatch):
    """A lease as a process on another host leaves it, with time sped up."""
    monkeypatch.setattr(lease, "PATIENCE", 1.0)
    monkeypatch.setattr(lease, "BEAT", 0.3)
    file = tmp_path / ".lease" / "1"
    file.parent.mkdir()
    file.write_text(json.dumps({"host": "nid001", "machine": "elsewhere", "pid": 1}))
    return file


@pytest.mark.parametrize("skew", [0, -3600, 3600])
def test_a_lease_with_a_heartbeat_on_another_host_is_respected_whatever_its_clock(foreign, tmp_path, skew):
    with beating(foreign, skew), pytest.raises(lease.HeldError, match="nid001"), lease.Lease(tmp_path):
        pass


@pytest.mark.parametrize("content", [None, ""], ids=["whole", "torn"])
def test_a_lease_without_a_heartbeat_is_taken_over(foreign, tmp_path, content):
    if content is not None:
        foreign.write_text(content)
    with lease.Lease(tmp_path) as mine:
        assert mine.held()
        (foreign.parent / "3").write_text("{}")  # and if another takes over from us, we know
        assert not mine.held()


def test_of_many_that_find_a_dead_lease_only_one_gets_it(tmp_path):
    script = (
        "import sys, pathlib; from orchestrator.dispatch.guard import lease\n"
        "print(flush=True); input()\n"
        "try: lease.Lease(pathlib.Path(sys.argv[1])).__enter__(); print('won', flush=True)\n"
        "except lease.HeldError: print('lost', flush=True)\n"
        "sys.stdin.read()"
    )
    for _ in range(2):  # the first round's winner never lets go, and is dead in the second
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        rivals = [subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) for _ in range(6)]
        for rival in rivals:
            rival.stdout.readline()
        for rival in rivals:
            rival.stdin.write("\n")
        answers = [rival.stdout.readline().strip() for rival in rivals]
        for rival in rivals:
            rival.communicate()
        assert sorted(answers) == ["lost"] * 5 + ["won"]


@pytest.mark.parametrize("skew", [-3600, 3600])
def test_readers_go_by_the_heartbeat_and_not_by_the_other_hosts_clock(foreign, tmp_path, skew):
    os.utime(foreign, (time.time() + skew,) * 2)
    assert not lease.attended(tmp_path)
    with beating(foreign, skew):
        assert lease.attended(tmp_path)


def test_a_guard_lets_its_launch_finish_when_the_coordinators_clock_is_an_hour_behind(foreign, tmp_path):
    (folder := tmp_path / "0000").mkdir()
    with beating(foreign, -3600):
        guard.guarded(str(folder), ["sleep", "0.6"], None, {}, [str(tmp_path), lease.holder(tmp_path)])
    assert guard.read_exit(folder)[:2] == ("exited", 0)


def test_a_guard_on_another_host_ends_its_launch_when_the_coordinator_is_replaced(foreign, tmp_path):
    (folder := tmp_path / "0000").mkdir()
    line = ["sh", "-c", """echo '{"pid": 2}' > ../.lease/2; exec sleep 60"""]
    guard.guarded(str(folder), line, None, {}, [str(tmp_path), lease.holder(tmp_path)])
    assert guard.read_exit(folder).ending == "interrupted"


def test_a_coordinator_is_gone_after_a_silence_but_never_for_failed_reads(foreign, tmp_path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monitor = lease.Monitor(tmp_path, lease.holder(tmp_path))

    def gone_within(seconds, step=10):
        for _ in range(seconds // step):
            now[0] += step
            if monitor.gone():
                return True
        return False

    def stale(*_):
        raise OSError(errno.ESTALE, "Stale file handle")

    with monkeypatch.context() as outage:
        outage.setattr(Path, "open", stale)
        assert not gone_within(7200)
    assert not gone_within(7200, step=3600)  # reads that hung for an hour
    assert gone_within(400)


def test_without_proc_a_step_of_the_clock_does_not_pass_for_the_holders_death(tmp_path, monkeypatch):
    exists = Path.exists
    monkeypatch.setattr(Path, "exists", lambda path: str(path) != "/proc/self/stat" and exists(path))  # as on macOS
    monkeypatch.setattr(lease, "BEAT", 0.05)
    with lease.Lease(tmp_path):
        monkeypatch.setattr(psutil.Process, "create_time", lambda _: 12345.0)
        assert lease.attended(tmp_path)
        with pytest.raises(lease.HeldError), lease.Lease(tmp_path):
            pass
