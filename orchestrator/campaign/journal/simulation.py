"""One simulation and its attempts, as a campaign's state has them."""

from dataclasses import dataclass, field
from typing import Any, Literal

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.digests import Mark
from orchestrator.campaign.journal.outputs import Answer
from orchestrator.settings.releases import Release

SimulationState = Literal["proposed", "pending", "queued", "running", "done", "failed", "excluded", "rejected"]


@dataclass(frozen=True)
class Attempt:
    began: float
    ranks: int
    end: e.Ended | None = None  # Completed, Failed or Interrupted; None while it runs
    mends: int = 0  # how many the campaign had seen when it began
    job: str | None = None  # the Slurm job that its coordinator was in

    @property
    def seconds(self) -> float:
        return self.end.seconds if self.end else 0.0


@dataclass
class Simulation:
    id: int
    points: e.Rows  # (settings of the cheap parameters, simulated parameters), as the program got them
    state: SimulationState = "pending"
    attempts: list[Attempt] = field(default_factory=list)
    failures: int = 0  # those that count against its retries
    failure: e.Failed | None = None  # the latest
    progress: e.Progressed | None = None  # the latest
    answer: Answer | None = None  # its result or, until it is done, what it has streamed
    derived: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    source: str | None = None  # the campaign that it was imported from
    fidelity: str | None = None
    seed: int | None = None
    asked: e.Rows = field(default_factory=list)  # the points before any rounding
    handed_out: bool = False  # to be run elsewhere
    told: int | None = 0  # the latest copy of what was told that the journal accounts for, if it says
    gain: float | None = None  # that was expected of it when it was handed out, or put up for approval
    shared: dict[str, Mark] = field(default_factory=dict)  # the shared files at its latest start
    withheld: list[str] = field(default_factory=list)  # those of them that changed while it ran
    release: Release | None = None  # that started its latest attempt
    reread: bool = False
    job: e.Queued | None = None  # the latest of its own
    away: bool = False  # that job has it
    jobs: int = 0  # of its own, since too many last paused the campaign
    faults: int = 0  # of the machine, likewise

    def __post_init__(self) -> None:
        self.asked = self.asked or self.points

    @property
    def free(self) -> bool:
        """Whether it uses none of the budget."""
        return self.source is not None or self.state == "rejected"

    @property
    def values(self) -> e.Outputs | None:
        return self.answer.values if self.answer else None

    @property
    def reading(self) -> dict[str, Any] | None:
        """How its output file was read, if that settled it for the later ones."""
        end = self.attempts[-1].end if self.attempts and self.state == "done" else None
        return end.reading if isinstance(end, e.Completed) else None

    @property
    def unread(self) -> str | None:
        """Why its output could not be read, while it waits for that to be mended."""
        end = self.attempts[-1].end if self.attempts and self.state == "pending" else None
        return end.unread if isinstance(end, e.Interrupted) else None

    @property
    def core_seconds(self) -> float:
        """Counting one core for each rank."""
        return sum(attempt.ranks * attempt.seconds for attempt in self.attempts)

    @property
    def seconds(self) -> float:
        return sum(attempt.seconds for attempt in self.attempts)
