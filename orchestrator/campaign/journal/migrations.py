"""What is needed to read what earlier releases stored. They are out, so none of what it describes may change."""

import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, cast

from orchestrator.blocks import Block, Covariance, Dataset
from orchestrator.errors import InputError
from orchestrator.files import entries_of, is_file, is_folder, read_pieces, status_of, unplaced
from orchestrator.notices import AT_BOUND, Notice
from orchestrator.settings.releases import Release
from simkernels.records import retry

_OPERATIONAL = {"ranks", "timeout", "retries", "checkpoint_interval", "memory", "threads"}
_OPERATIONAL |= {"coupling", "bridge", "keep_plotfiles", "uvb_rows"}
_CODE = {"function", "simulation", "analysis", "executable", "bridge", "command"}
_SAMPLED_FILES = 64
_DEPTH = 3  # how many folders above a campaign's its project is looked for, and how deep a file within that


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


def with_rules(record: dict[str, Any], before: dict[str, Any], templates: list[str]) -> dict[str, Any]:
    """A record's settings, with the rules that the releases before 0.3 did not write down.

    `before` has the simulator's keys until then, and `templates` the digests of its templates.
    """
    simulator = record["settings"]["simulator"]
    rules = "0.2" if "blocks" in record["data"] else "0.1"
    if before.get("rules") == "0.1":
        # A campaign that 0.2 took over is still the first release's, unless its texts were then written anew.
        same = all(unplaced(before.get(key)) == unplaced(simulator.get(key)) for key in ("kind", "command"))
        if same and templates == list(record["digests"].get("templates", {}).values()):
            rules = "0.1"
    return dict(record["settings"], simulator={"rules": rules} | simulator)


def release(versions: dict[str, str]) -> Release:
    """The one that wrote an `opened` record. The first two both called themselves 0.1.0."""
    return cast(Release, versions.get("release", "0.2" if "inference version" in versions else "0.1"))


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


def sample_of(folder: Path) -> list[Path]:
    """The files of a folder that format 1 went by."""
    files = sorted(_visible_files(folder))
    return files[:: len(files) // _SAMPLED_FILES + 1]


def _visible_files(folder: Path) -> Iterator[Path]:
    for entry in entries_of(folder, ignoring=PermissionError):
        if is_folder(entry) and not retry(entry.is_symlink):
            yield from _visible_files(entry)
        elif is_file(entry) and not entry.name.startswith(".") and entry.suffix != ".pyc":
            yield entry


def is_code_in_folder(path: Path) -> bool:
    """How format 2 divides a folder. By another rule, every stored fingerprint of a folder might read as an edit."""
    if path.suffix:
        return path.suffix in (".py", ".sh", ".so")
    return read_pieces(path, [0], 4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe"))


def refuse_if_copied(paths: Iterable[tuple[str, str]], folder: Path) -> None:
    """Format 1 does not say where the folder was, so a nearer file of the same name leaves it in doubt."""
    for key, path in paths:
        for other in _namesakes(Path(path), folder):
            raise InputError(
                f"{folder} may have been copied or moved: its journal names {path} (simulator.{key}), and there is "
                f"also {other}. Say which is meant by running its campaign file once: fewsim run FILE --dir {folder}"
            )


def _namesakes(path: Path, folder: Path) -> Iterator[Path]:
    for project in [folder, *folder.parents][:_DEPTH]:
        if path.is_relative_to(project):
            return
        for depth in range(1, min(_DEPTH + 1, len(path.parts))):
            other = project.joinpath(*path.parts[-depth:])
            if status_of(other) and other.resolve() != path.resolve():
                yield other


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
