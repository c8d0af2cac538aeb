"""What is needed to read what earlier releases stored. They are out, so none of what it describes may change."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from orchestrator.blocks import Block, Covariance, Dataset
from orchestrator.campaign.provenance.fingerprint import unplaced
from orchestrator.notices import AT_BOUND, Notice

_OPERATIONAL = {"ranks", "timeout", "retries", "checkpoint_interval", "memory", "threads"}
_OPERATIONAL |= {"coupling", "bridge", "keep_plotfiles", "uvb_rows"}
_CODE = {"function", "simulation", "analysis", "executable", "bridge", "command"}


def dataset(data: dict[str, Any]) -> Dataset:
    z = data["redshift"]
    coordinates = {name: place for name, place in (("z", z), ("k", data["k"])) if place is not None}
    block = Block("" if z is None else f"z = {z:g}", coordinates, data["values"])
    return Dataset([block], Covariance.of(data["covariance"]))


def settings(written: dict[str, Any]) -> dict[str, Any]:
    """With the keys that it takes today to mean the same: its built-in box drew other modes at every `cells`."""
    box = written["simulator"].get("box")
    if not box or box.get("cells") in (None, 128):
        return written
    return written | {"simulator": written["simulator"] | {"box": box | {"shared_modes": False}}}


def identity(record: dict[str, Any]) -> list[Any]:
    """What the stamps were made from under a `created` or `changed` record: its keys as written, and in their order."""
    simulator = record["settings"]["simulator"]

    def is_input(key: str, path: str) -> bool:
        if (key, simulator["kind"]) == ("files", "command"):
            return Path(path).suffix not in ("", ".py", ".sh", ".so")
        return key not in _CODE

    physics = {
        key: [unplaced(value), [x for path, x in record["digests"].get(key, {}).items() if is_input(key, path)]]
        for key, value in simulator.items()
        if key not in _OPERATIONAL and value is not None
    }
    return [physics, record["data"]["redshift"]]


def seal(token: str, identity: list[Any]) -> str:
    return hashlib.sha256(json.dumps([token, *identity]).encode()).hexdigest()


# Journals without `notices` have sentences alone. These are the codes of those that the releases wrote.
_WARNINGS = {
    AT_BOUND: r"The posterior of (?P<name>.+) (?:presses on its|reaches) (?P<side>lower|upper|both) bounds?, ",
    "poor-fit": "Even the best fit is poor",
    "law-at-bound": "The law of ",
    "budget-spent": "The budget ran out first",
    "pool-exhausted": "Every model ",
    "simulator-noise": "The simulator's own noise",
    "rough": "The posterior is only rough",
    "failing-region": r"About \d+% of the posterior",
    "chain-not-converged": "The chain did not converge",
    "derived-left-out": "The derived quantit",
    "quick-posterior": "The full posterior could not be sampled",
}


def notice(sentence: str) -> Notice:
    gist, lead, runs = sentence.partition(" These runs would help most: ")
    for code, pattern in _WARNINGS.items():
        if found := re.match(pattern, gist):
            return Notice(code, gist, detail=lead.lstrip() + runs, facts=found.groupdict())
    return Notice("other", sentence)


def doubted(caveats: list[str]) -> list[str]:
    return [caveat.rpartition(" after simulation ")[0] for caveat in caveats]
