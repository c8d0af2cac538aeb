"""Digests of the simulator's files, by which a file that was moved is told from one that was changed.

A file that cannot be read raises its `OSError`: it is never taken for one that is missing or different.
Each read is retried by itself, since a large folder might never be read whole on a file system that falters.
"""

import ast
import contextlib
import hashlib
import os
import stat
from collections.abc import Collection, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal

from orchestrator.campaign.definition.settings import Campaign
from orchestrator.files import JOURNAL, status_of
from orchestrator.settings.simulator import Simulator
from simkernels.records import retry

Digests = dict[str, dict[str, str]]  # key of [simulator] -> path -> digest of its contents
Edit = Literal["code", "input"]

_WHOLE, _PIECES, _PIECE = 1 << 24, 64, 1 << 16  # larger files are sampled, since a snapshot can be terabytes
_FOLDER = 1 << 30  # bytes that are read of one folder, shared among its files
_SAMPLED_FILES = 64


def campaign_digests(campaign: Campaign) -> Digests:
    """Those of [simulator], and under FIDELITY/KEY those of the keys that a fidelity gives."""
    digests = digests_of(campaign.simulator)
    for name, simulator in campaign.simulators.items():
        own = digests_of(simulator, campaign.fidelities[name].simulator) if name else {}
        digests |= {f"{name}/{key}": files for key, files in own.items()}
    return digests


def digests_at(digests: Digests, campaign: Campaign, fidelity: str | None) -> Digests:
    """Those of a campaign's digests that are of one fidelity's simulator."""
    own = campaign.fidelities[fidelity].simulator if fidelity else {}
    inherits = own.get("kind", campaign.simulator.kind) == campaign.simulator.kind
    found = {key: files for key, files in digests.items() if inherits and "/" not in key and key not in own}
    return found | {key: digests[f"{fidelity}/{key}"] for key in own if f"{fidelity}/{key}" in digests}


def digests_of(simulator: Simulator, keys: Collection[str] | None = None) -> Digests:
    """For each key of [simulator] that names files, the digest of each, and of the modules that a Python file uses."""
    digests: Digests = {}
    for key, value in simulator.model_dump(mode="json", include=None if keys is None else set(keys)).items():
        named = [
            Path(text) for item in (value if isinstance(value, list) else [value]) if (text := split_path(item)[0])
        ]
        # A folder among a command's arguments may be anything, such as all of scratch.
        paths = [path for path in named if _is_file(path) or (key != "command" and status_of(path))]
        for path in paths:  # grows as it goes
            paths += [module for module in _neighbours_imported(path) if module not in paths]
            digest = _folder_digest(path) if _is_folder(path) else short_digest(_file_digest(path))
            digests.setdefault(key, {})[str(path)] = digest
    return digests


def edit_between(old: str, new: str, is_code: bool) -> Edit | None:
    """What was edited, going by two digests of one file or folder. `is_code` is what a file would be."""
    before, after = old.split("/"), new.split("/")
    if len(before) == len(after) == 1:
        return None if old == new else "code" if is_code else "input"
    if len(before) == len(after):
        return "input" if before[1] != after[1] else "code" if before[2] != after[2] else None
    # Format 1 has only a folder's sample, which does not say which of its files differs.
    return None if before[0] == after[0] else "code" if max(before, after, key=len)[2] else "input"


def touched(digests: Digests) -> list[tuple[Path, int, int]]:
    """A cheap stand-in for the digests, which changes whenever one of their files is written."""
    paths = [Path(path) for files in digests.values() for path in files]
    files = [file for path in paths for file in (files_in(path) if _is_folder(path) else [path])]
    return [(file, found.st_mtime_ns, found.st_size) for file in files if (found := status_of(file))]


def split_path(value: object) -> tuple[str, object]:
    """A setting as an absolute path, if it has one, and the rest: "/a/model.py:f" is "/a/model.py" and "f"."""
    if not isinstance(value, str) or not value.startswith("/"):
        return "", value
    file, _, name = value.rpartition(":")
    return (file, name) if file and name.isidentifier() else (value, "")


def unplaced(value: Any) -> Any:
    """What is left of a setting when its files may be anywhere."""
    return [unplaced(item) for item in value] if isinstance(value, list) else split_path(value)[1]


def _is_file(path: Path) -> bool:
    return (found := status_of(path)) is not None and stat.S_ISREG(found.st_mode)


def _is_folder(path: Path) -> bool:
    return (found := status_of(path)) is not None and stat.S_ISDIR(found.st_mode)


def _neighbours_imported(path: Path) -> list[Path]:
    if path.suffix != ".py" or not _is_file(path):
        return []
    names = set()
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(retry(path.read_bytes))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    stems = [path.parent / name.replace(".", "/") for name in sorted(names)]
    return [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py") if _is_file(file)]


def _entries(folder: Path) -> list[Path]:
    try:
        return retry(lambda: sorted(folder.iterdir()))
    except PermissionError:
        return []


def _files_in_format_1(folder: Path) -> Iterator[Path]:
    for entry in _entries(folder):
        if _is_folder(entry) and not retry(entry.is_symlink):
            yield from _files_in_format_1(entry)
        elif _is_file(entry) and not entry.name.startswith(".") and entry.suffix != ".pyc":
            yield entry


def files_in(folder: Path, above: frozenset[tuple[int, int]] = frozenset()) -> Iterator[Path]:
    """Through links too, but without hidden files, backups, compiled Python and the folders of campaigns."""
    entries, found = _entries(folder), retry(folder.stat)
    if (real := (found.st_dev, found.st_ino)) in above or (above and folder / JOURNAL in entries):
        return
    for entry in entries:
        if entry.name.startswith(".") or entry.name.endswith(("~", ".pyc")):
            continue
        if _is_folder(entry):
            yield from files_in(entry, above | {real})
        elif _is_file(entry):
            yield entry


def _folder_digest(folder: Path) -> str:
    """SAMPLE/INPUTS/CODE. The sample is all that format 1 took; the others cover every file, and its name."""
    digest = cache(_file_digest)
    files = list(files_in(folder))
    whole = min(_WHOLE, max(_PIECE, _FOLDER // max(len(files), 1)))
    parts: dict[bool, list[bytes]] = {False: [], True: []}
    for file in files:
        with contextlib.suppress(PermissionError):  # what the simulator cannot read either
            parts[retry(partial(is_program, file))] += [
                digest(file, whole),
                os.fsencode(file.relative_to(folder)) + b"\0",
            ]
    sample = sorted(_files_in_format_1(folder))
    sampled = b"".join(digest(file, _WHOLE) for file in sample[:: len(sample) // _SAMPLED_FILES + 1])
    inputs, code = b"".join(parts[False]), b"".join(parts[True])
    return f"{short_digest(sampled)}/{short_digest(inputs)}/{short_digest(code) if code else ''}"


def is_program(path: Path) -> bool:
    if path.suffix:
        return path.suffix in (".py", ".sh", ".so")
    with path.open("rb") as file:
        return file.read(4).startswith((b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe"))


def _file_digest(path: Path, whole: int = _WHOLE) -> bytes:
    """Of all of a file that has at most `whole` bytes, and otherwise of its size and evenly spaced pieces."""
    return retry(partial(_read_digest, path, whole))


def _read_digest(path: Path, whole: int) -> bytes:
    size, pieces = path.stat().st_size, min(_PIECES, whole // _PIECE)
    with path.open("rb") as file:
        if size <= whole:
            return hashlib.file_digest(file, "sha256").digest()
        digest = hashlib.sha256(b"%d" % size)
        for piece in range(pieces):
            file.seek(piece * (size // pieces))
            digest.update(file.read(_PIECE))
        return digest.digest()


def short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
