"""Telling srun its nodes, however many. Linux passes no argument of over 128 kB, which 13,000 names fill."""

import functools
import hashlib
import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path

LONGEST = 2000  # characters that stay on the command line, where logs show them


def node_list(names: Sequence[str]) -> str:
    """The option that names these nodes. One that comes several times in a row gets so many ranks."""
    listed = ",".join(names)
    if len(listed) <= LONGEST:
        return f"--nodelist={listed}"
    # srun takes a path for a host file. Unlike SLURM_HOSTFILE, that does not reach the programs which it starts.
    file = Path(_folder().name, hashlib.sha256(listed.encode()).hexdigest()[:16])
    if not file.exists():
        file.parent.mkdir(mode=0o700, exist_ok=True)
        partial = file.with_suffix(".partial")
        partial.write_text("".join(f"{name}*{len(list(run))}\n" for name, run in itertools.groupby(names)))
        partial.replace(file)
    return f"--nodelist={file}"


@functools.cache
def _folder() -> "tempfile.TemporaryDirectory[str]":
    """Only srun reads the files, and it runs on this node for no longer than this process."""
    return tempfile.TemporaryDirectory(prefix="fewsim-nodes-", ignore_cleanup_errors=True)
