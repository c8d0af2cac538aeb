"""The files that views write, each replaced whole so that a reader never finds half of one."""

import os
from pathlib import Path

from orchestrator.files import replace_synced

REPORT = "report.html"
FIGURES = "figures"


def replace(path: Path, content: bytes) -> Path:
    replace_synced(path, content, writer=f".{os.getpid()}")
    return path


def report_is_stale(directory: Path, updated: float) -> bool:
    """Whether it is missing, or older than the campaign's last event."""
    path = directory / REPORT
    return not path.is_file() or path.stat().st_mtime < updated


def remove_partial(directory: Path, pid: int) -> None:
    """Remove what a process was writing when it was ended."""
    for folder in (directory, directory / FIGURES):
        for partial in folder.glob(f".*.{pid}.partial"):
            partial.unlink()
