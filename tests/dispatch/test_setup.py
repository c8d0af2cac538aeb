"""site.setup in job scripts, with the real Lmod. A stand-in for sbatch runs each job at once."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from orchestrator.dispatch.slurm.script import job_script
from orchestrator.dispatch.slurm.sizing import Size
from orchestrator.settings.site import Site

LMOD = Path("/usr/share/lmod/lmod/init/bash")
SUBMIT = (
    "import pathlib, orchestrator.dispatch.slurm.scheduler as s; s.submit_script(pathlib.Path('job.sh'), '', set())"
)

pytestmark = [
    pytest.mark.usefixtures("no_job"),
    pytest.mark.skipif(not LMOD.exists() and not os.environ.get("CI"), reason="Debian's lmod is not installed"),
]


def run_job(folder, setup, command):
    """From a shell in which the module PrgEnv-cray is loaded."""
    for name in ("cray", "gnu"):
        (folder / f"PrgEnv-{name}.lua").write_text(f'setenv("COMPILER", "{name}")\n')
    (folder / "sbatch").write_text('#!/bin/bash\nSLURM_JOB_ID=$$ bash "$2" >&2 && echo $$\n')
    (folder / "sbatch").chmod(0o755)
    (folder / "job.sh").write_text(job_script(Site(setup=setup), Size([], 60, 15, []), folder, command, []))
    own = {"PATH": f"{folder}:{os.environ['PATH']}", "MODULEPATH": str(folder), "HOME": str(folder), "ODD": "a\n'b=é"}
    login = f"source {LMOD}; module load PrgEnv-cray; sbatch --parsable job.sh"
    return subprocess.run(["bash", "-c", login], cwd=folder, env=os.environ | own, capture_output=True, text=True)


def test_each_job_of_a_chain_begins_with_the_variables_that_the_first_had(tmp_path):
    setup = ["module swap PrgEnv-cray PrgEnv-gnu", 'export ODD="$ODD+"']
    command = f'echo "$COMPILER $ODD" >> seen; mkdir once || exit 0; exec {shlex.join([sys.executable, "-c", SUBMIT])}'
    done = run_job(tmp_path, setup, command)
    assert (tmp_path / "seen").read_text() == "gnu a\n'b=é+\n" * 2, done.stderr


def test_a_failing_module_command_is_named_as_it_was_written(tmp_path):
    done = run_job(tmp_path, ["true", "module load no-such-module", "true"], "touch ran")
    assert "site.setup failed: module load no-such-module\n" in done.stderr
    assert not (tmp_path / "ran").exists()
