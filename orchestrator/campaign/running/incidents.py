"""Exceptions that a campaign outlives: the user gets a sentence, and the traceback goes to a file."""

import contextlib
import logging
import time
import traceback
from pathlib import Path

from orchestrator.campaign.running.control import Pause
from orchestrator.errors import InputError
from orchestrator.notices import Cause
from simkernels import records

LOG = "errors.log"


def describe(directory: Path, what: str, error: Exception) -> str:
    """Keep the traceback, and say `what` went wrong and where to read more."""
    sentence = f"{what} ({type(error).__name__}: {' '.join(str(error).split())[:300]})."
    entry = f"{time.strftime('%Y-%m-%d %H:%M:%S')}  {what}\n{''.join(traceback.format_exception(error))}\n"

    def write() -> None:
        with (directory / LOG).open("a", encoding="utf-8", errors="replace") as log:
            log.write(entry)

    with contextlib.suppress(OSError):
        records.retry(write, seconds=1.0)
        return f"{sentence} The details are in {directory / LOG}."
    return sentence


def warn(message: str) -> None:
    logging.getLogger("fewsim").warning("Warning: %s", message)


def as_pause(directory: Path, what: str, error: Exception) -> Pause | InputError | OSError:
    """What to raise for an error once no simulation is running. Bad input, such as a missing file, stays as it is."""
    if isinstance(error, OSError) and error.errno in records.DISK_FULL:
        return Pause(Cause.DISK, f"Cannot write in {directory}: {error.strerror}. Free some space.")
    if isinstance(error, OSError) and error.errno in records.TRANSIENT:
        place = error.filename or directory
        return Pause(Cause.ERROR, f"The file system keeps failing at {place}: {error.strerror}. No result is lost.")
    if isinstance(error, InputError | OSError):
        return error
    return Pause(Cause.ERROR, f"{describe(directory, what, error)} No finished simulation is lost.")
