"""Proof, before any budget is spent, that the launch line starts one MPI job of the right size."""

import json
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.dispatch.backend import Backend
from orchestrator.dispatch.launchers import has_mpich_wheel
from orchestrator.errors import InputError
from simkernels.records import python_module

if TYPE_CHECKING:
    from orchestrator.dispatch.pool import Pool

PATIENCE = 300  # seconds; thousands of ranks import Python slowly from a shared file system
_MARK = "fewsim probe: "


def prove_launch(pool: "Pool", backend: Backend, ranks: int, folder: Path) -> None:
    """Launch the probe as a simulation would be launched. Raises `InputError` with the likely cause if it fails."""
    folder.mkdir(parents=True, exist_ok=True)
    for log in ("stdout", "stderr"):
        (folder / log).unlink(missing_ok=True)
    line = [*backend.launcher, *python_module("simkernels.probe")]
    pool.run(folder, line, PATIENCE)
    lines = _log(folder / "stdout").splitlines()
    answers = [json.loads(line.partition(_MARK)[2]) for line in lines if _MARK in line]
    if sorted((answer["rank"], answer["size"]) for answer in answers) != [(rank, ranks) for rank in range(ranks)]:
        raise InputError(f"{explain(backend, ranks, answers, _log(folder / 'stderr'))}\n  {shlex.join(line)}")


def explain(backend: Backend, ranks: int, answers: list[dict[str, Any]], errors: str) -> str:
    """What went wrong with a probe, from its ranks' answers and its standard error."""
    if has_mpich_wheel() and "CRAY_MPICH_DIR" in os.environ:
        return "The mpich wheel shadows Cray's MPI."
    return f"The launch did not give one MPI job of {ranks} ranks.\n{errors[-1000:]}"


def _log(path: Path) -> str:
    return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
