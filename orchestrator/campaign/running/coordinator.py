"""The loop: ask the learner, launch through Parsl, take results as they come, and journal all of it.

Only a `Pause` from the user or from Slurm is raised while simulations run, and it ends them. Any other trouble is an
obstacle: nothing new starts, what is running finishes, and the obstacle is raised only if it is still there then.
"""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal.state import Simulation, State
from orchestrator.campaign.journal.versions import versions
from orchestrator.campaign.provenance.watch import Watch
from orchestrator.campaign.results import posterior
from orchestrator.campaign.results.learning import learner_of
from orchestrator.campaign.running import approval, choosing, incidents, node_hours, schedule
from orchestrator.campaign.running.control import Control, Pause
from orchestrator.campaign.running.follower import Follower
from orchestrator.campaign.running.ledger import Ledger
from orchestrator.campaign.running.room import Room
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.dispatch.backend import Backend, choose_backend
from orchestrator.dispatch.guard import guard
from orchestrator.dispatch.parsl.dispatcher import Dispatcher
from orchestrator.dispatch.probe import prove_launch
from orchestrator.dispatch.slurm.job_files import in_chain
from orchestrator.dispatch.slurm.scheduler import SlurmError
from orchestrator.errors import CampaignStopped, InputError
from orchestrator.files import simulation_folder
from orchestrator.notices import Cause, Notice
from simkernels.records import retry

if TYPE_CHECKING:
    from orchestrator.inference.learner import Learner
    from orchestrator.inference.posterior.summary import Posterior

POLL = 0.25  # seconds between looks at running simulations; one that ends wakes the loop at once
STALE = 20.0  # seconds for which the summary of the posterior so far may lack a result
INTERRUPTIONS = 10  # in a row, that pause a campaign
VERDICTS = 2.0  # seconds between looks for them, while a simulation awaits approval
RECOVERY = 60.0  # seconds after which a file system that failed is tried again


def coordinate(
    ledger: Ledger, control: Control, after_pause: Callable[[Cause], str | None], once: bool = False
) -> None:
    """Carry a campaign to its posterior, or raise `CampaignStopped` once the journal says why not.

    `after_pause` is given the cause of a pause. It may arrange for the campaign to go on, and then says how.
    With `once` it pauses after one launch, for `Cause.TRIED`.
    """
    state, directory = ledger.state, ledger.directory
    if retry(partial(posterior.final, state, ledger.directory)):
        return
    try:
        admit = partial(node_hours.block_refusal, state, directory)
        backend = choose_backend(state.campaign.site, state.campaign.demands, directory, admit)
        if backend.name == "jobs":
            raise InputError('site.mode is "jobs", so a simulation needs a job. Use `fewsim submit`, or salloc.')
        heed_limits(control, ledger, backend)
        host = os.uname().nodename
        _record(ledger, e.Opened(host=host, job=backend.job, launcher=backend.launcher, versions=versions()))
        _settle(ledger)
        if not state.conclusion:
            for doubt in state.setup.doubts:
                incidents.warn(doubt)
            with Dispatcher(backend, directory) as dispatcher:
                Coordinator(ledger, control, backend, dispatcher, once).run()
        if backend.name == "pilot":
            _settle(ledger)
        finish(ledger, control)
    except (Pause, InputError, OSError) as error:
        raised = error if isinstance(error, Pause) else incidents.as_pause(ledger.directory, "It cannot go on", error)
        if not isinstance(raised, Pause):
            _record_pause(ledger, Cause.ERROR, str(error))
            raise
        pause = control.stop_request() or raised  # or the chain of allocations would go on
        _record_pause(ledger, pause.cause, str(pause))
        sequel = after_pause(pause.cause) or "Run it again to continue."
        planned = in_chain(directory) and (state.phase == "queued" or pause.cause in (Cause.STOP, Cause.APPROVAL))
        raise CampaignStopped("paused", f"{pause} {sequel}", planned) from None


def heed_limits(control: Control, ledger: Ledger, backend: Backend) -> None:
    """Those of the job that this process is in: its time, and the campaign's node hours."""
    control.attach(ledger.directory, backend.deadline, backend.ask_again)
    if backend.job and (allowance := node_hours.allowance(ledger.state, ledger.directory)) is not None:
        control.allow(allowance - backend.leaving)


def _settle(ledger: Ledger) -> None:
    with contextlib.suppress(SlurmError):  # until Slurm answers, the meters tell
        node_hours.settle(ledger.state, ledger.directory, partial(_record, ledger))


def _record_pause(ledger: Ledger, cause: Cause, message: str) -> None:
    with contextlib.suppress(OSError):  # readers take a campaign without a coordinator for paused
        _record(ledger, e.Paused(cause=cause, message=message))


def _record(ledger: Ledger, event: e.Event) -> None:
    retry(partial(ledger.record, event))


def finish(ledger: Ledger, control: Control) -> None:
    """Write the posterior of a search that is over, or raise `CampaignStopped` once the journal says why not."""
    state = ledger.state
    if not state.conclusion or not state.has_posterior:
        message = _why_failed(state, ledger.directory)
        _record(ledger, e.Aborted(message=message))
        raise CampaignStopped("failed", message)
    try:
        learner = learner_of(state)
        final = control.during(partial(_final_posterior, learner, ledger.directory))
        summary = posterior.summary(final) | posterior.differences(state, learner, final)
    except Pause:
        raise
    except Exception as error:
        raise incidents.as_pause(ledger.directory, "The posterior could not be computed", error) from None
    retry(partial(posterior.save, ledger.directory, final, learner.log_posterior))
    _record(ledger, e.Finished(**summary))


def _final_posterior(learner: "Learner", directory: Path) -> "Posterior":
    """The full posterior or, failing that, the quick one with a warning."""
    try:
        return learner.posterior()
    except Exception as error:
        failure = incidents.describe(directory, "The full posterior could not be sampled", error)
    quick = learner.posterior(quick=True)
    notice = Notice.of(
        "quick-posterior",
        "{failure} These are fewer, repeated samples from a quick estimate, so the tails are less certain. "
        "To try again, delete {file} and run the campaign once more.",
        failure=failure,
        file=posterior.NAME,
    )
    return replace(quick, notices=[notice, *quick.notices])


def _why_failed(state: State, directory: Path) -> str:
    done = len(state.having("done"))
    if not state.streak:
        if truth := state.campaign.truth:
            return (
                f"A posterior takes at least 2 simulations, one of them at fidelity {truth}. "
                "Raise search.max_simulations or search.max_cost."
            )
        return f"A posterior takes at least 2 simulations, and there are {done}. Raise search.max_simulations."
    failure = state.simulations[state.streak[-1]].failure
    assert failure
    fidelity = state.simulations[failure.id].fidelity
    alike = [one for one in state.simulations if one.fidelity == fidelity]
    at = f" at fidelity {fidelity}" if fidelity else ""
    headline = f"No simulation{at} succeeded."
    if any(one.state == "done" for one in alike):
        headline = f"The last {sum(one.id in state.streak for one in alike)} simulations{at} failed."
    logs = simulation_folder(directory, failure.id)
    # A Python traceback adds nothing to a reason that already gives its last line.
    stderr = "" if failure.reason in failure.stderr else "".join(f"\n  {x}" for x in failure.stderr.splitlines()[-8:])
    return (
        f"{headline} Simulation {failure.id}: {failure.reason}{stderr}\n"
        f"Its logs are in {logs}. Mend the cause and run it again; these simulations then get a fresh start."
    )


class Coordinator:
    def __init__(
        self,
        ledger: Ledger,
        control: Control,
        backend: Backend,
        dispatcher: Dispatcher,
        once: bool = False,
        fidelities: list[str | None] | None = None,
    ) -> None:
        """`fidelities` are those that the back end is for, unless all."""
        self.state, self.record, self.directory = ledger.state, partial(_record, ledger), ledger.directory
        self.control, self.backend, self.dispatcher = control, backend, dispatcher
        self.workspace = Workspace(self.state, self.directory, self.record)
        self.search = self.state.campaign.search
        self.slots = min(self.search.parallel, backend.slots or self.search.parallel)
        self.fidelities = fidelities or list(self.state.setup.simulators)
        self.room = Room(self.state, backend, self.fidelities)
        self.borrowing = node_hours.Borrowing(backend.job, self.directory, self.record)
        self.running: dict[Path, tuple[Simulation, Follower]] = {}
        # Launches whose ends the journal still lacks, and whether each is known to have been cut short.
        self.unrecorded: dict[Path, tuple[Simulation, bool]] = {}
        self.closing: Pause | None = None  # a pause that is due once the running simulations have finished
        self.setback: Pause | None = None  # one that a further job would not cure
        self.offered: float | None = None  # the seconds that were left at its first launch
        self.retry_at: float | None = None  # when to try the file system again
        self.warned: set[str] = set()
        self.watch, self.once = Watch(self.state, self.directory, self.record), once
        self.untried = set(self.state.setup.simulators)  # fidelities that this allocation is still fresh for
        self.interruptions = 0
        self.looked_for_verdicts = time.monotonic()
        self.stale_since: float | None = None  # when a result came that the latest estimate lacks

    def run(self) -> None:
        """Returns when the search has concluded or nothing works any more."""
        try:
            self.prepare()
            self.loop()
        except Pause as pause:
            if pause.cause == Cause.TIME_LIMIT and self.state.having("pending"):
                too_long = schedule.too_long(self.state, self.fidelities, self.backend.longest, self.offered)
                self.setback = self.setback or too_long
            raise (self.setback if self.setback and pause.cause != Cause.STOP else pause) from None
        finally:
            with contextlib.suppress(OSError, CampaignStopped):
                self.borrowing.charge(at_least=0)

    def prepare(self) -> None:
        for simulation in self.state.having("running"):  # in pilot blocks, since before this coordinator
            folder = self.workspace.folder(simulation)
            self.room.take(simulation)
            self.dispatcher.adopt(folder)
            self.running[folder] = simulation, Follower(folder)
        if not self.running:
            self.try_launcher(self.directory)

    def try_launcher(self, folder: Path) -> None:
        if self.backend.launcher:
            self.control.during(lambda: prove_launch(self.dispatcher, self.backend, folder / "probe"), self.check)

    def loop(self) -> None:
        try:
            while True:
                obstacle = self.advance()
                if not self.running:
                    break
                self.await_an_end()
        except Pause as pause:
            left = set() if self.control.ends_simulations(pause) else self.dispatcher.leave()
            self.running = {folder: launch for folder, launch in self.running.items() if folder not in left}
            self.dispatcher.halt_all()
            self.unrecorded |= {folder: (simulation, True) for folder, (simulation, _) in self.running.items()}
            with contextlib.suppress(OSError):  # the next coordinator finds the results in their folders
                for folder, (simulation, _) in list(self.unrecorded.items()):
                    self.collect(folder, simulation, halted=True)
            if left:
                going_on = f"{len(left)} simulation(s) go on in their pilot blocks; `fewsim stop --now` ends them."
                raise Pause(pause.cause, f"{pause} {going_on}") from None
            raise
        if obstacle:
            raise obstacle

    def advance(self) -> Exception | None:
        """Record what has ended and start what there is room for. Gives the obstacle, if there is one."""
        self.retry_at, obstacle = None, None
        for folder, (simulation, halted) in list(self.unrecorded.items()):
            step = partial(self.collect, folder, simulation, halted)
            obstacle = self.attempt(f"The end of simulation {simulation.id} could not be recorded", step) or obstacle
        return obstacle or self.closing or self.attempt("The next simulation could not be chosen", self.fill_slots)

    def attempt(self, failure: str, step: Callable[[], Pause | None]) -> Exception | None:
        """Take a step, and give the obstacle that it returns or meets."""
        try:
            return step()
        except (Pause, CampaignStopped):
            raise
        except Exception as error:
            if isinstance(error, OSError):
                self.retry_at = time.monotonic() + RECOVERY
            obstacle = incidents.as_pause(self.directory, failure, error)
        self.control.check()
        if self.running:
            self.warn(f"{obstacle} The running simulations go on, and this will be tried again.")
        return obstacle

    def warn(self, message: str) -> None:
        if message not in self.warned:
            self.warned.add(message)
            incidents.warn(message)

    def fill_slots(self) -> Pause | None:
        """Start simulations while there is room, and give the reason if something forbids it.

        The best simulation is chosen whether or not it fits yet. While it waits for room, others may use what is idle.
        """
        while len(self.running) < self.slots and not choosing.keeps_failing(self.state):
            self.control.check()
            approval.take_up(self.state, self.directory, self.record)
            self.closing = self.closing or retry(self.watch.withhold)
            if self.closing:
                break
            barred = self.reasons_not_to_start()
            pending, timely = self.state.having("pending"), [name for name in barred if not barred[name]]
            waiting = next((one for one in pending if one.fidelity in timely), None)
            if waiting and self.room.fits(waiting.fidelity):
                self.start(waiting)
                continue
            among = [name for name in timely if self.room.open_to(name, waiting)] if waiting else timely
            if ahead := next((one for one in pending if one.fidelity in among), None):
                self.start(ahead)
                continue
            if not any(map(self.room.fits, among)) and self.running:
                among = []  # a later choice will know more
            if len(self.running) + len(self.state.having("proposed")) >= self.slots:
                among = []
            if among and self.decide(among):
                continue
            if pending:
                return barred[pending[0].fidelity]
            if self.running:
                return None if timely else barred[self.state.campaign.truth]
            if awaited := approval.awaited(self.state, self.directory):
                return awaited
            # Even with an obstacle, it may turn out that there is nothing left to run.
            if self.state.conclusion or len(among) == len(barred) or not self.decide(list(barred)):
                break
        return self.closing

    def reasons_not_to_start(self) -> dict[str | None, Pause | None]:
        """For each fidelity."""
        longest, reasons = self.backend.longest, {}
        stop = self.control.winding_down()
        for name, simulator in self.state.setup.simulators.items():
            need = schedule.needed(self.state, simulator.saves_within, name, longest)
            left = self.control.seconds_left(wanted=schedule.MARGIN * need)
            reasons[name] = stop or schedule.lack_of_time(need, left, longest, name in self.untried)
        edited = None if all(reasons.values()) else retry(self.watch.before_launch)
        return {name: edited or reason for name, reason in reasons.items()}

    def decide(self, fidelities: list[str | None]) -> bool:
        """Ask the learner, and say whether it wants another simulation at one of these fidelities."""
        among = None if len(fidelities) == len(self.state.setup.simulators) else list(filter(None, fidelities))
        return choosing.choose(self.state, self.record, self.control, among)

    def start(self, simulation: Simulation) -> None:
        folder, simulator = self.workspace.folder(simulation), self.workspace.simulator(simulation)
        given = retry(partial(self.workspace.given, simulation))
        self.record(e.Started(id=simulation.id, given=given, shared=retry(partial(self.watch.marks, simulation))))
        if self.offered is None:
            self.offered = self.control.seconds_left()
        if self.once:
            self.closing = Pause(Cause.TRIED, "One simulation was tried.")
        self.unrecorded[folder] = simulation, True  # should it get no further
        found = retry(partial(self.workspace.outcome, simulation))
        if isinstance(found, e.Interrupted) and found.unread:
            self.record(found)
        elif isinstance(found, e.Completed) or not simulator.LAUNCHES:
            self.record(found)  # a table's row, or a result that a journal restored from a backup did not know of
            self.workspace.clean_up(simulation)
        else:
            placement = self.room.take(simulation)
            try:
                line = retry(partial(self.workspace.stage, simulation, placement))
                self.dispatcher.start(folder, line, simulator.timeout, placement, simulator.grace, lasting=True)
            except BaseException:
                self.room.release(simulation)
                raise
            self.running[folder] = simulation, Follower(folder)
            self.untried.discard(simulation.fidelity)
        del self.unrecorded[folder]

    def await_an_end(self) -> None:
        while True:
            ended = self.dispatcher.wait(POLL)
            for folder, (simulation, follower) in self.running.items():
                with self.optional("A result on the way could not be recorded"):
                    for result in follower.news(len(self.running), last=folder in ended):
                        self.record_news(self.workspace.progress(simulation, result))
                if follower.lingering:
                    guard.halt(folder)
            for folder in ended:
                simulation, _ = self.running.pop(folder)
                self.unrecorded[folder] = simulation, False
                self.room.release(simulation)
                self.untried.clear()
            if ended or (self.retry_at and time.monotonic() > self.retry_at):
                return
            self.check()
            with self.optional("The node hours could not be recorded"):
                self.borrowing.charge()
            if self.has_verdicts():
                return
            if self.stale_since and time.monotonic() > self.stale_since + STALE:
                with self.optional("The posterior so far could not be estimated"):
                    self.stale_since = None
                    choosing.estimate(self.state, self.record, self.control)

    def has_verdicts(self) -> bool:
        if not self.state.having("proposed") or time.monotonic() < self.looked_for_verdicts + VERDICTS:
            return False
        self.looked_for_verdicts, waiting = time.monotonic(), self.state.having("proposed")
        with self.optional("A verdict could not be read"):
            approval.take_up(self.state, self.directory, self.record)
        return self.state.having("proposed") != waiting

    def record_news(self, event: e.Event | None) -> None:
        if event:
            self.record(event)
        if isinstance(event, e.Completed | e.Streamed):
            self.stale_since = self.stale_since or time.monotonic()

    @contextlib.contextmanager
    def optional(self, failure: str) -> Iterator[None]:
        """For what the campaign can do without."""
        try:
            yield
        except (Pause, CampaignStopped):
            raise
        except Exception as error:
            self.warn(f"{incidents.describe(self.directory, failure, error)} The campaign goes on.")
            self.control.check()

    def check(self) -> None:
        """Raise `Pause` if one is due. A request to stop does not wait for launches that are still in Slurm's queue."""
        self.control.check()
        if (stop := self.control.stop_request(fresh=False)) and self.dispatcher.awaiting_blocks():
            raise stop
        if (spent := self.backend.spent()) and self.dispatcher.awaiting_blocks():
            raise Pause(Cause.TIME_LIMIT, f"Its pilot blocks have ended. {spent}")
        if (capped := self.backend.capped()) and self.dispatcher.awaiting_blocks():
            raise Pause(Cause.NODE_HOURS, capped)

    def collect(self, folder: Path, simulation: Simulation, halted: bool) -> None:
        """Record how a launch ended. Raises `Pause` if the user or Slurm ended it."""
        self.closing = retry(self.watch.withhold) or self.closing
        disk_full = retry(partial(self.workspace.release, simulation))
        self.record_news(retry(partial(self.workspace.unrecorded_part, simulation)))
        end, pause = retry(partial(self.workspace.outcome, simulation)), None
        if not isinstance(end, e.Completed):
            pause = None if halted else self.outside_cause()
            if halted or pause or disk_full:
                fault = "Its job lost a node." if pause and pause.cause == Cause.NODE_LOST else None
                end, self.unrecorded[folder] = e.interruption(end, fault), (simulation, True)
            if disk_full:
                self.closing = Pause(Cause.DISK, f"Simulation {end.id} ran out of disk space. Free some.")
        self.record_news(end)
        del self.unrecorded[folder]
        if isinstance(end, e.Completed):
            self.workspace.clean_up(simulation)
        if not halted:
            self.interruptions = self.interruptions + 1 if isinstance(end, e.Interrupted) else 0
            if self.interruptions >= INTERRUPTIONS * self.slots:
                message = f"{self.interruptions} launches in a row were cut short; see {folder}."
                self.closing = Pause(Cause.INTERRUPTIONS, message)
        if setback := self.workspace.setback(simulation, self.backend.longest):
            self.closing = self.setback = setback
        if pause and pause.cause == Cause.NODE_LOST:  # those on other nodes may finish before a whole job takes over
            self.closing = self.closing or pause
        elif pause and pause.cause != Cause.BLOCK:  # Parsl gets another block
            raise pause

    def outside_cause(self) -> Pause | None:
        try:
            self.control.check()
        except Pause as pause:
            return pause
        if (cause := self.backend.ending()) == Cause.NODE_LOST:
            return Pause(cause, "The allocation has lost a node.")
        if cause:
            return Pause(cause if self.backend.job else Cause.BLOCK, f"Slurm is ending the allocation: {cause}.")
        return None
