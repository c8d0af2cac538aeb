"""The variables that a job began with. Set-up lines such as `module swap` fail on what they have already changed."""

import base64
import gzip
import os

BEFORE_SETUP = "FEWSIM_BEFORE_SETUP"  # in which a job's script keeps them, packed, after the job's id


def before_setup() -> dict[str, str]:
    """This process's variables as they were before its job ran site.setup."""
    job, _, packed = os.environ.get(BEFORE_SETUP, "").partition(":")
    if not packed or job != os.environ.get("SLURM_JOB_ID"):
        return dict(os.environ)
    entries = os.fsdecode(gzip.decompress(base64.b64decode(packed))).split("\0")
    return dict(entry.split("=", 1) for entry in entries if "=" in entry) or dict(os.environ)
