"""What the coordinator and the command line cost: python -m tests.benchmarks.overhead"""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from orchestrator.campaign import events, journal
from orchestrator.dispatch.launchers import local_environment
from simkernels.records import Request
from tests.project import PYTHON, Project, fewsim


def seconds(work, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return median(times)


def long_journal(source, path, length):
    """A journal of `length` events: the start of a real one, then simulations of 5 points each."""
    rng, created, opened = np.random.default_rng(0), *journal.read(source).events[:2]
    log = [created, opened]
    for number in range(length // 3):
        points, values = rng.random((5, 2)).tolist(), rng.random((5, 3)).tolist()
        log += [
            events.Proposed(id=number, points=points, reason="acquisition", score=1.0, error=0.1, best_misfit=3.0),
            events.Started(id=number),
            events.Completed(id=number, began=0.0, seconds=1.0, values=values, derived={}, notes=[]),
        ]
    writer = journal.Writer(journal.Journal(path, [], [], 0))
    for event in log[:length]:
        writer.append(event)
    writer.close()
    return path


def main():
    with tempfile.TemporaryDirectory() as name:
        project = Project(Path(name), simulator=PYTHON + "\nranks = 2", budget=16)
        project.run("search.method=lhd")
        starts = [event["time"] for event in project.events("started")]
        folder = project.out / "simulations" / "0000"
        line, environment = Request.read(folder).launch_line(), os.environ | local_environment(2)
        bare = seconds(lambda: subprocess.run(line, cwd=folder, env=environment, check=True), 15)
        cycle = median(np.diff(starts))
        print(f"A simulation on 2 ranks: {bare:.3f} s bare, {cycle:.3f} s from start to start in a fixed design.")
        print(f"The coordinator adds {cycle - bare:.3f} s.")
        print(f"fewsim --help: {seconds(lambda: fewsim('--help'), 9):.3f} s.")
        for options in (["--json"], []):
            times = []
            for length in (1000, 10000):
                path = long_journal(project.journal, Path(name) / f"{length}{len(options)}.jsonl", length)
                times.append(seconds(lambda path=path, options=options: fewsim("status", path, *options), 5))
            print(
                f"fewsim {' '.join(['status', *options])}: {times[0]:.2f} s on 1,000 events, "
                f"{times[1]:.2f} s on 10,000, {times[1] / times[0]:.1f} times as long."
            )


if __name__ == "__main__":
    main()
