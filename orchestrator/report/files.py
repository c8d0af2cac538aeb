"""The files that views write, each replaced whole so that a reader never finds half of one."""

import contextlib
import os
from pathlib import Path

from orchestrator.files import naming

REPORT = "report.html"
FIGURES = "figures"


def replace(path: Path, content: bytes) -> Path:
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with naming(path):
            partial.write_bytes(content)
            return partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def report_is_stale(directory: Path, updated: float) -> bool:
    """Whether it is missing, or older than the campaign's last event."""
    path = directory / REPORT
    return not path.is_file() or path.stat().st_mtime < updated


def remove_partial(directory: Path, pid: int) -> None:
    """Remove what a process was writing when it was ended."""
    for folder in (directory, directory / FIGURES):
        for partial in folder.glob(f".*.{pid}.partial"):
            partial.unlink()
