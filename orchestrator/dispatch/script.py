"""Job scripts, and the names and logs by which a campaign's jobs are found again."""

import hashlib
import os
import re
import shlex
import subprocess
from pathlib import Path

from orchestrator.dispatch.sizing import Size
from orchestrator.errors import InputError
from orchestrator.inputs.site import Site, clock
from orchestrator.shipped import shipped

SCRIPT, BLOCK_SCRIPT = "job.sh", "block.sh"
SETUP_FAILED = "fewsim: a line of site.setup failed:"


def job_name(directory: Path, block: bool = False) -> str:
    """The name that all of a campaign's jobs share, and no other campaign's. Its pilot blocks have another."""
    directory = directory.resolve()
    label = re.sub(r"[^A-Za-z0-9_.]+", "-", directory.name)[:24]
    return f"fewsim-{label}-{hashlib.sha256(os.fsencode(directory)).hexdigest()[:8]}{'-block' if block else ''}"


def in_chain(directory: Path) -> bool:
    """Whether this process is in a job that `fewsim submit` began for this campaign."""
    return "SLURM_JOB_ID" in os.environ and os.environ.get("SLURM_JOB_NAME") == job_name(directory)


def jobs_folder(directory: Path) -> Path:
    """Where a campaign keeps its scripts and their logs."""
    return directory.resolve() / "slurm"


def job_log(directory: Path, job: str) -> Path:
    return jobs_folder(directory) / f"{job}.log"


def end_mark(directory: Path, job: str) -> Path:
    """A file that a pilot block leaves as it ends, which is seen without asking Slurm."""
    return jobs_folder(directory) / f"{job}.ended"


def job_script(site: Site, size: Size, directory: Path, command: str, notes: list[str], block: bool = False) -> str:
    """The script that runs `command`, a shell line, in a job of this size. `notes` become comments."""
    import jinja2

    directory = directory.resolve()
    if "\\" in str(directory) or not str(directory).isprintable():
        raise InputError(
            f"{str(directory)!r}: Slurm cannot write logs to a path with a backslash or a control character. "
            "Choose another folder with --dir."
        )
    keys = {key: getattr(site, key) for key in ("account", "qos", "partition", "constraint")}
    options = [
        f"--job-name={job_name(directory, block)}",
        *(f"--{key}={value}" for key, value in keys.items() if value),
        *size.options,
        f"--time={clock(size.time)}",
        f"--chdir={directory}",
        f"--output={str(jobs_folder(directory)).replace('%', '%%')}/%j.log",
    ]
    if block:
        options += ["--no-requeue"]
    else:
        # As a singleton, a successor waits for the job that queued it.
        options += ["--open-mode=append", f"--signal=B:USR1@{size.warning}", "--requeue", "--dependency=singleton"]
    template = (shipped("slurm") / "job.sh.j2").read_text(encoding="utf-8")
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True, comment_start_string="{##")
    script = environment.from_string(template).render(
        options=[_directive(option) for option in (*options, *site.sbatch_options)],
        notes=[line for note in notes for line in note.splitlines()],
        ended=shlex.quote(f'touch {shlex.quote(str(jobs_folder(directory)))}/"$SLURM_JOB_ID".ended') if block else "",
        setup=site.setup,
        setup_failed=SETUP_FAILED,
        command=command,
    )
    _check_syntax(site.setup)
    return script


def _directive(option: str) -> str:
    """sbatch reads directives itself, with no shell: it knows quotes, backslashes and #, and expands nothing."""
    name, _, value = option.partition("=")
    if not re.search(r"""[\s"'\\#]""", value):
        return option
    return name + '="' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _check_syntax(setup: list[str]) -> None:
    """An open quote would swallow the rest of the script, and show only when the job had waited its turn."""
    if setup:
        lines = "\n".join(setup)
        answer = subprocess.run(["bash", "-n"], input=lines, capture_output=True, encoding="utf-8", errors="replace")
        if answer.returncode or answer.stderr:
            raise InputError(f"site.setup is not valid shell. Correct it:\n{answer.stderr.strip()}")
