"""Kill a campaign at random moments and compare it with an undisturbed one: python -m tests.benchmarks.kills [KILLS]"""

import contextlib
import random
import sys
import tempfile
import time
from pathlib import Path

import psutil

from simkernels import records
from tests.project import PYTHON, Project, wait_for

BODY = "time.sleep(0.2)"
SIMULATOR = PYTHON + "\nranks = 2"


def kill(process, everything):
    """SIGKILL the coordinator; or, as a power cut would, all its processes at once."""
    with contextlib.suppress(psutil.NoSuchProcess):
        coordinator = psutil.Process(process.pid)
        coordinator.suspend()
        for victim in [*(coordinator.children(recursive=True) if everything else []), coordinator]:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.kill()
    process.wait()


def has_result(project, number):
    return bool(records.read(project.out / "simulations" / f"{number:04}"))


def endure(folder, kills, budget, seed):
    """Raises AssertionError if anything is lost, and gives the last event in the journal at each kill."""
    rng = random.Random(seed)
    calm, storm = (Project(folder / name, BODY, SIMULATOR, budget) for name in ("calm", "storm"))
    calm.run()
    cycle = (calm.events("completed")[-1]["time"] - calm.events("proposed")[0]["time"]) / budget
    launches_when_finished, moments = {}, []
    for count in range(kills):
        # Spread the kills over the campaign. Most fall in a simulation or a decision, the others in the start-up.
        target = count * budget // kills
        starts, process = len(storm.events("started")), storm.start()
        if rng.random() < 0.8:
            wait_for(
                lambda p=process, n=starts, t=target: (
                    p.poll() is not None or (len(storm.events("started")) > n and len(storm.events("completed")) >= t)
                )
            )
        time.sleep(rng.uniform(0, cycle))
        assert process.poll() in (None, 0), (storm.folder / "run.log").read_text()
        if process.poll() is None:
            kill(process, everything=rng.random() < 0.3)
            lines = storm.journal.read_text().splitlines() if storm.journal.exists() else []
            moments.append(lines[-1].split('"')[3] if lines else "nothing")
        wait_for(lambda: not storm.survivors(), 30)
        for number in range(budget):
            if has_result(storm, number):
                launches_when_finished.setdefault(number, storm.calls().count(number))
    storm.run()
    assert storm.points() == calm.points()
    assert storm.status()["posterior"] == calm.status()["posterior"]
    assert {number: storm.calls().count(number) for number in launches_when_finished} == launches_when_finished
    assert not storm.events("failed")
    assert not storm.survivors()
    return moments


def main():
    kills = int(sys.argv[1]) if sys.argv[1:] else 50
    with tempfile.TemporaryDirectory() as folder:
        moments = endure(Path(folder), kills, budget=kills * 4 // 5, seed=0)
    print(f"{len(moments)} kills: the same points and posterior, no finished simulation rerun, no process left.")
    print("The last event at the kill:", ", ".join(f"{x} {moments.count(x)}" for x in sorted(set(moments))))


if __name__ == "__main__":
    main()
