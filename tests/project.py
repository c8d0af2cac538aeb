"""A small campaign in a folder, driven through the real command as a user would."""

import json
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil

from tests.forked import Forked, can_fork, run_forked
from tests.seeds import SEED

FEWSIM = str(Path(sys.executable).with_name("fewsim"))

# A linear model, so that the posterior is a known Gaussian well inside the box.
DESIGN = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
TRUTH, NOISE = np.array([0.4, 0.55]), 0.05
EXACT_SD = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN))) * NOISE

MODEL = """
import os, signal, subprocess, sys, time
from pathlib import Path
from mpi4py import MPI

HERE = Path(__file__).parent
NUMBER, RANK = int(Path.cwd().name), MPI.COMM_WORLD.rank

def note(word):
    if RANK == 0:
        with open(HERE / "calls.log", "a") as log:
            log.write(f"{{word}} {{NUMBER}}\\n")

def hold():
    while (HERE / "hold").exists():
        time.sleep(0.02)

def predict(parameters):
    a, b = parameters["a"], parameters["b"]
    note("began")
{body}
    return [a, b, a + b]
"""

CAMPAIGN = """
seed = {seed}

[parameters]
a = {{ min = 0.0, max = 1.0 }}
b = {{ min = 0.0, max = 1.0 }}

[data]
values = [0.4, 0.55, 0.95]
errors = [0.05, 0.05, 0.05]

[simulator]
{simulator}

[search]
max_simulations = {budget}
tolerance = 0
"""

PYTHON = 'kind = "python"\nfunction = "model.py:predict"'
TABLE = 'kind = "table"\nfile = "models.csv"'


def command(drawn):
    return [FEWSIM] if drawn else [sys.executable, "-P", str(Path(__file__).with_name("undrawn.py"))]


def fewsim(*words, expect=0, drawn=True, **options):
    """Unless `drawn`, a stand-in takes the report's place. `options` are those of `subprocess.run`."""
    words = list(map(str, words))
    if can_fork(**options):
        done = run_forked(words, drawn, **options)
    else:
        done = subprocess.run([*command(drawn), *words], capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == expect, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    assert "Traceback" not in done.stderr, done.stderr
    return done


def wait_for(condition, seconds=180):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.02)


class Project:
    drawn = False

    def __init__(self, folder, body="", simulator=PYTHON, budget=4):
        folder.mkdir(exist_ok=True)
        self.folder, self.file, self.out = folder, folder / "campaign.toml", folder / "out"
        self.journal = self.out / "journal.jsonl"
        self.file.write_text(CAMPAIGN.format(simulator=simulator, budget=budget, seed=3 + SEED))
        self.write_model(body)
        grid = np.random.default_rng(0).random((60, 2))
        rows = np.column_stack([grid, grid @ DESIGN.T])
        np.savetxt(folder / "models.csv", rows, delimiter=",", header="a,b,y1,y2,y3", comments="")

    def write_model(self, body):
        (self.folder / "model.py").write_text(MODEL.format(body=textwrap.indent(textwrap.dedent(body), "    ")))

    def words(self, overrides):
        return ["run", str(self.file), "--dir", str(self.out), *(word for x in overrides for word in ("--set", x))]

    def run(self, *overrides, expect=0, **options):
        return fewsim(*self.words(overrides), expect=expect, drawn=self.drawn, **options)

    def start(self, *overrides):
        (log := self.folder / "run.log").touch()
        return Forked(self.words(overrides), [log, log], self.drawn)

    def status(self):
        return json.loads(fewsim("status", self.out, "--json").stdout)

    def events(self, kind):
        lines = self.journal.read_text().splitlines(keepends=True) if self.journal.exists() else []
        return [event for line in lines if line.endswith("\n") and (event := json.loads(line))["event"] == kind]

    def points(self):
        return [event["points"] for event in self.events("proposed")]

    def calls(self, word="began"):
        log = self.folder / "calls.log"
        lines = log.read_text().splitlines() if log.exists() else []
        return [int(line.split()[1]) for line in lines if line.startswith(word)]

    def survivors(self):
        """Live processes that work in this project's folder or name it."""
        return [
            process.info
            for process in psutil.process_iter(["pid", "cwd", "cmdline", "status"])
            if process.info["status"] != psutil.STATUS_ZOMBIE
            and any(f"{self.folder}/" in text for text in [process.info["cwd"] or "", *(process.info["cmdline"] or [])])
        ]


class Stored(Project):
    """A copy of a project that a release left, by its name in campaign/stored/."""

    drawn = True

    def __init__(self, folder, name):
        (source,) = (Path(__file__).parent / "campaign/stored").glob(f"format-*/{name}")
        shutil.copytree(source, folder, symlinks=True)
        self.folder, self.file, self.out = folder, folder / "campaign.toml", folder / "out"
        self.journal = self.out / "journal.jsonl"
