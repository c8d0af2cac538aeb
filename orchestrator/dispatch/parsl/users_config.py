"""A Parsl configuration of the user's own, made fit for a campaign.

Parsl puts paths into shell lines and job scripts without quoting them, so it is given only paths that need no quotes.
"""

import contextlib
import hashlib
import os
import runpy
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import parsl
from parsl.executors.high_throughput.executor import DEFAULT_INTERCHANGE_LAUNCH_CMD

from orchestrator.dispatch.launchers import search_path
from orchestrator.dispatch.parsl import interchange, workers
from orchestrator.errors import InputError
from simkernels.records import python_module


def users_config(function: str, run_dir: Path) -> parsl.Config:
    """`function` is site.parsl, as "file.py:name"."""
    # Parsl looks for its worker program on PATH.
    os.environ["PATH"] = search_path()
    config = _read(function)
    config.retries = 0  # the coordinator decides what is tried again
    in_blocks = any(getattr(executor, "provider", None) for executor in config.executors)
    config.run_dir = str(_plain_path_to(run_dir) if in_blocks else run_dir)
    for executor in config.executors:
        if isinstance(executor, parsl.HighThroughputExecutor):
            if executor.interchange_launch_cmd == DEFAULT_INTERCHANGE_LAUNCH_CMD:
                executor.interchange_launch_cmd = python_module(interchange.__name__)
            # The #! line of Parsl's program ends at a space. Otherwise it stays, as worker_init may find another.
            if " " in sys.executable:
                executor.launch_cmd = workers.started_by_this_python(executor.launch_cmd)
    return config


def _read(function: str) -> parsl.Config:
    file, _, name = function.rpartition(":")
    try:
        names = runpy.run_path(file)
        config = names[name]() if callable(names.get(name)) else names.get(name)
    except Exception as error:
        raise InputError(f"site.parsl: {file} raised {type(error).__name__}: {error}") from None
    if not isinstance(config, parsl.Config):
        raise InputError(f"site.parsl: {file} must define {name} as a parsl.Config, or as a function that returns one.")
    return config


def _plain_path_to(folder: Path) -> Path:
    """The folder or, if a shell would misread its path, a link to it."""
    if _is_plain(folder):
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    name = f"parsl-{hashlib.sha256(bytes(folder)).hexdigest()[:16]}"
    for place in filter(_is_plain, _places_for_links()):
        with contextlib.suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            if not (place / name).is_symlink():
                (place / name).symlink_to(folder)
            return place / name
    return folder


def _is_plain(path: Path) -> bool:
    """Letters beyond ASCII are plain too."""
    text = str(path).encode("ascii", "ignore").decode()
    return shlex.quote(text) == text


def _places_for_links() -> Iterator[Path]:
    """The home comes first, since compute nodes see it too."""
    with contextlib.suppress(RuntimeError):  # no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "fewsim"
    yield Path(tempfile.mkdtemp(prefix="fewsim-"))
