"""What is known of a file or a folder without keeping it: a fingerprint tells a move from an edit, and a mark a write.

A file that cannot be read raises its `OSError`: it is never taken for one that is missing or different.
Each read is retried by itself, since a large folder might never be read whole on a file system that falters.
"""

import ast
import contextlib
import hashlib
import os
import stat
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal import migrations
from orchestrator.campaign.journal.digests import Digests, Fingerprint, Mark
from orchestrator.files import JOURNAL, entries_of, is_file, is_folder, read_pieces, split_path, status_of
from orchestrator.settings.simulator import Simulator
from simkernels.records import retry

SMALL = 1 << 22  # bytes; a larger file is marked by its size and time
_WHOLE, _PIECES, _PIECE = 1 << 24, 64, 1 << 16  # larger files are sampled, since a snapshot can be terabytes
_FOLDER = 1 << 30  # bytes that are read of one folder, shared among its files


class File(NamedTuple):
    """A file as it stands. Two that are equal hold the same, so neither needs reading again."""

    path: Path
    size: int
    written_ns: int
    changed_ns: int


def digests_of(campaign: Campaign) -> Digests:
    """Of the files that the simulators' keys name, and of the modules that a Python file among them uses."""
    digests: Digests = {}
    for fidelity, simulator in ({None: campaign.simulator} | campaign.simulators).items():
        for key, named in named_paths(simulator).items():
            if fidelity and key not in campaign.fidelities[fidelity].simulator:
                continue
            # A folder among a command's arguments may be anything, such as all of scratch.
            paths = list(filter(is_file if key == "command" else status_of, named))
            for path in paths:  # grows as it goes
                paths += [module for module in _neighbours_imported(path) if module not in paths]
                digests.setdefault((fidelity, key), {})[str(path)] = fingerprint(path)
    return digests


def named_paths(simulator: Simulator) -> dict[str, list[Path]]:
    found = {}
    for key, value in simulator.model_dump(mode="json").items():
        paths = (split_path(item)[0] for item in (value if isinstance(value, list) else [value]))
        found[key] = [Path(path) for path in paths if path]
    return found


def fingerprint(path: Path) -> Fingerprint:
    if not is_folder(path):
        return Fingerprint(_short(_digest(path, _WHOLE)))
    digest, files = cache(_digest), [file.path for file in files_at(path)]
    whole = min(_WHOLE, max(_PIECE, _FOLDER // max(len(files), 1)))
    inputs, code = bytearray(), bytearray()
    for file in files:
        with contextlib.suppress(PermissionError):  # what the simulator cannot read either
            part = code if migrations.is_code_in_folder(file) else inputs
            part += digest(file, whole) + os.fsencode(file.relative_to(path)) + b"\0"
    sample = b"".join(digest(file, _WHOLE) for file in migrations.sample_of(path))
    return Fingerprint(_short(sample), _short(inputs), _short(code) if code else "")


def mark(path: Path) -> Mark | None:
    """None if there is no such file. The code in a folder is left out."""
    if not is_folder(path):
        return next((Mark(file.size, _content(file)) for file in files_at(path)), None)
    inputs = (file for file in files_at(path) if not _is_code(file))
    names_and_contents = (os.fsencode(file.path.relative_to(path)) + _content(file).encode() for file in inputs)
    return Mark(0, _short(b"/".join(names_and_contents)))


def was_written(path: Path, before: Mark) -> bool:
    """A file that is gone was moved or tidied away, which its fingerprint speaks of."""
    now = mark(path)
    if now is None or (now.size, now.digest) == (before.size, before.digest):
        return False
    if before.may_grow and now.size > before.size:
        return before.size <= SMALL and _short(read_pieces(path, [0], before.size)) != before.digest
    return True


def files_at(path: Path, above: frozenset[tuple[int, int]] = frozenset()) -> Iterator[File]:
    """Itself or what it holds, through links, but for hidden files, backups, compiled Python and campaigns' folders."""
    if not (found := status_of(path)):
        return
    if not stat.S_ISDIR(found.st_mode):
        if stat.S_ISREG(found.st_mode) or not above:
            yield File(path, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
        return
    entries, real = entries_of(path, ignoring=PermissionError), (found.st_dev, found.st_ino)
    if real in above or (above and path / JOURNAL in entries):
        return
    for entry in entries:
        if not entry.name.startswith(".") and not entry.name.endswith(("~", ".pyc")):
            yield from files_at(entry, above | {real})


def _neighbours_imported(path: Path) -> list[Path]:
    if path.suffix != ".py" or not is_file(path):
        return []
    names = set()
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(retry(path.read_bytes))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    stems = [path.parent / name.replace(".", "/") for name in sorted(names)]
    return [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py") if is_file(file)]


@lru_cache(maxsize=1 << 17)
def _content(file: File) -> str:
    with contextlib.suppress(PermissionError, FileNotFoundError):
        if file.size <= SMALL:
            return _short(retry(file.path.read_bytes))
    return _short(repr((file.size, file.written_ns)).encode())


@lru_cache(maxsize=1 << 17)
def _is_code(file: File) -> bool:
    with contextlib.suppress(PermissionError, FileNotFoundError):
        return migrations.is_code_in_folder(file.path)
    return False


def _digest(path: Path, whole: int) -> bytes:
    """Of all of a file that has at most `whole` bytes, and otherwise of its size and evenly spaced pieces."""
    size, pieces = retry(path.stat).st_size, min(_PIECES, whole // _PIECE)
    if size <= whole:
        return hashlib.sha256(retry(path.read_bytes)).digest()
    starts = [piece * (size // pieces) for piece in range(pieces)]
    return hashlib.sha256(b"%d" % size + read_pieces(path, starts, _PIECE)).digest()


def _short(content: bytes | bytearray) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
