"""Digests of the simulator's files, by which a file that was moved is told from one that was changed."""

import ast
import contextlib
import hashlib
from pathlib import Path
from typing import Any

from orchestrator.campaign.events import Digests

_WHOLE, _PIECES, _PIECE = 1 << 24, 64, 1 << 16  # larger files are sampled, since a snapshot can be terabytes


def digests_of(simulator: dict[str, Any]) -> Digests:
    """For each key of [simulator] that names files, the digest of each, and of the modules that a Python file uses."""
    digests: Digests = {}
    for key, value in simulator.items():
        named = [split_path(item)[0] for item in (value if isinstance(value, list) else [value])]
        # A folder among a command's arguments may be anything, such as all of scratch.
        paths = [
            path for path in map(Path, filter(None, named)) if (path.is_file() if key == "command" else path.exists())
        ]
        for path in paths:  # grows as it goes
            paths += [module for module in _neighbours_imported(path) if module not in paths]
            digests.setdefault(key, {})[str(path)] = hashlib.sha256(_digest(path)).hexdigest()[:16]
    return digests


def touched(digests: Digests) -> list[tuple[int, int]]:
    """A cheap stand-in for the digests, which changes whenever one of their files is written."""
    paths = [Path(path) for files in digests.values() for path in files]
    return [(path.stat().st_mtime_ns, path.stat().st_size) for path in paths if path.exists()]


def split_path(value: object) -> tuple[str, object]:
    """A setting as an absolute path, if it has one, and the rest: "/a/model.py:f" is "/a/model.py" and "f"."""
    if not isinstance(value, str) or not value.startswith("/"):
        return "", value
    file, _, name = value.rpartition(":")
    return (file, name) if file and name.isidentifier() else (value, "")


def _neighbours_imported(path: Path) -> list[Path]:
    names = set()
    with contextlib.suppress(SyntaxError, ValueError, OSError):
        for node in ast.walk(ast.parse(path.read_bytes() if path.suffix == ".py" else b"")):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module:
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    stems = [path.parent / name.replace(".", "/") for name in sorted(names)]
    return [file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py") if file.is_file()]


def _digest(path: Path) -> bytes:
    if path.is_dir():
        files = sorted(file for file in path.rglob("[!.]*") if file.is_file() and file.suffix != ".pyc")
        return b"".join(map(_digest, files[:: len(files) // _PIECES + 1]))
    size = path.stat().st_size
    with path.open("rb") as file:
        if size <= _WHOLE:
            return hashlib.file_digest(file, "sha256").digest()
        digest = hashlib.sha256(b"%d" % size)
        for piece in range(_PIECES):
            file.seek(piece * (size // _PIECES))
            digest.update(file.read(_PIECE))
        return digest.digest()
