"""What a pilot block runs: Parsl's pool of workers, and then a wait for the simulations that the pool has left.

The pool ends when it loses its coordinator, and the block would end with it.

    python -m orchestrator.dispatch.parsl.block CAMPAIGN_FOLDER COMMAND_OF_THE_POOL...
"""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil

from orchestrator.dispatch import kinship
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.slurm.job_files import end_mark

LOOK = 1.0  # seconds between looks for guards that are left


def main() -> int:
    _, directory, *pool = sys.argv
    kinship.adopt_orphans()
    code = subprocess.call(pool)
    with contextlib.suppress(OSError):
        end_mark(Path(directory), os.environ["SLURM_JOB_ID"]).touch()  # it takes no more work, so Parsl needs another
    while any(map(_is_guard, psutil.Process().children(recursive=True))):
        time.sleep(LOOK)
    return code


def _is_guard(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.Error):
        return guard.__name__ in process.cmdline()
    return False


if __name__ == "__main__":
    sys.exit(main())
