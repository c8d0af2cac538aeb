"""A campaign opened for writing. State changes one way: append an event to the journal, then apply it."""

import os
import shlex
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from orchestrator.campaign.course import resuming
from orchestrator.campaign.definition.definition import read_campaign
from orchestrator.campaign.definition.preflight import check_start
from orchestrator.campaign.definition.settings import Campaign
from orchestrator.campaign.journal import events as e
from orchestrator.campaign.journal import journal
from orchestrator.campaign.journal.state import Simulation, State, fold
from orchestrator.campaign.provenance.watch import Watch
from orchestrator.campaign.running import told
from orchestrator.campaign.running.control import STOP, Pause
from orchestrator.campaign.running.workspace import Workspace
from orchestrator.dispatch.guard import lease
from orchestrator.dispatch.parsl.dispatcher import settle
from orchestrator.dispatch.slurm.job_files import in_submitted_job
from orchestrator.dispatch.slurm.sites import resolve_site
from orchestrator.errors import CampaignStopped, InputError
from orchestrator.files import JOURNAL, naming, shared_like, status_of
from simkernels.records import retry

QUEUE = 600.0  # seconds for which those who take turns wait for each other, as when several jobs end together


class BusyError(InputError):
    """Another process holds the campaign."""


@dataclass
class Ledger:
    """Only the holder of the campaign's lease writes. A coordinator keeps that, and jobs take turns with it."""

    directory: Path
    state: State
    lines: int  # of the journal that the state has seen
    earlier: e.Setup | None = None  # what the campaign had when it was opened, if that has changed it
    _hold: tuple[journal.Writer, lease.Lease] | None = None
    _size: int = 0  # of the journal when it was last caught up with
    _unseen: list[e.Event] = field(default_factory=list)
    _observer: Callable[[e.Event], None] | None = None

    @classmethod
    def of(cls, directory: Path) -> "Ledger":
        """A campaign as its journal has it, not yet held."""
        log = journal.read(directory / journal.NAME)
        return cls(directory, fold(log), len(log.events))

    def observe(self, observer: Callable[[e.Event], None]) -> None:
        """Show `observer` every event recorded since the campaign was opened, and each one from now on."""
        self._observer = observer
        for event in self._unseen:
            observer(event)

    def record(self, event: e.Event) -> None:
        assert self._hold
        writer, held = self._hold
        if not held.held():
            raise CampaignStopped("paused", f"This coordinator no longer holds {self.directory}, and has left it.")
        with naming(self.directory / JOURNAL):
            writer.append(event)
        self._apply(event)

    @contextmanager
    def turn(self, patience: float = QUEUE) -> Iterator[None]:
        """Hold the campaign, unless that is so already, and learn what others have recorded meanwhile."""
        with ExitStack() as stack:
            if not self._hold:
                held, log = _take(stack, self.directory, patience), journal.read(self.directory / journal.NAME)
                self._learn(log)
                self._write_to(stack, log, held)
            yield

    def catch_up(self) -> bool:
        """Learn what others have recorded, without holding the campaign, and say whether there was anything."""
        path, lines = self.directory / journal.NAME, self.lines
        if (size := retry(path.stat).st_size) != self._size:
            self._learn(journal.read(path))
            self._size = size
        return self.lines > lines

    def _learn(self, log: journal.Journal) -> None:
        if log.altered or len(log.events) < self.lines:
            raise InputError(f"{log.path} was edited or replaced while the campaign had jobs. Submit it again.")
        for event in log.events[self.lines :]:
            self._apply(event)

    def _write_to(self, stack: ExitStack, log: journal.Journal, held: lease.Lease) -> None:
        self._hold = stack.enter_context(closing(retry(partial(journal.Writer, log)))), held
        stack.callback(setattr, self, "_hold", None)

    def _apply(self, event: e.Event) -> None:
        self.state.apply(event)
        self.lines += 1
        (self._observer or self._unseen.append)(event)


def folder_for(source: Path, directory: Path | None) -> Path:
    """The campaign folder meant by a campaign file, or folder, and the --dir that came with it."""
    if file := journal.campaign_file(source):
        return directory or journal.default_folder(file)
    folder = journal.locate(source).parent
    if directory and directory.resolve() != folder.resolve():
        raise InputError(f"{source} is a campaign folder already. Leave out --dir to resume it.")
    return folder


@contextmanager
def open_campaign(
    source: Path, directory: Path | None, overrides: Sequence[str] = (), elsewhere: bool = False
) -> Iterator[Ledger]:
    """Check a campaign file, or the settings in a folder's journal, and bring the journal up to date with them.

    `elsewhere` says that the caller launches nothing.
    """
    directory = retry(partial(folder_for, source, directory))
    path, setup, checked = directory / journal.NAME, None, False
    if file := retry(partial(journal.campaign_file, source)):
        setup, _ = read_campaign(file, overrides, directory)
        if not elsewhere:
            refuse_manual(setup.settings, source, directory)
        if checked := not status_of(path):
            if setup.settings.exclude:
                raise InputError(f"exclude: {directory} is a new campaign, with nothing to strike out. Remove it.")
            if setup.settings.trust:
                raise InputError(f"trust: {directory} is a new campaign, with nothing to vouch for. Remove it.")
            check_start(setup)  # so that bad input leaves no folder behind
    if status_of(directory) and not retry(directory.is_dir):
        raise InputError(f"{directory} is a file. Choose another folder with --dir.")
    retry(partial(directory.mkdir, parents=True, exist_ok=True))

    with ExitStack() as stack:
        held = _take_unless_running(stack, directory, setup, elsewhere)
        log = journal.read(path) if status_of(path) else journal.Journal(path, [], [], 0)
        state = State.blank(setup) if setup and not log.events else fold(log)
        ledger = Ledger(directory, state, len(log.events))
        ledger._write_to(stack, log, held)
        if not log.events:
            ledger.record(state.created)
        (directory / STOP).unlink(missing_ok=True)
        stack.callback((directory / STOP).unlink, missing_ok=True)
        _recover(ledger)
        in_blocks, before = [one for one in state.having("running") if not one.away], state.setup
        setup = setup or resuming.resumed(state, directory, overrides)
        if not elsewhere:
            refuse_manual(setup.settings, source, directory)
        for event in resuming.change_of_course(state, setup, directory, checked):
            ledger.record(event)
        state.catalogues = setup.catalogues
        resuming.take_over(state, setup, directory, ledger.record)
        resuming.settle_consequences(state, directory, ledger.record)
        _end_unwanted(ledger, in_blocks)
        ledger.earlier = None if state.setup is before else before
        yield ledger


@contextmanager
def open_journal(directory: Path) -> Iterator[Ledger]:
    """A campaign as its journal has it. None of the user's files is needed, however long ago it began."""
    with (ledger := Ledger.of(directory)).turn():
        yield ledger


def refuse_manual(campaign: Campaign, source: Path, directory: Path) -> None:
    if campaign.elsewhere:
        given, folder = shlex.quote(str(source)), shlex.quote(str(directory))
        raise InputError(
            f'{source}: with kind = "manual" fewsim launches nothing. Get the simulations to run with '
            f"`fewsim ask {given} --dir {folder}`, and hand in each output with `fewsim tell {folder} ID FILE`."
        )


def _take_unless_running(stack: ExitStack, directory: Path, setup: e.Setup | None, elsewhere: bool) -> lease.Lease:
    with suppress(BusyError):
        return _take(stack, directory, 0)
    return _take(stack, directory, QUEUE if elsewhere else _patience(directory, setup))


def _patience(directory: Path, setup: e.Setup | None) -> float:
    """For how long to wait for whoever holds a campaign. A coordinator would keep it for days."""
    if in_submitted_job(directory):
        return QUEUE  # it can begin before `submit`, or the job before it, has let go
    with suppress(InputError, OSError):
        setup = Ledger.of(directory).state.setup
    with suppress(InputError):
        if setup and resolve_site(setup.settings.site).mode == "jobs":
            return QUEUE
    return lease.PATIENCE if "SLURM_JOB_ID" in os.environ else 0


def _take(stack: ExitStack, directory: Path, patience: float) -> lease.Lease:
    stack.enter_context(shared_like(directory))
    end = time.monotonic() + patience
    while True:
        try:
            return stack.enter_context(lease.Lease(directory))
        except lease.HeldError as holder:
            if time.monotonic() >= end:
                raise BusyError(
                    f"{directory} is already running, as {holder}. Follow it with `fewsim status`, "
                    "or pause it with `fewsim stop`."
                ) from None
            time.sleep(0.25)


def account_for(ledger: Ledger, orphans: list[Simulation], fault: str | None = None) -> Pause | None:
    """Record the ends of running simulations that have lost their coordinator, perhaps to a `fault` of the machine."""
    workspace = Workspace(ledger.state, ledger.directory)
    settle([workspace.folder(simulation) for simulation in orphans])
    ends = [retry(partial(workspace.outcome, simulation)) for simulation in orphans]
    # What was written well after the last sign of life was the user's doing.
    until = max(
        (x.began + x.seconds + (lease.PATIENCE if isinstance(x, e.Interrupted) else 2) for x in ends), default=0
    )
    pause = retry(partial(Watch(ledger.state, ledger.directory, ledger.record).withhold, until))
    for simulation, end in zip(orphans, ends, strict=True):
        if part := retry(partial(workspace.unrecorded_part, simulation)):
            ledger.record(part)
        # What killed the coordinator may have killed the simulation, so an unseen failure is not held against it.
        ended_well = isinstance(end, e.Completed) or (isinstance(end, e.Interrupted) and end.unread)
        ledger.record(end if ended_well else e.interruption(end, fault))
    return pause


def _recover(ledger: Ledger) -> None:
    """Account for the simulations that were running when the last coordinator went, and for any the journal lacks.

    Those that are still running in pilot blocks are left to it, and those with jobs of their own to these.
    """
    workspace = Workspace(ledger.state, ledger.directory)
    running = [one for one in ledger.state.having("running") if not one.away]
    pause = account_for(ledger, [one for one in running if not lease.lasting_block(workspace.folder(one))])
    for found in retry(workspace.unrecorded):
        ledger.record(replace(found, id=len(ledger.state.simulations)))
    told.adopt(ledger.state, ledger.directory, ledger.record)
    # A coordinator that went after recording a result may not have cleaned up after it.
    for simulation in ledger.state.having("done") if ledger.state.phase != "finished" else []:
        workspace.clean_up(simulation)
    if pause:
        ledger.record(e.Paused(cause=pause.cause, message=str(pause)))
        raise CampaignStopped("paused", f"{pause} Run it again to continue.")


def _end_unwanted(ledger: Ledger, in_blocks: list[Simulation]) -> None:
    """End those of the simulations in pilot blocks for which the campaign, as it has been changed, has no use."""
    state, workspace = ledger.state, Workspace(ledger.state, ledger.directory)
    for simulation in in_blocks:
        running = simulation.state == "running"
        if not (running and resolve_site(state.campaign.site).mode == "pilot" and workspace.owns(simulation)):
            settle([workspace.folder(simulation)])
            if running:
                end = retry(partial(workspace.outcome, simulation))
                ledger.record(end if isinstance(end, e.Completed) else e.interruption(end))
