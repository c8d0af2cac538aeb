"""What users are told of a campaign, as data: a code for programs, and a sentence for people.

A notice is made where its reason is found, and needs nothing else to reach the journal and every view:

    yield Notice.of("few-runs", "Only {runs} runs lie near the peak. Raise the budget.", runs=len(near))
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, LiteralString, Self

# The posterior should not be used; it may mislead; it is not affected.
Severity = Literal["error", "warning", "note"]
Fact = str | float | None

ROUGH = 0.15  # the estimated Hellinger error above which a posterior is called so: that of a shift by 0.4σ

# The codes that are read as well as written. No code ever changes, since journals and programs keep them.
AT_BOUND = "at-bound"  # with the facts `name`, and `side`: "lower", "upper" or "both"


@dataclass(frozen=True)
class Notice:
    code: str
    gist: str
    severity: Severity = "warning"
    detail: str = ""  # what follows the gist, except in a view that lists the advised runs itself
    facts: dict[str, Fact] = field(default_factory=dict)  # the names and numbers in the gist

    @classmethod
    def of(
        cls, code: str, wording: LiteralString, /, severity: Severity = "warning", detail: str = "", **facts: Fact
    ) -> Self:
        """`wording` is filled with the facts as by `str.format`, so users' text belongs among the facts."""
        kept = {name: _for_json(fact) for name, fact in facts.items()}
        return cls(code, wording.format(**facts), severity, detail, kept)

    @property
    def text(self) -> str:
        return f"{self.gist} {self.detail}" if self.detail else self.gist


def texts(notices: Iterable[Notice]) -> list[str]:
    return [notice.text for notice in notices]


def _for_json(fact: Fact) -> Fact:
    if fact is None or isinstance(fact, str | int):
        return fact
    return float(fact) if math.isfinite(fact) else None


class Cause(StrEnum):
    """Why a campaign pauses, or Slurm ends a job. Journals keep the values."""

    STOP = "stop"  # by `fewsim stop`
    SIGNAL = "signal"
    TRIED = "try"  # `fewsim try` has had its one simulation
    ELSEWHERE = "elsewhere"  # the simulations are the user's to run
    TIME_LIMIT = "time limit"
    PREEMPTED = "preempted"
    CANCELLED = "cancelled"
    NODE_LOST = "node lost"
    BLOCK = "block"  # a pilot block ends, which pauses nothing: Parsl gets another
    TOO_LONG = "too long"  # for any allocation
    INTERRUPTIONS = "interruptions"
    MACHINE = "machine"  # it keeps failing a simulation
    NO_PROGRESS = "no progress"  # in a whole job
    NODE_HOURS = "node hours"
    APPROVAL = "approval"
    NO_CHAIN = "no chain"  # a job may not submit the next
    EDITED = "edited"  # an input of the simulator
    SHARED = "shared"  # a file that simulations share changed while one ran
    UNREAD = "unread"  # a program ended well, and its output cannot be read
    DISK = "disk"
    ERROR = "error"
