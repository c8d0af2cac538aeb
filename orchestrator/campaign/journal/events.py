"""Everything that can happen to a campaign. An event's fields are its keys in the journal: see docs/journal.md.

A new key needs a default that says what its absence means in older journals.
"""

import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from orchestrator.blocks import Dataset
from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal.digests import Digests, Files, Mark
from orchestrator.inference.settings import Parameter, sampled_parameters
from orchestrator.notices import Notice, texts
from orchestrator.settings.simulator import Catalogue, Simulator

Rows = list[list[float]]
Outputs = list[list[float | None]]  # None for an output that is missing
Quantiles = dict[str, dict[str, float]]  # name -> median, q16, q84, q025, q975


@dataclass(frozen=True, kw_only=True)
class Event:
    time: float = field(default_factory=time.time)


@dataclass(frozen=True, kw_only=True)
class Setup(Event):
    """All that decisions depend on besides results, so that a journal needs no other file."""

    settings: Campaign
    data: Dataset
    pool: dict[str, list[Any]] | None  # the candidates of a table or a suite, perhaps with a column "fidelity"
    digests: Digests
    folder: str | None = None  # where the campaign folder was when the settings' paths were right
    doubts: list[str] = field(default_factory=list)  # about the data
    # Not a key. What `migrations.seal` needs, if the stamps of its time hold only a seal.
    sealed: list[Any] | None = field(default=None, compare=False)
    # Not a key either. Those of the fidelities, where they were just read for the pool.
    catalogues: dict[str | None, Catalogue] = field(default_factory=dict, compare=False, repr=False)

    @cached_property
    def simulators(self) -> dict[str | None, Simulator]:
        """That of each fidelity."""
        return self.settings.simulators

    @cached_property
    def sampled(self) -> dict[str, Parameter]:
        """The columns of the posterior's samples."""
        redshifts = (block.coordinates.get("z", []) for block in self.data.blocks)
        flat = [z for place in redshifts for z in (place if isinstance(place, list) else [place])]
        return sampled_parameters(self.settings.parameters, flat)

    @property
    def models(self) -> dict[str, str]:
        """By the label of each block that has one."""
        tables = self.settings.tables
        return {block.label: model for block in self.data.blocks if (model := tables[block.source].model)}

    @property
    def paths(self) -> list[tuple[str, str]]:
        """The key and the path of each file of the simulators."""
        return [(key, path) for (_, key), files in self.digests.items() for path in files]

    def digests_at(self, fidelity: str | None) -> dict[str, Files]:
        """Those of one fidelity's simulator, by key."""
        own = self.settings.fidelities[fidelity].simulator if fidelity else {}
        inherits = self.simulators.get(fidelity, self.settings.simulator).kind == self.settings.simulator.kind
        return {
            key: files
            for (giver, key), files in self.digests.items()
            if giver == (fidelity if key in own or not inherits else None)
        }


@dataclass(frozen=True, kw_only=True)
class Created(Setup):
    format: int
    token: str  # tells this campaign's simulation folders from those of any other


@dataclass(frozen=True, kw_only=True)
class Changed(Setup):
    changes: list[str]
    caveats: list[str]  # changes that may have made earlier results inconsistent with later ones
    doubted: list[str] = field(default_factory=list)  # those changes alone, each of which is warned of once
    reopens: bool = True  # decisions depend on it, so the decision to stop no longer holds
    mends: bool = False  # it may have removed the cause of earlier failures
    fidelity: str | None = None  # what the simulations so far count as, if it brings the first [fidelities]


@dataclass(frozen=True, kw_only=True)
class Queued(Event):
    """A Slurm job was submitted to carry the campaign on, or to run one simulation."""

    job: str
    number: int  # its place in the chain of allocations that one `submit` began, or among the simulation's jobs
    id: int | None = None  # of the simulation, if the job is its own
    restarts: int = 0  # how often Slurm had requeued it
    user: str | None = None

    @property
    def run(self) -> tuple[str, int]:
        return self.job, self.restarts


@dataclass(frozen=True, kw_only=True)
class Released(Event):
    """A simulation's own job is over, or was given up, without having started it."""

    id: int


@dataclass(frozen=True, kw_only=True)
class Charged(Event):
    """What a job held until it ended or was requeued. Of the user's own, each spell of a coordinator counts."""

    job: str
    restarts: int
    nodes: int
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Opened(Event):
    """A coordinator took the campaign up."""

    host: str
    job: str | None
    launcher: list[str]
    versions: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Decided(Event):
    reason: str
    score: float | None
    error: float | None  # estimated Hellinger error of the posterior at that moment
    best_misfit: float | None


@dataclass(frozen=True, kw_only=True)
class Proposed(Decided):
    id: int
    points: Rows
    fidelity: str | None = None
    seed: int | None = None
    among: list[str] | None = None  # the fidelities that there was room and time for, unless all
    awaits: bool = False  # approval
    gain: float | None = None  # that is expected of one that does, in nats


@dataclass(frozen=True, kw_only=True)
class Approved(Event):
    id: int
    user: str | None  # None if approval is no longer asked for


@dataclass(frozen=True, kw_only=True)
class Rejected(Event):
    """It never runs and uses none of the budget, and the search steers away from it."""

    id: int
    user: str


@dataclass(frozen=True, kw_only=True)
class Concluded(Decided):
    """The decision to run no more simulations."""


@dataclass(frozen=True, kw_only=True)
class Imported(Event):
    """A finished simulation of another campaign or a table, or one of its own that a restored journal lacked."""

    id: int
    points: Rows
    values: Outputs
    derived: dict[str, float]
    notes: list[str]
    source: str | None  # the other campaign, whose simulations cost this one nothing
    errors: Outputs | None = None
    fidelity: str | None = None
    seed: int | None = None


@dataclass(frozen=True, kw_only=True)
class Recovered(Event):
    """A simulation that was handed out, and that a restored journal lacked. Its folder says what it is."""

    id: int
    points: Rows
    fidelity: str | None
    seed: int | None


@dataclass(frozen=True, kw_only=True)
class Started(Event):
    id: int
    given: Rows | None = None  # the points as the program gets them, if its format rounds them
    shared: dict[str, Mark] = field(default_factory=dict)  # each file that it could write but must not


@dataclass(frozen=True, kw_only=True)
class Asked(Event):
    """A simulation was handed out, to be run elsewhere. It stays pending until it is told of."""

    id: int
    given: Rows | None = None
    gain: float | None = None  # that is expected of it, in nats


@dataclass(frozen=True, kw_only=True)
class Corrected(Event):
    """What was told of a simulation no longer holds. Its new end follows."""

    id: int


@dataclass(frozen=True, kw_only=True)
class Withheld(Event):
    """Shared files changed while a simulation ran. However it ends, it then counts as excluded."""

    id: int
    paths: list[str]


@dataclass(frozen=True, kw_only=True)
class Trusted(Event):
    """The user vouches for a simulation that was withheld."""

    id: int


@dataclass(frozen=True, kw_only=True)
class Progressed(Event):
    """An analysis of a simulation that is still running."""

    id: int
    values: Outputs
    derived: dict[str, float]
    redshift: float | None


@dataclass(frozen=True, kw_only=True)
class Streamed(Progressed):
    """The final values of some of a simulation's outputs, which count whatever becomes of it."""

    errors: Outputs | None = None


@dataclass(frozen=True, kw_only=True)
class Ended(Event):
    """The end of one attempt at a simulation."""

    id: int
    began: float
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Completed(Ended):
    values: Outputs  # with all that was streamed
    derived: dict[str, float]
    notes: list[str]
    errors: Outputs | None = None  # the simulation's own
    told: int | None = None  # if it comes from `tell`, the number of the latest copy in the simulation's folder
    reading: dict[str, Any] | None = None  # of its output file, if this settles it for the later ones


@dataclass(frozen=True, kw_only=True)
class Reread(Completed):
    """What a simulation left was read again, and this replaces how it ended. Nothing ran."""

    given: Rows | None = None


@dataclass(frozen=True, kw_only=True)
class Upgraded(Event):
    """All that an earlier release left has been checked against this one's reading."""

    rules: str  # that the campaign keeps
    notes: list[dict[str, Any]]  # each has a `text`, and the `ids` of the simulations that it is about


@dataclass(frozen=True, kw_only=True)
class Failed(Ended):
    reason: str
    stderr: str  # its end
    retry: bool
    fatal: bool = False  # the settings are at fault, so every simulation would fail
    told: int | None = None


@dataclass(frozen=True, kw_only=True)
class Interrupted(Ended):
    """Ended from outside. That is not the simulation's failure and uses no retry."""

    unread: str | None = None  # or it ended well, and this is why its output could not be read
    fault: str | None = None  # of the machine, if that is what ended it


@dataclass(frozen=True, kw_only=True)
class Excluded(Event):
    id: int


@dataclass(frozen=True, kw_only=True)
class Revived(Event):
    """A simulation gets a fresh start, because its failure stopped the whole campaign or may have been mended."""

    id: int


@dataclass(frozen=True, kw_only=True)
class Archived(Event):
    """A file or folder that is about to be replaced is kept under another name. Both are from the campaign folder."""

    path: str
    kept_as: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Estimated(Event):
    """A summary of the posterior so far."""

    posterior: Quantiles
    derived: Quantiles
    error: float | None
    best_fit: list[float]
    best_misfit: float
    fit: dict[str, float] | None = None  # misfit, which allows for the emulator's error, and freedom
    calibration: dict[str, float] | None = None  # of the emulator's error, by leaving out: ratio, correction and runs
    notices: list[Notice] = field(default_factory=list)
    warnings: list[str] = field(init=False)  # their texts
    misfits: dict[str, dict[str, float]] = field(default_factory=dict)  # a block's label -> misfit, values
    advice: list[dict[str, Any]] = field(default_factory=list)  # the runs that would help: parameters, fidelity, gain
    # For each other fidelity, the r.m.s. of the truth's difference from it at the best fit, and of that's uncertainty.
    differences: dict[str, dict[str, float]] = field(default_factory=dict)  # rms and sd, in the data's errors

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", texts(self.notices))


@dataclass(frozen=True, kw_only=True)
class Finished(Estimated):
    """The final posterior, whose samples are in posterior.h5."""


@dataclass(frozen=True, kw_only=True)
class Paused(Event):
    cause: str  # a `Cause`
    message: str = ""


@dataclass(frozen=True, kw_only=True)
class Aborted(Event):
    message: str


def definition(setup: Setup) -> dict[str, Any]:
    """The fields that every `Setup` has."""
    return {key: getattr(setup, key) for key in ("settings", "data", "pool", "digests", "folder", "doubts")}


def interruption(end: Ended, fault: str | None = None) -> Interrupted:
    """The same attempt, with its end put down to something outside it."""
    fault = fault or (end.fault if isinstance(end, Interrupted) else None)
    return Interrupted(id=end.id, began=end.began, seconds=end.seconds, fault=fault)


EVENTS: dict[str, type[Event]] = {
    kind.__name__.lower(): kind
    for kind in (
        *(Created, Changed, Queued, Released, Charged, Opened),
        *(Proposed, Approved, Rejected, Concluded, Imported, Recovered),
        *(Started, Progressed, Streamed, Completed, Failed, Interrupted, Excluded, Revived),
        *(Asked, Corrected, Withheld, Trusted, Reread, Upgraded),
        *(Estimated, Finished, Archived, Paused, Aborted),
    )
}
