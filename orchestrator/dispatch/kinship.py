"""What Linux lets a process ask about its parent and its descendants. Elsewhere these do nothing."""

import ctypes
import signal
import sys

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36

_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else lambda *_: 0


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)


def adopt_orphans() -> None:
    """Descendants that detach themselves, or lose their parent, become our children and so stay within reach."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
