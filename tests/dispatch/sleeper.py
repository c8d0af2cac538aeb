"""A stand-in simulator that sleeps instead of computing, and notes beside this file where and when it ran.

`sleeper.json` there says how it behaves: it sleeps for `seconds`, give or take the fraction `spread` at random; it
waits until `together` simulations have begun; and from the `hold`-th on, it waits while that key stays in the file.
With `saves` it sleeps by the second, keeps count in its folder, and goes on from there.
"""

import json
import os
import random
import time
from pathlib import Path

HERE = Path(__file__).parent


def notes(folder: Path, event: str) -> list[dict]:
    file = folder / "notes.jsonl"
    found = map(json.loads, file.read_text().splitlines() if file.exists() else [])
    return [note for note in found if note["event"] == event]


def _behaviour() -> dict:
    return json.loads((HERE / "sleeper.json").read_text())


def _sleep_saving(seconds: float) -> None:
    with Path("slept").open("ab", buffering=0) as slept:
        while slept.tell() < seconds:
            time.sleep(1)
            slept.write(b".")


def predict(parameters):
    from mpi4py import MPI

    world, x, behaviour = MPI.COMM_WORLD, parameters["x"], _behaviour()
    nodes = world.gather(os.environ.get("SLURMD_NODENAME"))

    def note(event: str) -> None:
        seen = {name: os.environ.get(name) for name in ("SLURM_JOB_ID", "CUDA_VISIBLE_DEVICES", "GREETING")}
        seen["pid"] = os.getpid()
        with (HERE / "notes.jsonl").open("a") as file:
            file.write(json.dumps({"event": event, "x": x, "time": time.time(), "nodes": nodes, **seen}) + "\n")

    if world.rank == 0:
        note("began")
        number = [began["x"] for began in notes(HERE, "began")].index(x) + 1
        while len(notes(HERE, "began")) < behaviour.get("together", 0) or number >= _behaviour().get("hold", 1e9):
            time.sleep(0.1)
        seconds = behaviour.get("seconds", 0) * (1 + behaviour.get("spread", 0) * random.Random(x).uniform(-1, 1))
        (_sleep_saving if behaviour.get("saves") else time.sleep)(seconds)
        note("ended")
    # An MPI barrier would keep the waiting ranks spinning.
    barrier = world.Ibarrier()
    while not barrier.Test():
        time.sleep(0.05)
    return [x, 1 + x * x]
