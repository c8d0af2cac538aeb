"""Job scripts, in which a user's text stays text."""

import re
import shlex
import subprocess
from pathlib import Path
from typing import Literal

from orchestrator.dispatch.slurm.environment import BEFORE_SETUP
from orchestrator.dispatch.slurm.job_files import job_name, jobs_folder, simulations_job_name
from orchestrator.dispatch.slurm.sizing import Size
from orchestrator.errors import InputError
from orchestrator.settings.clock import clock
from orchestrator.settings.site import Site
from orchestrator.shipped import shipped

SETUP_FAILED = "fewsim: a line of site.setup failed:"

Kind = Literal["chain", "block", "simulation"]


def job_script(site: Site, size: Size, directory: Path, command: str, notes: list[str], kind: Kind = "chain") -> str:
    """The script that runs `command`, a shell line, in a job of this size. `notes` become comments."""
    import jinja2

    directory, block = directory.resolve(), kind == "block"
    if "\\" in str(directory) or not str(directory).isprintable():
        raise InputError(
            f"{str(directory)!r}: Slurm cannot write logs to a path with a backslash or a control character. "
            "Choose another folder with --dir."
        )
    keys = {key: getattr(site, key) for key in ("account", "qos", "partition", "constraint")}
    options = [
        f"--job-name={simulations_job_name(directory) if kind == 'simulation' else job_name(directory, block)}",
        *(f"--{key}={value}" for key, value in keys.items() if value),
        *size.options,
        f"--time={clock(size.time)}",
        f"--chdir={directory}",
        f"--output={str(jobs_folder(directory)).replace('%', '%%')}/%j.log",
    ]
    if block:
        options += ["--no-requeue"]
    else:
        options += ["--open-mode=append", f"--signal=B:USR1@{size.warning}", "--requeue"]
    if kind == "chain":
        # As a singleton, a successor waits for the job that queued it. A node that fails ends only its own steps.
        options += ["--dependency=singleton", "--no-kill"]
    template = (shipped("slurm") / "job.sh.j2").read_text(encoding="utf-8")
    environment = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True, comment_start_string="{##")
    script = environment.from_string(template).render(
        options=[_directive(option) for option in (*options, *site.sbatch_options)],
        notes=[line for note in notes for line in note.splitlines()],
        ended=shlex.quote(f'touch {shlex.quote(str(jobs_folder(directory)))}/"$SLURM_JOB_ID".ended') if block else "",
        folder=shlex.quote(str(jobs_folder(directory))),
        setup=site.setup,
        before_setup=BEFORE_SETUP,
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
