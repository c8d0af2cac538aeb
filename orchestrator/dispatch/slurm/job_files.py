"""The names and files by which a campaign's Slurm jobs are found again."""

import hashlib
import os
import re
from pathlib import Path

from orchestrator.dispatch.guard import lease
from orchestrator.files import SIMULATIONS, status_of

SCRIPT, BLOCK_SCRIPT = "job.sh", "block.sh"


def job_name(directory: Path, block: bool = False) -> str:
    """The name that all of a campaign's jobs share, and no other campaign's. Its pilot blocks have another."""
    directory = directory.resolve()
    label = re.sub(r"[^A-Za-z0-9_.]+", "-", directory.name)[:24]
    return f"fewsim-{label}-{hashlib.sha256(os.fsencode(directory)).hexdigest()[:8]}{'-block' if block else ''}"


def simulations_job_name(directory: Path) -> str:
    """That of the jobs which each run one simulation."""
    return f"{job_name(directory)}-simulation"


def in_submitted_job(directory: Path) -> bool:
    """Whether this process is in a job of the campaign's chain, or in one of its simulations' own."""
    names = job_name(directory), simulations_job_name(directory)
    return "SLURM_JOB_ID" in os.environ and os.environ.get("SLURM_JOB_NAME") in names


def in_chain(directory: Path) -> bool:
    """Whether this process is in a job that `fewsim submit` began for this campaign."""
    return "SLURM_JOB_ID" in os.environ and os.environ.get("SLURM_JOB_NAME") == job_name(directory)


def jobs_folder(directory: Path) -> Path:
    """Where a campaign keeps its scripts and their logs."""
    return directory.resolve() / "slurm"


def own_job_folder(directory: Path, number: int) -> Path:
    """Where a simulation's own jobs have their script and their trial launch."""
    return jobs_folder(directory) / f"{number:04}"


def job_log(directory: Path, job: str) -> Path:
    return jobs_folder(directory) / f"{job}.log"


def end_mark(directory: Path, job: str) -> Path:
    """A file that a pilot block leaves as it ends or loses its workers, which is seen without asking Slurm."""
    return jobs_folder(directory) / f"{job}.ended"


def blocks_at_work(directory: Path) -> set[str]:
    """The pilot blocks in which a simulation of the campaign is running."""
    folder = directory / SIMULATIONS
    entries = folder.iterdir() if status_of(folder) else ()
    return set(filter(None, map(lease.lasting_block, entries)))
