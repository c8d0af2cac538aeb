"""What the views cost: `status` on long journals, an event in the log, and the report. Times are CPU seconds."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from orchestrator.campaign.journal import journal
from orchestrator.report.terminal.live import watching
from tests.report.journals import joint_campaign, writing


def fewsim(*arguments):
    """The least of three runs."""
    times = []
    for _ in range(3):
        before = os.times()
        command = [sys.executable, "-m", "orchestrator.cli", *map(str, arguments)]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
        times.append(sum(os.times()[2:4]) - sum(before[2:4]))
    return min(times)


def status(folder, events):
    with writing(folder, max_simulations=events) as author:
        author.scatter(events // 3)
    log = journal.read(folder / journal.NAME)
    with Path(os.devnull).open("w") as sink, contextlib.redirect_stdout(sink), watching(author.state, folder) as tell:
        began = time.process_time()
        for event in log.events[2:]:
            tell(event)
        each = (time.process_time() - began) / len(log.events)
    table, as_json = fewsim("status", folder), fewsim("status", folder, "--json")
    print(f"{len(log.events)} events: status {table:.2f} s, --json {as_json:.2f} s, logging one {each * 1e6:.0f} µs")


def report(folder, parameters, simulations):
    mixing = np.random.default_rng(0).normal(size=(parameters, 12)) / 2
    box = {f"p{i}": {"min": -1, "max": 1} for i in range(parameters)}
    with writing(folder, parameters=box, model=lambda x: np.sin(x @ mixing), values=[0] * 12, error=0.1) as author:
        author.scatter(simulations)
        author.finish()
    seconds, size = fewsim("report", folder), (folder / "report.html").stat().st_size
    print(f"{parameters} parameters, {simulations} simulations: report {seconds:.1f} s, {size / 1e6:.1f} MB")


def joint(folder, bins):
    joint_campaign(folder, redshifts=11, bins=bins, simulated=5, nuisance=40)
    seconds, size = fewsim("report", folder), (folder / "report.html").stat().st_size
    print(f"45 parameters, two fidelities, {11 * (bins + 1)} values: report {seconds:.1f} s, {size / 1e6:.1f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for events in (1000, 10_000):
            status(Path(name, f"status-{events}"), events)
        for parameters, simulations in ((3, 20), (8, 200)):
            report(Path(name, f"report-{parameters}"), parameters, simulations)
        for bins in (35, 900):
            joint(Path(name, f"joint-{bins}"), bins)
