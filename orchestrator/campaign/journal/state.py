"""A campaign's state, folded from its events. Resume, status, replay and the report all get it this way."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, get_args

from orchestrator import inference
from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal, migrations
from orchestrator.campaign.journal.outputs import Answer
from orchestrator.campaign.journal.simulation import Attempt, Simulation, SimulationState
from orchestrator.campaign.running.costs import cost_notices
from orchestrator.dispatch.guard import lease
from orchestrator.dispatch.slurm.scheduler import Run
from orchestrator.dispatch.slurm.usage import usage
from orchestrator.errors import InputError
from orchestrator.files import simulation_folder
from orchestrator.notices import Cause, Notice, Severity, texts
from orchestrator.settings.simulator import Catalogue

POSTERIOR = "posterior.h5"

Phase = Literal["queued", "running", "paused", "finished", "failed"]


@dataclass
class State:
    created: e.Created
    setup: e.Setup  # as last changed
    phase: Phase = "paused"
    message: str = ""  # why it is paused or failed
    updated: float = 0.0
    simulations: list[Simulation] = field(default_factory=list)  # a simulation's id is its index
    decisions: list[e.Decided] = field(default_factory=list)
    conclusion: e.Concluded | None = None  # set while the decision to stop still holds
    estimate: e.Estimated | None = None  # the latest summary of the posterior
    opened: e.Opened | None = None  # by the latest coordinator
    queued: e.Queued | None = None  # the latest job of its chain
    runs: set[Run] = field(default_factory=set)  # of its simulations' own jobs
    charged: set[Run] = field(default_factory=set)
    settled_hours: float = 0.0  # the node hours that the journal has
    unsettled_hours: float = 0.0  # and those that it lacks so far, where a reader has looked
    paused: e.Paused | None = None  # the latest pause, until a coordinator takes the campaign up again
    caveats: list[str] = field(default_factory=list)
    doubted: list[str] = field(default_factory=list)  # the changes that those are about
    streak: list[int] = field(default_factory=list)  # those that failed for good since their fidelity's last success
    suspended: list[int] = field(default_factory=list)  # those whose failures stopped the campaign
    mends: int = 0  # the changes so far that may have removed a cause of failure
    inherited: list[Path] = field(default_factory=list)  # the sources of start_from that were imported whole
    inference: str | None = None  # its version under the latest coordinator
    earlier_inference: str | None = None  # and under the one before
    unarchived: e.Finished | None = None  # the latest final posterior, until its file has been archived
    withheld_under: dict[int, e.Setup] = field(default_factory=dict)  # by simulation, the setup that it ran with
    setups: list[e.Setup] = field(default_factory=list)  # all that it has had
    upgraded: bool = False  # whether what an earlier release left has been read again
    catalogues: dict[str | None, Catalogue] = field(default_factory=dict)  # if this process has read them already

    @classmethod
    def blank(cls, setup: e.Setup) -> "State":
        """A campaign in which nothing has happened yet."""
        created = e.Created(**e.definition(setup), format=journal.FORMAT, token=secrets.token_hex(8))
        return cls(created, created, catalogues=setup.catalogues)

    @property
    def names(self) -> list[str]:
        """The sampled parameters."""
        return list(self.setup.sampled)

    @property
    def inputs(self) -> list[str]:
        """The simulated parameters."""
        return self.campaign.inputs

    @property
    def campaign(self) -> Campaign:
        return self.setup.settings

    @property
    def other_inference(self) -> str | None:
        """What to say with anything that is computed anew for a posterior that another inference finished."""
        if self.phase != "finished" or self.inference == str(inference.VERSION):
            return None
        return (
            f"This posterior was made by version {self.inference} of the inference, and this fewsim has version "
            f"{inference.VERSION}. Densities, fits and checks that are computed now come from today's emulator, and "
            "may not match the stored samples and intervals."
        )

    @property
    def core_hours(self) -> float:
        return sum(simulation.core_seconds for simulation in self.simulations) / 3600

    @property
    def node_hours(self) -> float:
        return self.settled_hours + self.unsettled_hours

    @property
    def open(self) -> list[Simulation]:
        """Those that were chosen and have yet to end."""
        return self.having("proposed", "pending", "queued", "running")

    @property
    def away(self) -> list[Simulation]:
        """Those that have a job of their own, and so need no coordinator."""
        return [one for one in self.simulations if one.away]

    @property
    def expected_jobs(self) -> list[e.Queued]:
        """Those that are waiting or running, for all that the journal knows."""
        jobs = [one.job for one in self.away if one.job]
        carrying = self.phase == "running" and self.queued and self.opened and self.opened.job == self.queued.job
        return [*jobs, self.queued] if self.queued and (carrying or self.phase == "queued") else jobs

    @property
    def cost(self) -> float:
        """In the fidelities' units. A simulation counts from when it is chosen, unless it is free."""
        return sum(self.campaign.cost(one.fidelity) for one in self.simulations if not one.free)

    @property
    def informative(self) -> list[Simulation]:
        """The simulations that train the emulator: those that are done, and those that have streamed outputs."""
        return [one for one in self.simulations if one.answer and one.state != "excluded" and not one.withheld]

    @property
    def notices(self) -> list[Notice]:
        """All that a reader of the posterior should know, each thing once, and the gravest first."""
        left_out = "Simulation {id} is left out, since {path} changed while it ran."
        withheld = [one for one in self.simulations if one.withheld]
        found = [
            *(Notice("doubtful-input", doubt) for doubt in self.setup.doubts),
            *(self.estimate.notices if self.estimate else []),
            *(Notice("changed-course", caveat) for caveat in self.caveats),
            *(Notice("simulation-note", note) for one in self.having("done") for note in one.notes),
            *(Notice.of("withheld", left_out, id=one.id, path=one.withheld[0]) for one in withheld),
            *cost_notices(self.campaign, self.simulations),
        ]
        once = {notice.text: notice for notice in found}
        return sorted(once.values(), key=lambda notice: get_args(Severity).index(notice.severity))

    @property
    def warnings(self) -> list[str]:
        return texts(self.notices)

    @property
    def has_posterior(self) -> bool:
        """An emulator takes outputs at two settings, which one simulation can give if there are cheap parameters."""
        done = self.having("done")
        return sum(len(one.points) for one in done) >= 2 and any(one.fidelity == self.campaign.truth for one in done)

    @property
    def second_chances(self) -> list[Simulation]:
        """The failed simulations that stopped the campaign, or whose cause of failure may have been mended since."""
        return [one for one in self.having("failed") if one.id in self.suspended or one.attempts[-1].mends < self.mends]

    def having(self, *states: SimulationState) -> list[Simulation]:
        return [simulation for simulation in self.simulations if simulation.state in states]

    def parameters(self, simulation: Simulation) -> dict[str, float]:
        """A simulation's setting, without the cheap parameters that it has several values of."""
        columns = zip(self.inputs, zip(*simulation.points, strict=True), strict=True)
        return {
            name: self.campaign.parameters[name].typed(column[0]) for name, column in columns if len(set(column)) == 1
        }

    def apply(self, event: e.Event) -> None:
        self.updated = event.time
        if isinstance(event, e.Setup):
            self.setups.append(event)
        match event:
            case e.Reread():
                self._reread(self.simulations[event.id], event)
            case e.Upgraded():
                self.upgraded = True
                for note in event.notes:
                    for one in (self.simulations[number] for number in note["ids"]):
                        one.notes = [*one.notes, note["text"]]
            case e.Started() | e.Progressed() | e.Ended() | e.Revived():
                self._advance(self.simulations[event.id], event)
            case e.Asked() | e.Corrected() | e.Withheld() | e.Trusted():
                self._amend(self.simulations[event.id], event)
            case e.Proposed():
                self.decisions.append(event)
                chosen = Simulation(event.id, event.points, fidelity=event.fidelity, seed=event.seed, gain=event.gain)
                self._add(replace(chosen, state="proposed") if event.awaits else chosen)
            case e.Approved() | e.Released():
                self.simulations[event.id].state, self.simulations[event.id].away = "pending", False
            case e.Rejected():
                self.simulations[event.id].state = "rejected"
            case e.Charged():
                self.charged.add((event.job, event.restarts))
                self.settled_hours += event.nodes * event.seconds / 3600
            case e.Queued() if event.id is not None:
                simulation = self.simulations[event.id]
                simulation.state, simulation.away, simulation.job, simulation.jobs = "queued", True, event, event.number
                self.runs.add(event.run)
            case e.Concluded():
                self.decisions.append(event)
                self.conclusion = event
            case e.Imported():
                found = Simulation(
                    event.id, event.points, source=event.source, fidelity=event.fidelity, seed=event.seed
                )
                self._add(found)
                self._complete(found, event)
                self._reopen()
            case e.Recovered():
                self._add(Simulation(event.id, event.points, fidelity=event.fidelity, seed=event.seed))
                self._reopen()
            case e.Excluded():
                self.simulations[event.id].state, self.simulations[event.id].away = "excluded", False
                self.estimate = None
                self._reopen()
            case e.Changed():
                self._change(event)
            case e.Queued():
                self.queued, self.phase, self.message = event, "queued", ""
                self.inherited = self.campaign.start_from  # since all imports come before this event, or the next
            case e.Opened():
                self.opened, self.paused, self.phase, self.message = event, None, "running", ""
                self.inherited = self.campaign.start_from
                self.earlier_inference, self.inference = self.inference, event.versions.get("inference version", "1")
            case e.Finished():
                self.estimate, self.unarchived, self.phase = event, event, "finished"
            case e.Archived() if event.path == POSTERIOR:
                self.unarchived = None
            case e.Estimated():
                self.estimate = event
            case e.Paused():
                self.paused, self.phase, self.message = event, "paused", event.message
                for simulation in self.simulations if event.cause in (Cause.INTERRUPTIONS, Cause.MACHINE) else []:
                    simulation.jobs = simulation.faults = 0  # whoever goes on has been told
            case e.Aborted():
                self.phase, self.message, self.conclusion = "failed", event.message, None
                self.suspended, self.streak = self.suspended + self.streak, []

    def _add(self, simulation: Simulation) -> None:
        if simulation.id != len(self.simulations):
            raise ValueError("simulations are numbered in order")
        if simulation.fidelity not in self.setup.simulators:
            raise ValueError("its fidelity is one of the campaign's")
        self.simulations.append(simulation)

    def _complete(self, simulation: Simulation, event: e.Completed | e.Imported) -> None:
        simulation.state, simulation.answer = "done", Answer(event.values, event.errors)
        simulation.derived, simulation.notes = event.derived, event.notes
        self.streak = [number for number in self.streak if self.simulations[number].fidelity != simulation.fidelity]

    def _reread(self, simulation: Simulation, event: e.Reread) -> None:
        self._renew(simulation)
        self._complete(simulation, event)
        simulation.points, simulation.failure, simulation.reread = event.given or simulation.points, None, True
        simulation.attempts[-1:] = [replace(last, end=event) for last in simulation.attempts[-1:]]
        self.estimate = None
        if simulation.withheld:
            simulation.state = "excluded"

    def _change(self, event: e.Changed) -> None:
        if event.data.axes.keys() != self.setup.data.axes.keys():
            self.upgraded = False  # outputs can now be matched that were taken in order
        if event.reopens:
            if _question(event) != _question(self.setup):
                self.estimate = None
            self._reopen()
        if event.mends:
            self.mends += 1
            for simulation in self.having("pending"):
                simulation.failures = 0
        for simulation in self.simulations:
            simulation.fidelity = simulation.fidelity or event.fidelity
        self.setup = event
        self.caveats += event.caveats
        self.doubted += event.doubted

    def _reopen(self) -> None:
        self.conclusion = None
        if self.phase == "finished":
            self.phase = "paused"

    def _advance(self, simulation: Simulation, event: e.Event) -> None:
        if isinstance(event, e.Ended):
            simulation.attempts[-1] = replace(simulation.attempts[-1], began=event.began, end=event)
            simulation.away = False
        if isinstance(event, e.Completed | e.Failed):
            simulation.told = event.told
        match event:
            case e.Started():
                simulation.state, simulation.points = "running", event.given or simulation.asked
                simulation.shared = event.shared
                simulation.release = migrations.release(self.opened.versions) if self.opened else None
                ranks = self.setup.simulators[simulation.fidelity].ranks
                within = simulation.job if simulation.away else self.opened
                job = within.job if within else None
                simulation.attempts.append(Attempt(event.time, ranks, mends=self.mends, job=job))
            case e.Streamed():
                simulation.progress = event
                simulation.answer = Answer(event.values, event.errors).after(simulation.answer)
            case e.Progressed():
                simulation.progress = event
            case e.Completed():
                self._complete(simulation, event)
            case e.Failed():
                simulation.state, simulation.failure = "pending" if event.retry else "failed", event
                simulation.failures += 1
                if not event.retry:
                    self.streak.append(event.id)
            case e.Interrupted():
                simulation.state = "pending"
                simulation.faults += event.fault is not None
            case e.Revived():
                self._renew(simulation)
        if isinstance(event, e.Ended) and simulation.withheld:
            simulation.state, self.estimate = "excluded", None
            self.streak = [number for number in self.streak if number != event.id]

    def _amend(self, simulation: Simulation, event: e.Event) -> None:
        match event:
            case e.Asked():
                simulation.points = event.given or simulation.asked
                simulation.handed_out, simulation.gain = True, event.gain
                simulation.attempts[:] = [Attempt(event.time, 0, mends=self.mends)]
            case e.Corrected():
                simulation.answer, simulation.failure, simulation.notes, self.estimate = None, None, [], None
                self._renew(simulation)
            case e.Withheld():
                simulation.withheld, self.withheld_under[simulation.id] = event.paths, self.setup
            case e.Trusted():
                simulation.withheld, self.estimate = [], None
                self._renew(simulation)
                if isinstance(simulation.attempts[-1].end, e.Completed):
                    simulation.state = "done"

    def _renew(self, simulation: Simulation) -> None:
        simulation.state, simulation.failures = "pending", 0
        self.suspended = [number for number in self.suspended if number != simulation.id]
        self.streak = [number for number in self.streak if number != simulation.id]
        self._reopen()


def _question(setup: e.Setup) -> object:
    """What a summary of the posterior holds for, besides the data."""
    campaign = setup.settings
    return list(campaign.parameters.items()), campaign.formulas, campaign.constraints, setup.models, campaign.truth


def unfold(log: journal.Journal) -> Iterator[tuple[State, e.Event]]:
    """Each event with the state just before it. There is one `State`, which ends as that of the whole journal."""
    if not log.events:
        raise InputError(f"{log.path} is empty: the campaign never began. Start it with `fewsim run FILE`.")
    created = log.events[0]
    assert isinstance(created, e.Created)
    state = State(created, created)
    for line, event in enumerate(log.events, start=1):
        yield state, event
        try:
            state.apply(event)
        except (LookupError, TypeError, ValueError):
            raise journal.damage(log.path, line, "the event does not follow from those before it") from None


def fold(log: journal.Journal) -> State:
    """The state after every event of an intact journal."""
    if log.altered:
        raise journal.damage(log.path, log.altered[0], "the record does not match its checksum")
    *_, (state, _) = unfold(log)
    return state


def read_state(place: Path) -> State:
    """The state of a campaign folder or journal, for readers. It takes no lock and writes nothing."""
    path = journal.locate(place)
    # Asked before and after, because a coordinator may come or go while the journal is being read.
    attended = lease.attended(path.parent)
    state = fold(journal.read(path))
    state.unsettled_hours = usage(path.parent, state.charged, list).spent
    if any(one.state == "running" for one in state.away):
        state.phase = "running"
    elif state.phase == "running" and state.away:
        state.phase = "queued"
    elif state.phase == "running" and not attended and not lease.attended(path.parent):
        state.phase, state.message = "paused", "Its coordinator is gone. Run it again to continue."
    for simulation in state.having("running") if state.phase != "running" else []:
        if not lease.lasting_block(simulation_folder(path.parent, simulation.id)):
            simulation.state = "pending"
    return state
